//! What the engine keeps of a drop while its values stay in the file: a digest of each row, and totals.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::base::{KeyHashed, RowAddress};
use crate::schema::Time;

const GONE: u32 = 1 << 31;

/// An observation without its values.
#[derive(Debug, Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct DropRowDigest {
    pub key: u128,
    /// The hash of the tracked columns, plus the low half of that of the watched ones.
    pub content: u128,
    pub time: Time,
    /// With [`GONE`] set for a deletion.
    chunk: u32,
    row: u32,
}

impl DropRowDigest {
    pub fn new(key: u128, content: u128, time: Time, at: RowAddress, is_gone: bool) -> Self {
        Self { key, content, time, chunk: if is_gone { at.chunk | GONE } else { at.chunk }, row: at.row }
    }

    pub fn is_gone(&self) -> bool {
        self.chunk & GONE != 0
    }

    pub fn position(&self) -> RowAddress {
        RowAddress { chunk: self.chunk & !GONE, row: self.row }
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
    pub scopes: HashSet<u128>,
    /// The earliest and latest time of rows that have values. `None` for deletions alone.
    pub times: Option<(Time, Time)>,
    /// The columns of the layout's values in which any row has one.
    pub filled: HashSet<usize>,
}

impl DropStats {
    pub fn and(mut self, other: Self) -> Self {
        self.observations += other.observations;
        self.scopes.extend(other.scopes);
        self.times = self.times.into_iter().chain(other.times).reduce(widen);
        self.filled.extend(other.filled);
        self
    }
}

pub fn widen(a: (Time, Time), b: (Time, Time)) -> (Time, Time) {
    (a.0.min(b.0), a.1.max(b.1))
}
