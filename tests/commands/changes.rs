//! `annals changes` and `change_feed`. The property test follows the changes of drops, batches, repairs and rollbacks.

use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::support::cloud::Fate;
use crate::support::cluster::Scheduler;
use crate::support::{Backend, Sandbox, TINY, grid};

const SETTINGS: &str =
    "key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']; columns.current = false";
const HEADER: &str = "id:long | v | t:long";

crate::on_every_store!(a_correction_of_the_past_is_a_change_and_a_compaction_is_none);

fn loaded(backend: Backend, settings: &str) -> Sandbox {
    let mut sandbox = Sandbox::on(backend, &format!("{SETTINGS}; {settings}"));
    sandbox.tuning = TINY;
    for rows in ["1|A|1; 2|A|1; 3|A|1", "1|B|5"] {
        sandbox.apply("", &format!("{HEADER}; {rows}")).ok();
    }
    sandbox
}

/// As CSV without the commit's time, and sorted under the header.
fn changes(sandbox: &Sandbox, flags: &str) -> Vec<String> {
    let text = sandbox.run(&format!("changes t --format csv {flags}")).ok();
    let mut lines: Vec<String> =
        text.lines().map(|line| line.rsplit_once(',').unwrap().0.to_owned()).collect();
    lines[1..].sort();
    lines
}

fn a_correction_of_the_past_is_a_change_and_a_compaction_is_none(backend: Backend) {
    for settings in
        ["", "deletion_vectors = true", "change_feed = true", "change_feed = true; deletion_vectors = true"]
    {
        let sandbox = loaded(backend, settings);
        sandbox.run("compact t").ok();
        sandbox.apply("", &format!("{HEADER}; 1|C|1")).ok();
        sandbox.run("rollback t --to-version 0").ok();
        let expected = [
            "id,v,valid_from,valid_to,_change_type,_commit_version",
            "1,A,1,,update_postimage,4",
            "1,A,1,,update_preimage,1",
            "1,A,1,5,update_postimage,1",
            "1,A,1,5,update_preimage,3",
            "1,B,5,,delete,4",
            "1,B,5,,insert,1",
            "1,C,1,5,update_postimage,3",
            "1,C,1,5,update_preimage,4",
        ];
        assert_eq!(changes(&sandbox, "--since 0"), expected, "{settings}");
        assert_eq!(changes(&sandbox, "--since 1 --until 2").len(), 1);
        assert_eq!(changes(&sandbox, "--until 0").len(), 4);
        let has_files = |version| !sandbox.delta().actions(version, "cdc").is_empty();
        let has_feed = settings.contains("change_feed");
        assert_eq!([0, 1, 2, 3, 4].map(has_files), [false, has_feed, false, has_feed, has_feed]);
    }
}

#[test]
fn a_range_is_given_by_versions_or_by_times() {
    let sandbox = loaded(Backend::Disk, "");
    let times: Vec<Value> =
        sandbox.run("history t --json").json().iter().map(|commit| commit["time"].clone()).collect();
    let first = times[0].as_str().unwrap();
    assert_eq!(changes(&sandbox, &format!("--since-time {first}")), changes(&sandbox, "--since 0"));
    assert_eq!(
        changes(&sandbox, &format!("--since-time 2001-01-01 --until-time {first}")),
        changes(&sandbox, "--until 0")
    );
    let time = |value: &Value| chrono::DateTime::parse_from_rfc3339(value.as_str().unwrap()).unwrap();
    assert_eq!(
        time(&sandbox.run("changes t --since 0 --json").json()[0]["_commit_timestamp"]),
        time(&times[1])
    );
    assert_eq!(changes(&sandbox, "--since 1").len(), 1);
    sandbox.run("changes t --since 2").ends(2, &["no version 2", "newest is 1"]);
    sandbox.run("changes t --until 2").ends(2, &["no version 2"]);
    sandbox.run("changes t --since 1 --until 0").ends(2, &["swap"]);
    sandbox.run("changes t --since-time soon").ends(2, &["--since-time", "soon"]);
    sandbox.run("changes t --until-time 2001-01-01").ends(2, &["--until-time", "oldest commit"]);
    let shown = sandbox.run("changes t --since 0").ok();
    assert!(shown.find("update_preimage") < shown.find("update_postimage"), "{shown}");
    sandbox.run("diff --help").ends(0, &["current version", "annals changes"]);
}

#[test]
fn a_migration_or_a_rebuild_changes_the_rows_that_it_shows_differently() {
    for feed in [false, true] {
        let sandbox = Sandbox::new(&format!("{SETTINGS}; change_feed = {feed}"));
        sandbox.apply("", "id:integer | v | n:integer | w | t:long; 1|A|7|x|1; 2|NULL|8|NULL|1").ok();
        let steps = [
            "add = 'u', type = 'date'",
            "widen = 'n', type = 'string'",
            "rename = 'v', to = 'city'",
            "drop = 'w'",
        ];
        for (at, step) in steps.iter().enumerate() {
            sandbox.write(&format!("migrations/t/000{at}_step.toml"), format!("step = [{{ {step} }}]"));
        }
        sandbox.run("migrate t").ok();
        assert_eq!(
            changes(&sandbox, "--since 0 --until 2"),
            ["id,v,n,w,valid_from,valid_to,u,_change_type,_commit_version"]
        );
        let expected = [
            "id,city,n,valid_from,valid_to,u,w,v,_change_type,_commit_version",
            "1,,7,1,,,x,A,update_preimage,3",
            "1,A,7,1,,,,,update_postimage,4",
            "1,A,7,1,,,x,,update_postimage,3",
            "1,A,7,1,,,x,,update_preimage,4",
        ];
        assert_eq!(changes(&sandbox, "--since 0"), expected);
        sandbox.configure(&format!("{SETTINGS}; change_feed = {feed}; columns.valid_from = 'since'"));
        sandbox.run("rebuild t").ok();
        let renamed = changes(&sandbox, "--since 4");
        assert_eq!(renamed[0], "id,city,n,since,valid_to,u,valid_from,_change_type,_commit_version");
        assert_eq!(renamed[1..3], ["1,A,7,,,,1,update_preimage,5", "1,A,7,1,,,,update_postimage,5"]);
    }
}

#[test]
fn a_column_without_values_takes_the_type_of_its_first_ones() {
    for feed in [false, true] {
        let sandbox = Sandbox::new(&format!("{SETTINGS}; change_feed = {feed}"));
        sandbox.apply("", &format!("{HEADER}; 1|NULL|1")).ok();
        sandbox.apply("", "id:long | v:long | t:long; 2|7|1").ok();
        let rows = sandbox.run("changes t --json").json();
        assert_eq!(rows.iter().map(|row| &row["v"]).collect::<Vec<_>>(), [&Value::Null, &json!(7)]);
    }
}

#[test]
fn a_range_across_an_erasure_or_a_vacuum_says_to_reload() {
    let sandbox = loaded(Backend::Disk, "change_feed = true");
    sandbox.apply("", &format!("{HEADER}; 2|B|6")).ok();
    let [old, new] =
        [1, 2].map(|version| sandbox.delta().actions(version, "cdc")[0]["path"].as_str().unwrap().to_owned());
    sandbox.run("vacuum t --retain 0s").ok();
    assert!(!sandbox.list("lake").contains(&old) && sandbox.list("lake").contains(&new));
    for flags in ["--since 1", "--since-time 2001-01-01", ""] {
        sandbox.run(&format!("changes t {flags}")).ends(2, &["vacuum", "reload", "annals read t"]);
    }
    sandbox.run("forget t --key id=2 --yes").ok();
    sandbox.run("changes t --since 2").ends(2, &["`forget` has erased keys in version 3", "reload"]);
    let files = sandbox.list("lake/_change_data");
    assert_eq!((files.len(), sandbox.delta().actions(3, "cdc").len()), (1, 1));
    assert!(
        crate::commands::maintenance::content(&sandbox, &format!("_change_data/{}", files[0])).is_empty()
    );
    sandbox.apply("", &format!("{HEADER}; 3|B|7")).ok();
    assert_eq!(changes(&sandbox, "--since 3").len(), 4);
}

#[test]
fn the_feed_stays_as_the_table_has_it_until_the_setting_says_otherwise() {
    let sandbox = loaded(Backend::Disk, "");
    let mut has_files = Vec::new();
    for (time, setting) in [(6, "change_feed = true"), (7, ""), (8, "change_feed = false"), (9, "")] {
        sandbox.configure(&format!("{SETTINGS}; {setting}"));
        sandbox.apply("", &format!("{HEADER}; 1|{time}|{time}")).ok();
        has_files.push(!sandbox.delta().actions(time - 4, "cdc").is_empty());
    }
    assert_eq!(has_files, [true, true, false, false]);
    assert_eq!(
        sandbox.delta().actions(2, "protocol"),
        [json!({ "minReaderVersion": 1, "minWriterVersion": 4 })]
    );
    assert_eq!(changes(&sandbox, "--since 1").len(), 1 + 4 * 3);
}

#[test]
fn a_column_with_a_name_of_the_feed_is_refused() {
    let sandbox = loaded(Backend::Disk, "change_feed = true");
    let rows = "id:long | v | _Commit_Version | t:long; 1|C|x|9";
    sandbox.apply("", rows).ends(65, &["`_commit_version`", "exclude"]);
    sandbox.configure(&format!("{SETTINGS}; change_feed = false"));
    sandbox.apply("", rows).ok();
    sandbox.run("changes t").ends(2, &["`_commit_version`", "migration"]);
}

#[test]
fn a_clusters_tasks_write_the_feed() {
    let sandbox = loaded(Backend::Disk, "change_feed = true");
    sandbox.write("next.parquet", grid::parquet(&format!("{HEADER}; 2|B|6; 4|A|6")));
    Scheduler::new(&sandbox).apply("t next.parquet --shards 4").ok();
    let expected =
        ["2,A,1,,update_preimage,2", "2,A,1,6,update_postimage,2", "2,B,6,,insert,2", "4,A,6,,insert,2"];
    assert_eq!(changes(&sandbox, "--since 1")[1..], expected);
    assert!(!sandbox.delta().actions(2, "cdc").is_empty());
}

#[test]
fn another_writers_changes_are_shown_too() {
    let sandbox = loaded(Backend::Disk, "");
    let rows = "id:long | v | valid_from:long | valid_to:long; 1|A|1|5; 1|B|5|NULL; 2|X|1|NULL; 2|X|1|NULL";
    sandbox.delta().rewrite("UPDATE", &grid::parse(rows));
    let expected = ["2,A,1,,delete,2", "2,X,1,,insert,2", "2,X,1,,insert,2", "3,A,1,,delete,2"];
    assert_eq!(changes(&sandbox, "--since 1")[1..], expected);
}

#[test]
fn a_rollback_gets_past_a_damaged_file_without_change_files() {
    let sandbox = loaded(Backend::Disk, "change_feed = true");
    sandbox
        .put(&format!("lake/{}", sandbox.delta().actions(1, "add")[0]["path"].as_str().unwrap()), "damaged");
    sandbox.run("rollback t --to-version 0").ends(0, &["no change files", "reload"]);
    sandbox.run("verify t").ok();
}

#[test]
fn only_the_files_that_differ_are_read() {
    let mut sandbox = Sandbox::on(Backend::S3, SETTINGS);
    sandbox.tuning = "large_file_rows=1";
    for rows in ["1|A|1; 2|A|1", "3|A|1; 4|A|1", "3|B|2"] {
        sandbox.apply("", &format!("{HEADER}; {rows}")).ok();
    }
    let asked = Arc::new(Mutex::new(Vec::new()));
    let noted = asked.clone();
    sandbox.server().intercept(move |request| {
        noted.lock().unwrap().push(request.uri.path().rsplit('/').next().unwrap().to_owned());
        Fate::Served
    });
    assert_eq!(changes(&sandbox, "--since 1").len(), 4);
    let asked = asked.lock().unwrap().clone();
    let was_read =
        |version| asked.iter().any(|name| sandbox.delta().actions(version, "add")[0]["path"] == *name);
    assert_eq!([0, 1, 2].map(was_read), [false, true, true]);
}

#[test]
fn a_column_that_returns_in_a_type_that_nothing_holds_with_the_former_is_refused_before_any_row() {
    let sandbox = loaded(Backend::Disk, "");
    sandbox.apply("", "id:long | v | price | t:long; 1 | B | n/a | 9").ok();
    sandbox.run("rollback t --to-version 0").ok();
    sandbox.apply("", "id:long | v | price:double | t:long; 1 | B | 1.5 | 9").ok();
    let ran = sandbox.run("changes t --since 0 --json");
    ran.ends(2, &["`price` has another type", "Reload"]);
    assert_eq!(ran.stdout, "");
}
