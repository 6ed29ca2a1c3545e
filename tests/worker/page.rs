//! The JSON behind the status page, and who may have it. `interop/test_page.py` tests the page in a browser.

use serde_json::{Value, json};

use crate::support::{Backend, Ran, Sandbox, Worker, wait_until};

crate::on_every_store!(the_api_tells_of_tables_versions_rejections_and_keys);

fn json(worker: &Worker, path: &str) -> (u16, Value) {
    let (status, response) = worker.get(path);
    (status, serde_json::from_str(response.split_once("\r\n\r\n").unwrap().1).unwrap())
}

fn the_api_tells_of_tables_versions_rejections_and_keys(backend: Backend) {
    let sandbox = Sandbox::on(
        backend,
        "key = ['shop', 'id']; mode = 'changes'; time.column = 't'; exclude = ['t']; on_reject = 'hold'",
    );
    for (name, row) in [
        ("1", "a&b | 9007199254740993 | A | 1"),
        ("2", "a&b | 9007199254740993 | NULL | 5"),
        ("3", "NULL | 1 | A | 1"),
    ] {
        sandbox.stage(&format!("{name}.parquet"), &format!("shop | id:long | v | t:long; {row}"));
    }
    let worker = Worker::start(&sandbox);
    wait_until("it is held", || json(&worker, "/api/tables").1[0]["held"] == true);
    let table = json(&worker, "/api/tables").1[0].take();
    assert_eq!(
        json!(["table", "version", "live_keys", "rejected", "key"].map(|name| &table[name])),
        json!(["t", 1, 1, 1, ["shop", "id"]])
    );
    assert_eq!(json(&worker, "/api/tables/t/versions").1[0]["drop"], "2.parquet");
    assert!(
        json(&worker, "/api/tables/t/rejected").1[0]["error"].as_str().unwrap().contains("`shop` is NULL")
    );
    let history = "/api/tables/t/history?key=a%26b&key=9007199254740993";
    let versions = json!([
        { "from": "1", "to": "5", "local": ["1", "5"], "current": false, "deleted": false, "values": ["A"] },
        { "from": "5", "to": null, "local": ["5", null], "current": true, "deleted": false, "values": [null] },
    ]);
    assert_eq!(json(&worker, history).1["versions"], versions);
    assert_eq!(json(&worker, &format!("{history}&version=0")).1["versions"][0]["to"], json!(null));
    for wrong in [
        "/api/tables/t/history?key=a",
        "/api/tables/t/history?key=a&key=b",
        &format!("{history}&version=7"),
        "/api/tables/..%2Fx/rejected",
    ] {
        let (status, answer) = json(&worker, wrong);
        assert!(status == 400 && answer["error"].is_string(), "{wrong}: {answer}");
    }
}

#[test]
fn a_token_that_is_set_is_needed_on_loopback_too_but_not_for_health() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'");
    let settings = sandbox.settings();
    sandbox.write("annals.toml", settings.replace("[service]", "[service]\ntoken = 'open-sesame'"));
    let worker = Worker::start(&sandbox);
    for path in ["/", "/page.js", "/api/tables", "/api/tables/t/versions", "/api/tables/t/rejected"] {
        let (status, response) =
            worker.get_with(path, "Host: proxy.example\r\nAuthorization: Bearer open-sesame");
        assert!(
            status == 200 && response.contains("content-security-policy: default-src 'none'"),
            "{response}"
        );
        assert_eq!(worker.get_with(path, "Host: localhost").0, 401);
    }
    assert_eq!(worker.get_with("/metrics", "Host: evil.example").0, 200);
    assert!(!worker.log().contains("open-sesame"));
}

#[test]
fn without_a_token_cells_need_the_one_in_the_workers_link() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'");
    sandbox.apply("", "id:long | v; 7 | SECRET").ok();
    let worker = Worker::start(&sandbox);
    for route in ["history?key=7", "quarantine", "rejected"] {
        let path = format!("/api/tables/t/{route}");
        assert_eq!(worker.get_with(&path, "Host: localhost").0, 401);
        assert_eq!(worker.get(&path).0, 200);
    }
    assert!(worker.get("/api/tables/t/history?key=7").1.contains("SECRET"));
    assert_eq!(worker.get_with("/api/tables", "Host: localhost").0, 200);
    assert_eq!(worker.get_with("/api/tables", "Host: evil.example").0, 401);
}

#[test]
fn a_long_list_has_the_newest_and_says_that_it_is_cut() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'");
    (0..50).for_each(|number| sandbox.stage(&format!("z{number}.parquet"), "id:long; NULL"));
    sandbox.run("run --once").ends(65, &[]);
    let worker = Worker::start(&sandbox);
    assert!(!worker.get("/api/tables/t/rejected").1.contains("x-has-more"));
    sandbox.stage("a.parquet", "id:long; NULL");
    worker.wait_for("rejected a.parquet");
    assert!(worker.get("/api/tables/t/rejected").1.contains("x-has-more: true"));
    let listed = json(&worker, "/api/tables/t/rejected").1;
    assert_eq!((listed.as_array().unwrap().len(), &listed[0]["drop"]), (50, &json!("a.parquet")));
}

#[test]
fn the_command_for_a_drop_that_a_guard_has_rejected_resolves_it() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'; settle = '0s'; on_reject = 'hold'");
    sandbox.put("staging/1.csv", "id\n1\n");
    sandbox.run("run --once").ok();
    sandbox.put("staging/-it's $(empty).csv", "id\n");
    let worker = Worker::start(&sandbox);
    worker.wait_for("later drops wait");
    let command = json(&worker, "/api/tables/t/rejected").1[0]["remedies"][0]["command"].take();
    let folder = std::path::Path::new(env!("CARGO_BIN_EXE_annals")).parent().unwrap();
    let mut shell = std::process::Command::new("/bin/sh");
    Ran::of(shell.args(["-c", command.as_str().unwrap()]).env_clear().env("PATH", folder))
        .ends(0, &["1 deleted", "is dismissed"]);
    sandbox.run("status --check").ok();
}

#[test]
fn a_table_without_staging_is_in_the_overview_and_has_no_say_in_readiness() {
    let other = "[tables.u]; location = 'other'; key = ['id']; mode = 'snapshot'; expect_every = '1d'";
    let sandbox = Sandbox::new(&format!("key = ['id']; mode = 'snapshot'; {other}"));
    sandbox.write("other/_delta_log/00000000000000000000.json", "torn {");
    let worker = Worker::of(sandbox.command("run").env("RUST_BACKTRACE", "1"));
    wait_until("it is faulty", || json(&worker, "/api/overview").1["tables"][1]["problem"].is_string());
    wait_until("the worker is ready", || worker.get("/readyz").0 == 200);
    let problem = json(&worker, "/api/tables").1[1]["problem"].take();
    assert!(
        problem.as_str().is_some_and(|text| text.contains("Delta log") && !text.contains('\n')),
        "{problem}"
    );
}
