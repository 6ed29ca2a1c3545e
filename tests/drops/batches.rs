//! Several drops in one commit. The property test shows that rows and counts are those of single drops.

use serde_json::Value;

use crate::support::cloud::{BUCKET, Fate};
use crate::support::{Backend, Ran, Sandbox, grid};

const CHANGES: &str = "key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']; batch = true";

fn loaded(backend: Backend, settings: &str) -> Sandbox {
    let sandbox = Sandbox::on(backend, &format!("{CHANGES}; {settings}"));
    sandbox.apply("", "id:long | v | t:long; 1 | A | 1; 2 | A | 1").ok();
    sandbox
}

/// Stages 1.parquet, 2.parquet and so on.
fn stage(sandbox: &Sandbox, drops: &[&str]) {
    for (rows, number) in drops.iter().zip(1..) {
        sandbox.stage(&format!("{number}.parquet"), &format!("id:long | v | t:long; {rows}"));
    }
}

/// Such as "2.parquet applied 1".
fn outcomes(ran: &Ran) -> Vec<String> {
    let show = |report: Value| {
        format!("{} {} {}", report["drop"], report["outcome"], report["version"]).replace('"', "")
    };
    ran.stdout.lines().map(|line| show(serde_json::from_str(line).unwrap())).collect()
}

fn versions(sandbox: &Sandbox) -> Vec<String> {
    sandbox.run("verify t").ok();
    grid::lines(&grid::select(&sandbox.delta().rows(), &["id", "v", "valid_from"]))
}

crate::on_every_store!(a_backlog_is_one_merge_and_each_drop_is_reported_remembered_and_archived);

fn a_backlog_is_one_merge_and_each_drop_is_reported_remembered_and_archived(backend: Backend) {
    let sandbox = loaded(backend, "");
    let drops: Vec<String> = (2..22).map(|time| format!("1 | {time} | {time}")).collect();
    stage(&sandbox, &drops.iter().map(String::as_str).collect::<Vec<_>>());
    let ran = Ran::of(sandbox.command("run --once --json").env("ANNALS_LOG", "debug"));
    assert_eq!(
        outcomes(&ran),
        (1..21).map(|number| format!("{number}.parquet applied 1")).collect::<Vec<_>>()
    );
    assert_eq!(ran.stderr.matches("the plan for the data files").count(), 1);
    assert_eq!((sandbox.list("staging/_applied").len(), versions(&sandbox).len()), (20, 22));

    let history = sandbox.run("history t --json").json();
    assert_eq!(
        (history.len(), &history[7]["drop"], &history[7]["changed"]),
        (21, &"7.parquet".into(), &1.into())
    );
    stage(&sandbox, &[&drops[0], "2 | B | 30"]);
    assert_eq!(
        outcomes(&sandbox.run("run --once --json")),
        ["1.parquet already_applied 1", "2.parquet applied 2"]
    );
}

const WITH_BAD_DROPS: [&str; 5] =
    ["1 | B | 2", "NULL | C | 3", "1 | D | 4", "2 | E | 5; 2 | F | 5", "1 | G | 6"];

#[test]
fn a_bad_drop_is_rejected_by_itself() {
    let sandbox = loaded(Backend::Disk, "on_reject = 'continue'");
    stage(&sandbox, &WITH_BAD_DROPS);
    let ran = sandbox.run("run --once --json");
    let rejected = "rejected null";
    let expected = ["applied 1", rejected, "applied 1", rejected, "applied 1"];
    assert_eq!(
        outcomes(&ran),
        (1..).zip(expected).map(|(number, what)| format!("{number}.parquet {what}")).collect::<Vec<_>>()
    );
    ran.ends(65, &["2.parquet: column `id`, row 1", "row 2 has the same key (id=2)"]);
    assert_eq!(versions(&sandbox), ["1 | A | 1", "1 | B | 2", "1 | D | 4", "1 | G | 6", "2 | A | 1"]);
}

#[test]
fn under_hold_and_in_apply_the_batch_ends_before_a_bad_drop() {
    for command in
        ["run --once --json", "apply t --json staging/1.parquet staging/2.parquet staging/3.parquet"]
    {
        let sandbox = loaded(Backend::Disk, "on_reject = 'hold'");
        stage(&sandbox, &WITH_BAD_DROPS);
        let ran = sandbox.run(command);
        assert_eq!(
            (outcomes(&ran).join(", ").as_str(), ran.code),
            ("1.parquet applied 1, 2.parquet rejected null", Some(65))
        );
        assert_eq!(versions(&sandbox), ["1 | A | 1", "1 | B | 2", "2 | A | 1"]);
    }
}

#[test]
fn a_guard_judges_a_snapshot_after_those_before_it_and_replaced_files_are_gone() {
    let sandbox = Sandbox::new(
        "key = ['id']; mode = 'snapshot'; time.type = 'integer'; time.name_format = '%s'; batch = true; on_reject = 'continue'",
    );
    for (time, keys, value) in [(1, 10, "A"), (2, 200, "B"), (3, 10, "C"), (4, 200, "D")] {
        let rows: String = (0..keys).map(|id| format!("; {id} | {value}")).collect();
        sandbox.stage(&format!("{time}.parquet"), &format!("id:long | v{rows}"));
    }
    sandbox
        .run("run --once")
        .ends(65, &["3.parquet: the snapshot would delete 190 of 200", "applied 4.parquet as version 0"]);
    let mut stored: Vec<String> =
        sandbox.list("lake").into_iter().filter(|path| path.starts_with("part-")).collect();
    stored.retain(|path| !sandbox.delta().files().contains(path));
    assert_eq!((versions(&sandbox).len(), stored), (410, vec![]));
}

#[test]
fn quarantined_rows_are_listed_under_their_own_drops() {
    let sandbox = loaded(Backend::Disk, "checks.bad_rows = 'quarantine'; checks.max_bad_share = 1");
    stage(&sandbox, &WITH_BAD_DROPS);
    assert!(sandbox.run("run --once --json").json().iter().all(|report| report["version"] == 1));
    let drops: Vec<Value> =
        sandbox.run("quarantine t --json").json().iter().map(|row| row["drop"].clone()).collect();
    assert_eq!(drops, ["2.parquet", "4.parquet", "4.parquet"]);
}

#[test]
fn a_file_that_is_still_being_written_waits_and_is_not_rejected() {
    let sandbox = loaded(Backend::Disk, "settle = '0s'");
    stage(&sandbox, &["1 | B | 2", "1 | C | 3", "1 | D | 4", "1 | E | 5"]);
    let whole = sandbox.get("staging/3.parquet");
    sandbox.put("staging/3.parquet", &whole[..whole.len() / 2]);
    assert_eq!(
        outcomes(&sandbox.run("run --once --json")),
        ["1.parquet applied 1", "2.parquet applied 1", "4.parquet applied 1"]
    );
    assert_eq!(sandbox.waiting(), ["3.parquet"]);
}

#[test]
fn a_drop_that_cannot_be_read_does_not_hold_up_those_before_it() {
    let sandbox = loaded(Backend::S3, "");
    stage(&sandbox, &["1 | B | 2", "1 | C | 3", "1 | D | 4"]);
    sandbox.server().intercept(|request| {
        match request.method == "GET" && request.uri.path().ends_with("staging/3.parquet") {
            true => Fate::Refused(http::StatusCode::FORBIDDEN),
            false => Fate::Served,
        }
    });
    let drops = ["1", "2", "3"].map(|number| format!("s3://{BUCKET}/staging/{number}.parquet")).join(" ");
    let ran = sandbox.run(&format!("apply t --json {drops}"));
    assert_eq!(
        (outcomes(&ran).join(", ").as_str(), ran.code),
        ("1.parquet applied 1, 2.parquet applied 1", Some(75))
    );
}

#[test]
fn a_column_that_a_joined_drop_first_delivered_is_released_with_it() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'changes'; time.column = 't'");
    sandbox.apply("", "id:long | t:long; 1|1").ok();
    sandbox.write("migrations/t/0001_add.toml", "step = [{ add = 'v', type = 'string' }]");
    sandbox.write("a.csv", "id,t\n1,2\n");
    sandbox.write("b.csv", "id,v,t\n1,x,3\n");
    for command in ["apply t a.csv b.csv --batch", "retract t b.csv"] {
        sandbox.run(command).ok();
    }
    sandbox.apply("", "id:long | t:long; 1|4").ok();
}
