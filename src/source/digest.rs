//! What the engine keeps of a drop while its values stay in the file: a digest of each row, and totals.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::base::{KeyHashed, RowAddress};
use crate::rules::LogPlace;
use crate::schema::Time;
use crate::state::Sightings;

const GONE: u32 = 1 << 31;
const BAD: u32 = 1 << 30;
const PARTIAL: u32 = 1 << 29;

/// An observation without its values, or a bad row of a known key.
#[derive(Debug, Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DropRowDigest {
    /// The hash of the key.
    pub key: u128,
    /// The hash of the tracked columns, plus the low half of that of the watched ones.
    pub content: u128,
    pub time: Time,
    /// With [`GONE`] set for a deletion, [`BAD`] or [`PARTIAL`].
    group_id: u32,
    row: u32,
}

impl DropRowDigest {
    pub fn new(key: u128, content: u128, time: Time, at: RowAddress, is_gone: bool) -> Self {
        Self {
            key,
            content,
            time,
            group_id: if is_gone { at.group_id | GONE } else { at.group_id },
            row: at.row,
        }
    }

    pub fn of_bad_row(key: u128, time: Time, at: RowAddress) -> Self {
        Self { key, content: 0, time, group_id: at.group_id | BAD, row: at.row }
    }

    /// For a row that may take a cell from the key's previous one.
    pub fn partial(self) -> Self {
        Self { group_id: self.group_id | PARTIAL, ..self }
    }

    pub fn is_partial(&self) -> bool {
        self.group_id & PARTIAL != 0
    }

    pub fn is_bad(&self) -> bool {
        self.group_id & BAD != 0
    }

    pub fn has_values(&self) -> bool {
        self.group_id & (GONE | BAD) == 0
    }

    pub fn is_gone(&self) -> bool {
        self.group_id & GONE != 0
    }

    pub fn address(&self) -> RowAddress {
        RowAddress { group_id: self.group_id & !(GONE | BAD | PARTIAL), row: self.row }
    }
}

impl KeyHashed for DropRowDigest {
    fn key(&self) -> u128 {
        self.key
    }
}

/// What must be known of a whole drop, wherever its parts were read.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct DropStats {
    pub observations: u64,
    /// What all its rows take in memory.
    pub bytes: usize,
    /// The hashes of its scope values.
    pub scopes: HashSet<u128>,
    /// The earliest and latest time of rows that have values. `None` for deletions alone.
    pub times: Option<(Time, Time)>,
    /// The columns of the layout's values that are not all NULL.
    pub filled: HashSet<usize>,
    /// Whether a bad row may be any key's.
    pub has_unreadable_key: bool,
    /// Whether its changes have times finer than a microsecond, and no tiebreak. A tie with a stored version may then be none.
    pub has_finer_times: bool,
    /// The rows of forgotten keys.
    pub skipped: u64,
    pub sightings: Sightings,
    pub truncations: Vec<LogPlace>,
}

impl DropStats {
    pub fn and(mut self, other: Self) -> Self {
        self.observations += other.observations;
        self.bytes += other.bytes;
        self.scopes.extend(other.scopes);
        other.times.into_iter().flat_map(<[Time; 2]>::from).for_each(|time| self.add_time(time));
        self.skipped += other.skipped;
        self.sightings.add(other.sightings);
        self.truncations.extend(other.truncations);
        self.filled.extend(other.filled);
        self.has_unreadable_key |= other.has_unreadable_key;
        self.has_finer_times |= other.has_finer_times;
        self
    }

    #[inline]
    pub fn add_time(&mut self, time: Time) {
        self.times = Some(
            self.times.map_or((time, time), |(earliest, latest)| (earliest.min(time), latest.max(time))),
        );
    }
}
