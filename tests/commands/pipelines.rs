//! What scripts and a team's CI use: standard input, wrapped JSON, variables' defaults, chosen tables and the checks.

use std::fs::File;
use std::time::{Duration, SystemTime};

use serde_json::json;

use crate::support::{Ran, Sandbox, Worker, grid, wait_until};

const SNAPSHOTS: &str = "key = ['id']; mode = 'snapshot'; time.name_format = '%Y-%m-%d'";

#[test]
fn a_drop_on_standard_input_is_the_file_of_that_name() {
    let sandbox = Sandbox::new(SNAPSHOTS);
    let piped = |file: &str, args: &str| {
        Ran::of(sandbox.command(args).stdin(File::open(sandbox.path(file)).unwrap()))
    };
    sandbox.write("2026-03-01.csv", "id,city\n1,Oslo\n");
    sandbox.write("rows", grid::parquet("id:long | city; 1 | Bern"));
    piped("2026-03-01.csv", "apply t - --name 2026-03-01.csv").ends(0, &["1 inserted"]);
    assert_eq!(sandbox.run("apply t 2026-03-01.csv --json").json()[0]["outcome"], "already_applied");
    piped("rows", "apply t - --name 2026-03-02").ends(0, &["1 changed"]);
    piped("rows", "apply t -").ends(2, &["--name"]);
    piped("rows", "apply t - --name ../2026-03-03").ends(2, &["without a folder"]);
    sandbox.run("apply t - --name 2026-03-03.csv").ends(65, &["empty"]);
    assert_eq!(sandbox.current("city"), ["Bern"]);
}

#[test]
fn json_records_are_found_wherever_their_field_is() {
    let rows: Vec<_> = (0..3000).map(|id| json!({ "id": id, "note": "]}\"\\", "data": [id] })).collect();
    let page = json!({ "a": "\"result\":[", "links": [{ "id": -1 }], "result": { "Data": rows, "next": [] }, "z": {} });
    for text in [page.to_string(), format!("\u{feff}{page:#}\r\n")] {
        let mut sandbox = Sandbox::new(SNAPSHOTS);
        sandbox.tuning = "file_bytes=20000";
        sandbox.write("2026-03-01.json", &text);
        sandbox.run("apply t 2026-03-01.json").ends(65, &[r#"json.records = "result.Data""#]);
        sandbox.configure(&format!("{SNAPSHOTS}; json.records = 'result.data'"));
        sandbox.run("apply t 2026-03-01.json").ends(0, &["3000 inserted"]);
        let faulty = [
            (&text[..text.len() - 4], "cut short"),
            (&text.repeat(2), "several objects"),
            (r#"{"error": 429}"#, "no array"),
        ];
        for (text, problem) in faulty {
            sandbox.write("2026-03-02.json", text);
            sandbox.run("apply t 2026-03-02.json").ends(65, &[problem]);
        }
    }
}

#[test]
fn init_finds_the_records_and_run_loads_them() {
    let sandbox = Sandbox::new("");
    std::fs::remove_file(sandbox.path("annals.toml")).unwrap();
    let sample = sandbox
        .write("t.json", r#"{"count": 2, "data": [{"id": 1, "city": "Oslo"}, {"id": 2, "city": "Oslo"}]}"#);
    // Old enough to have settled.
    File::open(sample).unwrap().set_modified(SystemTime::now() - Duration::from_secs(60)).unwrap();
    sandbox.run("init t.json").ends(0, &[r#"json.records = "data""#]);
    sandbox.run("run --once").ends(0, &["2 inserted"]);
}

fn two_tables(sandbox: &Sandbox) {
    let other =
        "[tables.u]\nlocation = '${LAKE:-test}/u'\nstaging = 'other'\nkey = ['id']\nmode = 'snapshot'";
    sandbox.configure(&format!("{SNAPSHOTS}; {other}"));
    sandbox.stage("2026-03-01.parquet", "id:long; 1");
    sandbox.put("other/1.parquet", grid::parquet("id:long; 1"));
}

#[test]
fn commands_take_table_names_and_a_variable_may_have_a_default() {
    let sandbox = Sandbox::new("");
    two_tables(&sandbox);
    for (value, location) in [("prod", "prod/u"), ("", "test/u")] {
        Ran::of(sandbox.command("check u").env("LAKE", value)).ends(0, &[location]);
    }
    let tables =
        |args: &str| Vec::from_iter(sandbox.run(args).json().iter().map(|line| line["table"].clone()));
    for command in ["check", "run --once", "status"] {
        assert_eq!(tables(&format!("{command} u --json")), ["u"]);
        sandbox.run(&format!("{command} v")).ends(2, &["no table `v`"]);
    }
    assert_eq!((sandbox.waiting().len(), sandbox.path("test/u/_delta_log").exists()), (1, true));
}

#[test]
fn a_worker_keeps_to_its_tables_through_a_reload() {
    let sandbox = Sandbox::new("");
    two_tables(&sandbox);
    let worker = Worker::of(&mut sandbox.command("run t"));
    wait_until("the first drop is taken", || sandbox.waiting().is_empty());
    worker.signal("HUP");
    worker.wait_for("reloaded");
    sandbox.stage("2026-03-02.parquet", "id:long; 1");
    wait_until("the second drop is taken", || sandbox.waiting().is_empty());
    assert_eq!(sandbox.list("other"), ["1.parquet"]);
}

#[test]
fn an_offline_check_needs_no_storage_or_secret_and_a_strict_one_allows_no_warning() {
    let sandbox = Sandbox::new("");
    let table = "location = 's3://lake/t'\nkey = ['id']\nmode = 'snapshot'\ntransform.n = 'hash'\nhash_key = '${HASH_KEY}'";
    sandbox.write(
        "annals.toml",
        format!("storage.endpoint = '${{ENDPOINT}}'\nservice.token = '${{TOKEN}}'\n[tables.t]\n{table}"),
    );
    sandbox.run("check --offline --strict").ends(0, &["t: ok"]);
    sandbox.run("check").ends(78, &["environment variable"]);
    sandbox.write("migrations/t/1.toml", "step = [{ add = 'id', type = 'long' }, { drop = 'fax' }]");
    sandbox.run("check --offline").ends(78, &["no column `fax`"]);

    let sandbox = Sandbox::new(SNAPSHOTS);
    sandbox.apply("--as-of 2026-03-01", "id:long; 1").ok();
    sandbox.run("check --strict").ok();
    sandbox.configure(&format!("{SNAPSHOTS}; ignore = ['batch']"));
    assert!(sandbox.run("check --json").json()[0]["warnings"][0].as_str().unwrap().contains("`batch`"));
    sandbox.run("check --strict").ends(1, &["`batch`", "1 warning"]);
}
