//! Rows that take few bytes: a file's rows are bounded too, since memory goes by their number.

use serde_json::Value;

use crate::support::{Sandbox, grid};

const SNAPSHOTS: &str = "key = ['id']; mode = 'snapshot'; time.type = 'integer'";

/// A file holds eight row groups' rows, which is 32.
const TUNING: &str = "large_file_rows=4 row_group_rows=4 merge_at=2";

fn sandbox() -> Sandbox {
    let mut sandbox = Sandbox::new(SNAPSHOTS);
    sandbox.tuning = TUNING;
    sandbox
}

fn rows(header: &str, keys: u32, cells: &str) -> String {
    [header.to_owned()].into_iter().chain((0..keys).map(|id| format!("; {id} | {cells}"))).collect()
}

/// The rows of each file that a version adds, the most first.
fn added(sandbox: &Sandbox, version: u64) -> Vec<u64> {
    let count = |file: &Value| {
        serde_json::from_str::<Value>(file["stats"].as_str().unwrap()).unwrap()["numRecords"]
            .as_u64()
            .unwrap()
    };
    let mut counts: Vec<u64> = sandbox.delta().actions(version, "add").iter().map(count).collect();
    counts.sort_by(|a, b| b.cmp(a));
    counts
}

#[test]
fn a_first_drop_and_an_import_are_cut_by_rows() {
    let history = "id:long | v | valid_from:long | valid_to:long | is_current:boolean";
    for (command, rows) in [
        ("apply t first.parquet --as-of 1", rows("id:long | v", 80, "A")),
        ("import t first.parquet", rows(history, 80, "A | 1 | NULL | true")),
    ] {
        let sandbox = sandbox();
        sandbox.write("first.parquet", grid::encode(&grid::parse(&rows), 8));
        sandbox.run(command).ok();
        assert_eq!(added(&sandbox, 0), [32, 32, 16], "{command}");
    }
}

#[test]
fn another_writers_file_of_too_many_rows_is_cut_when_it_changes() {
    for tuning in [TUNING, "large_file_rows=4 row_group_rows=4 bucket_rows=4 spare_bytes=20000"] {
        let mut sandbox = sandbox();
        sandbox.tuning = tuning;
        sandbox.apply("--as-of 1", &rows("id:long | v", 80, "A")).ok();
        let (delta, bytes) = (sandbox.delta(), grid::encode(&sandbox.delta().rows(), 8));
        delta.replace_files("OPTIMIZE", "one.parquet", bytes);

        assert_eq!(sandbox.apply("--as-of 2", &rows("id:long | v", 50, "A")).json()[0]["deleted"], 30);
        assert_eq!(added(&sandbox, 2), [32, 32, 16]);
        assert_eq!(sandbox.apply("--as-of 3", &rows("id:long | v", 50, "B")).json()[0]["changed"], 50);
        sandbox.run("verify t").ok();
    }
}

#[test]
fn the_worker_leaves_files_alone_that_are_full_of_rows() {
    let sandbox = sandbox();
    sandbox.apply("--as-of 1", &rows("id:long | v", 320, "A")).ok();
    assert_eq!(added(&sandbox, 0), [32; 10]);
    sandbox.run("run --once").ok();
    assert_eq!(sandbox.delta().version(), Some(0));
}

#[test]
fn a_small_drop_rewrites_no_other_partition_and_keeps_its_own_files_few() {
    let sandbox =
        Sandbox::new("key = ['id']; mode = 'changes'; time.column = 't'; partition_by = ['region']");
    let header = "id:long | region:long | v:long | t:long";
    let rows: String = (0..20).map(|id| format!("; {id} | {id} | 0 | 0")).collect();
    sandbox.apply("", &format!("{header}{rows}")).ok();
    for time in 1..20 {
        sandbox.apply("", &format!("{header}; 1 | 1 | {time} | {time}")).ok();
    }
    sandbox.run("vacuum t --retain 0s").ok();
    let (first, later): (Vec<_>, Vec<_>) =
        (sandbox.list("lake").into_iter().filter(|path| path.starts_with("part-")))
            .partition(|path| path.starts_with("part-0000000000"));
    assert!(first.len() == 19 && later.len() <= 9, "{first:?} {later:?}");
    assert_eq!(sandbox.current("region"), Vec::from_iter(0..20));
}
