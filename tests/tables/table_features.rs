//! The settings of a new table, and the Delta features that other writers turn on.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StructArray};
use serde_json::{Value, json};

use crate::engine::splicing::{self, ONE_WAVE};
use crate::support::cluster::Scheduler;
use crate::support::{Backend, Sandbox, grid};

const CHANGES: &str =
    "key = ['id']; mode = 'changes'; time.column = 't'; exclude = ['t']; columns.current = false";

fn mapped(settings: &str) -> Sandbox {
    let mut sandbox = Sandbox::new(&format!("{CHANGES}; column_mapping = true; {settings}"));
    sandbox.tuning = "large_file_rows=1";
    sandbox
        .apply("", "id:long | town | fax | t:long; 1 | Oslo | a | 1; 1 | Oslo | a | 9; 2 | Bern | b | 1")
        .ok();
    sandbox
}

fn migrate(sandbox: &Sandbox, number: u32, steps: &str) {
    sandbox.write(&format!("migrations/t/{number:04}_step.toml"), format!("step = [{steps}]\n"));
    sandbox.run("migrate").ok();
}

/// Lists writer features, as another writer.
fn list_features(sandbox: &Sandbox, features: &[&str]) {
    let protocol = json!({ "minReaderVersion": 1, "minWriterVersion": 7, "writerFeatures": features });
    sandbox.delta().commit("UPGRADE PROTOCOL", [json!({ "protocol": protocol })]);
}

/// Changes the schema and nothing else, as another writer.
fn change_columns(sandbox: &Sandbox, change: impl FnOnce(&mut Value)) {
    let mut metadata = json!(sandbox.delta().open().snapshot().unwrap().metadata());
    let mut schema: Value = metadata["schemaString"].as_str().unwrap().parse().unwrap();
    change(&mut schema["fields"]);
    metadata["schemaString"] = schema.to_string().into();
    sandbox.delta().commit("CHANGE COLUMN", [json!({ "metaData": metadata })]);
}

#[test]
fn a_rename_and_a_drop_rewrite_no_file_of_a_mapped_table() {
    let sandbox = mapped("");
    let (files, before) = (sandbox.delta().files(), sandbox.run("read t").ok());
    migrate(&sandbox, 1, r#"{ rename = "town", to = "city" }, { drop = "fax" }"#);
    assert_eq!(sandbox.delta().files(), files);
    let changes = sandbox.run("changes t --since 0 --json").json();
    let after: Vec<_> = changes.iter().filter(|row| row["_change_type"] == "update_postimage").collect();
    assert_eq!((after.len(), &after[0]["town"], after[0]["city"].is_string()), (2, &Value::Null, true));

    sandbox.apply("", "id:long | city | t:long; 1 | Rome | 5").ok();
    sandbox.assert_rows(
        "id | city | valid_from | valid_to; 1 | Oslo | 1 | 5; 1 | Rome | 5 | 9; 1 | Oslo | 9 | NULL; 2 | Bern | 1 | NULL",
    );
    sandbox.run("verify t").ok();
    assert_eq!(sandbox.run("read t --version 0").ok(), before);
    sandbox.run("rollback t --to-version 0").ok();
    sandbox.assert_rows(
        "id | town | fax | valid_from | valid_to; 1 | Oslo | a | 1 | NULL; 2 | Bern | b | 1 | NULL",
    );
}

#[test]
fn a_column_that_is_dropped_and_added_again_has_none_of_its_old_values() {
    let sandbox = mapped("");
    migrate(&sandbox, 1, r#"{ drop = "fax" }, { add = "fax", type = "string" }"#);
    assert_eq!(sandbox.current("fax"), [Value::Null, Value::Null]);
    assert_eq!(sandbox.run("diff t 0 1 --json").json().len(), 2);
    // The file's cache of hashes is of the old column, by which this would be a repeat.
    assert_eq!(sandbox.apply("", "id:long | town | fax | t:long; 2 | Bern | b | 5").json()[0]["changed"], 1);
    sandbox.run("verify t").ok();
}

#[test]
fn mapped_files_are_spliced_and_their_chunks_copied() {
    let sandbox = splicing::loaded(Backend::Disk, "column_mapping = true", ONE_WAVE);
    assert_eq!(splicing::spliced(&splicing::apply(&sandbox, "", "1 | B | 20 | 0 | U")), 1);
    assert_eq!(
        (sandbox.delta().rows().num_rows(), &sandbox.current("v")[..2]),
        (65, &[json!("A"), json!("B")][..])
    );
    let stats = sandbox.delta().actions(1, "add")[0]["stats"].to_string();
    assert!(stats.contains("col-") && !stats.contains("valid_from"), "{stats}");
}

#[test]
fn nested_fields_are_mapped_on_a_cluster_too_and_can_be_followed() {
    let sandbox = Sandbox::new(&format!(
        "{CHANGES}; column_mapping = true; change_feed = true; missing_columns = 'null'"
    ));
    let first = r#"{"id": 1, "t": 1, "home": {"city": "Oslo"}, "pets": [{"name": "Rex"}]}"#;
    let second =
        r#"{"id": 1, "t": 2, "home": {"city": "Oslo", "zip": 150}, "pets": [{"name": "Rex", "age": 3}]}"#;
    for (name, record) in [("1.parquet", first), ("2.parquet", second)] {
        // A cluster takes only Parquet.
        let converter = Sandbox::new("key = ['id']; mode = 'changes'");
        converter.write("a.jsonl", record);
        converter.run("apply t a.jsonl").ok();
        converter
            .run(&format!("read t --columns id,t,home,pets --output {}", sandbox.path(name).display()))
            .ok();
        Scheduler::new(&sandbox).apply(&format!("t {name} --shards 2")).ok();
    }
    let by_kernel = grid::lines(&grid::select(&sandbox.delta().rows(), &["home", "pets"]));
    assert!(
        by_kernel.len() == 2 && by_kernel.iter().all(|row| row.contains("Oslo") && row.contains("Rex")),
        "{by_kernel:?}"
    );
    assert_eq!(sandbox.run("changes t --since 0 --json").json().len(), 3);

    let copy = Sandbox::new("key = ['id']; mode = 'changes'; columns.current = false");
    copy.run(&format!("import t {}", sandbox.path("lake").display())).ok();
    assert_eq!(copy.current("pets"), [json!([{ "name": "Rex", "age": 3 }])]);
}

#[test]
fn another_writers_rename_is_refused_until_it_is_rolled_back() {
    let sandbox = mapped("");
    change_columns(&sandbox, |fields| fields[1]["name"] = "city".into());
    for command in ["check", "reconcile t"] {
        sandbox.run(command).ends(1, &["column `town`", "rollback t --to-version 0", "migration"]);
    }
    sandbox.run("rollback t --to-version 0").ok();
    assert_eq!(
        sandbox.apply("", "id:long | town | fax | t:long; 2 | Bern | b | 5").json()[0]["unchanged"],
        1
    );
}

#[test]
fn no_row_id_is_given_twice_and_a_marked_file_keeps_its_own() {
    let mut sandbox = Sandbox::new(&format!("{CHANGES}; batch = true"));
    sandbox.tuning = "large_file_rows=2";
    sandbox.apply("", "id:long | v | t:long").ok();
    list_features(&sandbox, &["rowTracking", "domainMetadata"]);
    sandbox.configure(&format!("{CHANGES}; batch = true; deletion_vectors = true"));
    sandbox.stage("1.parquet", "id:long | v | t:long; 1 | A | 1; 2 | A | 1; 3 | A | 1");
    sandbox.stage("2.parquet", "id:long | v | w | t:long; 4 | A | x | 1");
    sandbox.run("run --once").ok();
    sandbox.delta().checkpoint();
    sandbox.apply("", "id:long | v | w | t:long; 1 | B | x | 2").ok();
    let ids = |version| -> Vec<(i64, i64)> {
        let id = |add: &Value| {
            (add["baseRowId"].as_i64().unwrap(), add["defaultRowCommitVersion"].as_i64().unwrap())
        };
        let mut ids: Vec<_> = sandbox.delta().actions(version, "add").iter().map(id).collect();
        ids.sort_unstable();
        ids
    };
    let (first, second) = (ids(2), ids(3));
    assert!(first == [(0, 2), (3, 2)] || first == [(0, 2), (1, 2)], "{first:?}");
    assert_eq!((first.contains(&second[0]), second[1]), (true, (4, 3)));
    assert_eq!(
        sandbox.delta().actions(3, "domainMetadata")[0]["configuration"],
        r#"{"rowIdHighWaterMark":5}"#
    );
    let is_preserved = |version| {
        sandbox.delta().actions(version, "commitInfo")[0]["tags"]["delta.rowTracking.preserved"].clone()
    };
    assert_eq!([is_preserved(2), is_preserved(3)], ["true", "false"]);
}

#[test]
fn an_in_commit_timestamp_follows_that_of_a_writer_whose_clock_is_ahead() {
    let sandbox = Sandbox::new(CHANGES);
    sandbox.apply("", "id:long | t:long; 1 | 1").ok();
    list_features(&sandbox, &["inCommitTimestamp"]);
    sandbox.delta().set_property("delta.enableInCommitTimestamps", "true");
    let ahead = 4_000_000_000_000_i64;
    sandbox.put(
        "lake/_delta_log/00000000000000000003.json",
        json!({ "commitInfo": { "inCommitTimestamp": ahead } }).to_string(),
    );
    sandbox.apply("", "id:long | t:long; 2 | 1").ok();
    assert_eq!(sandbox.delta().actions(4, "commitInfo")[0]["inCommitTimestamp"], ahead + 1);
}

#[test]
fn surrogates_go_on_above_an_identity_columns_mark_and_raise_it() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; columns.surrogate = 'sk'"));
    sandbox.apply("", "id:long | t:long; 1 | 1").ok();
    list_features(&sandbox, &["identityColumns"]);
    let identity = |step: i64| json!({ "delta.identity.start": 1, "delta.identity.step": step, "delta.identity.highWaterMark": 50 });
    change_columns(&sandbox, |fields| fields[0]["metadata"] = identity(2));
    sandbox.run("check").ends(1, &["identityColumns with a step other than 1"]);
    change_columns(&sandbox, |fields| fields[0]["metadata"] = identity(1));
    sandbox.apply("", "id:long | t:long; 2 | 1; 3 | 1").ok();
    assert_eq!(sandbox.current("sk"), [1, 51, 52]);
    assert!(
        sandbox.delta().actions(4, "metaData")[0]["schemaString"]
            .as_str()
            .unwrap()
            .contains(r#"highWaterMark":52"#)
    );
}

#[test]
fn a_new_table_is_partitioned_on_request() {
    let rows = "id:long | Region | t:long; 1 | north | 1; 2 | NULL | 1; 1 | south | 2";
    let sandbox = Sandbox::new(&format!("{CHANGES}; partition_by = ['regoin']"));
    sandbox.apply("", rows).ends(65, &["partition_by", "`regoin`", "Region"]);
    assert_eq!(sandbox.list("lake"), [""; 0]);
    sandbox.configure(&format!("{CHANGES}; partition_by = ['region']"));
    sandbox.apply("", rows).ok();
    assert_eq!(sandbox.delta().actions(0, "metaData")[0]["partitionColumns"], json!(["Region"]));
    assert_eq!(sandbox.delta().files().len(), 3);
    sandbox.assert_rows(
        "id | Region | valid_from | valid_to; 1 | north | 1 | 2; 1 | south | 2 | NULL; 2 | NULL | 1 | NULL",
    );
    sandbox.configure(&format!("{CHANGES}; partition_by = ['id']"));
    sandbox.run("check").ends(0, &["`partition_by` counts only for a new table"]);
}

#[test]
fn zoneless_times_are_read_in_the_tables_zone_from_any_format() {
    let sandbox = Sandbox::new(&format!("{CHANGES}; zoneless = 'timestamp'; time.zone = 'Europe/Oslo'"));
    sandbox.apply("", "id:long | seen:timestamp_ntz | t:long; 1 | 2026-07-01 12:00:00 | 1").ok();
    sandbox.write("2.csv", "id,seen,t\n1,2026-07-01 12:00:00,2\n2,2026-01-01 12:00:00,2\n");
    assert_eq!(sandbox.run("apply t 2.csv --json").json()[0]["unchanged"], 1);
    let seen: Vec<String> =
        sandbox.current("seen").iter().map(|time| time.as_str().unwrap()[..13].to_owned()).collect();
    assert_eq!(seen, ["2026-07-01T10", "2026-01-01T11"]);
    sandbox
        .apply("", "id:long | seen:timestamp_ntz | t:long; 1 | 2026-10-25 02:30:00 | 3")
        .ends(65, &["time.clock_change"]);

    let flat = grid::parse("id:long | seen:timestamp_ntz | t:long; 3 | 2026-07-01 12:00:00 | 1");
    let visit: ArrayRef = Arc::new(StructArray::from(grid::select(&flat, &["seen"])));
    let columns =
        ["id", "seen", "t"].map(|name| (name, flat[name].clone())).into_iter().chain([("visit", visit)]);
    sandbox.write("4.parquet", grid::encode(&RecordBatch::try_from_iter(columns).unwrap(), 9));
    sandbox.run("apply t 4.parquet").ok();
    assert_eq!(sandbox.current("visit")[2]["seen"], sandbox.current("seen")[2]);
    assert_eq!(sandbox.run("check --json").json()[0]["protocol"]["reader_version"], 1);
}

#[test]
fn check_says_which_readers_the_protocol_shuts_out() {
    let sandbox = Sandbox::new(CHANGES);
    sandbox.apply("", "id:long | t:long; 1 | 1").ok();
    let plain = json!({ "reader_version": 1, "writer_version": 2, "features": [], "shuts_out": {} });
    assert_eq!(sandbox.run("check --json").json()[0]["protocol"], plain);
    sandbox.apply("", "id:long | seen:timestamp_ntz | t:long; 1 | 2026-07-01 12:00:00 | 2").ok();
    sandbox
        .run("check")
        .ends(0, &["protocol: reader 3, writer 7, with", "timestampNtz shuts out:", "Fabric", "BigQuery"]);
}
