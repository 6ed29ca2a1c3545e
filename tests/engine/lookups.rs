//! A few keys cost what their rows cost, in a table that has been compacted.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use crate::support::cloud::Fate;
use crate::support::{Backend, Sandbox, grid};

const ROWS: u64 = 120_000;

/// Rows of some 200 bytes that hardly pack, in no order. `key` gives a row's key cells.
fn drop_of(header: &str, ids: impl Iterator<Item = u64>, key: fn(u64) -> String, value: &str) -> Vec<u8> {
    let noise = |id: u64| {
        (0..6)
            .map(|at| format!("{:032x}", xxhash_rust::xxh3::xxh3_128(&(8 * id + at).to_le_bytes())))
            .collect::<String>()
    };
    let rows: String = ids.map(|id| format!("; {} | {value} | {}", key(id), noise(id))).collect();
    grid::encode(&grid::parse(&format!("{header} | v | noise{rows}")), 20_000)
}

/// The share of the table's data that a command reads from S3.
fn share_read(sandbox: &Sandbox, command: &str, words: &[&str]) -> f64 {
    let whole: usize =
        sandbox.delta().files().iter().map(|path| sandbox.get(&format!("lake/{path}")).len()).sum();
    let read = Arc::new(AtomicUsize::new(0));
    let counted = read.clone();
    sandbox.server().intercept(move |request| {
        let range = request
            .headers
            .get("range")
            .and_then(|range| range.to_str().ok()?.strip_prefix("bytes=")?.split_once('-'));
        let is_large = request.uri.path().contains("/part-") || request.uri.path().contains("/hashes/");
        let bytes = range.map_or(whole, |(first, last)| {
            last.parse::<usize>().unwrap() + 1 - first.parse::<usize>().unwrap()
        });
        counted.fetch_add(if is_large && request.method == "GET" { bytes } else { 0 }, Ordering::Relaxed);
        Fate::Served
    });
    sandbox.run(command).ends(0, words);
    sandbox.server().heal();
    read.load(Ordering::Relaxed) as f64 / whole as f64
}

fn check(key_setting: &str, header: &str, key: fn(u64) -> String, lookup: &str) {
    let mut sandbox =
        Sandbox::on(Backend::S3, &format!("key = {key_setting}; mode = 'changes'; deletion_vectors = true"));
    sandbox.tuning = "row_group_rows=16384 large_file_rows=1024";
    sandbox.write("all.parquet", drop_of(header, (0..ROWS).map(|row| row * 7919 % ROWS), key, "old"));
    sandbox.write("few.parquet", drop_of(header, (7..ROWS).step_by(12_000), key, "new"));
    for command in ["apply t all.parquet", "compact t"] {
        sandbox.run(command).ok();
    }
    let shares = [
        share_read(&sandbox, &format!("read t {lookup} --json"), &["old"]),
        share_read(&sandbox, "apply t few.parquet --json", &["\"changed\":10"]),
    ];
    assert!(shares.iter().all(|share| 0.0 < *share && *share < 0.05), "{shares:?}");
    sandbox.run("verify t").ok();
}

#[test]
fn text_keys_are_found_by_reading_a_twentieth_of_the_table() {
    check("['id']", "id", |id| format!("C-{id}"), "--key id=C-7");
}

#[test]
fn so_are_composite_keys_whose_first_column_says_little() {
    check(
        "['shop', 'id']",
        "shop | id:long",
        |id| format!("S{} | {}", id % 3, id / 3),
        "--key shop=S1 --key id=2",
    );
}

#[test]
fn a_worker_puts_a_large_table_of_changes_in_order_once() {
    let mut sandbox = Sandbox::new("key = ['id']; mode = 'changes'; deletion_vectors = true");
    sandbox.tuning = "row_group_rows=8";
    for (number, ids) in [0..100, 1..2, 2..3].into_iter().enumerate() {
        sandbox.put(
            &format!("staging/{number}.parquet"),
            drop_of("id:long", ids.rev(), |id| id.to_string(), &format!("v{number}")),
        );
        sandbox.run("run --once").ok();
    }
    let operations: Vec<_> =
        sandbox.run("history t --json").json().iter().map(|commit| commit["operation"].clone()).collect();
    assert_eq!(operations, ["APPLY", "APPLY", "OPTIMIZE", "APPLY"]);
}

#[test]
fn a_worker_fetches_no_piece_of_a_data_file_twice() {
    let mut sandbox = Sandbox::on(Backend::S3, "key = ['id']; mode = 'changes'; deletion_vectors = true");
    sandbox.tuning = "row_group_rows=4096 large_file_rows=1024";
    sandbox.write("all.parquet", drop_of("id:long", 0..8000, |id| id.to_string(), "old"));
    for command in ["apply t all.parquet", "compact t"] {
        sandbox.run(command).ok();
    }
    for id in 1..4 {
        sandbox.put(
            &format!("staging/{id}.parquet"),
            drop_of("id:long", id..id + 1, |id| id.to_string(), "new"),
        );
    }
    let fetched = Arc::new(Mutex::new(Vec::new()));
    let noted = fetched.clone();
    sandbox.server().intercept(move |request| {
        if request.method == "GET" && request.uri.path().contains("/part-") {
            noted.lock().unwrap().push(format!("{} {:?}", request.uri.path(), request.headers.get("range")));
        }
        Fate::Served
    });
    assert_eq!(sandbox.run("run --once --json").json().len(), 3);
    let fetched = fetched.lock().unwrap().clone();
    assert!(
        fetched.len() > 2 && HashSet::<&String>::from_iter(&fetched).len() == fetched.len(),
        "{fetched:#?}"
    );
}
