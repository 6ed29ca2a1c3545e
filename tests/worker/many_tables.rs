//! Many tables in one configuration and one worker.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::cloud::Fate;
use crate::support::{Backend, Sandbox, Worker, grid, wait_until};

const DEFAULTS: &str =
    "[defaults]\nlocation = 'lake/{table}'\nstaging = 'staging/{table}'\nkey = ['id']\nmode = 'snapshot'\n";

fn including(sandbox: &Sandbox, patterns: &str) {
    sandbox
        .write("annals.toml", format!("include = {patterns}\n[service]\nlisten = '127.0.0.1:0'\n{DEFAULTS}"));
}

fn table_names(sandbox: &Sandbox) -> Vec<serde_json::Value> {
    sandbox.run("status --json").json().iter().map(|status| status["table"].clone()).collect()
}

#[test]
fn included_files_add_tables_and_a_reload_finds_new_ones() {
    let sandbox = Sandbox::new("");
    including(&sandbox, "['tables/**/*.toml', 'tables/a.toml', '*.toml']");
    sandbox.write("tables/a.toml", "[tables.a]\nlocation = 'elsewhere'");
    sandbox.write("tables/sales/b.toml", "[tables.b]\n[tables.c]");
    sandbox.write("tables/.#a.toml", "an editor's lock");
    assert_eq!(table_names(&sandbox), ["a", "b", "c"]);
    let worker = Worker::start(&sandbox);
    sandbox.stage("a/1.parquet", "id:long; 1");
    worker.wait_for("applied 1.parquet");
    assert!(sandbox.path("elsewhere/_delta_log").is_dir());
    sandbox.write("tables/d.toml", "[tables.d]");
    sandbox.stage("d/2.parquet", "id:long; 1");
    worker.signal("HUP");
    worker.wait_for("applied 2.parquet");
}

#[test]
fn a_fault_in_an_included_file_is_named_with_its_line() {
    let sandbox = Sandbox::new("");
    including(&sandbox, "'tables/*.toml'");
    sandbox.run("check").ends(78, &["annals.toml:1", "tables/*.toml", "correct the pattern"]);
    sandbox.write("tables/a.toml", "[tables.a]");
    for (text, words) in [
        ("[tables.b]\nsetle = '1s'", &["tables/b.toml:2", "`settle`"][..]),
        ("\n[tables.a]", &["tables/b.toml:2", "tables/a.toml:1"]),
        ("[service]", &["tables/b.toml:1", "only [tables.NAME]"]),
        ("[tables.b]\nlocation = 'lake/a/b'", &["tables/b.toml:1", "overlap"]),
    ] {
        sandbox.write("tables/b.toml", text);
        sandbox.run("check").ends(78, words);
    }
}

#[test]
fn init_adds_a_table_that_leans_on_the_defaults() {
    let sandbox = Sandbox::new("");
    let before = format!("# Mine.\n{DEFAULTS}maintenance.retain = '7d'");
    sandbox.write("annals.toml", &before);
    sandbox.write("stores.csv", "store_id,city\n1,Oslo\n2,Bern\n");
    sandbox.run("init stores.csv").ends(2, &["--add"]);
    sandbox.run("init --add stores.csv").ends(0, &["annals apply stores"]);
    let after = sandbox.settings();
    let added = after.strip_prefix(&before).unwrap();
    assert!(["location", "staging", "retain"].iter().all(|setting| !added.contains(setting)), "{added}");
    sandbox.run("init --add stores.csv").ends(2, &["already has a table `stores`", "--table"]);
    sandbox.run("init --add stores.csv --table a.b").ends(2, &["letters"]);
    assert_eq!(sandbox.get("annals.toml"), after.as_bytes());
    sandbox.run("init --add stores.csv --table shops").ok();
    assert_eq!(table_names(&sandbox), ["stores", "shops"]);
    sandbox.run("apply shops stores.csv").ends(0, &["2 inserted"]);

    sandbox.write("annals.toml", format!("{DEFAULTS}time.name_format = '%Y-%m-%d'"));
    sandbox.run("init --add stores.csv").ends(0, &["with the settings in [defaults]", "holds no time"]);
}

#[test]
fn the_schema_in_the_repository_is_the_codes() {
    let stored =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/config/annals.schema.json")).unwrap();
    assert!(Sandbox::new("").run("schema").ok() == stored, "run `annals schema > config/annals.schema.json`");
}

#[test]
fn hundreds_of_tables_share_few_threads_and_all_get_their_file_events() {
    let sandbox = Sandbox::new("");
    let tables: String = (0..300).map(|table| format!("[tables.t{table}]\n")).collect();
    sandbox
        .write("annals.toml", format!("[service]\nlisten = '127.0.0.1:0'\npoll = '1h'\n{DEFAULTS}{tables}"));
    let worker = Worker::start(&sandbox);
    wait_until("all are watched", || worker.log().matches("watching").count() == 300);
    for table in [0, 150, 299] {
        sandbox.stage(&format!("t{table}/{table}.parquet"), "id:long; 1");
        worker.wait_for(&format!("applied {table}.parquet"));
    }
    let cores = std::thread::available_parallelism().unwrap().get();
    wait_until("it has few threads", || worker.threads() < 50 + 5 * cores);
}

#[test]
fn tables_whose_storage_hangs_hold_up_neither_another_nor_the_overview() {
    let sandbox = Sandbox::on(Backend::S3, "key = ['id']; mode = 'snapshot'");
    let (url, settings) = (sandbox.server().url(), sandbox.settings());
    let hanging: String =
        (0..40).map(|table| format!("[tables.h{table}]\nstaging = '{url}/in/{table}'\n")).collect();
    sandbox.write("annals.toml", format!("{settings}{DEFAULTS}{hanging}[tables.well]"));
    let is_over = Arc::new(AtomicBool::new(false));
    let ended = is_over.clone();
    sandbox.server().intercept(move |_| {
        wait_until("the test is over", || ended.load(Ordering::SeqCst));
        Fate::Served
    });
    let worker = Worker::start(&sandbox);
    sandbox.write("staging/well/1.parquet", grid::parquet("id:long; 1"));
    worker.wait_for("applied 1.parquet");
    // No request has timed out yet, so none of the others has let go of its thread.
    assert!(!worker.log().contains("ERROR"), "{}", worker.log());
    wait_until("the overview says so", || {
        worker.get("/api/overview").1.matches(r#""stalled_since":""#).count() == 41
    });
    is_over.store(true, Ordering::SeqCst);
}

#[test]
fn large_drops_that_take_all_turns_starve_no_small_one() {
    let sandbox = Sandbox::on(Backend::S3, "key = ['id']; mode = 'snapshot'");
    let (url, settings) = (sandbox.server().url(), sandbox.settings());
    let large: String = (0..6)
        .map(|table| format!("[tables.l{table}]\nlocation = '{url}/large{table}'\nsettle = '0s'\n"))
        .collect();
    sandbox.write("annals.toml", format!("{settings}{DEFAULTS}{large}[tables.small]"));
    for table in 0..6 {
        sandbox.write(&format!("staging/l{table}/1/a.parquet"), grid::parquet("id:long; 1"));
        // A hidden file makes the drop large, and is not read.
        let padding = std::fs::File::create(sandbox.path(&format!("staging/l{table}/1/.padding"))).unwrap();
        padding.set_len(64 << 20).unwrap();
        sandbox.write(&format!("staging/l{table}/1/_SUCCESS"), "");
    }
    let is_over = Arc::new(AtomicBool::new(false));
    let ended = is_over.clone();
    sandbox.server().intercept(move |request| {
        wait_until("the test is over", || request.method != "PUT" || ended.load(Ordering::SeqCst));
        Fate::Served
    });
    let worker = Worker::start(&sandbox);
    worker.wait_for("waiting for threads");
    sandbox.write("staging/small/2.parquet", grid::parquet("id:long; 1"));
    worker.wait_for("applied 2.parquet");
    assert!(!worker.log().contains("applied 1 ") && !worker.log().contains("ERROR"), "{}", worker.log());
    is_over.store(true, Ordering::SeqCst);
    wait_until("all are applied", || worker.log().matches("applied 1 ").count() == 6);
}
