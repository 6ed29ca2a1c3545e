//! `retract`, `apply --replaces`, `correct` and `import --repair`. The property test shows that the rows are right after any mix of
//! the first three.

use serde_json::json;

use crate::support::stall::overtaken;
use crate::support::{Backend, Ran, Sandbox, grid};

const CHANGES: &str = "key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']; columns.surrogate = 'sk'; columns.current = false";
const SNAPSHOTS: &str = "key = ['id']; mode = 'snapshot'; time.type = 'integer'; time.name_format = 'day%s'; columns.surrogate = 'sk'; columns.current = false";
const ROWS: &str = "sk | id | v | valid_from | valid_to";

crate::on_every_store!(a_replaced_file_leaves_no_phantom_and_other_versions_keep_their_numbers);

/// Writes and applies CSV files, whose lines are separated by spaces.
fn apply(sandbox: &Sandbox, files: &[(&str, &str)]) {
    for (name, lines) in files {
        write(sandbox, name, lines);
        sandbox.run(&format!("apply t {name}")).ok();
    }
}

fn write(sandbox: &Sandbox, name: &str, lines: &str) {
    sandbox.write(name, lines.replace(' ', "\n") + "\n");
}

/// The second drop is wrong: key 1 never moved to X, and key 9 does not exist.
fn with_wrong_changes(backend: Backend) -> Sandbox {
    let sandbox = Sandbox::on(backend, CHANGES);
    apply(
        &sandbox,
        &[
            ("a.csv", "id,v,t 1,A,1 2,A,1"),
            ("b.csv", "id,v,t 1,X,2 2,B,2 9,X,2"),
            ("c.csv", "id,v,t 1,A,3 2,C,3"),
        ],
    );
    sandbox
}

fn retract(sandbox: &Sandbox, name: &str) -> Ran {
    Ran::of(sandbox.command("retract t").arg(name))
}

/// Runs a command that must leave every file as it is.
#[track_caller]
fn changes_nothing(sandbox: &Sandbox, command: &str, code: i32, words: &[&str]) {
    let files = sandbox.list("lake");
    sandbox.run(command).ends(code, words);
    assert_eq!(sandbox.list("lake"), files);
}

fn a_replaced_file_leaves_no_phantom_and_other_versions_keep_their_numbers(backend: Backend) {
    let sandbox = with_wrong_changes(backend);
    write(&sandbox, "fixed.csv", "id,v,t 1,B,2 2,B,2");
    changes_nothing(&sandbox, "apply t fixed.csv --replaces b.csv --dry-run", 0, &["2 changed"]);
    sandbox.run("apply t fixed.csv --replaces b.csv").ends(0, &["version 3", "0 inserted, 2 changed"]);
    sandbox.assert_rows(&format!(
        "{ROWS}; 1|1|A|1|2; 3|1|B|2|3; 6|1|A|3|NULL; 2|2|A|1|2; 4|2|B|2|3; 7|2|C|3|NULL"
    ));
    let last = &sandbox.run("history t --json").json()[3];
    assert_eq!((&last["drop"], &last["replaces"]), (&json!("fixed.csv"), &json!("b.csv")));
    for command in ["apply t fixed.csv --replaces b.csv", "apply t fixed.csv"] {
        changes_nothing(&sandbox, command, 0, &["already applied, as version 3"]);
    }
    changes_nothing(&sandbox, "apply t a.csv c.csv --replaces fixed.csv", 2, &["one drop"]);
    write(&sandbox, "other.csv", "id,v,t 1,Z,2");
    changes_nothing(&sandbox, "apply t other.csv --replaces b.csv", 2, &["retracted already"]);
}

#[test]
fn a_retracted_drop_needs_no_file_stays_known_and_returns_only_when_asked() {
    let sandbox = with_wrong_changes(Backend::Disk);
    ["compact t", "vacuum t --retain 0s"].iter().for_each(|upkeep| drop(sandbox.run(upkeep).ok()));
    std::fs::rename(sandbox.path("b.csv"), sandbox.path("away")).unwrap();
    changes_nothing(
        &sandbox,
        "retract t b.csv --dry-run",
        0,
        &["would retract b.csv: 0 rows added, 2 changed, 4 removed"],
    );
    assert_eq!(
        sandbox.run("retract t b.csv --json").json(),
        [
            json!({ "table": "t", "drop": "b.csv", "outcome": "applied", "version": 4, "rows_added": 0, "rows_changed": 2, "rows_removed": 4 })
        ]
    );
    sandbox.assert_rows(&format!("{ROWS}; 1|1|A|1|NULL; 2|2|A|1|3; 7|2|C|3|NULL"));
    sandbox.run("history t").ends(0, &["RETRACT    b.csv (of version 1)"]);
    changes_nothing(&sandbox, "retract t b.csv", 0, &["already retracted"]);

    std::fs::rename(sandbox.path("away"), sandbox.path("b.csv")).unwrap();
    changes_nothing(
        &sandbox,
        "apply t b.csv",
        0,
        &["already applied", "version 4 has retracted it", "--again"],
    );
    sandbox.run("apply t b.csv --again").ok();
    assert_eq!(sandbox.delta().rows().num_rows(), 7);
    sandbox.run("rollback t --to-version 3").ok();
    sandbox.run("retract t b.csv").ends(0, &["4 removed"]);
    sandbox.run("verify t").ok();
}

#[test]
fn an_original_that_a_namesake_has_overridden_is_not_passed_over_when_it_comes_again() {
    let sandbox = Sandbox::new(&format!("{SNAPSHOTS}; settle = '0s'"));
    let (original, wrong) = (("day2.csv", "id,v 1,B 2,A"), ("day2.csv", "id,v 1,X 3,X"));
    apply(&sandbox, &[("day1.csv", "id,v 1,A 2,A"), original, ("day3.csv", "id,v 1,B 2,A"), wrong]);
    sandbox.put("staging/day2.csv", original.1.replace(' ', "\n") + "\n");
    sandbox.run("run --once").ends(65, &["overridden it in version 3", "--again"]);
    changes_nothing(&sandbox, "retract t day2.csv", 2, &["versions 3, 1", "--version"]);
    sandbox.run("retract t day2.csv --version 3").ends(0, &["retracted day2.csv"]);
    sandbox.assert_rows(&format!("{ROWS}; 1|1|A|1|2; 3|1|B|2|NULL; 2|2|A|1|NULL"));
    write(&sandbox, original.0, original.1);
    assert_eq!(sandbox.run("apply t day2.csv --json").json()[0].get("warning"), None);
}

#[test]
fn a_snapshot_from_the_future_or_with_a_stray_column_holds_up_no_later_one() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'changes'; time.type = 'integer'");
    sandbox.apply("--as-of 1", "id:long | v; 1 | A").ok();
    sandbox.apply("--as-of 900", "id:long | v | stray; 1 | X | x").ok();
    sandbox.apply("--as-of 2", "id:long | v; 1 | B").ends(65, &["late"]);
    sandbox.run("retract t drop1.parquet").ok();
    sandbox.apply("--as-of 901", "id:long | v; 1 | C").ok();
    sandbox.run("retract t drop3.parquet").ok();
    sandbox.apply("--as-of 2", "id:long | v; 1 | B").ok();
    sandbox.assert_rows(
        "id | v | stray | valid_from | valid_to | is_current; 1|A|NULL|1|2|false; 1|B|NULL|2|NULL|true",
    );
}

#[test]
fn a_drops_own_columns_are_released_if_it_was_the_first_and_after_a_rename() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    apply(&sandbox, &[("day1.csv", "id,v,stray 1,A,x")]);
    write(&sandbox, "fixed.csv", "id,v 1,A");
    sandbox.run("apply t fixed.csv --replaces day1.csv").ok();
    apply(&sandbox, &[("day2.csv", "id,v,n 1,A,x")]);
    sandbox.write("migrations/t/1.toml", "step = [{ rename = 'n', to = 'm' }]");
    sandbox.run("retract t day2.csv").ok();
    apply(&sandbox, &[("day3.csv", "id,v 1,A")]);
    sandbox.assert_rows("sk | id | v | stray | m | valid_from | valid_to; 1|1|A|NULL|NULL|1|NULL");
    write(&sandbox, "day4.csv", "id 1");
    sandbox.run("apply t day4.csv").ends(65, &["`v`"]);
}

#[test]
fn a_replacement_settles_ties_by_the_path_of_the_file_that_it_replaces() {
    let sandbox = Sandbox::new("key = ['id']; feed = 'dms'; time.column = 'at'");
    let files = [("a.csv", "1,Wrong"), ("b.csv", "1,Rome"), ("fix.csv", "1,Fixed"), ("later.csv", "1,Again")];
    files
        .iter()
        .for_each(|(name, row)| write(&sandbox, name, &format!("Op,at,id,city U,2026-01-02T09:00:00,{row}")));
    for command in ["a.csv b.csv", "fix.csv --replaces a.csv", "later.csv --replaces fix.csv"] {
        sandbox.run(&format!("apply t {command}")).ok();
        assert_eq!(sandbox.current("city"), ["Rome"]);
    }
    sandbox.run("retract t b.csv").ok();
    assert_eq!(sandbox.current("city"), ["Again"]);
}

#[test]
fn values_that_a_later_snapshot_has_kept_go_with_their_drop() {
    let sandbox = Sandbox::new(&format!("{SNAPSHOTS}; missing_columns = 'keep'"));
    apply(&sandbox, &[("day1.csv", "id,v,w 1,A,a"), ("day2.csv", "id,v,w 1,X,a"), ("day3.csv", "id,w 1,a")]);
    sandbox.run("retract t day2.csv").ok();
    sandbox.assert_rows("sk | id | v | w | valid_from | valid_to; 1|1|A|a|1|NULL");
}

#[test]
fn only_the_retracted_drop_of_a_batch_leaves_the_quarantine() {
    let sandbox =
        Sandbox::new(&format!("{CHANGES}; checks = {{ bad_rows = 'quarantine', max_bad_share = 1 }}"));
    ["a.csv", "b.csv"].iter().for_each(|name| write(&sandbox, name, "id,v,t 1,A,1 ,A,1"));
    for command in ["apply t --batch a.csv b.csv", "retract t a.csv", "vacuum t --retain 1h"] {
        sandbox.run(command).ok();
    }
    let left = sandbox.run("quarantine t --json").json();
    assert_eq!((left.len(), &left[0]["drop"]), (1, &json!("b.csv")));
}

#[test]
fn what_cannot_be_known_is_refused_with_the_way_that_works() {
    for (setting, why) in [
        ("time.column = 't'", "time.column"),
        ("deletes.style = 'ignore'", "ignore"),
        ("scope = ['v']; ignore = ['v']", "scope"),
        ("new_columns = 'backfill'", "backfilled"),
    ] {
        let sandbox = Sandbox::new(&format!("{SNAPSHOTS}; {setting}"));
        apply(&sandbox, &[("day1.csv", "id,v,t 1,A,1"), ("day2.csv", "id,v,t,n 1,B,2,x")]);
        write(&sandbox, "fixed.csv", "id,v,t 1,C,2");
        for command in ["retract t day2.csv", "apply t fixed.csv --replaces day2.csv"] {
            changes_nothing(&sandbox, command, 65, &[why, "rollback t --to-version 0"]);
        }
    }
    let sandbox = with_wrong_changes(Backend::Disk);
    changes_nothing(&sandbox, "retract t bb.csv", 2, &["Did you mean `b.csv`"]);
    changes_nothing(&sandbox, "retract t b.csv --version 2", 2, &["in version 2"]);
    sandbox.run("forget t --key id=9 --yes").ok();
    // What a drop after an erasure overrides comes back.
    apply(&sandbox, &[("d.csv", "id,v,t 2,Y,2 9,Y,2")]);
    sandbox.run("retract t d.csv").ok();
    assert_eq!(
        grid::lines(&grid::select(&sandbox.delta().rows(), &["id", "v"])),
        ["1 | A", "1 | A", "1 | X", "2 | A", "2 | B", "2 | C"]
    );
}

#[test]
fn a_table_of_format_1_is_repaired_as_far_as_it_can_be_known() {
    let sandbox = Sandbox::copy_of("format-1");
    let rows = || grid::lines(&sandbox.delta().rows());
    let before = rows();
    changes_nothing(&sandbox, "retract t gone.csv", 65, &["did not note", "--to-version 16"]);
    // It overrides a version and a deletion, and splits a version at a repeat that only the records know of.
    apply(&sandbox, &[("wrong.csv", "op,id,city,t,lsn U,2,Wrong,1,8 U,3,Wrong,4,99 U,1,Wrong,3,1")]);
    sandbox.run("correct t --key id=4 --set city=Lviv --from 2 --reason moved").ok();
    assert_eq!(rows().iter().filter(|row| row.contains("Wrong") || row.contains("Lviv")).count(), 4);
    ["wrong.csv", "correction 1"].iter().for_each(|name| drop(retract(&sandbox, name).ok()));
    assert_eq!(rows(), before);
    let all = sandbox.run("history t --all --json").json();
    assert_eq!((&all[0]["drop"], &all[0]["expired"]), (&json!("first.csv"), &json!(true)));
    sandbox.run("verify t").ok();
}

#[test]
fn imported_rows_come_back_when_the_drop_that_overrode_them_is_retracted() {
    let sandbox = Sandbox::new(CHANGES);
    // Two equal versions in a row, as another tool may leave them.
    write(&sandbox, "old.csv", "id,v,valid_from,valid_to 1,A,1,2 1,A,2,5 1,B,5,7 1,C,7,");
    sandbox.run("import t old.csv").ok();
    let before = grid::lines(&sandbox.delta().rows());
    apply(&sandbox, &[("a.csv", "id,v,t 1,X,7 1,Y,9")]);
    changes_nothing(&sandbox, "retract t old.csv", 2, &["An import cannot be retracted"]);
    sandbox.run("retract t a.csv").ok();
    assert_eq!(grid::lines(&sandbox.delta().rows()), before);
}

#[test]
fn a_repair_that_a_drop_overtakes_starts_again() {
    let sandbox = with_wrong_changes(Backend::S3);
    // The new drop repeats the phantom, which therefore stays.
    overtaken(&sandbox, "retract t b.csv", || apply(&sandbox, &[("d.csv", "id,v,t 9,X,2")]))
        .ends(0, &["version 4"]);
    let correct = "correct t --key id=9 --set v=Y --from 3 --to 6 --reason why";
    overtaken(&sandbox, correct, || apply(&sandbox, &[("e.csv", "id,v,t 9,Z,5")])).ends(0, &["version 6"]);
    sandbox.assert_rows(&format!(
        "{ROWS}; 1|1|A|1|NULL; 2|2|A|1|3; 7|2|C|3|NULL; 5|9|X|2|3; 9|9|Y|3|6; 8|9|Z|6|NULL"
    ));
}

/// Damage shows what is read.
#[test]
fn a_retraction_reads_nothing_that_later_drops_have_journaled() {
    let sandbox = with_wrong_changes(Backend::Disk);
    let before = sandbox.list("lake/_annals/journal");
    apply(&sandbox, &[("d.csv", "id,v,t 1,D,4"), ("e.csv", "id,v,t 2,E,5")]);
    let later: Vec<String> =
        sandbox.list("lake/_annals/journal").into_iter().filter(|path| !before.contains(path)).collect();
    assert_eq!(later.len(), 2);
    later.iter().for_each(|path| sandbox.put(&format!("lake/_annals/journal/{path}"), "damaged"));
    sandbox.run("retract t b.csv").ok();
    sandbox.run("retract t d.csv").ends(1, &[&later[0]]);
}

#[test]
fn a_correction_outlasts_drops_and_migrations_and_can_be_retracted() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    apply(&sandbox, &[("day1.csv", "id,v 1,A 2,A"), ("day3.csv", "id,v 1,A 2,A")]);
    let correct = "correct t --key id=1 --set v=B --from 2 --to never --reason ticket-7";
    changes_nothing(&sandbox, &format!("{correct} --dry-run"), 0, &["1 row added, 1 changed"]);
    sandbox.run(correct).ends(0, &["correction 1 as version 2"]);
    changes_nothing(&sandbox, correct, 0, &["correction 1 was already applied"]);
    sandbox.run("history t").ends(0, &["CORRECT    correction 1 (ticket-7)"]);

    sandbox.write(
        "migrations/t/1.toml",
        "step = [{ rename = 'v', to = 'w' }, { widen = 'id', type = 'string' }]",
    );
    // The source repeats the old value, catches up with the correction, and then moves on.
    apply(
        &sandbox,
        &[("day4.csv", "id,w 1,A 2,A"), ("day5.csv", "id,w 1,B 2,A"), ("day6.csv", "id,w 1,C 2,A")],
    );
    let header = "sk | id | w | valid_from | valid_to";
    sandbox.assert_rows(&format!("{header}; 1|1|A|1|2; 3|1|B|2|NULL; 2|2|A|1|NULL"));
    sandbox.run("vacuum t --retain 0s").ok();
    sandbox.run("history t --all").ends(0, &["correction 1 (ticket-7) (expired)"]);

    retract(&sandbox, "correction 1").ends(0, &["retracted correction 1"]);
    sandbox.assert_rows(&format!("{header}; 1|1|A|1|5; 3|1|B|5|6; 4|1|C|6|NULL; 2|2|A|1|NULL"));
    retract(&sandbox, "correction 1").ends(0, &["no longer in force"]);
    retract(&sandbox, "correction 2").ends(2, &["no drop or correction `correction 2`. `annals history"]);
    sandbox.run("verify t").ok();
}

#[test]
fn a_correction_holds_in_snapshots_with_their_own_times_and_overwritten_columns() {
    let sandbox =
        Sandbox::new(&format!("{SNAPSHOTS}; time.column = 't'; exclude = ['t']; overwrite = ['n']"));
    apply(&sandbox, &[("day10.csv", "id,v,n,t 1,A,1,1")]);
    sandbox.run("correct t --key id=1 --set v=X --from 5 --to 25 --reason why").ok();
    apply(
        &sandbox,
        &[
            ("day20.csv", "id,v,n,t 1,B,2,15"),
            ("day30.csv", "id,v,n,t 1,B,3,15"),
            ("day40.csv", "id,v,n,t 1,C,4,35"),
        ],
    );
    let rows = || grid::lines(&grid::select(&sandbox.delta().rows(), &["v", "n", "valid_from", "valid_to"]));
    assert_eq!(rows(), ["A | 1 | 1 | 5", "B | 3 | 25 | 35", "C | 4 | 35 | NULL", "X | 2 | 5 | 25"]);
    retract(&sandbox, "correction 1").ok();
    assert_eq!(rows(), ["A | 1 | 1 | 15", "B | 3 | 15 | 35", "C | 4 | 35 | NULL"]);
}

#[test]
fn a_wrong_correction_is_refused() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; columns.open_end = 99"));
    apply(&sandbox, &[("a.csv", "id,v,n,t 1,A,1,1")]);
    for (flags, words) in [
        ("--key id=2 --set v=B --from 1", &["no row of this key"][..]),
        ("--key v=A --set n=2 --from 1", &["--key id=VALUE"]),
        ("--key id=1 --set vv=B --from 1", &["Did you mean `v`"]),
        ("--key id=1 --set id=2 --from 1", &["`id` is a key", "--replaces"]),
        ("--key id=1 --set valid_to=2 --from 1", &["history column"]),
        ("--key id=1 --set n=many --from 1", &["`many` is not a value of `n`"]),
        ("--key id=1 --set v=B --set-null V --from 1", &["set twice"]),
        ("--key id=1 --set v=B --from soon", &["--from is `soon`"]),
        ("--key id=1 --set v=B --from 3 --to 3", &["not after --from"]),
        ("--key id=1 --set v=B --from 3 --to 99", &["open_end", "--to never"]),
    ] {
        changes_nothing(&sandbox, &format!("correct t {flags} --reason why"), 2, words);
    }
}

#[test]
fn import_mends_overlaps_on_request_and_lists_them() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'");
    let header = "id:long | v | valid_from:long | valid_to:long";
    let rows = "1|A|1|5; 1|B|3|NULL; 2|A|1|NULL; 2|B|4|NULL; 2|C|4|NULL; 3|A|1|2; 3|B|2|1; 3|C|6|NULL";
    sandbox.write("old.parquet", grid::encode(&grid::parse(&format!("{header}; {rows}")), 3));
    changes_nothing(&sandbox, "import t old.parquet", 65, &["overlaps", "--repair"]);
    let words =
        ["id=1: the version from 1 now ends at 3", "it ended at 5", "id=3: the version from 2 never held"];
    changes_nothing(&sandbox, "import t old.parquet --repair --dry-run", 0, &words);
    let told = sandbox.run("import t old.parquet --repair --json").json();
    assert_eq!(
        told[1],
        json!({ "table": "t", "key": "id=2", "repair": "ended", "from": "1", "former_to": null, "to": "4" })
    );
    assert_eq!((told.len(), &told[2]["repair"], &told[4]["inserted"]), (5, &json!("removed"), &json!(6)));
    sandbox.assert_rows(&format!(
        "{header} | is_current; 1|A|1|3|false; 1|B|3|NULL|true; 2|A|1|4|false; 2|C|4|NULL|true; 3|A|1|2|false; 3|C|6|NULL|true"
    ));
}
