//! The settings that decide a key's history, and how much of its past they need.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::observation::{DropTiming, Observation};
use super::span::{DeletionStyle, Span};
use super::values::CellLookup;
use crate::schema::{Time, log_position};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    Snapshot,
    Changes,
}

/// Which of consecutive observations with the same tracked values become versions.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Repeats {
    #[serde(rename = "keep_first")]
    First,
    #[serde(rename = "keep_all")]
    All,
    #[serde(rename = "keep_last")]
    Last,
    #[serde(rename = "keep_stored")]
    Stored,
}

/// How a feed's log orders a key's changes.
#[derive(Debug, Clone, Default)]
pub struct LogOrder {
    /// The times at which the log's positions began anew, in order.
    pub restarts: Vec<Time>,
}

/// A change's time and position, for telling whether another comes after it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LogPlace {
    pub time: Time,
    pub position: Vec<u8>,
}

impl LogOrder {
    /// What sorts an observation in the log's order. `None` if it has no position.
    pub fn place_of<'a>(
        &self,
        observation: &Observation,
        cells: &'a impl CellLookup,
    ) -> Option<(usize, &'a [u8])> {
        let position = cells
            .tiebreak(observation.tiebreak)
            .filter(|position| log_position::is_logged(position) && !observation.is_of_snapshot)?;
        Some((self.restarts_until(observation.time), position))
    }

    /// The same, for a stored place.
    pub fn rank<'a>(&self, place: &'a LogPlace) -> (usize, &'a [u8]) {
        (self.restarts_until(place.time), &place.position)
    }

    /// The last of these places.
    pub fn last(&self, places: impl IntoIterator<Item = LogPlace>) -> Option<LogPlace> {
        places.into_iter().max_by(|a, b| self.rank(a).cmp(&self.rank(b)))
    }

    fn restarts_until(&self, time: Time) -> usize {
        self.restarts.partition_point(|restart| *restart <= time)
    }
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
    /// The columns that are neither tracked nor part of the key.
    pub untracked: Vec<usize>,
    pub fill: Vec<usize>,
    /// Whether an observation is recorded if it was filled, so that a late drop or a retraction can fill it anew.
    pub records_fills: bool,
    /// The columns of `fill` that are filled only where a drop lacked the column (`missing_columns =
    /// "keep"`).
    pub kept: Vec<usize>,
    pub overwrite: Vec<usize>,
    pub tiebreak: Vec<usize>,
    /// `None` unless the tiebreak is a position in a log.
    pub log_order: Option<LogOrder>,
    /// Whether a deletion with the same tiebreak as a row of values is half of an update, and so loses to that row.
    pub has_split_updates: bool,
    /// Whether drops are the versions of a followed table, in order. A row that returns after its removal is live, whatever its time.
    pub follows_removals: bool,
    /// Whether the table has columns that follow a version's [`Opening`](super::Opening).
    pub has_stamps: bool,
    /// Whether some tiebreak column is left out of the table.
    pub has_unstored_tiebreak: bool,
}

impl Rules {
    pub fn has_tiebreak(&self) -> bool {
        !self.tiebreak.is_empty()
    }

    /// Those of a tie's observations, in rising precedence, that can matter. The losers matter as something to fill from, or as
    /// the predecessors of a late change.
    pub fn deciding<'a, T>(&self, tie: &'a [T]) -> &'a [T] {
        &tie[if self.keeps_losers() { 0 } else { tie.len().saturating_sub(1) }..]
    }

    pub fn keeps_losers(&self) -> bool {
        self.mode == Mode::Changes && (!self.fill.is_empty() || self.log_order.is_some())
    }

    /// Whether placing observations from `earliest` on needs all of the key's records. `last` is the key's
    /// newest row. The records are also needed if any is as new as the observations, which the caller checks.
    pub fn needs_records(&self, last: Option<Span>, earliest: Time, timing: DropTiming) -> bool {
        let revisits = matches!(timing, DropTiming::Snapshot { corrects, later, .. } if corrects.is_some() || !later.is_empty());
        let Some(last) = last else { return revisits };
        revisits
            || earliest <= last.newest()
            || (self.style == DeletionStyle::Flag && last.is_flagged())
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

    /// The position of the key's last row that is not a deletion record. An observation in time order affects
    /// only the rows from there on: the tail.
    pub fn tail(&self, mut rows: impl DoubleEndedIterator<Item = Span> + ExactSizeIterator) -> usize {
        rows.rposition(|row| !row.is_deletion_record(self.style)).unwrap_or(0)
    }

    /// Whether observations in time order need the values of the [tail](Self::tail), or only its hash.
    pub fn needs_values(&self, new: &[Observation]) -> bool {
        let copies =
            self.style == DeletionStyle::Record && new.iter().any(|observation| observation.values.is_none());
        copies || !self.fill.is_empty() || !self.overwrite.is_empty()
    }

    /// Whether a key's first and only observation becomes one open row, with nothing to record.
    pub fn first_version_is_plain(&self) -> bool {
        let overwrites = self.mode == Mode::Changes && !self.overwrite.is_empty();
        self.first_start.is_none() && !self.has_unstored_tiebreak && !overwrites && self.kept.is_empty()
    }

    /// Those by which snapshots of one time override each other.
    pub fn for_snapshots(&self) -> Self {
        Self {
            mode: Mode::Snapshot,
            tiebreak: Vec::new(),
            log_order: None,
            has_split_updates: false,
            follows_removals: false,
            ..self.clone()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::testing;

    #[test]
    fn records_are_needed_only_for_an_observation_that_is_not_the_keys_newest() {
        let needs =
            |earliest| testing::rules().needs_records(Some(Span::open(20)), earliest, DropTiming::Changes);
        assert_eq!([needs(10), needs(20), needs(21)], [true, true, false]);
    }
}
