//! `skip_rows` and `transform`.

use serde_json::json;

use crate::repairs::erasure::traces;
use crate::support::cluster::Scheduler;
use crate::support::{Ran, Sandbox, grid};

const SNAPSHOTS: &str = "key = ['id']; mode = 'snapshot'; time.type = 'integer'";
const HASHED: &str = "hash_key = 'Jefe'; after_apply = 'delete'";

/// That of "7" under that key, by Python's `hmac`.
const HASH_OF_7: &str = "eebb25ddc78a84e76400980a3919889d1333e93e43ee62588ea2521e39d1c4b8";

#[test]
fn every_format_gives_the_same_values() {
    let transform = "transform = { email = ['trim', 'lower'], n = ['hash'], age = ['empty_is_null'] }; types.age = 'long'";
    let mut sandbox = Sandbox::new(&format!("{SNAPSHOTS}; {HASHED}; {transform}"));
    sandbox.tuning = "large_file_rows=1";
    let drops = [
        ("a.parquet", grid::parquet("id:long | email | n | age; 1 | ' Åsa@X.org' | 7 | ''")),
        ("b.parquet", grid::parquet("id:long | email | n:double | age:long; 1 | åsa@x.org | 7.0 | NULL")),
        ("c.parquet", grid::parquet("id:long | email | n:integer | age; 1 | 'ÅSA@X.ORG ' | 7 | NULL")),
        ("d.csv", "id,email,n,age\n1,\" Åsa@x.org\",7,\"\"\n".into()),
        ("e.jsonl", r#"{"id": 1, "email": "\u00c5sa@x.org\t", "n": 7, "age": ""}"#.into()),
    ];
    for (name, bytes) in drops {
        sandbox.apply_file(name, bytes).ok();
        sandbox.assert_columns(&format!(
            "id | email | n | age | valid_from; 1 | åsa@x.org | {HASH_OF_7} | NULL | 1"
        ));
    }
}

#[test]
fn no_clear_value_reaches_the_table_or_the_log() {
    let settings = format!(
        "key = ['id']; feed = 'debezium'; snapshots = 'full*'; time.name_format = '%Y'; {HASHED}; settle = '0s'; change_feed = true; \
         transform = {{ id = ['hash'], ssn = ['trim', 'hash'] }}; rename = {{ 'person.ssn' = 'ssn' }}; exclude = ['pin']; \
         checks.not_null = ['city']; checks.bad_rows = 'quarantine'; checks.max_bad_share = 1; skip_rows.pin = ['SECRET-test']"
    );
    let mut sandbox = Sandbox::new(&settings);
    sandbox.tuning = "large_file_rows=1";
    let event = |lsn: u32, id: &str, ssn: &str, city: Option<&str>| {
        let after = json!({ "id": id, "person": { "ssn": ssn, "age": 3 }, "pin": "SECRET", "city": city });
        format!("{}\n", json!({ "op": "u", "after": after, "source": { "ts_ms": lsn, "lsn": lsn } }))
    };
    let events = [
        event(1, "SECRET-1", "SECRET-a", Some("Oslo")),
        event(2, "SECRET-1", "SECRET-a", Some("Oslo")),
        event(3, "SECRET-1", "__debezium_unavailable_value", Some("Bern")),
        event(4, "SECRET-2", "SECRET-b", None),
        "{\"op\": SECRET}\n".to_owned(),
        event(5, "SECRET-3", "SECRET-c", Some("Rome")),
    ];
    sandbox.put("staging/events.jsonl", events.concat());
    let mut said = String::new();
    let mut run = |args: &str| {
        let ran = Ran::of(sandbox.command(args).env("ANNALS_LOG", "annals=debug"));
        said += &(ran.stdout.clone() + &ran.stderr);
        ran
    };
    run("run --once").ends(0, &["2 quarantined"]);
    let rows = "SECRET-1 | SECRET-a | SECRET | Bern; SECRET-4 | SECRET-d | SECRET | Nice; SECRET-4 | SECRET-e | SECRET | Nice";
    sandbox.configure(&format!("{settings}; missing_columns = 'keep'"));
    sandbox.write("full2000.parquet", grid::parquet(&format!("id | ssn | pin | city; {rows}")));
    run("apply t full2000.parquet").ends(0, &["2 quarantined"]);
    sandbox.write("full2001.csv", "SECRET-1,SECRET-a,SECRET-pin,Oslo\nSECRET-2,SECRET-b,SECRET-pin,Bern\n");
    run("apply t full2001.csv").ends(65, &["no column `id`"]);
    run("correct t --key id=SECRET-1 --set ssn=SECRET-z --from 2010-01-01 --reason typo").ok();
    run("quarantine t --json").ends(0, &["ssn (hashed)"]);
    let hashes: Vec<_> =
        run("read t --key id=SECRET-1 --json").json().iter().map(|row| row["ssn"].to_string()).collect();
    assert_eq!((hashes.len(), hashes.iter().collect::<std::collections::HashSet<_>>().len()), (3, 2));
    run("history t --json").ok();
    assert_eq!(traces(&sandbox), [""; 0]);
    assert!(!said.contains("SECRET"), "{said}");
}

#[test]
fn keys_are_given_clear_or_as_the_table_shows_them() {
    let sandbox = Sandbox::new(&format!("{SNAPSHOTS}; {HASHED}; transform.id = ['trim', 'hash']"));
    sandbox.apply_file("a.csv", "id,city\n7,Oslo\n8,Bern\n9,Rome\n").ok();
    for key in ["7", HASH_OF_7] {
        assert_eq!(sandbox.run(&format!("read t --key id={key} --json")).json()[0]["city"], "Oslo");
    }
    sandbox.write("keys.csv", format!("id\n8\n{HASH_OF_7}\n"));
    sandbox.run("forget t --keys-from keys.csv --yes").ok();
    sandbox.apply_file("b.csv", "id,city\n7,Oslo\n8,Bern\n9,Rome\n").ends(0, &[r#""skipped":2"#]);
    assert_eq!(sandbox.current("city"), ["Rome"]);
}

#[test]
fn an_import_hashes_clear_values_and_leaves_hashes() {
    let sandbox = Sandbox::new(&format!("{SNAPSHOTS}; {HASHED}; transform.n = ['hash']"));
    sandbox.write("old.csv", format!("id,n,valid_from,valid_to\n1,7,1,\n2,{HASH_OF_7},1,\n"));
    sandbox.run("import t old.csv").ok();
    assert_eq!(sandbox.current("n"), [HASH_OF_7; 2]);
}

#[test]
fn a_table_keeps_to_its_hash_key_and_to_the_transforms_that_its_values_have_had() {
    let sandbox = Sandbox::new(&format!("{SNAPSHOTS}; {HASHED}; transform.n = ['hash']"));
    let rows = "id,n,city,pin\na,7,Oslo,1\n";
    sandbox.apply_file("a.csv", rows).ok();
    let refused: [(&str, &[&str]); 7] = [
        ("hash_key = 'other'; after_apply = 'keep'; transform.n = ['hash']", &["hash_key", "fingerprint"]),
        ("after_apply = 'keep'; transform.n = ['hash']", &["hash_key", "is required"]),
        ("hash_key = 'Jefe'; transform.n = ['hash']", &["after_apply", "written out"]),
        ("", &["`n`", "[\"hash\"]", "import"]),
        (&format!("{HASHED}; transform = {{ n = 'hash', city = 'hash' }}"), &["`city`", "import"]),
        (&format!("{HASHED}; transform = {{ n = 'hash', id = 'upper' }}"), &["`id`", "import"]),
        ("transform.n = ['sha1']", &["sha1", "empty_is_null"]),
    ];
    for (settings, words) in refused {
        sandbox.configure(&format!("{SNAPSHOTS}; {settings}"));
        sandbox.run("check").ends(78, words);
        sandbox.apply_file("b.csv", rows).ends(78, words);
    }
    sandbox.configure(&format!(
        "{SNAPSHOTS}; {HASHED}; transform = {{ n = 'hash', city = 'upper', more = 'hash' }}"
    ));
    sandbox.apply_file("c.csv", "id,n,city,pin,more\na,7,Oslo,1,7\n").ok();
    assert_eq!([sandbox.current("city"), sandbox.current("more")], [["OSLO"], [HASH_OF_7]]);
}

#[test]
fn a_mistyped_name_rejects_the_first_drop() {
    for setting in ["transform.national_number = ['hash']", "skip_rows.test_account = [true]"] {
        let sandbox = Sandbox::new(&format!("{SNAPSHOTS}; {HASHED}; {setting}"));
        sandbox
            .apply_file("a.csv", "id,ssn,is_test\n1,7,true\n")
            .ends(65, &["first drop lacks", "optional_columns"]);
    }
}

#[test]
fn a_skipped_row_is_absent_however_its_flag_is_spelled_and_whatever_else_it_has() {
    let settings = "skip_rows = { is_test = [true], region = ['Sandbox', 7] }; transform.region = 'lower'; exclude = ['is_test']";
    let sandbox = Sandbox::new(&format!("{SNAPSHOTS}; {settings}; types.age = 'long'"));
    let drops = [
        (
            "a.csv",
            "id,is_test,region,age\n1,f,sandbox,3\n2,t,north,old\n,t,north,3\n3,f,Sandbox,3\n4,,7,3\n".into(),
        ),
        ("b.csv", "id,is_test,region,age\n1,0,sandbox,3\n2,1,north,3\n".into()),
        ("c.jsonl", "{\"id\":1,\"region\":\"sandbox\",\"age\":3}\n{\"id\":2,\"is_test\":true}\n".into()),
        (
            "d.parquet",
            grid::parquet(
                "id:long | is_test:integer | region | age:long; 1 | 0 | sandbox | 3; 2 | 1 | x | 3",
            ),
        ),
    ];
    for (name, bytes) in drops {
        sandbox.apply_file(name, bytes).ok();
        sandbox.assert_columns("id | region | valid_to; 1 | sandbox | NULL");
    }
}

#[test]
fn on_a_cluster_a_skipped_change_is_a_deletion_and_a_hash_is_made_once() {
    let changes =
        "key = ['id']; mode = 'changes'; time.column = 't'; skip_rows.kind = ['test']; transform.n = 'hash'";
    let sandbox = Sandbox::new(&format!("{changes}; {HASHED}"));
    let rows = "id:long | kind | n | t:long; 1 | real | 7 | 1; 1 | test | 8 | 2; 2 | test | 9 | 2";
    sandbox.write("a.parquet", grid::parquet(rows));
    Scheduler::new(&sandbox).apply("t a.parquet --shards 2").ok();
    sandbox.assert_columns(&format!("id | n | valid_from | valid_to; 1 | {HASH_OF_7} | 1 | 2"));
}

#[test]
fn an_update_that_changes_only_the_case_of_its_key_deletes_nothing() {
    let sandbox = Sandbox::new("key = ['id']; feed = 'debezium'; transform.id = 'lower'");
    let update = json!({ "op": "u", "before": { "id": "ADA" }, "after": { "id": "Ada" }, "source": { "ts_ms": 1, "lsn": 1 } });
    sandbox.write("a.jsonl", update.to_string());
    sandbox.run("apply t a.jsonl").ok();
    assert_eq!(sandbox.current("id"), ["ada"]);
}
