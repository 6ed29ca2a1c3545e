//! A drop's place in time among the drops that the table already has.

use serde::{Deserialize, Serialize};

use crate::rules::{Coverage, LogPlace};
use crate::schema::Time;
use crate::source::{DropReader, RowChecks, TimeLimit};
use crate::state::Manifest;

#[derive(Clone, Serialize, Deserialize)]
pub struct Arrival {
    /// `None` for changes whose rows have their own times.
    pub time: Option<Time>,
    /// The time of deletions, if they are not to have those in their rows.
    pub deletion_time: Option<Time>,
    /// What the table's drops of the same time have observed, if it has any.
    pub corrects: Option<Coverage>,
    /// The table's drops after it, in order.
    pub later: Vec<(Time, Coverage)>,
    /// Whether its observations go into the journal, since their time alone would not tell them from another drop's.
    pub is_journaled: bool,
    /// For a shard, the truncations of the whole drop.
    pub truncations: Vec<LogPlace>,
    pub time_limit: TimeLimit,
    /// How many keys the table has live before it.
    pub live_keys: u64,
    pub allow_deletes: bool,
    pub allow_changes: bool,
}

impl Arrival {
    /// With no time of its own, and no guards on its share of deletions and changes.
    pub fn unguarded(time_limit: TimeLimit) -> Self {
        Self {
            time: None,
            deletion_time: None,
            corrects: None,
            later: Vec::new(),
            is_journaled: false,
            truncations: Vec::new(),
            time_limit,
            live_keys: 0,
            allow_deletes: true,
            allow_changes: true,
        }
    }

    /// Takes in what the table's drops of its kind have observed, by time.
    pub fn place_among(&mut self, mut others: Vec<(Time, Coverage)>) {
        others.retain(|(time, _)| Some(*time) >= self.time);
        self.corrects =
            others.extract_if(.., |(time, _)| Some(*time) == self.time).next().map(|(_, peers)| peers);
        self.later = others;
    }

    pub fn row_checks<'a>(&self, reader: &'a DropReader<'a>, manifest: &'a Manifest) -> RowChecks<'a> {
        RowChecks {
            reader,
            drop_time: self.time,
            deletion_time: self.deletion_time,
            time_limit: self.time_limit,
            forgotten: &manifest.forgotten,
        }
    }
}
