//! `join`, lists of keys, `diff` by time, and what a rollback would undo. `tests/interop/test_join.py` has the join's rules.

use std::sync::Arc;

use annals::{ForgetOptions, JoinOptions, ReadOptions};
use arrow::array::{ArrayRef, BinaryArray, RecordBatch, RecordBatchIterator, StringArray};
use serde_json::json;

use crate::support::{Sandbox, grid};

/// Customer 1 moves on 1 February, when customer 2 is deleted and customer 3 comes.
fn customers(more: &str) -> Sandbox {
    let sandbox = Sandbox::new(&format!(
        "key = ['id']; mode = 'snapshot'; time.name_format = '%Y-%m-%d'; columns.surrogate = 'sk'; {more}"
    ));
    sandbox.write("2026-01-01.csv", "id,city,tier\n1,Oslo,a\n2,Rome,a\n");
    sandbox.write("2026-02-01.csv", "id,city,tier\n1,Bern,a\n3,Nice,a\n");
    sandbox.run("apply t 2026-01-01.csv 2026-02-01.csv").ok();
    sandbox
}

#[test]
fn no_fact_is_dropped_and_those_without_a_version_are_reported() {
    let sandbox = customers("time.zone = 'Europe/Oslo'");
    let facts = "who,at,zip\n1,2026-01-31 23:59,007\n1,2026-01-31T23:00Z,1\n2,2026-03-01,2\nx,2026-03-01,3\n,2026-03-01,4\n1,soon,5\n1,,6\n";
    sandbox.write("sales.csv", facts);
    let ran =
        sandbox.run("join t sales.csv --on who --at at --take sk=who_sk --take city --unknown -1 --json");
    ran.ends(
        0,
        &[
            "4 facts got no version, since the key or the time",
            "line 5",
            "1 fact got no version, since the key had none",
        ],
    );
    let found = Vec::from_iter(ran.json().iter().map(|row| json!([row["zip"], row["who_sk"], row["city"]])));
    let unknown = (2..=6).map(|zip| json!([zip.to_string(), -1, null]));
    assert_eq!(
        found,
        Vec::from_iter([json!(["007", 1, "Oslo"]), json!(["1", 3, "Bern"])].into_iter().chain(unknown))
    );
}

#[test]
fn a_join_that_cannot_work_says_why() {
    let sandbox = customers("");
    sandbox.write("sales.csv", "id,sold,city\n1,2026-01-05,Oslo\n");
    let mistakes: [(&str, &[&str]); 6] = [
        ("--at sodl", &["--at", "`sold`"]),
        ("--at sold --on city=tier", &["the key is id"]),
        ("--at sold --take cty", &["`city`"]),
        ("--at sold --take city", &["already", "--changed"]),
        ("--at sold --changed", &["--changed", "`sk`"]),
        ("--at sold --take tier --unknown 0", &["none is taken"]),
    ];
    for (flags, words) in mistakes {
        sandbox.run(&format!("join t sales.csv {flags}")).ends(2, words);
    }
    sandbox.write("none.csv", "id,sold\n");
    assert_eq!(sandbox.run("join t none.csv --at sold --format csv").ok(), "id,sold,sk\n");
}

#[test]
fn facts_may_be_a_delta_table_or_batches_and_have_keys_that_the_table_hashes() {
    let sandbox =
        customers("transform.id = 'hash'; hash_key = 'k'; after_apply = 'delete'; maintenance.audit = '1d'");
    let own = sandbox.run("join t lake --at valid_from --take sk=found --json").json();
    assert!(own.len() == 4 && own.iter().all(|row| row["sk"] == row["found"]), "{own:?}");

    sandbox.run("vacuum t --retain 0s").ok();
    let facts = grid::parse("id:long | day:date; 1 | 2026-03-01; 3 | 2026-03-01");
    let mut options = JoinOptions::default();
    (options.at, options.take) = ("day".into(), vec![("city".into(), "city".into())]);
    options.version = annals::TableVersion::Number(0);
    let batches = RecordBatchIterator::new([Ok(facts.clone())], facts.schema());
    let found = sandbox.project().join_batches("t", batches, &options).unwrap().next().unwrap().unwrap();
    assert_eq!(grid::lines(&grid::select(&found, &["id", "city"])), ["1 | Oslo", "3 | NULL"]);
}

#[test]
fn every_key_can_be_looked_up_as_it_is_printed() {
    let sandbox =
        Sandbox::new("key = ['id', 'shop']; null_keys = true; mode = 'snapshot'; time.type = 'integer'");
    let ids = [Some(&b"\x00\x12"[..]), Some(b"\x00\x12"), Some(b"\xff"), None];
    let columns: [(&str, ArrayRef); 2] = [
        ("id", Arc::new(BinaryArray::from(ids.to_vec()))),
        ("shop", Arc::new(StringArray::from(vec![Some("a"), None, Some("a"), Some("b")]))),
    ];
    let rows = RecordBatch::try_from_iter(columns).unwrap();
    sandbox.apply_file("a.parquet", grid::encode(&rows, 9)).ok();
    let printed = sandbox.run("read t --columns id,shop").ok();
    for line in printed.lines().skip(2) {
        let (id, shop) = line.split_once(' ').unwrap();
        assert_eq!(
            sandbox.run(&format!("read t --json --key id={id} --key shop={}", shop.trim())).json().len(),
            1,
            "{line}"
        );
    }
    for format in ["csv", "jsonl", "parquet"] {
        sandbox.run(&format!("read t --key id=0012 --key id=NULL --output keys.{format}")).ok();
        assert_eq!(
            sandbox.run(&format!("read t --json --keys-from keys.{format}")).json().len(),
            3,
            "{format}"
        );
    }
    sandbox.run("forget t --key id=NULL --key shop=b --yes").ok();
    let (project, mut erased, mut read) =
        (sandbox.project(), ForgetOptions::default(), ReadOptions::default());
    (erased.key_rows, read.key_rows) = (Some(rows.slice(1, 1)), Some(rows.slice(1, 3)));
    project.forget("t", &erased).unwrap();
    assert_eq!(project.read("t", &read).unwrap().map(|batch| batch.unwrap().num_rows()).sum::<usize>(), 1);
}

#[test]
fn a_diff_compares_two_times_under_any_style_and_can_count() {
    for style in ["close", "flag", "record"] {
        let sandbox = customers(&format!("deletes.style = '{style}'"));
        let by_version = sandbox.run("diff t 0 1").ok();
        assert_eq!(by_version.lines().count(), 3);
        for times in ["--from-time 2026-01-31", "--from-time 2026-01-01 --to-time 2026-02-01"] {
            assert_eq!(sandbox.run(&format!("diff t {times}")).ok(), by_version, "{style}");
        }
        assert_eq!(sandbox.run("diff t --from-time 2026-01-02 --to-time 2026-01-03").ok(), "");
        let summary =
            json!({ "table": "t", "inserted": 1, "changed": 1, "deleted": 1, "columns": { "city": 1 } });
        assert_eq!(sandbox.run("diff t 0 1 --summary --json").json(), [summary]);
        sandbox.run("diff t --from-time soon").ends(2, &["--from-time"]);
    }
}

#[test]
fn a_rollback_says_what_it_undoes_and_a_dry_run_changes_nothing() {
    let sandbox = customers("change_feed = true");
    sandbox.run("correct t --key id=1 --set city=Riga --from 2026-02-05 --reason typo").ok();
    sandbox.run("retract t 2026-01-01.csv").ok();
    let files = sandbox.list("lake");
    let words = ["undoes 2026-02-01.csv", "undoes correction 1", "reinstates 2026-01-01.csv"];
    sandbox.run("rollback t --to-version 0 --dry-run").ends(0, &words);
    assert_eq!(sandbox.list("lake"), files);
    sandbox.run("rollback t --to-version 0").ends(0, &words);
}
