//! Other tools' commits: maintenance is passed over, and a change to the rows is never built on unseen.

use serde_json::json;

use crate::support::{Backend, Sandbox, block_on, grid};

const HEADER: &str = "id:long | v | valid_from:long | valid_to:long | is_current:boolean";

crate::on_every_store!(
    optimize_checkpoint_and_vacuum_are_passed_over,
    a_delete_is_refused_until_reconciled,
    an_update_can_be_rolled_back,
    a_restore_takes_the_records_back_too,
);

/// Both keys are A from 1. A repeat of each at 5 is on record, from version 1.
fn table(backend: Backend) -> Sandbox {
    let sandbox = Sandbox::on(backend, "key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']");
    change(&sandbox, "1|A|1; 2|A|1").ok();
    change(&sandbox, "1|A|5; 2|A|5; 3|A|5").ok();
    sandbox
}

fn change(sandbox: &Sandbox, rows: &str) -> crate::support::Ran {
    sandbox.apply("", &format!("id:long | v | t:long; {rows}"))
}

fn optimize_checkpoint_and_vacuum_are_passed_over(backend: Backend) {
    let sandbox = table(backend);
    let delta = sandbox.delta();
    delta.rewrite("OPTIMIZE", &delta.rows());
    delta.checkpoint();
    assert_eq!(delta.vacuum(), 2);
    change(&sandbox, "1|B|3").ok();
    sandbox.assert_rows(&format!(
        "{HEADER}; 1|A|1|3|false; 1|B|3|5|false; 1|A|5|NULL|true; 2|A|1|NULL|true; 3|A|5|NULL|true"
    ));
    sandbox.run("verify t").ok();
    sandbox.run("rollback t --to-version 0").ends(1, &["cannot restore version 0", "VACUUM"]);
}

fn a_delete_is_refused_until_reconciled(backend: Backend) {
    let sandbox = table(backend);
    sandbox.delta().rewrite("DELETE", &grid::parse(&format!("{HEADER}; 2|A|1|NULL|true; 3|A|5|NULL|true")));
    change(&sandbox, "1|B|3; 2|B|3").ends(1, &["version 2 (DELETE)", "annals reconcile t", "--to-version 1"]);
    sandbox.run("verify t").ends(1, &["annals reconcile t"]);
    sandbox.stage("a.parquet", "id:long | v | t:long; 1|B|3; 2|B|3");
    sandbox.run("run --once").ends(1, &["annals reconcile t"]);
    assert_eq!(sandbox.waiting(), ["a.parquet"]);

    assert_eq!(sandbox.run("reconcile t --json").json(), [json!({ "table": "t", "version": 3, "keys": 1 })]);
    sandbox.run("run --once").ok();
    // Key 1 lost its record with its rows. Key 2 kept its own.
    sandbox.assert_rows(&format!(
        "{HEADER}; 1|B|3|NULL|true; 2|A|1|3|false; 2|B|3|5|false; 2|A|5|NULL|true; 3|A|5|NULL|true"
    ));
    sandbox.run("verify t").ok();
}

fn an_update_can_be_rolled_back(backend: Backend) {
    let sandbox = table(backend);
    sandbox.delta().rewrite("UPDATE", &grid::parse(&format!("{HEADER}; 1|X|1|NULL|true; 1|Y|2|NULL|true")));
    sandbox.run("reconcile t").ends(1, &["not sound", "id=1", "--to-version 1"]);
    sandbox.run("rollback t --to-version 2").ends(2, &["another writer's change"]);
    sandbox.run("rollback t --to-version 1").ok();
    change(&sandbox, "3|B|6").ok();
    sandbox
        .assert_rows(&format!("{HEADER}; 1|A|1|NULL|true; 2|A|1|NULL|true; 3|A|5|6|false; 3|B|6|NULL|true"));
}

fn a_restore_takes_the_records_back_too(backend: Backend) {
    let sandbox = table(backend);
    block_on(sandbox.delta().open().restore().with_version_to_restore(0).into_future()).unwrap();
    change(&sandbox, "1|B|3").ends(1, &["RESTORE", "annals reconcile t"]);
    sandbox.run("reconcile t").ok();
    change(&sandbox, "1|B|3").ok();
    sandbox.assert_rows(&format!("{HEADER}; 1|A|1|3|false; 1|B|3|NULL|true; 2|A|1|NULL|true"));
    assert_eq!(sandbox.run("apply t drop1.parquet --json").json()[0]["outcome"], "applied");
}

#[test]
fn a_feature_that_annals_cannot_honour_is_refused_by_name() {
    let sandbox = table(Backend::Disk);
    let protocol = json!({ "protocol": { "minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": ["inventedNextYear", "domainMetadata"] } });
    sandbox.delta().commit("SET TBLPROPERTIES", [protocol]);
    let files = sandbox.list("lake");
    change(&sandbox, "1|B|9").ends(1, &["inventedNextYear"]);
    assert_eq!(sandbox.list("lake"), files);
}

#[test]
fn an_expired_txn_action_loses_no_record_and_no_drop() {
    for cleans_the_log in [false, true] {
        let sandbox = table(Backend::Disk);
        sandbox.delta().set_property("delta.setTransactionRetentionDuration", "interval 0 seconds");
        sandbox.delta().checkpoint();
        // An attempt that lost version 2 to the other writer, with records that were never committed.
        sandbox.put(&format!("lake/_annals/manifests/{:019}.json", 2_000_000_007), "");
        for version in (0..2).filter(|_| cleans_the_log) {
            sandbox.delete(&format!("lake/_delta_log/{version:020}.json"));
        }
        sandbox.run("vacuum t --retain 0s").ok();
        assert_eq!(sandbox.run("apply t drop1.parquet --json").json()[0]["outcome"], "already_applied");
        change(&sandbox, "1|B|3").ok();
        assert_eq!(sandbox.run("read t --key id=1 --current --json").json()[0]["v"], "A");
    }
}

#[test]
fn reconcile_takes_only_a_missing_file_for_a_vacuumed_one() {
    let sandbox = table(Backend::Disk);
    let old = format!("lake/{}", sandbox.delta().files()[0]);
    sandbox.delta().rewrite("DELETE", &grid::parse(&format!("{HEADER}; 2|A|1|NULL|true")));
    sandbox.put(&old, vec![0; sandbox.get(&old).len()]);
    sandbox.run("reconcile t").ends(1, &[&old, "Restore it"]);
    sandbox.delete(&old);
    sandbox.run("reconcile t").ends(0, &["has been vacuumed"]);
}

#[test]
fn no_late_snapshot_undoes_a_reconciled_change() {
    for rows in ["1|mended|1|NULL|true; 2|A|1|NULL|true", "2|A|1|NULL|true"] {
        let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'; time.type = 'integer'");
        let snapshot = |time| sandbox.apply(&format!("--as-of {time}"), "id:long | v; 1|A; 2|A");
        [1, 9].into_iter().for_each(|time| drop(snapshot(time).ok()));
        sandbox.delta().rewrite("UPDATE", &grid::parse(&format!("{HEADER}; {rows}")));
        sandbox.run("reconcile t").ok();
        snapshot(5).ends(65, &["late", "imported history"]);
        sandbox.assert_rows(&format!("{HEADER}; {rows}"));
    }
}

#[test]
fn a_protected_checkpoint_keeps_the_log_before_it_until_all_of_that_can_go() {
    let sandbox = table(Backend::Disk);
    sandbox.delta().set_property("delta.requireCheckpointProtectionBeforeVersion", "3");
    sandbox.run("vacuum t --retain 0s").ends(0, &["Versions 0 to 2 stay"]);
    let features = json!(["checkpointProtection"]);
    sandbox.delta().commit(
        "DROP FEATURE",
        [json!({ "protocol": { "minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": features } })],
    );
    change(&sandbox, "1|B|9").ok();
    sandbox.run("vacuum t --retain 0s").ends(0, &["Versions 4 to 4 stay"]);
    sandbox.run("verify t").ok();
}

#[test]
fn a_vacuum_keeps_the_entries_which_show_that_other_writers_changed_no_row() {
    let sandbox = table(Backend::Disk);
    for _ in 0..2 {
        sandbox.delta().rewrite("OPTIMIZE", &sandbox.delta().rows());
    }
    sandbox.run("vacuum t --retain 0s").ends(0, &["Versions 1 to 3 stay"]);
    change(&sandbox, "1|B|9").ok();
}

#[test]
fn reconcile_leaves_the_time_of_an_imported_deletion_alone() {
    let sandbox = Sandbox::new(
        "key = ['id']; mode = 'snapshot'; time.type = 'integer'; deletes.style = 'flag'; columns.deleted = 'gone'",
    );
    let history =
        |value| format!("{HEADER} | gone:boolean; 1|A|1|NULL|false|true; 2|{value}|1|NULL|true|false");
    sandbox.write("old.parquet", grid::parquet(&history("A")));
    sandbox.run("import t old.parquet").ok();
    sandbox.apply("--as-of 20", "id:long | v; 2|A").ok();
    sandbox.delta().rewrite("UPDATE", &grid::parse(&history("mended")));
    sandbox.run("reconcile t").ok();
    assert_eq!(sandbox.run("read t --as-of 10 --columns id --json").json(), [json!({ "id": 2 })]);
}
