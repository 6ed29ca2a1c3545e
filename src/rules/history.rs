//! A key's versions: those that the table has, and those that it should have.

use super::record::Record;
use super::span::Span;
use super::values::{RowRef, RowValues};
use crate::schema::Time;

/// A row of the table.
#[derive(Debug, Clone, Copy)]
pub struct StoredVersion {
    pub span: Span,
    pub row: RowRef,
    pub tracked: u128,
}

/// What is known of a key before a drop.
#[derive(Debug, Clone, Copy)]
pub struct KeyHistory<'a> {
    /// In order of start.
    pub rows: &'a [StoredVersion],
    /// In order of time, and within a point of rising precedence. `None` if they were not read,
    /// in which case `rows` may be just the tail.
    pub records: Option<&'a [Record]>,
    /// Oldest first. A key that has any needs all its rows and records.
    pub corrections: &'a [KeyCorrection<'a>],
}

impl<'a> KeyHistory<'a> {
    pub fn new(rows: &'a [StoredVersion], records: Option<&'a [Record]>) -> Self {
        Self { rows, records, corrections: &[] }
    }
}

/// Cells that a key's rows show for a period, whatever was observed.
#[derive(Debug, Clone, Copy)]
pub struct KeyCorrection<'a> {
    pub from: Time,
    pub to: Option<Time>,
    /// Whether each cell holds only until the observations next change its column.
    pub until_change: bool,
    pub columns: &'a [usize],
    /// The row that has the cells.
    pub row: RowRef,
    /// Whether the stored rows show it. Only one that is just being made is not shown yet.
    pub was_shown: bool,
    /// False for one that is being retracted.
    pub stands: bool,
}

impl KeyCorrection<'_> {
    pub fn holds_at(&self, time: Time) -> bool {
        self.from <= time && self.to.is_none_or(|to| time < to)
    }

    pub fn bounds(&self) -> impl Iterator<Item = Time> + use<> {
        std::iter::once(self.from).chain(self.to)
    }
}

/// A row as it should be. For a stored row, `values` is based on that row and borrows what differs.
#[derive(Debug, Clone)]
pub struct RowVersion {
    pub span: Span,
    pub values: RowValues,
    pub opening: Opening,
}

impl RowVersion {
    /// For a stored row whose start has not moved, this is only the one that it shows.
    pub fn real_start(&self) -> Time {
        if let Opening::At(start) = self.opening { start } else { self.span.start }
    }
}

/// What a drop does to the beginning of a row's version.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Opening {
    Kept,
    /// It starts when it did, with other tracked values.
    Restated,
    /// The row is new or its start has moved. This is the real start, which `first_start` may hide.
    At(Time),
}
