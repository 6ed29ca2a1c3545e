//! `forget`, and the audit trail that outlasts it.

use serde_json::json;

use crate::commands::maintenance::content;
use crate::support::{Backend, Sandbox, grid};

crate::on_every_store!(
    forget_leaves_no_trace_and_keeps_old_news_out,
    many_keys_are_erased_and_blocked_in_one_commit
);

/// The files under the table's folder that have the word SECRET, in their bytes or once they are decoded.
pub fn traces(sandbox: &Sandbox) -> Vec<String> {
    let decoded = |path: &String| match path.ends_with(".parquet") {
        true => content(sandbox, path).iter().flat_map(grid::lines).collect(),
        false => String::new(),
    };
    let has_secret = |path: &String| {
        (String::from_utf8_lossy(&sandbox.get(&format!("lake/{path}"))) + &*decoded(path)).contains("SECRET")
    };
    sandbox.list("lake").into_iter().filter(has_secret).collect()
}

fn forget_leaves_no_trace_and_keeps_old_news_out(backend: Backend) {
    for vectors in [false, true] {
        let settings = "key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']; columns.current = false; change_feed = true";
        let mut sandbox = Sandbox::on(backend, &format!("{settings}; deletion_vectors = {vectors}"));
        sandbox.tuning = "large_file_rows=2";
        let drops = [
            "zz-SECRET | AA-SECRET | 1; b | b | 1; c | c | 1",
            "zz-SECRET | zz-SECRET | 3; zz-SECRET | zz-SECRET | 5",
            "b | b | 8",
        ];
        for (at, rows) in drops.iter().enumerate() {
            sandbox.stage(&format!("{at}.parquet"), &format!("id | v | t:long; {rows}"));
        }
        sandbox.put("staging/3.parquet", grid::parquet("v; no key"));
        sandbox.run("run --once").ends(65, &["3.parquet"]);
        // Spark notes the statistics of a file that it removes.
        let stats = r#"{"numRecords":1,"maxValues":{"id":"zz-SECRET"}}"#;
        let tombstone = json!({ "path": "old.parquet", "deletionTimestamp": 4_000_000_000_000_i64, "dataChange": false, "stats": stats });
        sandbox.delta().commit("OPTIMIZE", [json!({ "remove": tombstone })]);
        let traces = || traces(&sandbox);
        assert!(
            ["part-", "_delta_log", "_annals/records", "_change_data"]
                .iter()
                .all(|kind| traces().iter().any(|path| path.starts_with(kind)))
        );

        let asked = sandbox.run("forget t --key id=zz-SECRET");
        asked.ends(
            2,
            &[
                "rows of this key: 2",
                "versions 0 to 3",
                "_applied/0.parquet",
                "_applied/1.parquet",
                "_rejected/3.parquet",
                "--yes",
            ],
        );
        assert!(!asked.stdout.contains("2.parquet") && sandbox.delta().version() == Some(3));
        sandbox.run("forget t --key v=b --yes").ends(2, &["--key id=VALUE"]);
        sandbox
            .run("forget t --key id=zz-SECRET --archive keep --allow-return --yes")
            .ends(0, &["oldest version is now 4"]);
        assert_eq!(traces(), [""; 0]);

        sandbox.apply("", &format!("id | v | t:long; {}; zz-SECRET | late | 8; b | late | 4", drops[0])).ok();
        assert_eq!(traces(), [""; 0]);
        sandbox.apply("", "id | v | t:long; zz-SECRET | new | 9").ok();
        sandbox.assert_rows("id | v | valid_from | valid_to; b|b|1|4; b|late|4|8; b|b|8|NULL; c|c|1|NULL; zz-SECRET|new|9|NULL");
        sandbox.run("verify t").ok();
    }
}

#[test]
fn forgetting_a_key_leaves_a_scope_of_the_same_value_alone() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'; scope = ['shop']; time.type = 'integer'");
    [1, 3]
        .iter()
        .for_each(|time| drop(sandbox.apply(&format!("--as-of {time}"), "id:long | shop:long; 7 | 7").ok()));
    sandbox.run("forget t --key id=7 --yes").ok();
    sandbox.apply("--as-of 2", "id:long | shop:long; 2 | 7").ends(65, &["late"]);
}

fn many_keys_are_erased_and_blocked_in_one_commit(backend: Backend) {
    let settings = "key = ['shop', 'id']; mode = 'snapshot'; time.type = 'integer'; columns.current = false; deletion_vectors = true";
    let mut sandbox = Sandbox::on(
        backend,
        &format!(
            "{settings}; checks.bad_rows = 'quarantine'; checks.max_bad_share = 1; checks.not_null = ['v']"
        ),
    );
    sandbox.tuning = "large_file_rows=2 row_group_rows=16";
    let snapshot = |time: i64, value: &str| {
        let erased = (0..40)
            .map(|id| format!("; {} | SECRET-{id} | {}", id % 2, if id == 0 { "NULL" } else { value }));
        sandbox
            .apply(
                &format!("--as-of {time}"),
                &format!("shop:long | id | v; 1 | stays | {time}{}", erased.collect::<String>()),
            )
            .json()
    };
    // Only the journal knows the value that was overridden, and only the manifest the correction and its reason.
    ["SECRET-overridden", "SECRET-shown"].iter().for_each(|value| drop(snapshot(1, value)));
    sandbox.run("correct t --key shop=1 --key id=SECRET-1 --set v=SECRET-corrected --from 1 --reason SECRET-asked").ok();
    sandbox.run("correct t --key shop=1 --key id=stays --set v=mended --from 2 --to 3 --reason typo").ok();
    sandbox.run("vacuum t --retain 0s").ok();
    for kind in ["part-", "_annals/records", "_annals/journal", "_annals/manifests"] {
        assert!(traces(&sandbox).iter().any(|path| path.starts_with(kind)), "{kind}");
    }
    snapshot(4, "SECRET-later");
    assert!(traces(&sandbox).iter().any(|path| path.starts_with("_annals/quarantine")));

    for (text, code, word) in [
        ("id\nSECRET-1\n", 65, "no column `shop`"),
        ("id,shop\nx,many\n", 65, "`shop`"),
        ("id,shop\nx,\n", 65, "empty or NULL"),
        ("id,shop\n", 2, "no key"),
    ] {
        sandbox.write("keys.csv", text);
        sandbox.run("forget t --keys-from keys.csv --yes").ends(code, &[word]);
    }
    sandbox.write(
        "keys.csv",
        (0..41).fold("id,shop\n".to_owned(), |text, id| text + &format!("SECRET-{id},{}\n", id % 2)),
    );
    sandbox
        .run("forget t --keys-from keys.csv --block")
        .ends(2, &["these 41 keys: 78", "no row of (shop=0, id=SECRET-0), (shop=0, id=SECRET-40).", "--yes"]);
    sandbox.run("forget t --keys-from keys.csv --block --yes").ends(0, &["oldest version is now 5"]);
    assert_eq!(traces(&sandbox), [""; 0]);
    assert_eq!(snapshot(5, "SECRET-returns")[0]["inserted"], 0);
    sandbox.run("retract t drop3.parquet").ok();
    assert_eq!(traces(&sandbox), [""; 0]);
    sandbox.assert_rows("shop | id | v | valid_from | valid_to; 1|stays|1|1|2; 1|stays|mended|2|3; 1|stays|1|3|4; 1|stays|4|4|NULL");

    let all = sandbox.run("history t --all --json").json();
    let operations: Vec<&str> = all.iter().map(|commit| commit["operation"].as_str().unwrap()).collect();
    assert_eq!(operations, ["APPLY", "APPLY", "CORRECT", "CORRECT", "APPLY", "FORGET", "APPLY", "RETRACT"]);
    assert_eq!(
        [&all[1]["changed"], &all[2]["reason"], &all[3]["reason"], &all[4]["expired"]],
        [&json!(39), &json!(null), &json!("typo"), &json!(true)]
    );
    assert_eq!(sandbox.run("history t --json").json(), all[5..]);
    sandbox.run("verify t").ok();
}

#[test]
fn a_list_of_keys_is_plain_whatever_the_drops_look_like_and_a_retracted_drop_brings_none_back() {
    let sandbox = Sandbox::new(
        "key = ['id']; mode = 'changes'; time.column = 't'; csv = { columns = ['nr', 't'], separator = '|' }; rename = { nr = 'id' }",
    );
    for (name, text) in [("a.csv", "NA|1\nSECRET|1\nstays|1\n"), ("b.csv", "SECRET|9\n")] {
        sandbox.write(name, text);
        sandbox.run(&format!("apply t {name}")).ok();
    }
    sandbox.write("keys.csv", "id\nSECRET\n\nNA\n");
    for command in ["retract t b.csv", "forget t --keys-from keys.csv --yes", "apply t b.csv --again"] {
        sandbox.run(command).ok();
    }
    assert_eq!((sandbox.current("id"), traces(&sandbox)), (vec![json!("stays")], vec![]));
}

#[test]
fn the_audit_trail_and_the_notes_on_kept_drops_outlast_every_vacuum() {
    let mut sandbox = Sandbox::new("key = ['id']; mode = 'changes'; time.column = 't'; after_apply = 'keep'");
    for time in 0..20 {
        sandbox.stage(&format!("{time}.parquet"), &format!("id:long | t:long; {time} | {time}"));
        ["run --once", "vacuum t --retain 0s"].iter().for_each(|command| drop(sandbox.run(command).ok()));
    }
    sandbox.tuning = "hours_ahead=100";
    sandbox.run("vacuum t --retain 0s").ok();
    let all = sandbox.run("history t --all --json").json();
    assert!(
        all.iter()
            .map(|commit| (commit["version"].as_u64(), commit["inserted"].as_u64()))
            .eq((0..20).map(|version| (Some(version), Some(1))))
    );
    assert!(sandbox.list("lake/_annals/history").len() < 8);
    assert_eq!(sandbox.list("lake/_annals/staging/taken").len(), 20);
}
