//! The counts in a drop's report.

use serde::{Deserialize, Serialize};

use super::values::RowValues;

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
    /// Bad rows, which were set aside and are no observations.
    #[serde(default)]
    pub quarantined: u64,
    /// Rows of forgotten keys, which were left out.
    #[serde(default)]
    pub skipped: u64,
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

    pub(crate) fn times(self, factor: u64) -> Self {
        let [inserted, changed, deleted, unchanged, quarantined, skipped] =
            [self.inserted, self.changed, self.deleted, self.unchanged, self.quarantined, self.skipped]
                .map(|count| count * factor);
        Self { inserted, changed, deleted, unchanged, quarantined, skipped }
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.inserted += other.inserted;
        self.changed += other.changed;
        self.deleted += other.deleted;
        self.unchanged += other.unchanged;
        self.quarantined += other.quarantined;
        self.skipped += other.skipped;
    }
}
