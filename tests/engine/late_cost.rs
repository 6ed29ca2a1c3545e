//! Which records a drop reads. Damage shows it, since a drop fails only on what it reads.

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::Int64Type;
use bytes::Bytes;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use crate::support::Sandbox;

/// Enough for their records to fill more than one row group.
const KEYS: usize = 9_000;

const HEADER: &str = "id:long | v | t:long";

/// A table whose keys each have a repeat at 8 on record, and the path of those records.
fn with_records() -> (Sandbox, String) {
    let sandbox = Sandbox::new("key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']");
    let rows: String = (0..KEYS).map(|id| format!("; {id} | A | 1; {id} | A | 8")).collect();
    sandbox.apply("", &format!("{HEADER}{rows}")).ok();
    let [segment] = sandbox.list("lake/_annals/records").try_into().unwrap();
    (sandbox, format!("lake/_annals/records/{segment}"))
}

#[test]
fn a_drop_in_time_order_reads_no_records() {
    let (sandbox, path) = with_records();
    sandbox.put(&path, vec![0xff; sandbox.get(&path).len()]);

    assert_eq!(sandbox.apply("", &format!("{HEADER}; 1 | B | 9")).json()[0]["changed"], 1);
    sandbox.apply("", &format!("{HEADER}; 2 | B | 5")).ends(1, &[&path]);
}

#[test]
fn a_late_drop_reads_only_the_row_groups_with_its_keys_records() {
    let (sandbox, path) = with_records();
    let mut bytes = sandbox.get(&path);
    let reader = ParquetRecordBatchReaderBuilder::try_new(Bytes::from(bytes.clone())).unwrap();
    let records: RecordBatch = reader.with_batch_size(KEYS).build().unwrap().next().unwrap().unwrap();
    let ids = records["value:id"].as_primitive::<Int64Type>();
    // The first page of the first row group's keys.
    bytes[4..20].fill(0xff);
    sandbox.put(&path, bytes);

    let late = |record: usize| sandbox.apply("", &format!("{HEADER}; {} | B | 5", ids.value(record)));
    assert_eq!(late(KEYS - 1).json()[0]["changed"], 1);
    // A until 5, B until the recorded repeat, and A again.
    assert_eq!(sandbox.delta().rows().num_rows(), KEYS + 2);
    late(0).ends(1, &[&path, "damaged"]);
}
