//! A key's versions: those that the table has, and those that it should have.

use super::record::Record;
use super::span::Span;
use super::values::{RowRef, RowValues};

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
}

/// A row as it should be. For a stored row, `values` is based on that row and borrows what differs.
#[derive(Debug, Clone)]
pub struct RowVersion {
    pub span: Span,
    pub values: RowValues,
}
