//! The snapshots and truncations that a table of changes has had. Each concerns every key, also those that come later.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::rules::Coverage;
use crate::schema::Time;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ListedSnapshot {
    pub time: Time,
    /// That of its drop.
    pub sequence: u64,
    pub coverage: Coverage,
    /// For a truncation, its position in the log.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position: Option<Vec<u8>>,
}

impl ListedSnapshot {
    pub fn is_truncation(&self) -> bool {
        self.position.is_some()
    }
}

/// Each time once and in order, with what its drops have observed between them.
pub fn coverage_by_time(drops: impl Iterator<Item = (Time, Coverage)>) -> Vec<(Time, Coverage)> {
    let mut times = BTreeMap::<Time, Coverage>::new();
    for (time, own) in drops {
        times.entry(time).and_modify(|known| *known = own.min(*known)).or_insert(own);
    }
    times.into_iter().collect()
}
