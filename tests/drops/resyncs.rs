//! Snapshots and truncations among changes. The property test has the rules, and these are what a user does with them.

use serde_json::{Value, json};

use crate::support::cluster::Scheduler;
use crate::support::{Sandbox, grid};

const FEED: &str = "key = ['id']; feed = 'debezium'; snapshots = 'full_*'; time.name_format = '%Y-%m-%d'";
const CHANGES: &str = "key = ['id']; mode = 'changes'; time.column = 't'; time.type = 'integer'";

/// An event on this day of January 1970.
fn event(op: &str, day: i64, lsn: i64, row: Value) -> String {
    let image = if op == "d" { "before" } else { "after" };
    format!(
        "{}\n",
        json!({ "op": op, image: row, "source": { "ts_ms": (day - 1) * 86_400_000, "lsn": lsn } })
    )
}

fn moved(day: i64, lsn: i64, id: i64, city: &str) -> String {
    event("u", day, lsn, json!({ "id": id, "city": city }))
}

/// Such as "1 Oslo 01-03", with the days of January.
fn versions(sandbox: &Sandbox) -> Vec<String> {
    let day = |time: &Value| time.as_str().map_or("", |time| &time[8..10]).to_owned();
    let show = |row: &Value| {
        format!(
            "{} {} {}-{}",
            row["id"],
            row["city"].as_str().unwrap(),
            day(&row["valid_from"]),
            day(&row["valid_to"])
        )
    };
    let mut rows: Vec<String> = sandbox.run("read t --json").json().iter().map(show).collect();
    rows.sort();
    rows
}

#[test]
fn a_table_goes_from_extracts_to_a_feed_and_a_resync_mends_what_the_feed_has_lost() {
    let sandbox =
        Sandbox::new("key = ['id']; mode = 'snapshot'; time.name_format = '%Y-%m-%d'; settle = '0s'");
    sandbox.put("staging/1970-01-02.csv", "id,city\n1,Oslo\n2,Rome\n3,Nice\n");
    sandbox.put("staging/1970-01-04.csv", "id,city\n1,Oslo\n2,Pisa\n3,Nice\n");
    sandbox.run("run --once").ok();
    sandbox.configure(&format!("{FEED}; settle = '0s'"));
    sandbox.run("check").ends(78, &["`mode` is changes here", "annals rebuild t"]);
    sandbox.run("rebuild t").ends(0, &["mode", "time.column"]);

    // The first event is from before the last extract, and so holds only until that.
    sandbox.put("staging/events.jsonl", moved(3, 1, 1, "Bern") + &moved(8, 9, 2, "Bari"));
    sandbox.put("staging/full_1970-01-06.csv", "id,city\n1,Riga\n2,Pisa\n");
    sandbox.run("run --once").ok();
    let mended = [
        "1 Bern 03-04",
        "1 Oslo 02-03",
        "1 Oslo 04-06",
        "1 Riga 06-",
        "2 Bari 08-",
        "2 Pisa 04-08",
        "2 Rome 02-04",
        "3 Nice 02-06",
    ];
    assert_eq!(versions(&sandbox), mended);

    sandbox.run("retract t 1970-01-04.csv").ok();
    sandbox.write("right.csv", "id,city\n1,Bern\n2,Rome\n3,Nice\n");
    sandbox.run("apply t right.csv --replaces full_1970-01-06.csv").ok();
    assert_eq!(
        versions(&sandbox),
        ["1 Bern 03-", "1 Oslo 02-03", "2 Bari 08-", "2 Rome 02-08", "3 Nice 02-"]
    );
    sandbox.run("apply t right.csv --snapshot --replaces events.jsonl").ends(2, &["cannot replace"]);
    sandbox.run("diff t 0 1").ends(0, &["id=2"]);
    sandbox.run("verify t").ok();
}

#[test]
fn a_resync_needs_its_time_and_passes_the_guards() {
    let sandbox = Sandbox::new("key = ['id']; feed = 'debezium'");
    sandbox.write("events.jsonl", (1..=40).map(|id| moved(2, id, id, "Oslo")).collect::<String>());
    sandbox.run("apply t events.jsonl").ok();
    sandbox.write("cut.csv", "id,city\n1,Oslo\n");
    sandbox.run("apply t cut.csv --snapshot").ends(65, &["--as-of", "time.name_format"]);
    sandbox.run("apply t cut.csv --snapshot --as-of 1970-01-03").ends(65, &["39 of 40", "--allow-deletes"]);
    sandbox.write("twice.csv", "id,city\n1,Oslo\n1,Bern\n");
    sandbox.run("apply t twice.csv --snapshot --as-of 1970-01-03 --allow-deletes").ends(65, &["same key"]);
    assert_eq!(sandbox.delta().version(), Some(0));
}

#[test]
fn a_resync_that_repeats_the_table_stores_nothing_but_its_commit() {
    for settings in
        ["", "; repeats = 'keep_all'; overwrite = ['n']; columns.first_start = 0; deletes.style = 'ignore'"]
    {
        let sandbox = Sandbox::new(&format!("{CHANGES}{settings}"));
        let rows = |more: &str| (1..=500).map(|id| format!("; {id} | Oslo | 1{more}")).collect::<String>();
        sandbox.apply("", &format!("id:long | city | n | t:long{}", rows(" | 1"))).ok();
        sandbox.apply("", "id:long | city | n | t:long; 7 | Bern | 1 | 9").ok();
        let stored =
            || Vec::from_iter(sandbox.list("lake").into_iter().filter(|path| path.ends_with(".parquet")));
        let before = stored();
        let report = sandbox.apply("--snapshot --as-of 5", &format!("id:long | city | n{}", rows(""))).json();
        assert_eq!((&report[0]["unchanged"], stored()), (&json!(500), before));
    }
}

#[test]
fn under_keep_last_a_snapshot_ceases_to_start_a_version_once_an_earlier_one_says_the_same() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; repeats = 'keep_last'; ignore = ['n']"));
    for (time, n) in [(2, 1), (2, 2), (5, 3), (1, 0)] {
        sandbox
            .apply(
                &format!("--snapshot --as-of {time} --again"),
                &format!("id:long | city | n; 1 | Oslo | {n}"),
            )
            .ok();
    }
    sandbox.assert_columns("city | n | valid_from | valid_to; Oslo | 0 | 1 | NULL");
}

#[test]
fn a_snapshot_that_has_repeated_a_null_is_filled_once_there_is_a_value_before_it() {
    let sandbox =
        Sandbox::new(&format!("{CHANGES}; overwrite = ['n']; fill_nulls = ['n']; unchanged = ['same']"));
    for (time, n) in [(2, "same"), (5, "same"), (2, "7")] {
        sandbox
            .apply(
                &format!("--snapshot --as-of {time} --again"),
                &format!("id:long | city | n; 1 | Oslo | {n}"),
            )
            .ok();
    }
    assert_eq!(sandbox.current("n"), ["7"]);
}

#[test]
fn a_snapshot_may_have_the_time_column_or_not_and_stores_it_as_a_value() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; time.tiebreak = ['n']; columns.current = false"));
    sandbox.apply("--snapshot --as-of 5", "id:long | city; 1 | Oslo").ok();
    sandbox.apply("", "id:long | city | t:long | n:long; 1 | Bern | 6 | 1").ok();
    sandbox.apply("--snapshot --as-of 7", "id:long | city | t:long | n:long; 1 | Rome | 2 | 0").ok();
    sandbox.apply("--snapshot --as-of 8", "id:long | city; 1 | Rome").ok();
    sandbox.assert_rows(
        "id | city | t | n | valid_from | valid_to; 1|Oslo|NULL|NULL|5|6; 1|Bern|6|1|6|7; 1|Rome|2|0|7|NULL",
    );
}

#[test]
fn a_truncation_deletes_what_is_before_it_in_the_log_whenever_that_arrives() {
    let sandbox = Sandbox::new(&format!("{FEED}; deletes.style = 'flag'; columns.deleted = 'gone'"));
    sandbox.write("first.jsonl", (1..=20).map(|id| moved(2, id, id, "Oslo")).collect::<String>());
    sandbox.write("truncation.jsonl", event("t", 4, 50, Value::Null));
    sandbox.write(
        "around.jsonl",
        moved(3, 30, 21, "Nice") + &moved(4, 49, 22, "Rome") + &moved(4, 51, 1, "Bern"),
    );
    let reports = sandbox.run("apply t first.jsonl truncation.jsonl around.jsonl --json").json();
    assert_eq!(reports[1]["deleted"], 20);
    assert_eq!(sandbox.current("city"), ["Bern"]);
    let live_on = |day: u32| sandbox.run(&format!("read t --json --as-of 1970-01-0{day}")).json().len();
    assert_eq!([live_on(3), live_on(4)], [21, 1]);
    sandbox.run("retract t truncation.jsonl").ok();
    assert_eq!(sandbox.current("city").len(), 22);
    sandbox.run("verify t").ok();
}

#[test]
fn a_truncation_reaches_every_shard_and_needs_the_feeds_time() {
    let sandbox = Sandbox::new(FEED);
    sandbox.write("first.jsonl", (1..=20).map(|id| moved(2, id, id, "Oslo")).collect::<String>());
    sandbox.run("apply t first.jsonl").ok();
    sandbox.write(
        "t.parquet",
        grid::parquet("id:long | __op | __source_ts_ms:long | __lsn:long; NULL | t | 259200000 | 50"),
    );
    assert_eq!(Scheduler::new(&sandbox).apply("t t.parquet --shards 4").json()[0]["deleted"], 20);

    let sandbox = Sandbox::new("key = ['id']; feed = 'debezium'; time.column = 'at'");
    let first = event("c", 2, 1, json!({ "id": 1, "at": "2026-01-01T00:00:00Z" }));
    sandbox.write("events.jsonl", first + &event("t", 4, 50, Value::Null));
    sandbox.run("apply t events.jsonl").ends(65, &["truncation", "line 2", "deletes.skip"]);
}

#[test]
fn a_feed_can_give_way_to_extracts_which_leave_its_history_as_it_is() {
    let sandbox = Sandbox::new(FEED);
    // The log has these the other way round.
    sandbox.write("events.jsonl", moved(2, 1, 1, "Oslo") + &moved(4, 5, 1, "Bern") + &moved(4, 4, 1, "Rome"));
    sandbox.run("apply t events.jsonl").ok();
    sandbox.configure("key = ['id']; mode = 'snapshot'; time.name_format = '%Y-%m-%d'");
    sandbox.run("rebuild t").ok();
    sandbox.write("1970-01-03.csv", "id,city\n1,Nice\n");
    sandbox.write("1970-01-06.csv", "id,city\n1,Nice\n");
    sandbox.run("apply t 1970-01-03.csv").ends(65, &["late"]);
    sandbox.run("apply t 1970-01-06.csv").ok();
    sandbox.run("retract t events.jsonl").ends(65, &["rebuild"]);
    assert_eq!(versions(&sandbox), ["1 Bern 04-06", "1 Nice 06-", "1 Oslo 02-04"]);
    sandbox.run("verify t").ok();
}
