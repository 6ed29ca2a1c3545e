//! `apply`, `import`, `history`, `diff`, `rollback`, `check`, `status`, `demo` and `--help`.

use serde_json::json;

use crate::support::{Backend, Ran, Sandbox, grid};

const SNAPSHOTS: &str = "key = ['id']; mode = 'snapshot'; time.type = 'integer'";

crate::on_every_store!(
    a_drop_is_applied_once_unless_asked_again,
    a_dry_run_counts_and_writes_nothing,
    rollback_undoes_a_drop_and_lets_it_be_applied_again,
    checkpoints_carry_all_that_annals_needs,
    status_counts_keys_and_drops,
);

fn a_drop_is_applied_once_unless_asked_again(backend: Backend) {
    let sandbox = Sandbox::on(backend, SNAPSHOTS);
    sandbox.write("a.parquet", grid::parquet("id:long | v; 1 | A"));
    let outcome = |flags: &str| {
        let report = sandbox.run(&format!("apply t a.parquet --json {flags}")).json().remove(0);
        format!("{} {}", report["outcome"].as_str().unwrap(), report["version"])
    };
    assert_eq!(outcome("--as-of 1"), "applied 0");
    assert_eq!(outcome("--as-of 1"), "already_applied 0");
    assert_eq!(outcome("--as-of 2"), "applied 1");
    assert_eq!(outcome("--as-of 2 --again"), "applied 2");
    sandbox.write("a.parquet", grid::parquet("id:long | v; 1 | B"));
    assert_eq!(outcome("--as-of 2"), "applied 3");
}

fn a_dry_run_counts_and_writes_nothing(backend: Backend) {
    let sandbox = Sandbox::on(backend, SNAPSHOTS);
    sandbox.apply("--as-of 1", "id:long | v; 1 | A; 2 | A; 3 | A").ok();
    let files = sandbox.list("lake");
    let mut report =
        sandbox.apply("--as-of 2 --dry-run", "id:long | v; 1 | A; 2 | B; 4 | A").json().remove(0);
    assert!(report["seconds"].take().is_number());
    let expected = json!({
        "table": "t", "drop": "drop1.parquet", "outcome": "dry_run", "version": null,
        "inserted": 1, "changed": 1, "deleted": 1, "unchanged": 1, "quarantined": 0, "skipped": 0, "seconds": null,
    });
    assert_eq!(report, expected);
    assert_eq!(sandbox.list("lake"), files);
}

fn rollback_undoes_a_drop_and_lets_it_be_applied_again(backend: Backend) {
    let sandbox = Sandbox::on(
        backend,
        "key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']; columns.surrogate = 'sk'",
    );
    sandbox.apply("", "id:long | v | t:long; 1 | A | 1").ok();
    sandbox.apply("", "id:long | v | t:long; 1 | A | 5; 2 | X | 5").ok();
    sandbox.run("rollback t --to-version 0").ok();
    // Had the undone repeat at 5 stayed on record, A would come back there.
    sandbox.apply("", "id:long | v | t:long; 1 | B | 3").ok();
    sandbox
        .assert_rows("sk | id | v | valid_from | valid_to | is_current; 1|1|A|1|3|false; 3|1|B|3|NULL|true");
    assert_eq!(sandbox.run("apply t drop1.parquet --json").json()[0]["outcome"], "applied");
    assert_eq!(sandbox.run("apply t drop0.parquet --json").json()[0]["outcome"], "already_applied");
    assert_eq!(sandbox.delta().rows().num_rows(), 4);
    sandbox.run("verify t").ok();
    sandbox.run("rollback t --to-version 9").ends(2, &["no version 9", "newest is 4"]);
}

fn checkpoints_carry_all_that_annals_needs(backend: Backend) {
    let sandbox = Sandbox::on(backend, SNAPSHOTS);
    for time in 0..35 {
        sandbox.apply(&format!("--as-of {time}"), &format!("id:long | v; 1 | {time}")).ok();
    }
    assert!(sandbox.delta().files().len() <= 9, "small files are merged as they come");
    (0..30).for_each(|version| sandbox.delete(&format!("lake/_delta_log/{version:020}.json")));
    let again = sandbox.run("apply t drop3.parquet --as-of 3 --json").json().remove(0);
    assert_eq!((&again["outcome"], &again["version"]), (&json!("already_applied"), &json!(3)));
    assert_eq!(sandbox.apply("--as-of 40", "id:long | v; 1 | last").json()[0]["version"], 35);
    assert_eq!(sandbox.delta().rows().num_rows(), 36);
    sandbox.run("read t --version 2").ends(2, &["version 2", "oldest is 30"]);
}

fn status_counts_keys_and_drops(backend: Backend) {
    let sandbox = Sandbox::on(backend, "key = ['id']; mode = 'snapshot'");
    assert_eq!(sandbox.run("status --json").json()[0]["version"], json!(null));
    sandbox.stage("1.parquet", "id:long | v; 1 | A; 2 | A");
    sandbox.stage("2.parquet", "id:long | v; 1 | B; 2 | A");
    sandbox.stage("3.parquet", "v; no key");
    sandbox.run("run --once").ends(65, &["3.parquet"]);
    sandbox.stage("4.parquet", "id:long | v; 1 | C");
    let status = sandbox.run("status --json").json().remove(0);
    assert_eq!(
        ["version", "live_keys", "waiting", "rejected"].map(|name| status[name].as_u64().unwrap()),
        [1, 2, 1, 1]
    );
    assert!(status["live_bytes"].as_u64() > Some(0) && status["old_bytes"].as_u64() > Some(0), "{status}");
}

#[test]
fn apply_stops_at_the_first_rejection() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'changes'");
    for (name, key) in [("a", "1"), ("b", "NULL"), ("c", "3")] {
        sandbox.write(&format!("{name}.parquet"), grid::parquet(&format!("id:long | v; {key} | A")));
    }
    sandbox.run("apply t a.parquet nowhere.parquet").ends(2, &["nowhere.parquet does not exist"]);
    assert_eq!(sandbox.delta().version(), None);
    let ran = sandbox.run("apply t a.parquet b.parquet c.parquet --json");
    ran.ends(65, &["b.parquet", "row 1: the key `id` is NULL", r#""outcome":"rejected""#]);
    assert_eq!(sandbox.delta().drops(), ["a.parquet"]);
    assert!(sandbox.path("a.parquet").exists() && sandbox.path("b.parquet").exists());
}

#[test]
fn history_and_diff_tell_what_each_version_did() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    sandbox.apply("--as-of 1", "id:long | v | w; 1 | A | x; 2 | A | x; 3 | A | x").ok();
    sandbox.apply("--as-of 2", "id:long | v | w; 1 | A | x; 2 | A | y; 4 | A | x").ok();
    let history = sandbox.run("history t --json").json();
    let fields = ["version", "operation", "drop", "inserted", "changed", "deleted", "unchanged"];
    assert_eq!(json!(fields.map(|name| &history[1][name])), json!([1, "APPLY", "drop1.parquet", 1, 1, 1, 1]));
    assert_eq!(sandbox.run("history t").ok().lines().count(), 4);
    let expected = [
        json!({ "change": "changed", "key": { "id": 2 }, "columns": ["w"] }),
        json!({ "change": "deleted", "key": { "id": 3 }, "columns": [] }),
        json!({ "change": "inserted", "key": { "id": 4 }, "columns": [] }),
    ];
    assert_eq!(sandbox.run("diff t 0 1 --json").json(), expected);
    assert_eq!(sandbox.run("diff t 1 0").ok(), "changed   id=2  w\ninserted  id=3\ndeleted   id=4\n");
}

#[test]
fn import_refuses_unsound_history_and_an_existing_table() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    let header = "id:long | v | valid_from:long | valid_to:long | is_current:boolean";
    sandbox.write("bad.parquet", grid::parquet(&format!("{header}; 7|A|1|5|false; 7|B|3|NULL|true")));
    sandbox.run("import t bad.parquet").ends(65, &["bad.parquet", "id=7", "overlaps"]);
    assert_eq!(sandbox.list("lake"), [""; 0]);
    sandbox.write("good.parquet", grid::parquet(&format!("{header}; 7|A|1|3|false; 7|B|3|NULL|true")));
    sandbox.run("import t good.parquet").ok();
    sandbox.run("import t good.parquet").ends(65, &["already exists"]);
    sandbox.apply("--as-of 2", "id:long | v; 7 | C").ends(65, &["late", "imported"]);
}

#[test]
fn a_delta_table_is_no_drop_in_staging() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    sandbox.stage("other/part-0.parquet", "id:long; 1");
    sandbox.put("staging/other/_delta_log/00000000000000000000.json", "{}");
    sandbox.put("staging/other/_SUCCESS", "");
    sandbox.run("run --once").ends(65, &["is a Delta table", "`source`", "`location`"]);
}

#[test]
fn an_observation_that_an_earlier_drop_outranks_counts_as_unchanged() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'changes'; time.column = 't'; time.tiebreak = ['lsn']");
    sandbox.apply("", "id:long | t:long | lsn:long | v; 1 | 10 | 2 | A").ok();
    assert_eq!(
        sandbox.apply("", "id:long | t:long | lsn:long | v; 1 | 10 | 1 | B").json()[0]["unchanged"],
        1
    );
}

#[test]
fn a_key_that_comes_twice_is_noticed_beside_rows_that_repeat() {
    let mut sandbox = Sandbox::new(&format!("{SNAPSHOTS}; ignore = ['note']"));
    sandbox.tuning = "large_file_rows=1";
    let apply = |time: u8, rows: &str| {
        sandbox.apply(&format!("--as-of {time}"), &format!("id:long | v | note; 2 | A | x; {rows}"))
    };
    apply(1, "1 | A | x; 1 | B | x").ends(65, &["id=1", "differ"]);
    assert_eq!(apply(1, "1 | A | x; 1 | A | x").json()[0]["inserted"], 2);
    for rows in ["1 | A | x; 1 | B | x", "1 | A | x; 1 | A | y"] {
        apply(2, rows).ends(65, &["id=1", "differ"]);
    }
    assert_eq!(apply(2, "1 | A | x; 1 | A | x").json()[0]["unchanged"], 2);
}

#[test]
fn a_large_snapshot_changes_just_the_keys_that_differ() {
    // Among so many keys, the filters say yes to some by chance.
    let snapshot = |moved: u32| -> String {
        let rows = (0..6000 + 100 * moved)
            .filter(|id| id % 7 >= moved)
            .map(|id| format!("; {id} | {}", moved * u32::from(id % 5 == 0)));
        ["id:long | v".to_owned()].into_iter().chain(rows).collect()
    };
    for tuning in ["", "spare_bytes=150000 bucket_rows=100", "spare_bytes=50000 bucket_rows=100"] {
        let mut sandbox = Sandbox::new(SNAPSHOTS);
        sandbox.tuning = tuning;
        sandbox.apply("--as-of 1", &snapshot(0)).ok();
        let report = sandbox.apply("--as-of 2", &snapshot(1)).json().remove(0);
        assert_eq!(
            json!(["inserted", "changed", "deleted", "unchanged"].map(|name| &report[name])),
            json!([86, 1028, 858, 4114])
        );
        sandbox.run("verify t").ok();
    }
}

#[test]
fn a_few_changed_rows_keep_their_values_in_any_number_of_waves() {
    let snapshot = |time: u32| -> String {
        let rows = (0..6000).map(|id| format!("; {id} | {:060}", if id % 20 == 0 { time * id } else { 0 }));
        ["id:long | v".to_owned()].into_iter().chain(rows).collect()
    };
    let history = |tuning| {
        let mut sandbox = Sandbox::new(SNAPSHOTS);
        sandbox.tuning = tuning;
        for time in [1, 3, 2] {
            sandbox.apply(&format!("--as-of {time}"), &snapshot(time)).ok();
        }
        grid::lines(&sandbox.delta().rows())
    };
    let in_memory = history("");
    assert_eq!(in_memory.len(), 6000 + 2 * 299);
    // Without room for the sieve, and with room for it but not for the changed rows' values.
    assert_eq!(history("spare_bytes=115000 bucket_rows=100"), in_memory);
    assert_eq!(history("spare_bytes=200000 bucket_rows=100"), in_memory);
}

#[test]
fn a_configuration_that_changes_the_meaning_of_rows_is_refused() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    sandbox.run("check").ends(0, &["first drop will create it"]);
    sandbox.apply("--as-of 1", "id:long | v; 1 | A").ok();
    sandbox.configure("key = ['v']; mode = 'snapshot'; deletes.style = 'ignore'");
    for command in ["check", "apply t drop0.parquet", "run --once", "run"] {
        sandbox.run(command).ends(78, &["`key`", "`deletes.style`", "differs"]);
    }
    sandbox.configure(&format!("{SNAPSHOTS}; ignore = ['v']; overwrite = ['typo']"));
    sandbox.run("check").ends(0, &["`overwrite` names the column `typo`"]);
    assert_eq!(sandbox.apply("--as-of 2", "id:long | v; 1 | B").json()[0]["unchanged"], 1);
}

#[test]
fn mistakes_end_with_their_exit_codes() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    sandbox.run("frobnicate").ends(2, &["unrecognized subcommand"]);
    sandbox.run("read tt").ends(2, &["no table `tt`", "Did you mean `t`"]);
    sandbox.run("read t").ends(1, &["does not exist yet"]);
    sandbox.run("check --config nowhere.toml").ends(78, &["nowhere.toml", "--config"]);
    Ran::of(sandbox.command("check").env("ANNALS_CONFIG", "other.toml")).ends(78, &["other.toml"]);
    sandbox.apply("--as-of noon", "id:long; 1").ends(2, &["--as-of", "whole number"]);
    sandbox.configure("key = ['id']; mode = 'snapshot'; fil_nulls = true");
    sandbox.run("check").ends(78, &["annals.toml:11", "`fill_nulls`"]);
}

#[test]
fn logs_are_json_on_request() {
    let sandbox = Sandbox::new(&format!("{SNAPSHOTS}; ignore = ['typo']"));
    let ran = sandbox.apply("--as-of 1 --log-format json", "id:long; 1");
    let log: serde_json::Value = serde_json::from_str(&ran.stderr).unwrap();
    assert_eq!((&log["level"], &log["table"]), (&json!("WARN"), &json!("t")));
}

#[test]
fn every_command_has_an_example_in_its_help() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    let help = sandbox.run("--help").ok();
    let listed =
        help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let commands: Vec<_> = listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next()).collect();
    assert!(commands.len() > 10, "{help}");
    for command in commands.into_iter().filter(|command| !["", "help"].contains(command)) {
        sandbox.run(&format!("{command} --help")).ends(0, &["Example", &format!("  annals {command}")]);
    }
}

#[test]
fn bash_completes_commands_and_flags() {
    let sandbox = Sandbox::new("");
    sandbox.write("annals.bash", sandbox.run("completions bash").ok());
    let script = "source annals.bash; COMP_WORDS=(annals vacuum --re); COMP_CWORD=2; _annals annals --re vacuum; echo $COMPREPLY";
    assert_eq!(
        Ran::of(std::process::Command::new("bash").args(["-c", script]).current_dir(sandbox.path(""))).ok(),
        "--retain\n"
    );
    sandbox.run("completions zsh").ends(0, &["#compdef annals"]);
}

#[test]
fn the_demo_fits_a_screen_and_leaves_a_working_project() {
    let sandbox = Sandbox::new("");
    let shown = sandbox.run("demo play").ok();
    assert!(shown.lines().count() <= 26 && shown.lines().all(|line| line.len() <= 100), "{shown}");
    assert!(shown.contains("1  Ada    London  2025-01-01  2025-03-01  false"), "{shown}");
    let suggested: Vec<_> =
        shown.lines().filter_map(|line| line.strip_prefix("  annals ")?.split('#').next()).collect();
    assert_eq!(suggested.len(), 2);
    for command in suggested {
        Ran::of(sandbox.command(command).current_dir(sandbox.path("play"))).ends(0, &["applied"]);
    }
    sandbox.run("read customers --config play/annals.toml --as-of 2025-02-15").ends(0, &["Madrid"]);
    sandbox.run("demo play").ends(2, &["not an empty folder"]);
}
