//! Drops whose columns differ from the table's, beyond the cases in `cases/schema.toml`.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StructArray};

use crate::support::{Sandbox, grid};

const CHANGES: &str =
    "key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']; columns.current = false";

#[test]
fn new_columns_can_be_ignored_or_refused() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; new_columns = 'reject'"));
    sandbox.apply("", "id:long | t:long; 1 | 1").ok();
    sandbox.apply("", "id:long | t:long | tier; 1 | 2 | gold").ends(65, &["`tier`", "new_columns"]);
    sandbox.configure(&format!("{CHANGES}; new_columns = 'ignore'"));
    sandbox.run("apply t drop1.parquet").ok();
    sandbox.assert_rows("id | valid_from | valid_to; 1 | 1 | NULL");
}

#[test]
fn a_backfilled_column_is_tracked_from_then_on() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; new_columns = 'backfill'"));
    sandbox.apply("", "id:long | t:long | v; 1 | 1 | A; 2 | 1 | A").ok();
    sandbox.apply("", "id:long | t:long | v | tier; 1 | 2 | A | gold; 2 | 2 | B | gold").ok();
    sandbox.apply("", "id:long | t:long | v | tier; 1 | 3 | A | gold; 2 | 3 | B | iron").ok();
    sandbox.assert_rows(
        "id | v | tier | valid_from | valid_to; 1|A|gold|1|NULL; 2|A|NULL|1|2; 2|B|gold|2|3; 2|B|iron|3|NULL",
    );
    sandbox.run("verify t").ok();
}

#[test]
fn a_kept_value_follows_late_data_and_a_real_null_stays() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; missing_columns = 'keep'"));
    sandbox.apply("", "id:long | t:long | v | tier; 1 | 1 | A | NULL; 1 | 7 | C | NULL").ok();
    sandbox.apply("", "id:long | t:long | v; 1 | 5 | B").ok();
    sandbox.apply("", "id:long | t:long | v | tier; 1 | 3 | A | gold").ok();
    sandbox.assert_rows(
        "id | v | tier | valid_from | valid_to; 1|A|NULL|1|3; 1|A|gold|3|5; 1|B|gold|5|7; 1|C|NULL|7|NULL",
    );
}

#[test]
fn a_missing_column_can_be_read_as_null() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; missing_columns = 'null'"));
    sandbox.apply("", "id:long | t:long | tier; 1 | 1 | gold").ok();
    sandbox.apply("", "id:long | t:long; 1 | 2").ok();
    sandbox.assert_rows("id | tier | valid_from | valid_to; 1 | gold | 1 | 2; 1 | NULL | 2 | NULL");
}

#[test]
fn an_all_null_column_takes_the_type_of_its_first_values() {
    let sandbox = Sandbox::new(CHANGES);
    sandbox.apply("", "id:long | t:long | note:integer; 1 | 1 | NULL; 1 | 2 | NULL; 2 | 1 | NULL").ok();
    sandbox.apply("", "id:long | t:long | note:double; 3 | 1 | NULL").ok();
    sandbox.apply("", "id:long | t:long | note; 1 | 0 | hello").ok();
    sandbox.assert_rows(
        "id | note:string | valid_from | valid_to; 1|hello|0|1; 1|NULL|1|NULL; 2|NULL|1|NULL; 3|NULL|1|NULL",
    );
    assert_eq!(sandbox.delta().rows_at(1)["note"].data_type(), &arrow::datatypes::DataType::Int32);
    sandbox.apply("", "id:long | t:long | note:double; 2 | 5 | 0.5").ends(65, &["`note`", "string"]);
}

fn nested(value: ArrayRef, depth: usize) -> Vec<u8> {
    let wrap =
        |inner: ArrayRef, _| Arc::new(StructArray::try_from(vec![("inner", inner)]).unwrap()) as ArrayRef;
    let one: ArrayRef = Arc::new(Int64Array::from(vec![1]));
    let columns = [("id", one.clone()), ("t", one), ("deep", (0..depth).fold(value, wrap))];
    grid::encode(&RecordBatch::try_from_iter(columns).unwrap(), 1)
}

#[test]
fn parquet_beyond_a_limit_is_refused() {
    let sandbox = Sandbox::new(CHANGES);
    let apply = |bytes: Vec<u8>| {
        sandbox.write("a.parquet", bytes);
        sandbox.run("apply t a.parquet")
    };
    let one: ArrayRef = Arc::new(Int64Array::from(vec![1]));
    let wide = RecordBatch::try_from_iter((0..10_001).map(|at| (format!("c{at}"), one.clone()))).unwrap();
    apply(grid::encode(&wide.slice(0, 0), 1)).ends(65, &["10000 columns, the limit"]);

    // A schema of 200,000 groups, each inside the last, would overflow the decoder's stack.
    let footer = [&[0x29, 0xfc, 0xc0, 0x9a, 0x0c][..], &[0x55, 0x02, 0x00].repeat(200_000), &[0]].concat();
    apply([b"PAR1", &footer[..], &(footer.len() as u32).to_le_bytes(), b"PAR1"].concat())
        .ends(65, &["32 deep, the limit"]);

    // The first page's header is made to claim a gigabyte.
    let mut bytes = nested(one.clone(), 0);
    assert_eq!(bytes[6], 0x15);
    bytes.splice(7..14, [0x80, 0x80, 0x80, 0x80, 0x08, 0x00, 0x00]);
    apply(bytes).ends(65, &["512 MiB, the limit"]);

    apply(nested(one.clone(), 32)).ends(65, &["32 deep, the limit"]);
    apply(nested(one, 31)).ok();
    sandbox.run("verify t").ok();
}
