//! What a drop says about a key, and how that relates to time.

use super::values::{RowRef, RowValues};
use crate::schema::Time;

/// "At this time the key had these values", or with no values, "the key was gone".
#[derive(Debug, Clone)]
pub struct Observation {
    pub time: Time,
    pub values: Option<RowValues>,
    /// The row that holds the tiebreak.
    pub tiebreak: RowRef,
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
