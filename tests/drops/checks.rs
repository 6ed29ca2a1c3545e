//! `[tables.X.checks]`.

use crate::support::cluster::Scheduler;
use crate::support::{Sandbox, TINY, grid};

/// The first `changed` of the keys have the value `v`.
fn rows(keys: u32, changed: u32, v: &str) -> String {
    let row = |id| format!("; {id} | {}", if id < changed { v } else { "A" });
    (0..keys).map(row).fold("id:long | v".to_owned(), |all, row| all + &row)
}

fn table(settings: &str, keys: u32) -> Sandbox {
    let sandbox = Sandbox::new(&format!("key = ['id']; checks.max_changed_share = 0.3; {settings}"));
    sandbox.apply("--as-of 2026-01-01", &rows(keys, 0, "")).ok();
    sandbox
}

#[test]
fn a_drop_that_changes_too_many_keys_is_rejected_unless_it_is_allowed() {
    for (mode, tuning) in [("snapshot", ""), ("snapshot", TINY), ("changes", "")] {
        let mut sandbox = table(&format!("mode = '{mode}'"), 100);
        sandbox.tuning = tuning;
        sandbox.apply("", &rows(100, 31, "NULL")).ends(65, &["31 of 100", "--allow-changes"]);
        assert_eq!(sandbox.apply("", &rows(100, 30, "NULL")).json()[0]["changed"], 30);
        assert_eq!(sandbox.apply("--allow-changes", &rows(100, 100, "B")).json()[0]["changed"], 100);
    }
}

#[test]
fn a_small_table_may_change_entirely() {
    assert_eq!(table("mode = 'snapshot'", 99).apply("", &rows(99, 99, "B")).json()[0]["changed"], 99);
}

#[test]
fn a_key_that_changes_often_counts_once() {
    let sandbox =
        Sandbox::new("key = ['id']; mode = 'changes'; time.column = 'v'; checks.max_changed_share = 0.1");
    let drop = |row: fn(u32) -> String| {
        (1..=100).map(row).fold("id:long | v:long | w".to_owned(), |all, row| all + &row)
    };
    sandbox.apply("", &drop(|id| format!("; {id} | 0 | A"))).ok();
    assert_eq!(sandbox.apply("", &drop(|time| format!("; 1 | {time} | {time}"))).json()[0]["changed"], 100);
}

#[test]
fn a_cluster_judges_all_shards_together() {
    let sandbox = table("mode = 'snapshot'", 100);
    let drive = |changed| {
        sandbox.write("next.parquet", grid::parquet(&rows(100, changed, "B")));
        Scheduler::new(&sandbox).drive(&mut sandbox.command("drive t next.parquet --json --shards 4"))
    };
    drive(31).ends(65, &["31 of 100"]);
    assert_eq!(drive(30).json()[0]["changed"], 30);
}
