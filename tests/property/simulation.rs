//! Workers, commands and another Delta writer take turns on one table on S3. Any of them may stall at a random
//! request while others go on, or meet a fault there, and the clock jumps. After each step, the table must be
//! what the model makes of the drops that it holds, and no drop may be lost or applied twice.
//!
//! `ANNALS_SIMULATIONS` sets how many seeds run, and `ANNALS_FIRST_SEED` where they start.

use std::collections::BTreeSet;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering};

use http::StatusCode;
use rand::prelude::*;

use super::TUNINGS;
use super::model::{self, Observation};
use super::scenario::Scenario;
use crate::support::cloud::Fate;
use crate::support::stall::stalled;
use crate::support::{Backend, Ran, Sandbox, grid, rounds, sample};

const STEPS: usize = 16;

/// Each drop also brings a key of its own from here on, so that the rows show which drops they hold.
const FIRST_OWN_KEY: u8 = 100;

struct Simulation<'a> {
    sandbox: &'a Sandbox,
    scenario: &'a Scenario,
    random: StdRng,
    drops: Vec<model::Drop>,
    has_vectors: bool,
    hours_ahead: u32,
    /// The drops that have been put in staging, or are in the table.
    promised: BTreeSet<usize>,
    /// The drops that have been reported as applied since the last rollback.
    reported: BTreeSet<String>,
    /// Whether this step has tried a rollback.
    may_have_undone: bool,
}

impl Simulation<'_> {
    fn command(&self, args: &str) -> Command {
        println!("  annals {args}, {} hours ahead", self.hours_ahead);
        let mut command = self.sandbox.command(&format!("{args} --json"));
        command.env("ANNALS_TUNING", format!("{} hours_ahead={}", self.sandbox.tuning, self.hours_ahead));
        command
    }

    fn choose_command(&mut self) -> String {
        match self.random.random_range(0..12) {
            0..4 => {
                let at = self.random.random_range(0..self.drops.len());
                self.deliver(at);
                "run --once".to_owned()
            }
            4..6 => format!("apply t {}.parquet", self.random.random_range(0..self.drops.len())),
            6..8 => "compact t".to_owned(),
            8..11 => {
                format!("vacuum t {}", ["", "--retain 0s", "--retain 1d"].choose(&mut self.random).unwrap())
            }
            _ => {
                self.may_have_undone = true;
                let newest = self.sandbox.delta().version().unwrap();
                format!("rollback t --to-version {}", newest.saturating_sub(self.random.random_range(1..3)))
            }
        }
    }

    fn deliver(&mut self, at: usize) {
        println!("  drop {at} lands");
        self.sandbox.put(
            &format!("staging/{at}.parquet"),
            std::fs::read(self.sandbox.path(&format!("{at}.parquet"))).unwrap(),
        );
        self.promised.insert(at);
    }

    fn step(&mut self) {
        let (args, requests) = (self.choose_command(), AtomicUsize::new(0));
        let (mut command, at) =
            (self.command(&args), self.random.random_range(0..if args.starts_with("run") { 70 } else { 35 }));
        match self.random.random_range(0..10) {
            0 => self.judge(&args, Ran::of(&mut command), false),
            1..4 => {
                let fates = [
                    Fate::Refused(StatusCode::FORBIDDEN),
                    Fate::ReplyLost(StatusCode::FORBIDDEN),
                    Fate::ReplyLost(StatusCode::INTERNAL_SERVER_ERROR),
                ];
                let (fate, dies) = (*fates.choose(&mut self.random).unwrap(), self.random.random());
                println!("  request {at} fails, and all later ones: {dies}");
                self.sandbox.server().intercept(move |_| match requests.fetch_add(1, Ordering::SeqCst) {
                    number if number == at => fate,
                    number if number > at && dies => Fate::Refused(StatusCode::FORBIDDEN),
                    _ => Fate::Served,
                });
                let ran = Ran::of(&mut command);
                self.sandbox.server().heal();
                self.judge(&args, ran, true);
            }
            _ => {
                // The stall before a commit is the one that matters most.
                let is_at_commit = self.random.random_bool(0.3);
                println!(
                    "  it stalls at {}",
                    if is_at_commit { "its commit".to_owned() } else { format!("request {at}") }
                );
                let is_wanted = move |request: &http::request::Parts| match is_at_commit {
                    true => request.method == "PUT" && request.uri.path().contains("_delta_log"),
                    false => requests.fetch_add(1, Ordering::SeqCst) == at,
                };
                let ran = stalled(self.sandbox, command, is_wanted, || {
                    (0..self.random.random_range(1..5)).for_each(|_| self.meanwhile())
                });
                self.judge(&args, ran, true);
            }
        }
    }

    fn meanwhile(&mut self) {
        let delta = self.sandbox.delta();
        match self.random.random_range(0..8) {
            0 => self.hours_ahead = self.random.random_range(1..200),
            // The stand-in for another writer knows no deletion vectors.
            1 if !self.has_vectors => {
                println!("  another writer optimises");
                delta.rewrite("OPTIMIZE", &delta.rows());
            }
            2 => {
                println!("  another writer lets `txn` actions expire");
                delta.set_property("delta.setTransactionRetentionDuration", "interval 0 seconds");
                delta.checkpoint();
            }
            _ => {
                let args = self.choose_command();
                self.judge(&args, Ran::of(&mut self.command(&args)), true);
            }
        }
    }

    /// A command that is disturbed may ask to be run again, and no more: the table is never damaged.
    fn judge(&mut self, args: &str, ran: Ran, is_disturbed: bool) {
        let is_vacuumed =
            ["no longer in the log", "cannot restore version"].iter().any(|words| ran.stderr.contains(words));
        // A rollback that died is in a vacuum's way until the next commit.
        let may_give_way = is_disturbed || ran.stderr.contains("a rollback to an expired version");
        let is_fine = ran.code == Some(0)
            || (ran.code == Some(75) && may_give_way)
            || (args.starts_with("rollback") && is_vacuumed);
        assert!(is_fine, "{args}: {ran:?}");
        for report in ran.stdout.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap())
        {
            let is_first = report["outcome"] != "applied" || self.reported.insert(report["drop"].to_string());
            assert!(is_first || self.may_have_undone, "applied twice: {report}");
        }
    }

    /// Returns the drops that the table holds.
    fn check(&mut self) -> BTreeSet<usize> {
        let rows = self.sandbox.delta().rows();
        let keys = grid::lines(&grid::select(&rows, &["id"]));
        let held: BTreeSet<usize> = keys
            .iter()
            .filter_map(|key| key.parse::<usize>().ok()?.checked_sub(FIRST_OWN_KEY.into()))
            .collect();
        let drops: Vec<model::Drop> = held.iter().map(|at| self.drops[*at].clone()).collect();
        assert_eq!(
            grid::lines(&grid::select(&rows, &self.scenario.columns())),
            model::table(&self.scenario.settings, &drops, &[])
        );
        if std::mem::take(&mut self.may_have_undone) {
            (self.promised, self.reported) = Default::default();
        }
        let waiting = self.sandbox.waiting();
        for at in self.promised.difference(&held) {
            assert!(waiting.contains(&format!("{at}.parquet")), "drop {at} is lost");
        }
        self.promised.extend(&held);
        held
    }
}

/// Drops of changes that make the same table in any order, since no two observations tie.
fn drops_of(scenario: &Scenario, random: &mut StdRng) -> Vec<model::Drop> {
    let (mut drops, mut seen) = (scenario.drops(random, true), BTreeSet::new());
    for (drop, key) in drops.iter_mut().zip(FIRST_OWN_KEY..) {
        drop.rows.retain(|row| seen.insert((row.key, row.time, row.tiebreak)));
        drop.rows.push(Observation { key, time: 1, tiebreak: 0, cells: Some([Some(0); 3]) });
    }
    drops
}

fn simulate(seed: u64) {
    let mut random = StdRng::seed_from_u64(seed);
    let scenario = std::iter::repeat_with(|| Scenario::new(&mut random))
        .find(|scenario| scenario.settings.has_time_column)
        .unwrap();
    let (drops, has_vectors) = (drops_of(&scenario, &mut random), random.random());
    let retain = ["", "maintenance.retain = '0s'", "maintenance.retain = '1d'"].choose(&mut random).unwrap();
    let mut sandbox =
        Sandbox::on(Backend::S3, &format!("{}\ndeletion_vectors = {has_vectors}\n{retain}", scenario.toml()));
    sandbox.tuning = TUNINGS.choose(&mut random).unwrap();
    println!("seed {seed}, {retain}, tuning `{}`", sandbox.tuning);
    for (at, drop) in drops.iter().enumerate() {
        sandbox.write(&format!("{at}.parquet"), grid::parquet(&scenario.grid(drop)));
    }
    sandbox.run("apply t 0.parquet").ok();
    let (sandbox, scenario, count) = (&sandbox, &scenario, drops.len());
    let (promised, reported) = Default::default();
    let mut simulation = Simulation {
        sandbox,
        scenario,
        random,
        drops,
        has_vectors,
        hours_ahead: 1,
        promised,
        reported,
        may_have_undone: false,
    };
    for step in 0..STEPS {
        println!(" step {step}");
        simulation.step();
        simulation.check();
    }
    (0..count).for_each(|at| simulation.deliver(at));
    simulation.judge("run", Ran::of(&mut simulation.command("run --once")), false);
    assert_eq!(simulation.check().len(), count);
    sandbox.run("verify t").ok();
}

fn seeds(remainder: u64) -> impl Iterator<Item = u64> {
    let first = rounds("ANNALS_FIRST_SEED", 0);
    sample((first..first + rounds("ANNALS_SIMULATIONS", 10)).filter(move |seed| seed % 2 == remainder), 3)
}

#[test]
fn even_seeds() {
    seeds(0).for_each(simulate);
}

#[test]
fn odd_seeds() {
    seeds(1).for_each(simulate);
}
