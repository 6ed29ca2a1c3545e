//! How far `forget` reaches: into archives, rejections and logs, and past races and crashes, but to no other key.

use serde_json::json;

use crate::support::{Backend, Sandbox, Worker};

crate::on_every_store!(archives_and_rejections_lose_the_key);

const SNAPSHOTS: &str = "key = ['id']; mode = 'snapshot'; time.type = 'integer'; columns.current = false";
const CHANGES: &str = "key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']; deletes.column = 'op'; columns.current = false";
const HEADER: &str = "op | id:long | v | t:long";

fn holders(sandbox: &Sandbox, folder: &str) -> Vec<String> {
    let holds =
        |path: &String| String::from_utf8_lossy(&sandbox.get(&format!("{folder}/{path}"))).contains("SECRET");
    sandbox.list(folder).into_iter().filter(holds).collect()
}

fn archives_and_rejections_lose_the_key(backend: Backend) {
    let sandbox = Sandbox::on(backend, "key = ['id']; mode = 'changes'; time.column = 't'; settle = '0s'");
    for (name, rows) in [
        ("1.csv", "SECRET,a,1"),
        ("2.csv", "other,a,1"),
        ("3.csv", "SECRET,b,2\nSECRET,c,2"),
        ("4.csv", "SECRET,d,3\nSECRET,e,3"),
    ] {
        sandbox.put(&format!("staging/{name}"), format!("id,v,t\n{rows}\n"));
    }
    sandbox.run("run --once").ends(65, &[]);
    sandbox.run("dismiss t 3.csv").ok();
    sandbox
        .run("forget t --key id=SECRET --yes")
        .ends(2, &["nothing was erased", "_dismissed/3.csv", "--archive delete"]);
    assert_eq!(sandbox.delta().version(), Some(1));
    sandbox.run("forget t --key id=SECRET --archive keep --yes").ok();
    assert_eq!(holders(&sandbox, "staging"), ["_applied/1.csv", "_dismissed/3.csv", "_rejected/4.csv"]);
    sandbox.run("forget t --key id=SECRET --archive delete --yes").ok();
    assert_eq!(holders(&sandbox, "staging"), ["_rejected/4.csv"]);
    assert_eq!(sandbox.list("staging/_applied"), ["2.csv"]);
    assert!(String::from_utf8(sandbox.get("staging/_rejected/4.csv.error.json")).unwrap().contains("line 2"));
    sandbox.run("retry t").ends(0, &["4.csv"]);
}

#[test]
fn a_note_and_the_log_of_a_rejection_hold_no_cell_afterwards() {
    let sandbox = Sandbox::new(
        "key = ['id']; mode = 'snapshot'; settle = '0s'; after_apply = 'keep'; types.n = 'long'",
    );
    let keys = (0..20).map(|id| format!("SECRET{id},1\n")).collect::<String>();
    let drops = [
        format!("id,n\n{keys}"),
        "id,n\nSECRET1,1\nSECRET1,2\n".into(),
        "id,n\na,SECRET\n".into(),
        "id,n\na,1\n".into(),
        "SECRET,1\n".into(),
    ];
    let worker = Worker::start(&sandbox);
    for (number, text) in drops.iter().enumerate() {
        sandbox.put(&format!("staging/{number}.csv"), text.clone());
        worker.wait_for(&format!("{} {number}.csv", if number == 0 { "applied" } else { "rejected" }));
    }
    let log = worker.log();
    assert!(
        !log.contains("SECRET") && log.contains("column `n`, line 2") && log.contains("20 of 20"),
        "{log}"
    );
    assert_eq!(holders(&sandbox, "lake/_annals/staging").len(), 4);
    sandbox.run("forget t --key id=SECRET1 --yes").ok();
    assert_eq!(holders(&sandbox, "lake/_annals/staging"), [""; 0]);
    sandbox.run("status --check").ends(1, &["4 rejected drops"]);
}

#[test]
fn a_live_key_stays_out_until_a_snapshot_has_lacked_it() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    let snapshot = |time: i64, ids: &str| {
        sandbox.apply(&format!("--as-of {time}"), &format!("id:long; {ids}")).json()[0]["skipped"].take()
    };
    snapshot(1, "1; 7");
    sandbox.run("forget t --key id=7 --yes").ok();
    // The late snapshot does not show that the source has deleted her, and nor does a replay bring her back.
    let skipped = [(3, "1; 7"), (2, "1"), (4, "1; 7"), (6, "1"), (5, "1; 7"), (7, "1; 7")]
        .map(|(time, ids)| snapshot(time, ids));
    assert_eq!(skipped, [1, 0, 1, 0, 1, 0]);
    sandbox.assert_rows("id | valid_from | valid_to; 1 | 1 | NULL; 7 | 7 | NULL");
    sandbox.run("forget t --key id=7 --allow-return --yes").ok();
    assert_eq!(snapshot(8, "1; 7"), 0);
}

#[test]
fn a_live_key_stays_out_until_a_change_has_deleted_it() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; batch = true"));
    sandbox.apply("", &format!("{HEADER}; I|7|a|1; D|7|a|2; I|7|b|3; I|8|a|3")).ok();
    sandbox.write("keys.csv", "id\n7\n8\n");
    sandbox.run("forget t --keys-from keys.csv --yes").ok();
    for (number, rows) in
        ["D|7|a|2; U|7|c|4; U|8|c|4", "U|7|d|5; D|7|d|6; I|7|new|7; D|8|c|6", "U|8|old|5; I|8|new|8"]
            .iter()
            .enumerate()
    {
        sandbox.stage(&format!("{number}.parquet"), &format!("{HEADER}; {rows}"));
    }
    let skipped: Vec<_> =
        sandbox.run("run --once --json").json().iter().map(|report| report["skipped"].clone()).collect();
    assert_eq!(skipped, [3, 3, 1]);
    sandbox.assert_rows("id | v | valid_from | valid_to; 7|new|7|NULL; 8|new|8|NULL");
}

#[test]
fn a_mistyped_key_costs_nothing_and_one_in_an_older_version_is_erased() {
    let sandbox = Sandbox::new(CHANGES);
    for rows in ["I|1|a|1", "I|7|SECRET|2", "U|1|b|3"] {
        sandbox.apply("", &format!("{HEADER}; {rows}")).ok();
    }
    sandbox.run("rollback t --to-version 0").ok();
    let files = sandbox.list("lake");
    sandbox.run("forget t --key id=77 --yes").ends(0, &["nothing was erased", "id=77"]);
    assert_eq!(sandbox.list("lake"), files);
    sandbox.run("forget t --key id=7 --yes").ends(0, &["oldest version is now 4"]);
    assert_eq!(holders(&sandbox, "lake"), [""; 0]);
}

#[test]
fn an_interrupted_erasure_cannot_be_rolled_back_and_a_killed_commit_leaves_nothing() {
    let sandbox = Sandbox::new(CHANGES);
    sandbox.apply("", &format!("{HEADER}; I|1|a|1; I|7|SECRET|1")).ok();
    let before: Vec<_> =
        sandbox.list("lake").into_iter().map(|path| (sandbox.get(&format!("lake/{path}")), path)).collect();
    sandbox.run("forget t --key id=7 --yes").ok();
    // As it is between the erasure's commit and its deletions.
    before.into_iter().for_each(|(bytes, path)| sandbox.put(&format!("lake/{path}"), bytes));
    sandbox.run("rollback t --to-version 0").ends(2, &["version 1 has erased keys"]);
    sandbox.write("lake/_delta_log/.00000000000000000002.json.0123.tmp", "SECRET");
    sandbox.write("lake/_annals/staging/rejected/.a.json.0123.tmp", "SECRET");
    sandbox.run("forget t --key id=7 --yes").ends(0, &["oldest version is now 2"]);
    assert_eq!(holders(&sandbox, "lake"), [""; 0]);
}

#[test]
fn the_quarantined_rows_of_a_key_that_has_returned_outlast_the_erasure_of_another() {
    let sandbox = Sandbox::new(&format!(
        "{CHANGES}; checks = {{ not_null = ['v'], bad_rows = 'quarantine', max_bad_share = 1 }}"
    ));
    sandbox.apply("", &format!("{HEADER}; I|1|a|1; I|2|a|1; D|1|a|2")).ok();
    sandbox.run("forget t --key id=1 --yes").ok();
    sandbox.apply("", &format!("{HEADER}; I|1|b|3; U|1|NULL|4; U|2|NULL|4")).ok();
    sandbox.run("forget t --key id=2 --yes").ok();
    let rows = sandbox.run("quarantine t --json").json();
    assert_eq!((rows.len(), &rows[0]["row"]), (1, &json!(2)));
}

#[test]
fn a_drop_does_not_write_the_forgotten_keys_or_the_corrections_again() {
    let sandbox = Sandbox::new(CHANGES);
    sandbox.apply("", &format!("{HEADER}; I|0|a|1")).ok();
    sandbox.write("keys.csv", (1..2000).fold("id\n".to_owned(), |text, id| text + &format!("{id}\n")));
    sandbox.run("forget t --keys-from keys.csv --block --yes").ok();
    sandbox
        .run(&format!("correct t --key id=0 --set v=SECRET --from 1 --to 3 --reason {}", "x".repeat(5000)))
        .ok();
    let lists = sandbox.list("lake/_annals/lists");
    let rows = crate::support::grid::parquet(&format!("{HEADER}; U|0|b|2; I|1999|a|2"));
    sandbox.write("a.parquet", rows);
    let reports = crate::support::cluster::Scheduler::new(&sandbox).apply("t a.parquet --shards 2").json();
    assert_eq!(
        (&reports[0]["skipped"], sandbox.list("lake/_annals/lists"), lists.len()),
        (&json!(1), lists.clone(), 2)
    );
    let manifest = sandbox.list("lake/_annals/manifests").pop().unwrap();
    assert!(sandbox.get(&format!("lake/_annals/manifests/{manifest}")).len() < 4096);
    for command in ["vacuum t --retain 0s", "verify t"] {
        sandbox.run(command).ok();
    }
    sandbox.assert_rows("id | v | valid_from | valid_to; 0|SECRET|1|3; 0|b|3|NULL");
    sandbox.run("forget t --key id=0 --yes").ok();
    assert_eq!(holders(&sandbox, "lake"), [""; 0]);
}
