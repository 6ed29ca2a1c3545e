//! What a drop says about a key, and how that relates to time.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::values::{CellLookup, RowRef, RowValues};
use crate::schema::Time;

/// "At this time the key had these values", or with no values, "the key was gone".
#[derive(Debug, Clone)]
pub struct Observation {
    pub time: Time,
    pub values: Option<RowValues>,
    /// The row that holds the tiebreak.
    pub tiebreak: RowRef,
    /// Where several drops are placed at once, the number of its own, from 1. Otherwise 0.
    pub drop: u32,
    /// Whether it is that of a [snapshot among changes](super::among_changes).
    pub is_of_snapshot: bool,
}

impl Observation {
    pub fn new(time: Time, values: Option<RowValues>, tiebreak: RowRef) -> Self {
        Self { time, values, tiebreak, drop: 0, is_of_snapshot: false }
    }

    pub fn is_truncation(&self) -> bool {
        self.tiebreak.as_truncation().is_some()
    }

    /// Whether it has values, and one of these scope values among them.
    pub fn is_within(&self, scopes: &HashSet<u128>, cells: &impl CellLookup) -> bool {
        self.values.as_ref().is_some_and(|values| scopes.contains(&cells.scope(values.base)))
    }
}

/// Which keys a snapshot has observed. For several of one time, the first of these that any has counts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Coverage {
    #[default]
    AllKeys,
    /// All but those of its bad rows.
    WithGaps,
    /// Only those that it has values for, since a bad row may be any key's.
    NoDeletions,
}

/// How a drop's observations relate to time.
#[derive(Debug, Clone, Copy)]
pub enum DropTiming<'a> {
    /// Each observation has its own time.
    Changes,
    /// They hold from `time` until the first of the table's `later` snapshots that has observed the key. `corrects` is about the
    /// snapshots of the same time, if the table has any.
    Snapshot { time: Time, corrects: Option<Coverage>, later: &'a [(Time, Coverage)] },
    /// A snapshot's row has a time of its own, and starts there unless that would hide a change.
    /// `stored` is the time column of the current version.
    OwnTime { drop: Time, stored: Option<Time> },
}
