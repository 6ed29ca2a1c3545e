//! Random drops, in random batches and orders, against a plain model. Each seed's drops are delivered
//! twice: once to an engine that is loaded anew for each, and once to one that keeps running. It runs with sizes that
//! reach both its plain paths and its fast ones. For some tables a cluster takes turns with the single process, and some
//! are made again in batches.
//!
//! `ANNALS_SEEDS` sets how many seeds there are, and `ANNALS_FIRST_SEED` where they start.

mod auditor;
mod downstream;
mod model;
mod repairs;
mod scenario;
mod simulation;

use std::collections::{BTreeMap, BTreeSet};

use annals::{ApplyOptions, ReadOptions};
use arrow::array::RecordBatch;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use rand::prelude::*;
use serde_json::Value;

use crate::support::cluster::Scheduler;
use crate::support::{Sandbox, TINY, grid, rounds, sample};
use downstream::{Downstream, all_of};
use scenario::{QUARANTINE, Scenario};

/// Small files count as large.
const SPLICING: [&str; 2] =
    ["bucket_rows=1 spare_bytes=5000 large_file_rows=2", "large_file_rows=1 merge_at=3 task_rows=3"];
/// Each row has a page of its own.
const PAGED: &str = "large_file_rows=2 row_group_rows=8";
const TUNINGS: [&str; 6] = ["", "merge_at=2", SPLICING[0], SPLICING[1], PAGED, TINY];

fn read(sandbox: &Sandbox) -> RecordBatch {
    all_of(sandbox.project().read("t", &ReadOptions::default()).unwrap())
}

/// Snapshots keep nothing of a repeated row. So unless they have come in order, an untracked value may be NULL instead.
fn assert_matches(rows: &RecordBatch, mut expected: Vec<String>, scenario: &Scenario, is_in_order: bool) {
    let found = grid::lines(&grid::select(rows, &scenario.columns()));
    let model::Settings { is_snapshot, is_mixed, role_of_c, .. } = scenario.settings;
    let may_be_unknown =
        (is_snapshot && role_of_c != "track" && !is_in_order) || (is_mixed && role_of_c == "ignore");
    for line in expected.iter_mut().filter(|line| may_be_unknown && !found.contains(line)) {
        let mut cells: Vec<&str> = line.split(" | ").collect();
        cells[3] = "NULL";
        *line = cells.join(" | ");
    }
    expected.sort();
    assert_eq!(found, expected, "{:?}", scenario.columns());
}

/// The key that each surrogate has been given to, and those that are no longer in the table.
#[derive(Default)]
struct Surrogates {
    keys: BTreeMap<String, String>,
    retired: BTreeSet<String>,
}

impl Surrogates {
    fn check(&mut self, rows: &RecordBatch) {
        let lines = grid::lines(&grid::select(rows, &["sk", "id"]));
        let now: BTreeMap<&str, &str> = lines.iter().map(|line| line.split_once(" | ").unwrap()).collect();
        assert_eq!(now.len(), lines.len(), "a surrogate is on two rows");
        for (number, key) in &now {
            assert!(!self.retired.contains(*number), "the surrogate {number} came back");
            assert_eq!(self.keys.entry(number.to_string()).or_insert(key.to_string()), key);
        }
        self.retired.extend(self.keys.keys().filter(|number| !now.contains_key(number.as_str())).cloned());
    }
}

fn deliver(scenario: &Scenario, random: &mut StdRng, is_shuffled: bool, restarts: bool, story: &mut String) {
    let drops = scenario.drops(random, is_shuffled);
    let has_vectors = !scenario.favours_ties && random.random();
    let mut downstream = Downstream::new(&mut random.clone());
    let settings = format!("{}\n{}deletion_vectors = {has_vectors}", scenario.toml(), downstream.toml());
    let mut sandbox = Sandbox::new(&settings);
    sandbox.tuning = if scenario.favours_ties || scenario.favours_bulk { &SPLICING[..] } else { &TUNINGS }
        .choose(random)
        .unwrap();
    *story = format!("{settings}\ntuning: {}\nrestarts: {restarts}\n", sandbox.tuning);
    let running = sandbox.project();
    let project = || if restarts { sandbox.project() } else { running.clone() };
    let has_cluster = random.random_bool(0.1);
    let apply = |name: String, drop: &model::Drop, random: &mut StdRng| {
        let encoding = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_dictionary_enabled(random.random());
        let bytes =
            grid::encode_with(&grid::parse(&scenario.grid(drop)), random.random_range(1..8), encoding);
        let path = sandbox.write(&name, bytes);
        let bad_rows = drop.rows.iter().filter(|row| drop.is_bad(&scenario.settings, row)).count() as u64;
        if let Some(shards) =
            [0, 2, 4].choose(random).filter(|shards| has_cluster && **shards > 0 && bad_rows == 0)
        {
            // A cluster quarantines nothing, but has to respect what earlier snapshots have not observed.
            sandbox.configure(&settings.replace(QUARANTINE, ""));
            let reports = Scheduler::new(&sandbox).apply(&format!("t {name} --shards {shards}")).json();
            sandbox.configure(&settings);
            return reports[0].clone();
        }
        let report = project().apply("t", path, &ApplyOptions::default()).unwrap();
        assert_eq!(report.counts.quarantined, bad_rows);
        serde_json::json!(report)
    };
    let (mut surrogates, mut reports) = (Surrogates::default(), Vec::new());
    for (at, drop) in drops.iter().enumerate() {
        *story += &format!("{}:\n{}\n", drop.name(at), scenario.grid(drop));
        reports.push(apply(drop.name(at), drop, random));
        let version = &reports[at]["version"];
        let rows = read(&sandbox);
        let expected = model::table(&scenario.settings, &drops[..=at], &[]);
        let is_in_order = drops[..=at].is_sorted_by(|a, b| a.time < b.time);
        assert_matches(&rows, expected, scenario, is_in_order);
        if !downstream.has_uuid {
            surrogates.check(&rows);
        }
        downstream.check_stamps(&rows, &scenario.settings, &drops[..=at], &[]);
        downstream.follow(&sandbox);
        if random.random_bool(0.12) {
            let upkeep = ["compact t", "vacuum t --retain 0s"].choose(random).unwrap();
            *story += &format!("{upkeep}\n");
            sandbox.run(upkeep).ok();
            assert_eq!(grid::lines(&read(&sandbox)), grid::lines(&rows));
        } else if let Some(wrong) = drops.get(at + 1).filter(|_| random.random_bool(0.05)) {
            *story += "the next drop, rolled back\n";
            apply(wrong.name(at + 1), wrong, random);
            sandbox.run(&format!("rollback t --to-version {version}")).ok();
            assert_eq!(grid::lines(&read(&sandbox)), grid::lines(&rows));
        }
    }
    assert_eq!(grid::lines(&sandbox.delta().rows()), grid::lines(&read(&sandbox)));
    sandbox.run("verify t").ok();
    downstream.follow(&sandbox);
    if random.random_bool(0.5) {
        replay_in_batches(&sandbox, scenario, &reports, random, story);
        downstream.start_again();
        downstream.follow(&sandbox);
    }
}

/// The same files, in random batches into a new table, must give the same rows and be counted alike.
fn replay_in_batches(
    sandbox: &Sandbox,
    scenario: &Scenario,
    reports: &[Value],
    random: &mut StdRng,
    story: &mut String,
) {
    let rows = || grid::lines(&grid::select(&sandbox.delta().rows(), &scenario.columns()));
    let (expected, mut rest) = (rows(), reports);
    std::fs::remove_dir_all(sandbox.path("lake")).unwrap();
    for version in 0.. {
        let Some(batch) = rest.split_off(..random.random_range(1..=rest.len().max(1))) else { break };
        let names: Vec<&str> = batch.iter().map(|report| report["drop"].as_str().unwrap()).collect();
        *story += &format!("a batch of {names:?}\n");
        let told = sandbox.run(&format!("apply t --batch --json {}", names.join(" "))).json();
        assert_eq!(told.len(), batch.len());
        for (told, alone) in told.iter().zip(batch) {
            let fields = ["drop", "outcome", "inserted", "changed", "deleted", "unchanged", "quarantined"];
            assert_eq!(
                (fields.map(|field| &told[field]), &told["version"]),
                (fields.map(|field| &alone[field]), &version.into())
            );
        }
    }
    assert_eq!(rows(), expected);
    sandbox.run("verify t").ok();
}

/// The seeds that leave this remainder.
fn seeds(divisor: u64, remainder: u64) -> impl Iterator<Item = u64> {
    let first = rounds("ANNALS_FIRST_SEED", 0);
    sample((first..first + rounds("ANNALS_SEEDS", 104)).filter(move |seed| seed % divisor == remainder), 5)
}

fn run(seed: u64, scenario: fn(&mut StdRng) -> Scenario) {
    let (mut random, mut story) = (StdRng::seed_from_u64(seed), String::new());
    let mut scenario = scenario(&mut random);
    scenario.is_disguised = seed % 5 == 1;
    let restarts_first = seed % 4 < 2;
    let both_orders = std::panic::AssertUnwindSafe(|| {
        deliver(&scenario, &mut random, false, restarts_first, &mut story);
        deliver(&scenario, &mut random, scenario.is_any_order, !restarts_first, &mut story);
    });
    std::panic::catch_unwind(both_orders).unwrap_or_else(|_| panic!("seed {seed}:\n{story}"))
}

#[test]
fn even_seeds_match_the_model() {
    for seed in seeds(2, 0) {
        run(seed, Scenario::new);
    }
}

#[test]
fn odd_seeds_match_the_model() {
    for seed in seeds(2, 1) {
        run(seed, Scenario::new);
    }
}

#[test]
fn ties_against_the_drops_order_match_the_model() {
    for seed in seeds(3, 0) {
        run(seed, Scenario::favouring_ties);
    }
}

#[test]
fn snapshots_with_bad_rows_match_the_model() {
    for seed in seeds(3, 0) {
        run(seed, Scenario::with_gaps);
    }
}

#[test]
fn snapshots_with_untracked_and_filled_values_match_the_model() {
    for seed in seeds(3, 1) {
        run(seed, Scenario::with_inferred_values);
    }
}

#[test]
fn changes_whose_times_run_against_their_log_match_the_model() {
    for seed in seeds(2, 0) {
        run(seed, Scenario::with_log);
    }
}

#[test]
fn snapshots_and_truncations_among_changes_match_the_model() {
    for seed in seeds(1, 0) {
        run(seed, Scenario::with_resyncs);
    }
}

#[test]
fn keys_that_are_folded_by_shape_match_the_model() {
    for seed in seeds(4, 0) {
        run(seed, Scenario::favouring_bulk);
    }
}
