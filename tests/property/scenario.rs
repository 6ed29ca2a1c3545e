//! Random settings and drops. Few keys, times and values, so that ties and repeats are common.

use std::collections::BTreeMap;

use rand::prelude::*;

use super::model::{
    BEFORE_CHANGES, Drop, FORBIDDEN, Observation, Settings, TRUNCATION, UNCHANGED, UNREADABLE,
};

pub const QUARANTINE: &str = "checks.bad_rows = 'quarantine'";

#[derive(Debug)]
pub struct Scenario {
    pub settings: Settings,
    /// Whether the contract promises the same table in any order of arrival.
    pub is_any_order: bool,
    pub favours_ties: bool,
    pub favours_bulk: bool,
    /// How likely a row is to start another snapshot of the same time.
    pub corrections: f64,
    /// Whether the files need `transform` and `skip_rows` to say what the model is told.
    pub is_disguised: bool,
    /// Whether the table still takes only snapshots, and has yet to be rebuilt for its changes.
    pub takes_extracts: bool,
    /// Whether the key has gained a column, and if so whether the files have it.
    pub tenant: Option<bool>,
    observations: Vec<Observation>,
    resyncs: Vec<Drop>,
}

impl Scenario {
    pub fn new(random: &mut StdRng) -> Self {
        Self::with(0.35, 0.3, random)
    }

    /// Snapshots with bad rows, which often correct one another and may come in any order.
    pub fn with_gaps(random: &mut StdRng) -> Self {
        loop {
            let scenario = Self::with(1.0, 1.0, random);
            if scenario.is_any_order {
                return Self { corrections: 0.25, ..scenario };
            }
        }
    }

    /// Snapshots whose repeats have values that no row shows.
    pub fn with_inferred_values(random: &mut StdRng) -> Self {
        loop {
            let scenario = Self::with(1.0, 0.2, random);
            if scenario.is_any_order
                && (scenario.settings.role_of_c != "track" || scenario.settings.fills_cells())
            {
                return Self { corrections: 0.15, ..scenario };
            }
        }
    }

    /// A feed's changes, whose times often run against the log.
    pub fn with_log(random: &mut StdRng) -> Self {
        let mut scenario = std::iter::repeat_with(|| Self::with(0.0, 0.0, random))
            .find(|scenario| scenario.settings.has_time_column && scenario.settings.has_tiebreak)
            .unwrap();
        scenario.settings = Settings { has_log: true, excludes: true, has_ties: true, ..scenario.settings };
        let disorder = random.random_range(1..40);
        for row in &mut scenario.observations {
            row.tiebreak = 10 * row.time + random.random_range(0..disorder);
        }
        scenario
    }

    /// Changes with snapshots among them, often of the same times. Half are a feed's, with truncations.
    pub fn with_resyncs(random: &mut StdRng) -> Self {
        let mut scenario =
            if random.random() { Self::with_log(random) } else { Self::with(0.0, 0.3, random) };
        let Self { settings, observations, resyncs, .. } = &mut scenario;
        (settings.is_mixed, settings.excludes) = (true, true);
        let is_c_unknown = settings.role_of_c == "ignore";
        settings.fills[2] &= !is_c_unknown;
        for cells in observations.iter_mut().flat_map(|row| &mut row.cells) {
            cells[2].take_if(|cell| is_c_unknown && *cell == UNCHANGED);
        }
        let newest = observations.iter().map(|row| row.time).max().unwrap();
        let mut source = BTreeMap::new();
        for _ in 0..random.random_range(1..6) {
            let time = random.random_range(1..=newest + 1);
            // Mostly what some change has said, so that repeats are common.
            source.retain(|key, _| *key != UNREADABLE && random.random_bool(0.6));
            let rows = observations.iter().filter(|row| row.time <= time && random.random_bool(0.6));
            source.extend(rows.filter_map(|row| Some((row.key, row.cells?))));
            source.entry(random.random_range(0..3)).or_insert([Some(0), None, Some(1)]);
            let row = |(key, cells): (&u8, &_)| Observation {
                key: *key,
                time,
                tiebreak: BEFORE_CHANGES,
                cells: Some(*cells),
            };
            resyncs.push(Drop { time, rows: source.iter().map(row).collect(), is_resync: true });
        }
        if settings.has_log {
            observations.iter_mut().for_each(|row| row.tiebreak *= 2);
            for _ in 0..random.random_range(0..3) {
                let time = random.random_range(1..=newest);
                let tiebreak = 20 * time + 2 * random.random_range(0..15) + 1;
                observations.push(Observation { key: TRUNCATION, time, tiebreak, cells: None });
            }
        }
        scenario
    }

    /// Snapshots that each cover some values of a column, and so must come in order.
    pub fn with_scope(random: &mut StdRng) -> Self {
        let scenario = Self::with(1.0, 0.0, random);
        Self { is_any_order: false, settings: Settings { has_scope: true, ..scenario.settings }, ..scenario }
    }

    /// Settings under which keys can be folded by shape.
    pub fn favouring_bulk(random: &mut StdRng) -> Self {
        loop {
            let scenario = Self::with(0.5, 0.2, random);
            let Settings { has_time_column, is_snapshot, role_of_c, .. } = scenario.settings;
            if !((has_time_column && is_snapshot) || role_of_c == "overwrite") {
                return Self { favours_bulk: true, ..scenario };
            }
        }
    }

    fn with(snapshots: f64, bad_rows: f64, random: &mut StdRng) -> Self {
        let is_snapshot = random.random_bool(snapshots);
        let has_time_column = !is_snapshot && random.random_bool(0.8);
        let repeats = ["keep_first", "keep_first", "keep_all", "keep_last"];
        let mut settings = Settings {
            is_snapshot,
            is_mixed: false,
            erased: Vec::new(),
            has_time_column,
            has_tiebreak: !is_snapshot && random.random(),
            has_log: false,
            excludes: random.random(),
            style: ["close", "close", "flag", "flag", "record", "record", "ignore"].choose(random).unwrap(),
            repeats: if has_time_column { repeats.choose(random).unwrap() } else { "keep_first" },
            role_of_c: ["track", "ignore", "overwrite"].choose(random).unwrap(),
            fills: if random.random() { random.random() } else { [false; 3] },
            has_unchanged: random.random_bool(0.3),
            has_ties: !is_snapshot && random.random_bool(0.3),
            has_null_key: random.random_bool(0.2),
            has_bad_rows: random.random_bool(bad_rows),
            has_scope: false,
            end_offset: random.random_range(0..2),
            open_end: random.random_bool(0.5).then_some(9999),
            first_start: random.random_bool(0.3).then_some(-5),
        };
        // A snapshot's repeats leave no trace, so there is nothing to fill an untracked column from.
        settings.fills[2] &= !is_snapshot || settings.role_of_c != "ignore";
        let shows_arrival = settings.style == "ignore";
        let (keys, times) = (random.random_range(1..5), random.random_range(2..10));
        let observe = |random: &mut StdRng| {
            let mut cell = |values| random.random_bool(0.75).then(|| random.random_range(0..values));
            let mut cells = [cell(2), cell(1), cell(3)];
            for text_column in [0, 2] {
                let has_source = text_column == 0 || !is_snapshot || settings.role_of_c != "ignore";
                if settings.has_unchanged && has_source && random.random_bool(0.3) {
                    cells[text_column] = Some(UNCHANGED);
                }
            }
            if settings.has_bad_rows && random.random_bool(0.2) {
                cells[1] = Some(FORBIDDEN);
            }
            let is_unreadable = settings.has_bad_rows && random.random_bool(0.12);
            Observation {
                key: if is_unreadable { UNREADABLE } else { random.random_range(0..keys) },
                time: random.random_range(1..=times),
                tiebreak: if settings.has_tiebreak { random.random_range(0..3) } else { 0 },
                cells: (is_snapshot || random.random_bool(0.75)).then_some(cells),
            }
        };
        let observations = (0..random.random_range(2..24)).map(|_| observe(random)).collect();
        Self {
            is_any_order: !(is_snapshot && shows_arrival),
            favours_ties: false,
            favours_bulk: false,
            corrections: 0.05,
            is_disguised: false,
            takes_extracts: false,
            tenant: None,
            settings,
            observations,
            resyncs: Vec::new(),
        }
    }

    /// Changes whose ties often go against the drop's order. Few other scenarios have such ties.
    pub fn favouring_ties(random: &mut StdRng) -> Self {
        let settings = Settings {
            is_snapshot: false,
            has_time_column: true,
            has_tiebreak: true,
            repeats: ["keep_first", "keep_all"].choose(random).unwrap(),
            role_of_c: ["track", "ignore"].choose(random).unwrap(),
            fills: [false; 3],
            has_unchanged: false,
            has_bad_rows: false,
            ..Self::new(random).settings
        };
        let observe = |tiebreak| Observation {
            key: random.random_range(0..3),
            time: random.random_range(1..7),
            tiebreak,
            cells: random.random_bool(0.85).then(|| [Some(random.random_range(0..2)), None, Some(0)]),
        };
        let observations = (0..30).map(observe).collect();
        Self {
            is_any_order: true,
            favours_ties: true,
            favours_bulk: false,
            corrections: 0.0,
            settings,
            observations,
            ..Self::new(random)
        }
    }

    /// Whether one of two rows is a deletion that would erase the other's version. In two drops, that makes a bad row.
    pub fn may_erase(&self, one: &Observation, other: &Observation) -> bool {
        !(self.settings.is_snapshot || self.settings.has_tiebreak)
            && (one.key, one.time) == (other.key, other.time)
            && one.cells.is_some() != other.cells.is_some()
    }

    /// The observations in random batches, in time order or shuffled.
    pub fn drops(&self, random: &mut StdRng, is_shuffled: bool) -> Vec<Drop> {
        let is_erasing = |row: &Observation| {
            row.cells.is_none() && self.observations.iter().any(|other| self.may_erase(row, other))
        };
        let mut rows = self.observations.clone();
        rows.retain(|row| !is_erasing(row));
        rows.shuffle(random);
        let has_own_times = self.settings.has_time_column;
        if !is_shuffled || !has_own_times {
            rows.sort_by_key(|row| row.time);
        }
        let splits = if self.settings.is_snapshot { self.corrections } else { random.random_range(0.1..0.6) };
        let mut drops: Vec<Drop> = Vec::new();
        for row in rows {
            let may_conflict = self.settings.has_bad_rows && random.random_bool(0.3);
            let clashes = |other: &Observation| {
                !(self.settings.has_ties || (may_conflict && other.cells != row.cells))
                    && (other.key, other.time, other.tiebreak) == (row.key, row.time, row.tiebreak)
            };
            // A drop that goes on with the time of the one before is late.
            let stays =
                |drop: &Drop| self.favours_ties && drop.rows.iter().any(|other| other.time == row.time);
            match drops.last_mut().filter(|drop| has_own_times || drop.time == row.time) {
                Some(drop)
                    if !drop.rows.iter().any(clashes) && (stays(drop) || !random.random_bool(splits)) =>
                {
                    drop.rows.push(row)
                }
                Some(_) if splits == 0.0 => {}
                _ => drops.push(Drop { time: row.time, rows: vec![row], is_resync: false }),
            }
        }
        for resync in &self.resyncs {
            drops.insert(drops.iter().take_while(|drop| drop.time < resync.time).count(), resync.clone());
        }
        if is_shuffled {
            drops.shuffle(random);
        }
        drops
    }

    /// The columns that the model gives, in its order.
    pub fn columns(&self) -> Vec<&'static str> {
        let stored = self.timing().into_iter().filter(|_| !self.settings.excludes);
        ["id", "a", "b", "c"]
            .into_iter()
            .chain(stored)
            .chain(["valid_from", "valid_to", "is_current", "gone"])
            .collect()
    }

    fn timing_names(&self) -> [&'static str; 2] {
        match self.settings.has_log {
            true if self.settings.is_mixed => ["__source_ts_ms", "__lsn"],
            true => ["_ab_cdc_updated_at", "_ab_cdc_lsn"],
            false => ["t", "lsn"],
        }
    }

    fn is_debezium(&self) -> bool {
        self.settings.has_log && self.settings.is_mixed
    }

    fn timing(&self) -> Vec<&'static str> {
        let [time, tiebreak] = self.timing_names();
        let columns = [(time, self.settings.has_time_column), (tiebreak, self.settings.has_tiebreak)];
        columns.into_iter().filter(|(_, is_used)| *is_used).map(|(name, _)| name).collect()
    }

    pub fn toml(&self) -> String {
        let mut own = self.settings.clone();
        if self.takes_extracts {
            (own.is_snapshot, own.repeats) = (true, "keep_first");
            [own.has_time_column, own.has_tiebreak, own.has_log, own.excludes] = [false; 4];
        }
        let key = if self.tenant.is_some() { "['tenant', 'id']" } else { "['id']" };
        let fills: Vec<&str> =
            ["a", "b", "c"].into_iter().zip(own.fills).filter(|fill| fill.1).map(|fill| fill.0).collect();
        let mut lines = vec![
            format!("key = {key}; mode = '{}'", if own.is_snapshot { "snapshot" } else { "changes" }),
            format!("repeats = '{}'; fill_nulls = {fills:?}; deletes.style = '{}'", own.repeats, own.style),
            format!(
                "columns.end_offset = {}; columns.deleted = 'gone'; columns.surrogate = 'sk'",
                own.end_offset
            ),
            match own.has_time_column {
                _ if own.has_log && own.is_mixed => "time.type = 'integer'; feed = 'debezium'".to_owned(),
                _ if own.has_log => "time.type = 'integer'; feed = 'airbyte'".to_owned(),
                true => "time.type = 'integer'; time.column = 't'".to_owned(),
                false => "time.type = 'integer'; time.name_format = 'at%s'".to_owned(),
            },
        ];
        lines.extend((own.has_tiebreak && !own.has_log).then(|| "time.tiebreak = ['lsn']".to_owned()));
        lines.extend(own.has_unchanged.then(|| format!("unchanged = ['{UNCHANGED}']")));
        lines.extend(own.has_ties.then(|| "time.ties = 'last'".to_owned()));
        lines.extend(own.has_bad_rows.then(|| format!("{QUARANTINE}; checks.max_bad_share = 1")));
        lines.extend(own.has_bad_rows.then(|| "checks.allowed.b = [0]; types.id = 'long'".to_owned()));
        lines.extend(own.has_scope.then(|| "scope = ['a']".to_owned()));
        lines.extend(own.has_null_key.then(|| "null_keys = true".to_owned()));
        let mut excluded = if own.excludes { self.timing() } else { Vec::new() };
        excluded.extend(self.is_disguised.then_some("is_test"));
        lines.push(format!("exclude = {excluded:?}"));
        lines.extend(
            self.is_disguised
                .then(|| "skip_rows.is_test = [true]; transform.a = ['trim', 'empty_is_null']".to_owned()),
        );
        lines.extend(own.is_mixed.then(|| "snapshots = '*-full.*'".to_owned()));
        lines.extend((own.is_mixed && own.has_time_column).then(|| "time.name_format = 'at%s'".to_owned()));
        lines.extend((!own.is_snapshot && !self.is_debezium()).then(|| "deletes.column = 'op'".to_owned()));
        lines.extend((own.role_of_c != "track").then(|| format!("{} = ['c']", own.role_of_c)));
        lines.extend(own.open_end.map(|time| format!("columns.open_end = {time}")));
        lines.extend(own.first_start.map(|time| format!("columns.first_start = {time}")));
        lines.join("\n")
    }

    pub fn grid(&self, drop: &Drop) -> String {
        let (own, is_snapshot) = (&self.settings, self.settings.is_snapshot || drop.is_resync);
        let line = |cells: [&str; 9]| {
            let of_changes =
                [own.has_time_column, own.has_tiebreak, true].map(|is_used| is_used && !is_snapshot);
            let is_used =
                [true; 4].into_iter().chain(of_changes).chain([self.is_disguised, self.tenant == Some(true)]);
            cells
                .into_iter()
                .zip(is_used)
                .filter(|cell| cell.1)
                .map(|cell| cell.0)
                .collect::<Vec<_>>()
                .join(" | ")
        };
        let is_lacked =
            |key: &u8| is_snapshot && self.is_disguised && drop.rows.iter().all(|row| row.key != *key);
        let lacked = (0..2).filter(is_lacked).map(|key| Observation {
            key,
            time: drop.time,
            tiebreak: 0,
            cells: None,
        });
        let rows = drop.rows.iter().copied().chain(lacked).map(|row| {
            let is_test = self.is_disguised && row.cells.is_none() && row.key < TRUNCATION;
            let cells = row.cells.unwrap_or([None, is_test.then_some(FORBIDDEN), None]);
            let [mut a, b, c] = cells.map(|cell| cell.map_or("NULL".into(), |cell| cell.to_string()));
            if self.is_disguised && cells[0] != Some(UNCHANGED) {
                a = format!("' {} '", a.replace("NULL", ""));
            }
            let (key, op) = match (row.key, own.written_key(row.key)) {
                (TRUNCATION, _) => ("NULL".to_owned(), "t"),
                (key, written) => {
                    let written = written.map_or("NULL".into(), |key| key.to_string());
                    (
                        if key == UNREADABLE { "what".into() } else { written },
                        if row.cells.is_some() || is_test { "u" } else { "d" },
                    )
                }
            };
            let [time, tiebreak] = [row.time, row.tiebreak].map(|number| number.to_string());
            line([&key, &a, &b, &c, &time, &tiebreak, op, if is_test { "true" } else { "false" }, "eu"])
        });
        let key = if drop.rows.iter().any(|row| row.key == UNREADABLE) { "id" } else { "id:long" };
        let [time, tiebreak] = self.timing_names().map(|name| format!("{name}:long"));
        let op = if self.is_debezium() { "__op" } else { "op" };
        let header = line([key, "a", "b:integer", "c", &time, &tiebreak, op, "is_test:boolean", "tenant"]);
        [header].into_iter().chain(rows).collect::<Vec<_>>().join("\n")
    }
}
