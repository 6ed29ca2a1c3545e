//! Other tools' commits: maintenance is passed over, and a change to the rows is never built on unseen.

use serde_json::json;

use crate::support::{Backend, Sandbox, block_on, grid};

const HEADER: &str = "id:long | v | valid_from:long | valid_to:long | is_current:boolean";

crate::on_disk_and_s3!(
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
    block_on(deltalake_core::checkpoints::create_checkpoint(&delta.open(), None)).unwrap();
    let vacuum = delta.open().vacuum().with_retention_period(chrono::Duration::zero());
    let vacuum = vacuum.with_enforce_retention_duration(false);
    let vacuum = vacuum.with_mode(deltalake_core::operations::vacuum::VacuumMode::Full);
    assert_eq!(block_on(vacuum.into_future()).unwrap().1.files_deleted.len(), 2);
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
    let protocol = json!({ "protocol": { "minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": ["rowTracking", "domainMetadata"] } });
    sandbox.delta().commit("SET TBLPROPERTIES", [protocol]);
    let files = sandbox.list("lake");
    change(&sandbox, "1|B|9").ends(1, &["rowTracking"]);
    assert_eq!(sandbox.list("lake"), files);
}
