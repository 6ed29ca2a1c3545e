//! Records: what a later drop may need to know of a key, and the rows don't show.

use super::observation::Observation;
use super::values::{RowRef, RowValues};
use crate::schema::Time;

/// What a record under `_annals/` says. The numbers are stored. In the journal, `Values`, `Gone` and `Unobserved` are what one
/// drop has said.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RecordKind {
    /// An observation, with its values as they arrived.
    Values = 0,
    /// A deletion.
    Gone = 1,
    /// An observation's tiebreak alone. The row that starts at this time shows its values.
    Shown = 2,
    /// When the key's first version really began; its row says `first_start`.
    FirstStart = 3,
    /// The key's older records are void.
    Reset = 4,
    /// Not about a key: a snapshot of this time covered a scope value.
    Scope = 5,
    /// The snapshots of this time say nothing about the key.
    Unobserved = 6,
    /// The key's older records of this time are void.
    Retracted = 7,
    /// In the journal: the drop was the first to observe the key at this time.
    Opened = 8,
    /// In the journal: the drop said just what was known.
    Repeated = 9,
    /// In the journal: the values that were known before the drop.
    FormerValues = 10,
    /// In the journal: the deletion that was known before the drop.
    FormerGone = 11,
}

impl RecordKind {
    pub fn is_observation(self) -> bool {
        matches!(self, Self::Values | Self::Gone | Self::Shown)
    }

    /// Whether it carries values or a tiebreak.
    pub fn has_cells(self) -> bool {
        self.is_observation() || self.is_former()
    }

    pub fn is_former(self) -> bool {
        matches!(self, Self::FormerValues | Self::FormerGone)
    }

    pub fn has_values(self) -> bool {
        matches!(self, Self::Values | Self::FormerValues)
    }

    pub fn from_stored(number: i8) -> Option<Self> {
        let all = [
            Self::Values,
            Self::Gone,
            Self::Shown,
            Self::FirstStart,
            Self::Reset,
            Self::Scope,
            Self::Unobserved,
            Self::Retracted,
            Self::Opened,
            Self::Repeated,
            Self::FormerValues,
            Self::FormerGone,
        ];
        all.into_iter().find(|kind| *kind as i8 == number)
    }
}

/// One of a key's records that still stands.
#[derive(Debug, Clone, Copy)]
pub struct Record {
    pub kind: RecordKind,
    pub time: Time,
    pub row: RowRef,
    pub tracked: u128,
}

impl Record {
    /// Enough for questions about time alone.
    pub fn without_values(kind: RecordKind, time: Time) -> Self {
        Self { kind, time, row: RowRef::UNREAD, tracked: 0 }
    }

    pub fn observation(&self) -> Observation {
        Observation::new(
            self.time,
            self.kind.has_values().then(|| RowValues::new(self.row, self.tracked)),
            self.row,
        )
    }
}

/// Something that the rows won't show and a later drop may need.
#[derive(Debug, Clone)]
pub struct NewRecord {
    pub kind: RecordKind,
    pub observation: Observation,
}

impl NewRecord {
    pub fn of(observation: &Observation) -> Self {
        let kind = if observation.values.is_some() { RecordKind::Values } else { RecordKind::Gone };
        Self { kind, observation: observation.clone() }
    }

    /// A record that holds only a time, without values or a tiebreak.
    pub fn about_time(kind: RecordKind, time: Time) -> Self {
        Self { kind, observation: Observation::new(time, None, RowRef::UNREAD) }
    }
}
