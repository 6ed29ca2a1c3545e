//! A process that keeps running remembers which row groups have which keys.

use annals::{ApplyOptions, Project};
use serde_json::Value;

use crate::support::{Sandbox, grid};

fn sandbox() -> Sandbox {
    let mut sandbox = Sandbox::new("key = ['id']; mode = 'changes'; deletion_vectors = true");
    sandbox.tuning = "large_file_rows=4 row_group_rows=4";
    sandbox
}

/// 64 keys, in two files whose bounds overlap: the even ones and the odd ones.
fn load(sandbox: &Sandbox, first: u32) {
    let keys = (first..64).step_by(2).chain((1 - first..64).step_by(2));
    let rows: String = keys.map(|id| format!("; {id} | first")).collect();
    sandbox.write("first.parquet", grid::encode(&grid::parse(&format!("id:long | v{rows}")), 8));
    sandbox.run("apply t first.parquet").ok();
}

/// Gives a key a new value, and returns how many keys that changed.
fn change(sandbox: &Sandbox, project: &Project, id: u32) -> Result<u64, annals::Error> {
    let value = uuid::Uuid::new_v4();
    let path = sandbox.write("next.parquet", grid::parquet(&format!("id:long | v; {id} | {value}")));
    project.apply("t", path, &ApplyOptions::default()).map(|report| report.counts.changed)
}

/// A process that has applied enough drops to know all keys.
fn practised(sandbox: &Sandbox) -> Project {
    let project = sandbox.project();
    for id in [1, 3] {
        assert_eq!(change(sandbox, &project, id).unwrap(), 1);
    }
    project
}

#[test]
fn a_row_group_without_the_drops_keys_is_not_read_again() {
    let sandbox = sandbox();
    load(&sandbox, 0);
    let project = practised(&sandbox);

    let has_even_keys = |file: &&Value| {
        serde_json::from_str::<Value>(file["stats"].as_str().unwrap()).unwrap()["minValues"]["id"] == 0
    };
    let files = sandbox.delta().actions(0, "add");
    let path = format!("lake/{}", files.iter().find(has_even_keys).unwrap()["path"].as_str().unwrap());
    let mut bytes = sandbox.get(&path);
    // The first page of the first row group's keys.
    bytes[4..20].fill(0xff);
    sandbox.put(&path, bytes);

    assert_eq!(change(&sandbox, &project, 5).unwrap(), 1);
    for (project, id) in [(&project, 6), (&sandbox.project(), 7)] {
        assert!(change(&sandbox, project, id).unwrap_err().to_string().contains("damaged"));
    }
}

#[test]
fn a_marked_row_is_found_when_a_rollback_brings_it_back() {
    let sandbox = sandbox();
    load(&sandbox, 0);
    let project = practised(&sandbox);
    sandbox.run("rollback t --to-version 0").ok();
    assert_eq!(change(&sandbox, &project, 1).unwrap(), 1);
    sandbox.run("verify t").ok();
}

#[test]
fn a_new_table_in_the_same_place_may_reuse_a_files_name() {
    let sandbox = sandbox();
    let project = sandbox.project();
    for first in [0, 1] {
        load(&sandbox, first);
        let delta = sandbox.delta();
        let rows = delta.rows();
        let options = arrow::compute::SortOptions { descending: first == 1, nulls_first: false };
        let order = arrow::compute::sort_to_indices(&rows["id"], Some(options), None).unwrap();
        let bytes = grid::encode(&arrow::compute::take_record_batch(&rows, &order).unwrap(), 8);
        delta.replace_files("OPTIMIZE", "one.parquet", bytes);

        for id in [1, 62, 2, 61] {
            assert_eq!(change(&sandbox, &project, id).unwrap(), 1);
        }
        sandbox.run("verify t").ok();
        std::fs::remove_dir_all(sandbox.path("lake")).unwrap();
    }
}
