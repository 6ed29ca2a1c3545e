//! Every Delta type through loading, comparing, splicing and late data, and the statistics that it gets.

use std::sync::Arc;

use arrow::array::builder::{Float64Builder, MapBuilder, StringBuilder};
use arrow::array::*;
use arrow::compute::{concat, take};
use arrow::datatypes::{DataType, Field, Int32Type};
use serde_json::{Value, json};

use crate::support::{Sandbox, TINY, grid};

const SNAPSHOTS: &str = "key = ['id']; mode = 'snapshot'; time.type = 'integer'";

fn map(entries: &[(&str, f64)]) -> ArrayRef {
    let mut builder = MapBuilder::new(None, StringBuilder::new(), Float64Builder::new());
    for (key, value) in entries {
        builder.keys().append_value(key);
        builder.values().append_value(*value);
    }
    builder.append(true).unwrap();
    Arc::new(builder.finish())
}

fn record(fields: Vec<(&str, ArrayRef)>) -> ArrayRef {
    Arc::new(StructArray::try_from(fields).unwrap())
}

/// Two different values of each type.
fn pairs() -> Vec<ArrayRef> {
    let lists: ArrayRef = Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([
        Some(vec![Some(1), None]),
        Some(vec![]),
    ]));
    let maps = concat(&[&map(&[("a", 1.0)]), &map(&[("a", 2.0), ("b", 1.0)])]).unwrap();
    let nested = record(vec![("list", lists.clone()), ("inner", record(vec![("map", maps.clone())]))]);
    let element = Arc::new(Field::new("item", nested.data_type().clone(), true));
    let deep =
        ListArray::new(element, arrow::buffer::OffsetBuffer::from_lengths([1, 1]), nested.clone(), None);
    vec![
        Arc::new(BooleanArray::from(vec![true, false])),
        Arc::new(Int8Array::from(vec![i8::MIN, 0])),
        Arc::new(Int16Array::from(vec![i16::MAX, 0])),
        Arc::new(Int32Array::from(vec![-1, 0])),
        Arc::new(Int64Array::from(vec![i64::MAX, i64::MIN])),
        Arc::new(Float32Array::from(vec![f32::NAN, 0.5])),
        Arc::new(Float64Array::from(vec![f64::INFINITY, 0.0])),
        Arc::new(Decimal128Array::from(vec![-1, 1]).with_precision_and_scale(5, 2).unwrap()),
        Arc::new(
            Decimal128Array::from(vec![10i128.pow(37), 10i128.pow(37) + 1])
                .with_precision_and_scale(38, 9)
                .unwrap(),
        ),
        Arc::new(StringArray::from(vec!["", "é\0"])),
        Arc::new(BinaryArray::from(vec![&b"\xff"[..], b""])),
        Arc::new(Date32Array::from(vec![-719_162, 2_932_896])),
        Arc::new(TimestampMicrosecondArray::from(vec![-1, 253_402_300_799_999_999]).with_timezone("UTC")),
        Arc::new(TimestampMicrosecondArray::from(vec![0, 1])),
        lists,
        maps,
        nested,
        Arc::new(deep),
    ]
}

fn apply(sandbox: &Sandbox, time: i64, values: ArrayRef) -> Value {
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..values.len() as i64));
    let batch = RecordBatch::try_from_iter_with_nullable([("id", ids, true), ("v", values, true)]).unwrap();
    sandbox.write("drop.parquet", grid::encode(&batch, 2));
    sandbox.run(&format!("apply t drop.parquet --json --as-of {time}")).json().remove(0)
}

#[test]
fn every_type_is_compared_and_kept_exactly() {
    for (pair, tuning) in pairs().into_iter().flat_map(|pair| [(pair.clone(), ""), (pair, TINY)]) {
        let mut sandbox = Sandbox::new(SNAPSHOTS);
        sandbox.tuning = tuning;
        let pick = |rows: &[Option<u32>]| take(&pair, &UInt32Array::from(rows.to_vec()), None).unwrap();
        let (a, b) = (Some(0), Some(1));
        apply(&sandbox, 1, pick(&[a, a, None, None]));
        let report = apply(&sandbox, 3, pick(&[a, b, None, b]));
        assert_eq!(
            (&report["changed"], &report["unchanged"]),
            (&json!(2), &json!(2)),
            "{}",
            pair.data_type()
        );
        apply(&sandbox, 2, pick(&[None, b, None, None]));
        let spans = grid::parse(
            "id:long | from:long | to:long; 0|1|2; 0|2|3; 0|3|NULL; 1|1|2; 1|2|NULL; 2|1|NULL; 3|1|3; 3|3|NULL",
        );
        let columns = spans.columns().iter().cloned().chain([pick(&[a, None, a, a, b, None, None, b])]);
        let expected =
            RecordBatch::try_from_iter(["id", "from", "to", "v"].into_iter().zip(columns)).unwrap();
        let found = grid::select(&sandbox.delta().rows(), &["id", "valid_from", "valid_to", "v"]);
        assert_eq!(grid::lines(&found), grid::lines(&expected), "{}", pair.data_type());
        sandbox.run("verify t").ok();
    }
}

#[test]
fn every_type_is_overwritten_in_place() {
    for pair in pairs() {
        let sandbox = Sandbox::new(&format!("{SNAPSHOTS}; overwrite = ['v']"));
        let pick = |rows: [Option<u32>; 7]| take(&pair, &UInt32Array::from(rows.to_vec()), None).unwrap();
        let (a, b) = (Some(0), Some(1));
        apply(&sandbox, 1, pick([a, a, None, b, b, a, None]));
        let values = pick([a, b, b, None, b, b, None]);
        apply(&sandbox, 2, values.clone());
        let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(0..7));
        let expected = RecordBatch::try_from_iter([("id", ids), ("v", values)]).unwrap();
        let found = grid::select(&sandbox.delta().rows(), &["id", "v"]);
        assert_eq!(grid::lines(&found), grid::lines(&expected), "{}", pair.data_type());
    }
}

#[test]
fn the_order_of_a_map_or_of_a_struct_is_no_change() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    let one: ArrayRef = Arc::new(Int32Array::from(vec![1]));
    apply(&sandbox, 1, record(vec![("n", one.clone()), ("m", map(&[("a", 0.0), ("b", 2.0)]))]));
    let report = apply(&sandbox, 2, record(vec![("M", map(&[("b", 2.0), ("a", -0.0)])), ("n", one)]));
    assert_eq!(report["unchanged"], 1);
}

#[test]
fn an_unzoned_timestamp_declares_its_feature() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    sandbox.apply("--as-of 1", "id:long; 1").ok();
    assert_eq!(
        sandbox.delta().actions(0, "protocol"),
        [json!({ "minReaderVersion": 1, "minWriterVersion": 2 })]
    );
    sandbox.apply("--as-of 2", "id:long | at:timestamp_ntz; 1 | 2026-01-01T10:00:00").ok();
    assert_eq!(sandbox.delta().actions(1, "protocol")[0]["readerFeatures"], json!(["timestampNtz"]));
    let rows = sandbox.delta().rows();
    assert!(matches!(rows["at"].data_type(), DataType::Timestamp(_, None)));
}

#[test]
fn a_spliced_file_has_the_statistics_of_its_new_rows() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    sandbox.apply("--as-of 1", "id:long | v; 1 | A; 2 | NULL; 3 | Z").ok();
    sandbox.apply("--as-of 7", "id:long | v; 1 | A; 2 | NULL").ok();
    let added = sandbox.delta().actions(1, "add");
    let expected = json!({
        "numRecords": 3,
        "minValues": { "id": 1, "v": "A", "valid_from": 1, "valid_to": 7 },
        "maxValues": { "id": 3, "v": "Z", "valid_from": 1, "valid_to": 7 },
        "nullCount": { "id": 0, "v": 1, "valid_from": 0, "valid_to": 2, "is_current": 0 },
    });
    assert_eq!(serde_json::from_str::<Value>(added[0]["stats"].as_str().unwrap()).unwrap(), expected);
}
