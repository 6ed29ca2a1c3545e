//! The period that a row covers, and the ways in which a table shows a deletion.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::schema::Time;

/// How the table shows that a key was deleted. `docs/reference/rules.md` has an example of each.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum DeletionStyle {
    Close,
    Flag,
    Record,
    Ignore,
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
        holds && !self.is_deletion_record(style) && !self.is_flagged()
    }

    /// A flagged row stays open, so its deletion's time is only in the records.
    pub fn is_flagged(&self) -> bool {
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
