//! The SCD2 rules: one key's observations in, its versions out. No I/O and no clock.
//!
//! A key's past is its stored rows plus the records of whatever those rows don't show. [`fold`] lays
//! that past and the new observations on one timeline, fills NULLs, decides which instants start a
//! version, and returns only what differs from the stored rows. A drop in time order and a late one
//! take the same path; the first merely needs less of the past (see [`Rules::needs_records`]).
//!
//! Values never pass through here. They are [`RowRef`] handles with a hash of the tracked columns.

use serde::{Deserialize, Serialize};

use super::timeline::{KeyHistory, RecordKind, Timeline};
use super::{fill, marks, notes, versions};
use crate::config::{DeletionStyle, Mode, Repeats};
use crate::schema::Time;

/// A handle to one row of values, which [`CellLookup`] can look into.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RowRef {
    pub batch: u32,
    pub index: u32,
}

impl RowRef {
    /// A row whose values were not fetched, or that has none.
    pub const UNREAD: Self = Self { batch: u32::MAX, index: 0 };
}

/// What the rules need to know about values.
pub trait CellLookup {
    /// A hash of the cell's content, zero for NULL. A row's tracked hash is the sum of these.
    fn hash(&self, row: RowRef, column: usize) -> u128;
    /// Whether the row's drop lacked the column, which was to keep its value.
    fn lacks(&self, row: RowRef, column: usize) -> bool;
    /// The row's tiebreak as bytes that sort like it, if it has one.
    fn tiebreak(&self, row: RowRef) -> Option<&[u8]>;
}

/// The table's settings, with columns as positions.
#[derive(Debug, Clone)]
pub struct Rules {
    pub mode: Mode,
    pub repeats: Repeats,
    pub style: DeletionStyle,
    pub first_start: Option<Time>,
    /// For each column, whether a difference in it is a change.
    pub tracked: Vec<bool>,
    pub fill: Vec<usize>,
    /// Those of them that are filled only where a drop lacked them.
    pub kept: Vec<usize>,
    pub overwrite: Vec<usize>,
    pub has_tiebreak: bool,
    /// Whether some tiebreak column is left out of the table.
    pub hides_tiebreak: bool,
}

/// A row of values, some of whose cells come from other rows.
#[derive(Debug, Clone, PartialEq)]
pub struct RowValues {
    pub base: RowRef,
    pub borrowed: Vec<(usize, RowRef)>,
    pub tracked: u128,
}

impl RowValues {
    pub fn new(base: RowRef, tracked: u128) -> Self {
        Self { base, borrowed: Vec::new(), tracked }
    }

    /// The row that holds this column's cell.
    pub fn source(&self, column: usize) -> RowRef {
        self.borrowed.iter().find(|(at, _)| *at == column).map_or(self.base, |(_, row)| *row)
    }

    pub fn borrow(&mut self, column: usize, from: RowRef) {
        self.borrowed.retain(|(at, _)| *at != column);
        if from != self.base {
            self.borrowed.push((column, from));
        }
    }
}

/// "At this time the key had these values", or with no values, "the key was gone".
#[derive(Debug, Clone)]
pub struct Observation {
    pub time: Time,
    pub values: Option<RowValues>,
    /// The row that holds the tiebreak.
    pub tiebreak: RowRef,
}

/// What a row's history columns say. `end` is exclusive, with no offset taken off.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Span {
    pub start: Time,
    pub end: Option<Time>,
    pub current: bool,
    pub deleted: bool,
}

impl Span {
    pub fn open(start: Time) -> Self {
        Self { start, end: None, current: true, deleted: false }
    }

    /// Whether the key was live in this row at `time`, as far as the row alone can tell.
    pub fn is_live_at(&self, time: Time, style: DeletionStyle) -> bool {
        let holds = self.start <= time && self.end.is_none_or(|end| time < end);
        holds && !self.is_deletion_record(style) && !self.hides_its_end()
    }

    /// A flagged row stays open, so its deletion's time is only in the records.
    pub fn hides_its_end(&self) -> bool {
        self.deleted && self.end.is_none()
    }

    pub fn is_deletion_record(&self, style: DeletionStyle) -> bool {
        self.deleted && style == DeletionStyle::Record
    }

    /// The latest time that the row shows.
    pub fn newest(&self) -> Time {
        self.end.unwrap_or(self.start)
    }
}

/// A row of the table.
#[derive(Debug, Clone, Copy)]
pub struct StoredVersion {
    pub span: Span,
    pub row: RowRef,
    pub tracked: u128,
}

/// How a drop's observations relate to time.
#[derive(Debug, Clone, Copy)]
pub enum DropTiming {
    /// Each observation has its own time.
    Changes,
    /// They hold until the next snapshot, if the table has a later one. `corrects` says that the table
    /// already has a snapshot of the same time.
    Snapshot { corrects: bool, next: Option<Time> },
    /// A snapshot's row has a time of its own, and starts there unless that would hide a change.
    /// `stored` is the time column of the current version.
    OwnTime { drop: Time, stored: Option<Time> },
}

/// What a drop's observations were, each by what its key was just before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Counts {
    /// Values for a key that was not live.
    pub inserted: u64,
    /// Other tracked values for a live key.
    pub changed: u64,
    /// Deletions of a live key.
    pub deleted: u64,
    /// Repeats, and deletions of a key that was not live.
    pub unchanged: u64,
}

impl Counts {
    pub(crate) fn count(&mut self, before: Option<&RowValues>, after: Option<&RowValues>) {
        match (before, after) {
            (None, Some(_)) => self.inserted += 1,
            (Some(_), None) => self.deleted += 1,
            (Some(old), Some(new)) if old.tracked != new.tracked => self.changed += 1,
            _ => self.unchanged += 1,
        }
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.inserted += other.inserted;
        self.changed += other.changed;
        self.deleted += other.deleted;
        self.unchanged += other.unchanged;
    }
}

/// A row as it should be. For a stored row, `values` is based on that row and borrows what differs.
#[derive(Debug, Clone)]
pub struct RowVersion {
    pub span: Span,
    pub values: RowValues,
}

/// Something that the rows won't show and a later drop may need.
#[derive(Debug, Clone)]
pub struct NewRecord {
    pub kind: RecordKind,
    pub observation: Observation,
}

impl NewRecord {
    /// A note that is only a time.
    pub fn about_time(kind: RecordKind, time: Time) -> Self {
        Self { kind, observation: Observation { time, values: None, tiebreak: RowRef::UNREAD } }
    }
}

/// What a drop does to one key.
#[derive(Debug, Default)]
pub struct KeyChanges {
    /// By position in [`KeyHistory::rows`]: what the row becomes, or `None` to remove it.
    pub edits: Vec<(usize, Option<RowVersion>)>,
    /// New rows, in time order.
    pub added: Vec<RowVersion>,
    pub notes: Vec<NewRecord>,
    pub counts: Counts,
}

impl Rules {
    /// Whether observations from `earliest` on can only be placed with all of the key's records.
    /// `last` is its newest row. They also can't if any record is as new as they are, which the caller checks.
    pub fn needs_records(&self, last: Option<Span>, earliest: Time, timing: DropTiming) -> bool {
        let revisits =
            matches!(timing, DropTiming::Snapshot { corrects, next } if corrects || next.is_some());
        let Some(last) = last else { return revisits };
        revisits
            || earliest <= last.newest()
            || (self.style == DeletionStyle::Flag && last.hides_its_end())
            || self.repeats == Repeats::Last
    }

    /// Whether even a drop in time order may need the records of most of its keys.
    pub fn always_reads_records(&self) -> bool {
        self.repeats == Repeats::Last || self.filled_from_records().next().is_some()
    }

    /// Columns whose last observed value is not in the rows, so that filling them needs the records.
    pub fn filled_from_records(&self) -> impl Iterator<Item = usize> {
        let unshown = |column: &usize| !self.tracked[*column] && !self.overwrite.contains(column);
        self.fill.iter().copied().filter(move |column| self.mode == Mode::Changes && unshown(column))
    }

    /// Where the rows that matter to an observation in time order begin.
    pub fn tail(&self, mut rows: impl DoubleEndedIterator<Item = Span> + ExactSizeIterator) -> usize {
        rows.rposition(|row| !row.is_deletion_record(self.style)).unwrap_or(0)
    }

    /// Whether observations in time order need the values of the [tail](Self::tail), or only its hash.
    pub fn needs_values(&self, new: &[Observation]) -> bool {
        let copies = self.style == DeletionStyle::Record && new.iter().any(|seen| seen.values.is_none());
        copies || !self.fill.is_empty() || !self.overwrite.is_empty()
    }

    /// Whether a key's first and only observation becomes one open row, with nothing to record.
    pub fn first_version_is_plain(&self) -> bool {
        let overwrites = self.mode == Mode::Changes && !self.overwrite.is_empty();
        self.first_start.is_none() && !self.hides_tiebreak && !overwrites && self.kept.is_empty()
    }
}

/// Places a drop's observations of one key, given in order of time and tiebreak, in the key's past.
pub fn fold(
    rules: &Rules,
    cells: &impl CellLookup,
    past: &KeyHistory,
    new: &[Observation],
    timing: DropTiming,
) -> KeyChanges {
    let mut timeline = Timeline::of(past, rules.style);
    let repeats = timeline.observe(new, timing, rules, cells);
    let counts = fill::resolve(&mut timeline, past, rules, cells);
    marks::decide(&mut timeline, past, repeats);
    let (edits, added) = versions::reconcile(&timeline, past, rules, cells);
    KeyChanges { edits, added, notes: notes::needed(&timeline, past, rules, cells), counts }
}
