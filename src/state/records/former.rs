//! The records of a version whose own segments are gone. Its audit needs them to tell when a flagged key was deleted.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

use super::lookup::FoundRecord;
use crate::schema::Time;
use crate::state::attempt::MOST_STEPS;

/// A record's kind as it is stored, its time and its sequence number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct BareRecord(pub i8, pub Time, pub u64);

impl BareRecord {
    /// Those of one key's records that were written up to a Delta version.
    pub fn up_to(version: u64, records: impl IntoIterator<Item = Self>) -> Vec<Self> {
        records.into_iter().filter(|Self(.., sequence)| sequence / MOST_STEPS <= version).collect()
    }

    pub fn of(FoundRecord { header, .. }: &FoundRecord) -> Self {
        Self(header.kind as i8, header.time, header.sequence)
    }
}

/// Records are mostly only added. So a version had those of a later one that are old enough, except for these keys.
#[derive(Debug)]
pub struct FormerRecords {
    pub version: u64,
    pub replaced: HashMap<u128, Vec<BareRecord>>,
}

impl FormerRecords {
    pub fn of(&self, key: u128, later: Vec<BareRecord>) -> Vec<BareRecord> {
        BareRecord::up_to(self.version, self.replaced.get(&key).cloned().unwrap_or(later))
    }
}
