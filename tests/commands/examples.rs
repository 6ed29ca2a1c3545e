//! The files in `config/`, used as they are shipped.

use std::path::Path;

use crate::support::{Backend, Ran, Sandbox, Worker, grid, wait_until};

fn shipped(name: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(name)).unwrap()
}

fn example(backend: Backend, name: &str) -> Sandbox {
    let sandbox = Sandbox::on(backend, "");
    let migrations = concat!(env!("CARGO_MANIFEST_DIR"), "/migrations");
    sandbox
        .write("annals.toml", shipped(&format!("config/{name}.toml")).replace("../migrations", migrations));
    sandbox
}

#[test]
fn every_example_has_a_test_here() {
    let files = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("config")).unwrap();
    let mut names: Vec<String> = files.map(|file| file.unwrap().file_name().into_string().unwrap()).collect();
    names.retain(|name| name.ends_with(".toml"));
    names.sort();
    assert_eq!(names, ["changes.toml", "s3.toml", "snapshots.toml"]);
}

#[test]
fn snapshots() {
    let sandbox = example(Backend::Disk, "snapshots");
    let header = "customer_id:long | town | exported_at | last_login";
    sandbox.stage("customers/customers_2026-03-01.parquet", &format!("{header}; 1 | Oslo | a | Monday"));
    sandbox.stage("customers/customers_2026-03-02.parquet", &format!("{header}; 1 | Oslo | b | Tuesday"));
    sandbox.run("run --once").ok();
    let columns = "customer_sk,city,tier,exported_at,last_login,valid_from,valid_to";
    let rows = sandbox.run(&format!("read customers --format csv --columns {columns}")).ok();
    assert_eq!(rows, format!("{columns}\n1,Oslo,,a,Tuesday,1900-01-01,9999-12-31\n"));
}

#[test]
fn changes() {
    let sandbox = example(Backend::Disk, "changes");
    let rows = "1 | gold | 2026-03-01 | 1 | I; 1 | NULL | 2026-03-01 | 2 | U; 1 | NULL | 2026-03-02 | 3 | D";
    sandbox.stage(
        "accounts/1.parquet",
        &format!("account_id:long | plan | committed_at:timestamp | lsn:long | op; {rows}"),
    );
    sandbox.run("run --once").ok();
    let rows = sandbox.run("read accounts --columns plan,valid_from,is_deleted").ok();
    assert!(
        rows.ends_with("gold  2026-03-01T00:00:00Z  false\ngold  2026-03-02T00:00:00Z  true\n"),
        "{rows}"
    );
}

#[test]
fn s3() {
    let sandbox = example(Backend::S3, "s3");
    let run = |args| Ran::of(sandbox.command(args).env("S3_ENDPOINT", sandbox.server().endpoint())).ok();
    for (name, country) in [("de_20260301", "DE"), ("fr_20260302", "FR")] {
        sandbox.put(
            &format!("staging/stores/{name}.parquet"),
            grid::parquet(&format!("country | store_id; {country} | 1")),
        );
    }
    run("run --once");
    let rows = run("read stores --current --columns country,valid_from");
    assert!(rows.ends_with("DE       2026-02-28T23:00:00Z\nFR       2026-03-01T23:00:00Z\n"), "{rows}");
}

#[test]
fn the_alert_rules_use_metrics_that_exist() {
    let sandbox = Sandbox::new("key = ['id']; mode = 'snapshot'; expect_every = '1d'");
    let worker = Worker::start(&sandbox);
    wait_until("it has looked", || worker.get("/readyz").0 == 200);
    let rules = shipped("config/alerts.yml");
    let words = rules.split(|c: char| !c.is_ascii_lowercase() && c != '_');
    let names: Vec<&str> = words.filter(|word| word.starts_with("annals_")).collect();
    assert!(names.len() > 5);
    let (_, metrics) = worker.get("/metrics");
    names.iter().for_each(|name| assert!(metrics.contains(&format!("{name}{{table=\"t\"")), "{name}"));
}
