//! Versions that only the audit has. The property test has the rules, and these are its limits, its faults and what erasures do to it.

use serde_json::{Value, json};

use super::erasure::traces;
use crate::support::{Backend, Sandbox};

const CHANGES: &str =
    "key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']; deletes.column = 'op'";
const AUDITED: &str = "maintenance = { retain = '0s', audit = '2d' }";

fn apply(sandbox: &Sandbox, rows: &str) {
    sandbox.apply("", &format!("op | id | v | t:long; {rows}")).ok();
}

fn values(sandbox: &Sandbox, flags: &str) -> Vec<String> {
    let rows = sandbox.run(&format!("read t --json {flags}")).json();
    let mut values = Vec::from_iter(rows.iter().map(|row| row["v"].as_str().unwrap().to_owned()));
    values.sort();
    values
}

fn audit_files(sandbox: &Sandbox) -> Vec<String> {
    sandbox.list("lake").into_iter().filter(|path| path.starts_with("_annals/audit")).collect()
}

#[test]
fn a_vacuumed_version_is_reached_by_number_and_by_time_until_the_audit_expires() {
    for backend in [Backend::Disk, Backend::S3] {
        let mut sandbox = Sandbox::on(backend, &format!("{CHANGES}; {AUDITED}"));
        for rows in ["U | a | Oslo | 1; U | b | Rome | 1", "U | a | Bern | 2", "U | a | Nice | 3"] {
            apply(&sandbox, rows);
            sandbox.run("vacuum t").ok();
        }
        let history = sandbox.run("history t --all --json").json();
        let time = history[1]["time"].as_str().unwrap();
        assert_eq!(values(&sandbox, &format!("--current --timestamp {time}")), ["Bern", "Rome"]);
        assert_eq!(values(&sandbox, "--version 0 --key id=a"), ["Oslo"]);
        assert_eq!(
            sandbox.run("diff t 0 1 --json").json(),
            [json!({ "change": "changed", "key": { "id": "a" }, "columns": ["v"] })]
        );
        assert_eq!(sandbox.run(&format!("changes t --json --since-time {time}")).json().len(), 3);
        sandbox.run("read t --timestamp 2001-01-01").ends(2, &["oldest commit, version 0"]);
        sandbox.run("rollback t --to-version 1").ends(2, &["no longer in the log"]);

        sandbox.tuning = "hours_ahead=47";
        apply(&sandbox, "U | b | Pisa | 4");
        sandbox.tuning = "hours_ahead=49";
        sandbox.run("vacuum t").ok();
        assert_eq!(values(&sandbox, "--version 2 --current"), ["Nice", "Rome"]);
        sandbox.run("read t --version 1").ends(2, &["the audit reaches back to 2"]);
        sandbox.run("changes t").ends(2, &["before 2", "Reload"]);
        assert_eq!(audit_files(&sandbox).len(), 2);
    }
}

#[test]
fn a_column_that_came_later_is_in_no_earlier_version() {
    let sandbox = Sandbox::new(&format!(
        "key = ['id']; mode = 'snapshot'; time.type = 'integer'; new_columns = 'backfill'; {AUDITED}"
    ));
    sandbox.apply_file("a.csv", "id,v\n1,Oslo\n").ok();
    sandbox.apply_file("b.csv", "id,v,tier\n1,Oslo,gold\n").ok();
    sandbox.write("migrations/t/1.toml", "step = [{ rename = 'v', to = 'city' }]");
    sandbox.run("migrate t").ok();
    sandbox.write("migrations/t/2.toml", "step = [{ add = 'fax', type = 'string' }]");
    sandbox.run("migrate t").ok();
    let answers = || {
        ["read t --version 0", "diff t 0 1", "diff t 1 3", "changes t"]
            .map(|command| sandbox.run(command).ok())
    };
    let before = answers();
    assert!(before[1].contains("tier"), "{before:?}");
    sandbox.run("vacuum t").ok();
    assert_eq!(answers(), before);
}

#[test]
fn an_erasure_reaches_the_audit_and_the_journal_and_costs_other_keys_nothing() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; {AUDITED}; deletes.style = 'flag'"));
    apply(&sandbox, "U | SECRET-1 | SECRET | 1; U | a | Oslo | 1");
    apply(&sandbox, "U | SECRET-1 | SECRET-b | 1; U | a | Typo | 1; U | SECRET-2 | SECRET | 2");
    sandbox.run("retract t drop1.parquet").ok();
    apply(&sandbox, "U | SECRET-1 | SECRET-c | 1; U | a | Typo | 1; D | SECRET-1 | NULL | 3");
    sandbox.run("vacuum t").ok();
    assert!(
        ["_annals/audit", "_annals/journal"]
            .iter()
            .all(|folder| traces(&sandbox).iter().any(|path| path.starts_with(folder)))
    );
    sandbox.run("forget t --key id=SECRET-1 --yes").ok();
    // Only the audit has this key.
    sandbox.run("forget t --key id=SECRET-2 --yes").ends(0, &["erased. "]);
    assert_eq!(traces(&sandbox), [""; 0]);
    assert_eq!(
        [0, 1, 2, 3].map(|version| values(&sandbox, &format!("--version {version}"))),
        [["Oslo"], ["Typo"], ["Oslo"], ["Typo"]]
    );
    sandbox.run("retract t drop2.parquet").ok();
    assert_eq!(values(&sandbox, ""), ["Oslo"]);
    sandbox.run("changes t --since 2").ends(2, &["version 4", "--across-erasure"]);
    assert_eq!(sandbox.run("changes t --since 2 --across-erasure --json").json().len(), 4);

    // What the key has had since it came back is new.
    apply(&sandbox, "U | SECRET-1 | Bern | 9");
    apply(&sandbox, "U | SECRET-1 | Nice | 10");
    sandbox.run("vacuum t").ok();
    assert_eq!(
        [3, 7].map(|version| values(&sandbox, &format!("--version {version} --key id=SECRET-1"))),
        [vec![], vec!["Bern"]]
    );
    sandbox.run("verify t").ok();
}

#[test]
fn a_segment_from_before_an_erasure_shows_nothing_of_it_and_goes_with_the_next_vacuum() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; {AUDITED}"));
    apply(&sandbox, "U | SECRET | SECRET | 1; U | a | Oslo | 1");
    apply(&sandbox, "U | SECRET | SECRET-b | 2; U | a | Bern | 2");
    sandbox.run("vacuum t").ok();
    let old = Vec::from_iter(
        audit_files(&sandbox).into_iter().map(|path| (sandbox.get(&format!("lake/{path}")), path)),
    );
    sandbox.run("forget t --key id=SECRET --yes").ok();
    // As if it had been killed before it got to that segment.
    let first = &old[0].1[..old[0].1.find('-').unwrap()];
    audit_files(&sandbox)
        .iter()
        .filter(|path| path.starts_with(first))
        .for_each(|path| sandbox.delete(&format!("lake/{path}")));
    old.iter().for_each(|(bytes, path)| sandbox.put(&format!("lake/{path}"), bytes.clone()));
    assert_eq!((values(&sandbox, "--version 0"), traces(&sandbox).len()), (vec!["Oslo".to_owned()], 1));
    sandbox.run("vacuum t").ok();
    assert_eq!((values(&sandbox, "--version 0"), traces(&sandbox).len()), (vec!["Oslo".to_owned()], 0));
}

#[test]
fn a_damaged_version_costs_only_itself_and_a_damaged_segment_is_found() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; {AUDITED}"));
    for rows in ["U | a | Oslo | 1", "U | a | Bern | 2", "U | a | Nice | 3"] {
        apply(&sandbox, rows);
    }
    let manifests =
        Vec::from_iter(sandbox.list("lake").into_iter().filter(|path| path.starts_with("_annals/manifests")));
    sandbox.put(&format!("lake/{}", manifests[1]), "{");
    sandbox.run("vacuum t").ends(0, &["version 1 is left out of the audit"]);
    assert_eq!(values(&sandbox, "--version 0"), ["Oslo"]);
    sandbox.run("read t --version 1").ends(2, &["version 1"]);
    sandbox.run("changes t").ends(2, &["the audit lacks version 1"]);

    let files = audit_files(&sandbox);
    let [note, rows] =
        [".json", ".parquet"].map(|end| files.iter().find(|path| path.ends_with(end)).unwrap());
    sandbox.put(&format!("lake/{rows}"), "PAR1");
    sandbox.run("verify t").ends(1, &[rows]);
    sandbox.run("forget t --key id=a --yes").ends(1, &["run `forget` again", note]);
    sandbox.delete(&format!("lake/{note}"));
    sandbox.run("forget t --key id=a --yes").ok();
    assert!(!audit_files(&sandbox).contains(rows));
}

#[test]
fn tables_of_released_formats_have_an_audit_from_their_oldest_version_on() {
    for fixture in ["format-1", "format-2-snapshots"] {
        let sandbox = Sandbox::copy_of(fixture);
        let versions = sandbox.run("history t --json").json();
        let all = || {
            let read = |line: &Value| {
                let mut rows = sandbox.run(&format!("read t --json --version {}", line["version"])).json();
                rows.retain(|row| row["id"] != 2);
                rows.sort_by_key(Value::to_string);
                rows
            };
            Vec::from_iter(versions.iter().map(read))
        };
        let before = all();
        sandbox.run("forget t --key id=2 --yes").ok();
        assert_eq!((all(), sandbox.run("history t --json").json().len()), (before, 1), "{fixture}");
        assert_eq!(
            sandbox.run(&format!("read t --json --key id=2 --version {}", versions[0]["version"])).ok(),
            ""
        );
    }
}
