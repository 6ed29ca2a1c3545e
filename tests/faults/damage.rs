//! Damage to `_annals/` and to the log is noticed, and there is a way past it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use annals::{ApplyOptions, Outcome};
use parking_lot::Mutex;

use crate::support::{Backend, Sandbox, grid};

crate::on_every_store!(a_rollback_gets_past_a_damaged_newest_version);

const SETTINGS: &str =
    "key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']; columns.surrogate = 'sk'";
const HEADER: &str = "id:long | v | t:long";

/// Key 1 gets a new value in each version, and a repeat of it on record.
fn table(backend: Backend, versions: u64) -> Sandbox {
    let sandbox = Sandbox::on(backend, SETTINGS);
    for version in 0..versions {
        sandbox
            .apply("", &format!("{HEADER}; 1 | v{version} | {version}0; 1 | v{version} | {version}5"))
            .ok();
    }
    sandbox
}

fn last_in(sandbox: &Sandbox, folder: &str) -> String {
    format!("lake/{folder}/{}", sandbox.list(&format!("lake/{folder}")).pop().unwrap())
}

#[test]
fn any_flipped_bit_in_a_manifest_a_ledger_or_a_record_is_noticed() {
    let sandbox = table(Backend::Disk, 16);
    let late = sandbox.write("late.parquet", grid::parquet(&format!("{HEADER}; 1 | late | 2")));
    let (project, mut options) = (sandbox.project(), ApplyOptions::default());
    options.dry_run = true;
    for folder in ["manifests", "drops", "records"] {
        let path = last_in(&sandbox, &format!("_annals/{folder}"));
        let sound = sandbox.get(&path);
        for at in (0..sound.len()).step_by(sound.len() / 100) {
            let mut bytes = sound.clone();
            bytes[at] ^= 1 << (at % 8);
            sandbox.put(&path, bytes);
            let said = project.apply("t", &late, &options).unwrap_err().to_string();
            assert!(said.contains(&path) && said.contains("backup"), "byte {at}: {said}");
        }
        sandbox.run("verify t").ends(1, &[&path]);
        sandbox.put(&path, sound);
    }
    project.apply("t", &late, &options).unwrap();
}

#[test]
fn another_versions_manifest_is_not_taken_for_the_newest() {
    let sandbox = table(Backend::Disk, 2);
    let [first, second] = sandbox.list("lake/_annals/manifests").try_into().unwrap();
    sandbox.put(
        &format!("lake/_annals/manifests/{second}"),
        sandbox.get(&format!("lake/_annals/manifests/{first}")),
    );
    sandbox.run("read t").ends(1, &[&second, "damaged"]);
}

fn a_rollback_gets_past_a_damaged_newest_version(backend: Backend) {
    type Damage = fn(&Sandbox, String, String);
    let damages: [(Damage, &str); 5] = [
        (|sandbox, manifest, _| sandbox.put(&manifest, ""), "damaged"),
        (|sandbox, manifest, _| sandbox.delete(&manifest), "missing"),
        (|sandbox, _, entry| sandbox.put(&entry, ""), "is empty"),
        (|sandbox, _, entry| sandbox.put(&entry, first_lines(sandbox, &entry, 1)), "cut short"),
        (|sandbox, _, entry| sandbox.put(&entry, first_lines(sandbox, &entry, 3)), "lists other files"),
    ];
    for (damage, words) in damages {
        let sandbox = table(backend, 3);
        damage(&sandbox, last_in(&sandbox, "_annals/manifests"), last_in(&sandbox, "_delta_log"));
        for ran in [sandbox.run("verify t"), sandbox.apply("", &format!("{HEADER}; 1 | new | 90"))] {
            ran.ends(1, &[words, "rollback"]);
        }
        assert_eq!(sandbox.run("history t --json").json().len(), 3);
        assert_eq!(sandbox.run("read t --version 1 --json").json().len(), 2);
        sandbox.run("rollback t --to-version 1").ok();
        sandbox.run("apply t drop2.parquet").ends(0, &["applied drop2.parquet as version 4"]);
        for command in ["verify t", "vacuum t", "vacuum t --retain 0s", "verify t"] {
            sandbox.run(command).ok();
        }
        let numbered = grid::lines(&grid::select(&sandbox.delta().rows(), &["sk", "v"]));
        assert_eq!(numbered, ["1 | v0", "2 | v1", "4 | v2"], "{words}");
    }
}

fn first_lines(sandbox: &Sandbox, path: &str, count: usize) -> String {
    String::from_utf8(sandbox.get(path)).unwrap().split_inclusive('\n').take(count).collect()
}

#[test]
fn an_emptied_entry_in_the_middle_of_the_log_is_a_fault() {
    let sandbox = table(Backend::Disk, 3);
    let entry = format!("lake/_delta_log/{:020}.json", 1);
    sandbox.put(&entry, "\n");
    for command in ["verify t", "read t", "check", "vacuum t --retain 0s"] {
        sandbox.run(command).ends(1, &[&entry, "is empty"]);
    }
}

#[test]
fn a_drop_that_keeps_causing_a_panic_is_set_aside() {
    for (panics, outcome) in [(2, Outcome::Applied), (3, Outcome::Rejected)] {
        let sandbox = Sandbox::new(SETTINGS);
        sandbox.stage("1.parquet", &format!("{HEADER}; 1 | A | 1"));
        sandbox.stage("2.parquet", &format!("{HEADER}; 2 | A | 1"));
        let tries = Arc::new(AtomicUsize::new(0));
        let on_write = move |path: &str| {
            assert!(
                !path.contains("manifests") || tries.fetch_add(1, Ordering::SeqCst) >= panics,
                "out of luck"
            )
        };
        let project =
            sandbox.project().with_store_layer(crate::faults::storage_calls::before_each_write(on_write));
        let reports = Mutex::new(Vec::new());
        project.run_once(|report| reports.lock().push(report.outcome)).unwrap();
        assert_eq!(reports.into_inner(), [outcome, Outcome::Applied]);
        if outcome == Outcome::Rejected {
            let reason = String::from_utf8(sandbox.get("staging/_rejected/1.parquet.error.json")).unwrap();
            assert!(reason.contains("after 3 tries") && reason.contains("out of luck"), "{reason}");
        }
    }
}

#[test]
fn a_torn_entry_leaves_earlier_versions_readable_and_can_be_given_up() {
    let sandbox = table(Backend::Disk, 3);
    let entry = last_in(&sandbox, "_delta_log");
    sandbox.put(&entry, &sandbox.get(&entry)[..100]);
    assert_eq!(sandbox.run("read t --version 1 --json").json().len(), 2);
    sandbox.run("rollback t --to-version 1").ends(1, &["empty its file and `rollback`"]);
    sandbox.put(&entry, "");
    sandbox.run("rollback t --to-version 1").ok();
    sandbox.run("verify t").ok();
}

#[test]
fn verify_finds_damage_that_only_an_earlier_version_has() {
    for folder in ["manifests", "records"] {
        let sandbox = table(Backend::Disk, 2);
        let path = last_in(&sandbox, &format!("_annals/{folder}"));
        sandbox.run("compact t").ok();
        sandbox.put(&path, "{");
        sandbox.run("verify t").ends(1, &[&path, "version 1 cannot be restored"]);
        sandbox.run("vacuum t --retain 0s").ok();
        sandbox.run("verify t").ok();
    }
}
