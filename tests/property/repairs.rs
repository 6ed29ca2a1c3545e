//! Drops in any order and in batches, mixed with retractions, replacements, corrections, rebuilds, migrations, erasures and upkeep. After each step the
//! rows must be those of a new table that got only the remaining drops, and no version may have changed its number.

use std::collections::BTreeMap;

use rand::prelude::*;

use super::auditor::Auditor;
use super::downstream::Downstream;
use super::model::{self, Correction, Drop, Settings};
use super::scenario::Scenario;
use super::{Surrogates, TUNINGS, assert_matches, read, seeds};
use crate::support::cluster::Scheduler;
use crate::support::{Sandbox, grid};

struct Repairer {
    sandbox: Sandbox,
    scenario: Scenario,
    has_vectors: bool,
    downstream: Downstream,
    /// For a table that keeps an audit.
    auditor: Option<Auditor>,
    random: StdRng,
    waiting: Vec<Drop>,
    /// The drops that stand, in the order in which they count, each with its name.
    standing: Vec<(String, Drop)>,
    /// Each with its name.
    corrections: Vec<(String, Correction)>,
    files: usize,
    story: String,
}

impl Repairer {
    fn new(mut scenario: Scenario, mut random: StdRng) -> Self {
        scenario.corrections = scenario.corrections.max(0.3);
        let (mut sandbox, mut waiting) = (Sandbox::new(""), scenario.drops(&mut random, true));
        // A source that delivers twice.
        waiting.extend(waiting.clone().into_iter().filter(|_| random.random_bool(0.25)));
        waiting.shuffle(&mut random);
        waiting.sort_by_key(|drop| scenario.settings.has_scope.then_some(-drop.time));
        let Settings { is_mixed, style, role_of_c, .. } = scenario.settings;
        if is_mixed && style != "ignore" && role_of_c != "overwrite" && random.random() {
            scenario.takes_extracts = true;
            waiting.sort_by_cached_key(|drop| drop.is_resync && random.random_bool(0.7));
        }
        sandbox.tuning = TUNINGS.choose(&mut random).unwrap();
        let (has_vectors, story) = (random.random(), format!("tuning: {}\n", sandbox.tuning));
        let mut own = Self {
            sandbox,
            scenario,
            has_vectors,
            downstream: Downstream::new(&mut random.clone()),
            auditor: random.random_bool(0.4).then(Auditor::default),
            random,
            waiting,
            standing: Vec::new(),
            corrections: Vec::new(),
            files: 0,
            story,
        };
        own.configure();
        own
    }

    fn configure(&mut self) {
        let settings = format!(
            "{}\n{}deletion_vectors = {}{}",
            self.scenario.toml(),
            self.downstream.toml(),
            self.has_vectors,
            if self.auditor.is_some() { "; maintenance.audit = '30d'" } else { "" }
        );
        self.story += &format!("{settings}\n");
        self.sandbox.configure(&settings);
    }

    fn run(&mut self, command: &str) {
        self.story += &format!("{command}\n");
        self.sandbox.run(command).ok();
    }

    fn write(&mut self, drop: Drop) -> (String, Drop) {
        self.files += 1;
        let (name, rows) = (drop.name(self.files), self.scenario.grid(&drop));
        self.story += &format!("{name}:\n{rows}\n");
        self.sandbox.write(&name, grid::encode(&grid::parse(&rows), self.random.random_range(1..8)));
        (name, drop)
    }

    fn apply(&mut self) {
        let count = if self.random.random_bool(0.3) { self.waiting.len().min(3) } else { 1 };
        if self.scenario.takes_extracts && self.waiting.iter().rev().take(count).any(|drop| !drop.is_resync) {
            self.scenario.takes_extracts = false;
            self.configure();
            if self.files > 0 {
                self.run("rebuild t");
            }
        }
        let drops: Vec<(String, Drop)> = self
            .waiting
            .split_off(self.waiting.len() - count)
            .into_iter()
            .rev()
            .map(|drop| self.write(drop))
            .collect();
        let names = drops.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(" ");
        // A snapshot that has only erased keys is empty.
        let flag = if self.scenario.settings.erased.is_empty() { "" } else { "--allow-deletes" };
        if count == 1 && !self.scenario.settings.has_bad_rows && self.random.random_bool(0.1) {
            self.story += &format!("on a cluster: {names}\n");
            Scheduler::new(&self.sandbox).apply(&format!("t {names} --shards 2 {flag}")).ok();
        } else {
            self.run(&format!("apply t --batch {names} {flag}"));
        }
        self.standing.extend(drops);
    }

    fn retract(&mut self) {
        let at = self.random.random_range(0..self.standing.len());
        let (name, Drop { time, .. }) = self.standing[at].clone();
        let is_newest = self.standing.iter().filter(|(_, other)| other.time >= time).count() == 1;
        let Settings { is_snapshot, role_of_c, .. } = self.scenario.settings;
        if is_snapshot && role_of_c == "overwrite" && is_newest && self.standing.len() > 1 {
            return self
                .sandbox
                .run(&format!("retract t {name}"))
                .ends(65, &["newest snapshot", "--replaces"]);
        }
        self.standing.remove(at);
        self.run(&format!("retract t {name}"));
    }

    /// With some of its own rows, or those of any other drop.
    fn replace(&mut self) {
        let at = self.random.random_range(0..self.standing.len());
        let (old, Drop { time, rows: own, is_resync }) = self.standing[at].clone();
        let others = self
            .standing
            .iter()
            .map(|(_, drop)| drop)
            .chain(&self.waiting)
            .filter(|other| other.is_resync == is_resync)
            .choose(&mut self.random)
            .unwrap()
            .rows
            .clone();
        let mut rows = if self.random.random() { own } else { others };
        rows.truncate(self.random.random_range(1..=rows.len() + 1));
        if !self.scenario.settings.has_time_column || is_resync {
            rows.iter_mut().for_each(|row| row.time = time);
        }
        let others = self.standing.iter().map(|(_, drop)| drop).chain(&self.waiting);
        let others: Vec<_> =
            others.filter(|other| !other.is_resync && !is_resync).flat_map(|drop| &drop.rows).collect();
        if rows.iter().any(|row| others.iter().any(|other| self.scenario.may_erase(row, other))) {
            return;
        }
        self.standing[at] = self.write(Drop { time, rows, is_resync });
        self.run(&format!("apply t {} --replaces {old} --allow-deletes", self.standing[at].0));
    }

    fn any_key(&mut self) -> Option<u8> {
        grid::lines(&grid::select(&read(&self.sandbox), &["id"])).choose(&mut self.random)?.parse().ok()
    }

    fn forget(&mut self) {
        let Some(key) = self.any_key() else { return };
        self.run(&format!(
            "forget t --key id={key} {} --block --yes",
            self.scenario.tenant.map_or("", |_| "--key tenant=eu")
        ));
        self.scenario.settings.erased.push(key);
        self.corrections.retain(|(_, correction)| correction.key != key);
        self.downstream.reload(&self.sandbox);
    }

    fn retract_and_roll_back(&mut self) {
        let (version, standing) = (self.sandbox.delta().version().unwrap(), self.standing.clone());
        self.retract();
        self.run(&format!("rollback t --to-version {version}"));
        self.standing = standing;
    }

    fn correct(&mut self) {
        let Some(key) = self.any_key() else { return };
        let (column, from) = (
            self.random.random_range(usize::from(self.scenario.settings.has_scope)..3),
            self.random.random_range(0..9),
        );
        let value = self.random.random_bool(0.8).then(|| self.random.random_range(0..3));
        let to = self.random.random_bool(0.6).then(|| from + self.random.random_range(1..5));
        let until_change = to.is_none() && self.random.random_bool(0.7);
        let correction = Correction { key, column, value, from, to, until_change };
        if self.corrections.iter().any(|(_, other)| *other == correction) {
            return;
        }
        let name = ["a", "b", "c"][column];
        let set = value.map_or(format!("--set-null {name}"), |value| format!("--set {name}={value}"));
        let command = format!(
            "correct t --key id={key} {} {set} --from {from} {} --reason why --json",
            self.scenario.tenant.map_or("", |_| "--key tenant=eu"),
            to.map_or(if until_change { "" } else { "--to never" }.to_owned(), |to| format!("--to {to}"))
        );
        self.story += &format!("{command}\n");
        self.corrections
            .push((self.sandbox.run(&command).json()[0]["drop"].as_str().unwrap().to_owned(), correction));
    }

    fn retract_correction(&mut self) {
        let (name, _) = self.corrections.remove(self.random.random_range(0..self.corrections.len()));
        self.story += &format!("retract {name}\n");
        crate::support::Ran::of(self.sandbox.command("retract t").arg(name)).ok();
    }

    fn rebuild(&mut self) {
        let (settings, random) = (&mut self.scenario.settings, &mut self.random);
        if settings.style != "ignore" {
            settings.style = ["close", "flag", "record"].choose(random).unwrap();
        }
        settings.end_offset = random.random_range(0..2);
        settings.open_end = random.random::<bool>().then_some(9999);
        settings.first_start = [None, Some(-5), Some(-7)].choose(random).copied().unwrap();
        self.configure();
        self.run("rebuild t");
    }

    /// The key gains a column, and columns change their types. No cell is printed otherwise for that.
    fn migrate(&mut self) {
        let mut steps = vec!["{ add_key = 'tenant', value = 'eu' }", "{ convert = 'c', type = 'long' }"];
        if !self.scenario.settings.has_bad_rows && !self.downstream.is_partitioned && self.random.random() {
            steps.push("{ convert = 'id', type = 'string' }");
        }
        self.story += &format!("{steps:?}\n");
        self.sandbox.write("migrations/t/1.toml", format!("step = [{}]", steps.join(", ")));
        self.scenario.tenant = Some(self.random.random());
        self.configure();
        self.run("migrate t");
        self.downstream.reload(&self.sandbox);
    }

    /// Returns whether the step was a repair.
    fn step(&mut self) -> bool {
        let (has_drops, is_overwritten) =
            (!self.standing.is_empty(), self.scenario.settings.role_of_c == "overwrite");
        match self.random.random_range(0..23) {
            0..3 if has_drops => self.retract(),
            3..6 if has_drops => self.replace(),
            6..8 if has_drops && !is_overwritten => self.correct(),
            8 if !self.corrections.is_empty() => self.retract_correction(),
            9 if has_drops => self.rebuild(),
            10 if has_drops => self.run("compact t"),
            11 if has_drops => self.run("vacuum t --retain 0s"),
            12 if has_drops && self.scenario.tenant.is_none() => self.migrate(),
            // A scope is known by the rows that a snapshot has in it.
            13 if has_drops && !self.scenario.settings.has_scope => self.forget(),
            14 if has_drops => self.retract_and_roll_back(),
            15 if has_drops && self.auditor.is_some() => self.run("vacuum t --retain 0s"),
            _ if self.waiting.is_empty() => self.retract(),
            _ => {
                self.apply();
                return false;
            }
        }
        true
    }

    /// Checks the rows, and returns the number of each version.
    fn check(&mut self, surrogates: &mut Surrogates) -> BTreeMap<String, String> {
        let (settings, rows) = (&self.scenario.settings, read(&self.sandbox));
        let drops: Vec<Drop> = self.standing.iter().map(|(_, drop)| drop.clone()).collect();
        let corrections: Vec<Correction> =
            self.corrections.iter().map(|(_, correction)| *correction).collect();
        assert_matches(&rows, model::table(settings, &drops, &corrections), &self.scenario, false);
        if !self.downstream.has_uuid {
            surrogates.check(&rows);
        }
        self.downstream.check_stamps(&rows, settings, &drops, &corrections);
        self.downstream.follow(&self.sandbox);
        self.auditor.iter_mut().for_each(|auditor| auditor.note(&self.sandbox, settings.style == "flag"));
        let numbered = grid::lines(&grid::select(&rows, &["sk", "id", "a", "b", "c", "gone", "valid_from"]));
        // A row that shows `first_start` does not say which version it is.
        let numbered =
            numbered.iter().filter(|line| !line.contains("| -")).map(|line| line.split_once(" | ").unwrap());
        numbered.map(|(number, version)| (version.to_owned(), number.to_owned())).collect()
    }

    fn play(&mut self) {
        let (mut surrogates, mut numbers) = (Surrogates::default(), BTreeMap::new());
        while !self.waiting.is_empty() || (!self.standing.is_empty() && self.random.random_bool(0.75)) {
            let was_repair = self.step();
            let before = std::mem::replace(&mut numbers, self.check(&mut surrogates));
            for (version, number) in before.iter().filter(|_| was_repair) {
                assert_eq!(numbers.get(version).unwrap_or(number), number, "the number of {version}");
            }
        }
        if let Some(auditor) = &self.auditor {
            self.sandbox.run("vacuum t --retain 0s").ok();
            auditor.check(&self.sandbox, &self.scenario.settings.erased);
        }
        self.sandbox.run("verify t").ok();
    }
}

fn run(seed: u64, scenario: fn(&mut StdRng) -> Scenario) {
    let mut random = StdRng::seed_from_u64(seed);
    // The contract's limits on retracting snapshots.
    let is_beyond = |Scenario { settings, .. }: &Scenario| {
        let has_inferred_values = settings.fills_cells() || settings.role_of_c == "overwrite";
        settings.is_snapshot && (settings.style == "ignore" || (settings.has_scope && has_inferred_values))
    };
    let mut scenario =
        std::iter::repeat_with(|| scenario(&mut random)).find(|scenario| !is_beyond(scenario)).unwrap();
    scenario.is_disguised = seed % 5 == 1;
    let mut repairer = Repairer::new(scenario, random);
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| repairer.play()))
        .unwrap_or_else(|_| panic!("seed {seed}:\n{}", repairer.story))
}

#[test]
fn any_mix_of_drops_and_repairs_matches_the_model() {
    seeds(2, 0).for_each(|seed| run(seed, Scenario::new));
}

#[test]
fn repairs_among_snapshots_with_bad_rows_match_the_model() {
    seeds(4, 1).for_each(|seed| run(seed, Scenario::with_gaps));
}

#[test]
fn repairs_among_snapshots_with_untracked_and_filled_values_match_the_model() {
    seeds(4, 2).for_each(|seed| run(seed, Scenario::with_inferred_values));
}

#[test]
fn repairs_among_changes_whose_times_run_against_their_log_match_the_model() {
    seeds(3, 1).for_each(|seed| run(seed, Scenario::with_log));
}

#[test]
fn repairs_among_snapshots_truncations_and_changes_match_the_model() {
    seeds(1, 0).for_each(|seed| run(seed, Scenario::with_resyncs));
}

#[test]
fn repairs_among_snapshots_with_a_scope_match_the_model() {
    seeds(4, 3).for_each(|seed| run(seed, Scenario::with_scope));
}

#[test]
fn repairs_among_keys_that_are_folded_by_shape_match_the_model() {
    seeds(8, 3).for_each(|seed| run(seed, Scenario::favouring_bulk));
}
