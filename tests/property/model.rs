//! The rules of the history, written as plainly as possible and sharing nothing with the engine.
//! It sees every drop at once, and works each key out from the beginning.

use std::collections::BTreeSet;

/// The columns `a` and `b` are tracked. `c` has the role that the settings give it.
pub type Cells = [Option<u8>; 3];

/// The value that `unchanged` lists.
pub const UNCHANGED: u8 = 9;

/// The value of `b` that `checks.allowed` does not list.
pub const FORBIDDEN: u8 = 7;

/// The key that is written as a word, and so cannot be read.
pub const UNREADABLE: u8 = 99;

/// The key of a row that is a truncation.
pub const TRUNCATION: u8 = 98;

/// The tiebreak of a snapshot's rows among changes.
pub const BEFORE_CHANGES: i64 = -1;

#[derive(Debug, Clone)]
pub struct Settings {
    pub is_snapshot: bool,
    /// Whether some drops are snapshots, in a table of changes.
    pub is_mixed: bool,
    /// The keys that were erased for good.
    pub erased: Vec<u8>,
    /// Whether rows have their own times. Otherwise a drop's name has it.
    pub has_time_column: bool,
    pub has_tiebreak: bool,
    /// Whether the tiebreak is a position in a log, which orders a key's changes before their times do.
    pub has_log: bool,
    /// Whether the time and the tiebreak are left out of the table.
    pub excludes: bool,
    pub style: &'static str,
    pub repeats: &'static str,
    pub role_of_c: &'static str,
    pub fills: [bool; 3],
    pub has_unchanged: bool,
    /// Whether a drop may have rows that tie. The last wins.
    pub has_ties: bool,
    /// Whether the key 0 is written as NULL.
    pub has_null_key: bool,
    /// Whether drops may have bad rows, which are quarantined.
    pub has_bad_rows: bool,
    /// Whether the column `a` is the scope of snapshots.
    pub has_scope: bool,
    pub end_offset: i64,
    pub open_end: Option<i64>,
    pub first_start: Option<i64>,
}

impl Settings {
    pub fn fills_cells(&self) -> bool {
        self.has_unchanged || self.fills.contains(&true)
    }

    pub fn written_key(&self, key: u8) -> Option<u8> {
        Some(key).filter(|key| *key > 0 || !self.has_null_key)
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Observation {
    pub key: u8,
    pub time: i64,
    pub tiebreak: i64,
    /// `None` for a deletion.
    pub cells: Option<Cells>,
}

#[derive(Debug, Clone)]
pub struct Drop {
    /// Unused where rows have their own.
    pub time: i64,
    pub rows: Vec<Observation>,
    /// Whether it is a snapshot in a table of changes.
    pub is_resync: bool,
}

impl Observation {
    fn has_fault(&self) -> bool {
        self.key == UNREADABLE || self.cells.is_some_and(|[_, b, _]| b == Some(FORBIDDEN))
    }
}

impl Drop {
    pub fn name(&self, number: usize) -> String {
        format!("{number}-at{}{}.parquet", self.time, if self.is_resync { "-full" } else { "" })
    }

    /// A row is bad for a fault of its own, or if it ties with one that differs from it and nothing settles the tie.
    pub fn is_bad(&self, settings: &Settings, row: &Observation) -> bool {
        let is_left_out = |row: &Observation| settings.style == "ignore" && row.cells.is_none();
        let conflicts = |other: &Observation| {
            !is_left_out(other)
                && (other.key, other.time, other.tiebreak) == (row.key, row.time, row.tiebreak)
                && other.cells != row.cells
        };
        !is_left_out(row) && (row.has_fault() || (!settings.has_ties && self.rows.iter().any(conflicts)))
    }
}

/// Sets one column of a key from `from` until just before `to`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Correction {
    pub key: u8,
    pub column: usize,
    pub value: Option<u8>,
    pub from: i64,
    pub to: Option<i64>,
    /// Whether it ends at the next change to the column.
    pub until_change: bool,
}

impl Correction {
    fn holds(&self, time: i64, changes: &[Change]) -> bool {
        let first = changes.iter().rposition(|change| change.time <= self.from).unwrap_or(0);
        let so_far = changes[first..].iter().filter(|change| change.time <= time);
        let values: BTreeSet<_> = so_far.filter_map(|change| Some(change.cells?[self.column])).collect();
        self.from <= time && self.to.is_none_or(|to| time < to) && !(self.until_change && values.len() > 1)
    }
}

/// The start of a version, or without cells a deletion.
#[derive(Clone, Copy)]
struct Change {
    time: i64,
    seen: Observation,
    cells: Option<Cells>,
}

struct Version {
    seen: Observation,
    cells: Cells,
    start: i64,
    end: Option<i64>,
    is_current: bool,
    is_deleted: bool,
}

/// The table that these drops make, arriving in this order, as sorted lines.
pub fn table(settings: &Settings, drops: &[Drop], corrections: &[Correction]) -> Vec<String> {
    let keys: BTreeSet<u8> = drops.iter().flat_map(|drop| &drop.rows).map(|row| row.key).collect();
    let keys = &keys - &settings.erased.iter().copied().chain([TRUNCATION]).collect();
    let of_key = |key| {
        let own: Vec<Correction> =
            corrections.iter().copied().filter(|correction| correction.key == key).collect();
        versions(
            settings,
            &corrected(settings, &changes(settings, &observations(settings, drops, key)), &own),
        )
    };
    let mut lines: Vec<String> =
        keys.into_iter().flat_map(of_key).map(|version| line(settings, &version)).collect();
    lines.sort();
    lines
}

/// One observation for each time, in order and filled.
fn observations(settings: &Settings, drops: &[Drop], key: u8) -> Vec<Observation> {
    let (mut all, mut drops) = (Vec::<Observation>::new(), drops.to_vec());
    drops.sort_by_key(|drop| settings.has_scope.then_some(drop.time));
    let mut of_resyncs = Vec::new();
    for drop in &drops {
        let (is_snapshot, all) =
            (settings.is_snapshot || drop.is_resync, if drop.is_resync { &mut of_resyncs } else { &mut all });
        let (bad, own): (Vec<Observation>, Vec<_>) = drop
            .rows
            .iter()
            .filter(|row| [key, TRUNCATION].contains(&row.key))
            .partition(|row| drop.is_bad(settings, row));
        let deletes_nothing = drop.rows.iter().any(|row| row.key == UNREADABLE);
        let scope = |row: &Observation| row.cells.map(|[a, ..]| a);
        let is_out_of_scope =
            settings.has_scope && drop.rows.iter().all(|row| scope(row) != all.last().and_then(scope));
        if is_snapshot && (!bad.is_empty() || (own.is_empty() && (deletes_nothing || is_out_of_scope))) {
            continue;
        }
        if is_snapshot && !(own.is_empty() && settings.style == "ignore") {
            all.retain(|earlier: &Observation| earlier.time != drop.time);
            all.extend(own.is_empty().then_some(Observation {
                key,
                time: drop.time,
                tiebreak: if drop.is_resync { BEFORE_CHANGES } else { 0 },
                cells: None,
            }));
        }
        all.extend(own);
    }
    all.retain(|seen| seen.cells.is_some() || settings.style != "ignore");
    if settings.has_log {
        all.sort_by_key(|seen| (seen.tiebreak, seen.time));
        for at in 1..all.len() {
            all[at].time = all[at].time.max(all[at - 1].time);
        }
    }
    all.append(&mut of_resyncs);
    // The sort is stable, so a later drop stays after an earlier one of the same rank.
    all.sort_by_key(|seen| (seen.time, seen.tiebreak));
    for at in 0..all.len() {
        let before = at.checked_sub(1).and_then(|before| all[before].cells).unwrap_or_default();
        for (column, cell) in all[at].cells.iter_mut().flatten().enumerate() {
            if *cell == Some(UNCHANGED) || (cell.is_none() && settings.fills[column]) {
                *cell = before[column];
            }
        }
    }
    all.chunk_by(|a, b| a.time == b.time).map(|tie| tie[tie.len() - 1]).collect()
}

fn tracked(settings: &Settings, cells: Option<Cells>) -> Option<Cells> {
    cells.map(|[a, b, c]| [a, b, c.filter(|_| settings.role_of_c == "track")])
}

fn changes(settings: &Settings, observations: &[Observation]) -> Vec<Change> {
    let runs = observations.chunk_by(|a, b| tracked(settings, a.cells) == tracked(settings, b.cells));
    let lives = runs.flat_map(|run| match settings.repeats {
        "keep_all" if run[0].cells.is_some() => {
            run.chunk_by(|_, next| next.tiebreak == BEFORE_CHANGES).collect()
        }
        "keep_last" if run[0].cells.is_some() => {
            vec![&run[run.iter().rposition(|seen| seen.tiebreak != BEFORE_CHANGES).unwrap_or(0)..]]
        }
        _ => vec![run],
    });
    let change = |life: &[Observation]| {
        let c = if settings.role_of_c == "overwrite" { life[life.len() - 1] } else { life[0] };
        Change {
            time: life[0].time,
            seen: life[0],
            cells: life[0].cells.map(|[a, b, _]| [a, b, c.cells.unwrap()[2]]),
        }
    };
    lives.map(change).collect()
}

/// A version starts wherever the values that are shown change, or an untracked column begins or ceases to be corrected.
fn corrected(settings: &Settings, changes: &[Change], corrections: &[Correction]) -> Vec<Change> {
    let bounds = corrections.iter().flat_map(|correction| [Some(correction.from), correction.to]).flatten();
    let times: BTreeSet<i64> = changes.iter().map(|change| change.time).chain(bounds).collect();
    let (mut shown, mut last) = (Vec::new(), (None, None));
    for time in times {
        let Some(&holding) = changes.iter().rfind(|change| change.time <= time) else { continue };
        let (mut cells, mut corrected_c) = (holding.cells, None);
        for correction in corrections.iter().filter(|one| one.holds(time, changes)) {
            if let Some(cells) = &mut cells {
                cells[correction.column] = correction.value;
                corrected_c = (correction.column == 2 && settings.role_of_c != "track")
                    .then_some(correction.value)
                    .or(corrected_c);
            }
        }
        let now = (tracked(settings, cells), corrected_c);
        if now != last || (holding.time == time && settings.repeats == "keep_all") {
            shown.push(Change { time, cells, ..holding });
        }
        last = now;
    }
    shown
}

fn versions(settings: &Settings, changes: &[Change]) -> Vec<Version> {
    let mut rows: Vec<Version> = Vec::new();
    let mut flagged_at = None;
    for &Change { time, seen, cells } in changes {
        let Some(cells) = cells else {
            let Some(last) = rows.last_mut() else { continue };
            last.is_current = false;
            last.is_deleted = settings.style != "record";
            match settings.style {
                "flag" => flagged_at = Some(time),
                _ => last.end = Some(time),
            }
            if settings.style == "record" {
                let record = Version { start: time, end: None, is_deleted: true, ..*last };
                rows.push(record);
            }
            continue;
        };
        if let Some(last) = rows.last_mut().filter(|last| last.end.is_none()) {
            last.end = flagged_at.take().or(Some(time));
            last.is_current = false;
        }
        let start = settings.first_start.filter(|_| rows.is_empty()).unwrap_or(time);
        rows.push(Version { seen, cells, start, end: None, is_current: true, is_deleted: false });
    }
    rows
}

fn line(settings: &Settings, version: &Version) -> String {
    let mut cells = vec![settings.written_key(version.seen.key).map(i64::from)];
    cells.extend(version.cells.map(|cell| cell.map(i64::from)));
    cells.extend((settings.has_time_column && !settings.excludes).then_some(Some(version.seen.time)));
    cells.extend((settings.has_tiebreak && !settings.excludes).then_some(Some(version.seen.tiebreak)));
    cells.extend([
        Some(version.start),
        version.end.map(|end| end - settings.end_offset).or(settings.open_end),
    ]);
    let cells: Vec<String> =
        cells.iter().map(|cell| cell.map_or("NULL".to_owned(), |cell| cell.to_string())).collect();
    format!("{} | {} | {}", cells.join(" | "), version.is_current, version.is_deleted)
}
