//! How far a table has come in its database. The manifest holds this, so it moves in the same commit as the rows.

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use crate::base::Result;
use crate::schema::Time;
use crate::storage::Store;

const FOLDER: &str = "_annals/staging/database";
const RESTART: &str = "restart";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct FetchProgress {
    /// The database's time in the last drop.
    pub fetched_at: DateTime<Utc>,
    /// The time of the last snapshot, or else of the first drop.
    pub snapshot_at: DateTime<Utc>,
    /// A hash of the query, or of the replicated table's definition.
    pub definition: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub newest: Option<Watermark>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub log: Option<LogProgress>,
}

/// The newest time that a query of changes has returned.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Watermark {
    /// As the database spells it.
    pub column: String,
    pub form: TimeForm,
    pub time: Time,
    /// A hash of the last drop's rows. The next query returns them again if nothing has changed.
    pub rows: u64,
}

/// How a database holds a time.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TimeForm {
    Zoned,
    Local,
    Date,
    Number,
    Text,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LogProgress {
    /// The replicated table's OID.
    pub relation: u32,
    /// A hash of the server's identifier and timeline. After a restore or a failover, a position may mean another point.
    pub timeline: u64,
    /// The time of the snapshot from which the log has been followed without a gap.
    pub epoch: DateTime<Utc>,
    /// The table has every transaction whose commit begins before this position.
    pub position: u64,
    pub last_snapshot: Visibility,
}

/// Which transactions a snapshot saw, as PostgreSQL's `pg_snapshot` says it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Visibility {
    /// None that commits from this position on.
    pub log_end: u64,
    /// None with this id or a later one.
    pub next_id: u32,
    pub running: Vec<u32>,
}

impl Visibility {
    pub fn sees(&self, id: u32, commit: u64) -> bool {
        // Ids wrap around.
        commit < self.log_end
            && id.wrapping_sub(self.next_id).cast_signed() < 0
            && !self.running.contains(&id)
    }
}

/// The notes of a table that has a database. Each is an empty file, and only its name counts.
pub struct FetchNotes {
    store: Store,
    names: Vec<String>,
}

impl FetchNotes {
    /// `store` is the table's.
    pub fn read(store: &Store) -> Result<Self> {
        let names = store
            .list(FOLDER)?
            .iter()
            .filter_map(|note| note.location.filename())
            .map(str::to_owned)
            .collect();
        Ok(Self { store: store.clone(), names })
    }

    /// Whether `retry` or `dismiss` has asked for all rows anew.
    pub fn asks_for_restart(&self) -> bool {
        self.names.iter().any(|name| name == RESTART)
    }

    pub fn ask_for_restart(store: &Store) -> Result<()> {
        store.put(&format!("{FOLDER}/{RESTART}"), Default::default())
    }

    pub fn end_restart(store: &Store) -> Result<()> {
        store.delete(&format!("{FOLDER}/{RESTART}"))
    }

    /// The committed position, or a later one up to which the log is known to have nothing for the table.
    pub fn position(&self, log: &LogProgress) -> u64 {
        let prefix = idle_prefix(log);
        let noted = self.names.iter().filter_map(|name| name.strip_prefix(&prefix)?.parse().ok());
        noted.fold(log.position, u64::max)
    }

    /// Notes such a position. Each has a file of its own, so that a slower worker cannot take it back. The previous
    /// one stays, since a listing that is under way may miss the new one.
    pub fn note_idle(&self, log: &LogProgress, position: u64) -> Result<()> {
        self.store.put(&format!("{FOLDER}/{}{position}", idle_prefix(log)), Default::default())?;
        let previous = format!("{}{}", idle_prefix(log), self.position(log));
        let mut older = self.names.iter().filter(|name| *name != RESTART && **name != previous);
        older.try_for_each(|name| self.store.delete(&format!("{FOLDER}/{name}")))
    }
}

fn idle_prefix(log: &LogProgress) -> String {
    format!("{}-{}-", log.epoch.timestamp_micros(), log.position)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_snapshot_sees_the_transactions_that_had_ended_also_where_ids_wrap_around() {
        let snapshot = Visibility { log_end: 100, next_id: 5, running: vec![u32::MAX, 3] };
        assert_eq!(
            [u32::MAX - 1, u32::MAX, 3, 4, 5].map(|id| snapshot.sees(id, 99)),
            [true, false, false, true, false]
        );
        assert!(!snapshot.sees(4, 100));
    }
}
