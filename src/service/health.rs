//! What the worker knows of each table. Metrics, alerts and the page's overview come from here, and so never wait for storage.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use chrono::{DateTime, TimeDelta, Utc};
use parking_lot::{Mutex, MutexGuard, RwLock};

use crate::base::{Error, Result};
use crate::config::TableConfig;
use crate::inbox::RejectionCount;
use crate::ops::health::{self, Vitals};
use crate::table::Table;

/// A look at staging and the log that takes longer suggests that storage hangs.
const SLOW_LOOK: TimeDelta = TimeDelta::seconds(5);

#[derive(Clone, Default)]
pub struct Health {
    /// Whether a pass has ended, well or not.
    pub has_looked: bool,
    /// `None` until the table has been read, or found not to exist.
    pub table: Option<TableFacts>,
    pub waiting: usize,
    /// The modification time of the oldest waiting drop.
    pub oldest_waiting: Option<DateTime<Utc>>,
    /// The first few drops that are not ready, each with the reason.
    pub unready: Vec<(String, String)>,
    /// When the schedule fires next.
    pub next_run: Option<DateTime<Utc>>,
    pub rejected: RejectionCount,
    /// The drops that were taken, and are not in the table.
    pub undone: usize,
    /// How many bytes of log its database keeps for annals, and whether that is too many.
    pub lag: Option<(u64, bool)>,
    pub fault: Option<TableFault>,
    /// What the worker is doing for the table, and since when.
    pub activity: Option<(Activity, DateTime<Utc>)>,
}

#[derive(Clone, Default)]
pub struct TableFacts {
    pub version: Option<u64>,
    pub live_keys: u64,
    pub last_drop: Option<String>,
    pub last_drop_at: Option<DateTime<Utc>>,
    pub last_drop_had_bad_rows: bool,
}

/// The error in which the last pass ended.
#[derive(Clone)]
pub struct TableFault {
    pub error: Error,
    pub since: DateTime<Utc>,
    /// How many have failed in a row.
    pub passes: u32,
}

#[derive(Clone, PartialEq)]
pub enum Activity {
    Looking,
    /// Asking a database for rows.
    Fetching,
    /// A drop's name, or how many there are.
    Applying(String),
    Maintaining,
}

impl Health {
    pub fn vitals(&self, config: &TableConfig, now: DateTime<Utc>) -> Vitals {
        Vitals {
            is_faulty: self.fault.is_some() || self.stalled_since(now).is_some(),
            is_held: health::is_held(config, self.rejected, self.undone),
            is_overdue: self.is_overdue(config, now),
            is_behind: self.lag.is_some_and(|(_, is_behind)| is_behind),
            rejected: self.rejected.drops,
            undone: self.undone,
        }
    }

    pub fn is_overdue(&self, config: &TableConfig, now: DateTime<Utc>) -> bool {
        self.table.as_ref().is_some_and(|table| config.is_overdue(table.last_drop_at, now))
    }

    /// When a look began that should long have ended.
    pub fn stalled_since(&self, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
        let (activity, since) = self.activity.as_ref()?;
        (*activity == Activity::Looking && now - *since > SLOW_LOOK).then_some(*since)
    }
}

/// One table's health, which the worker writes and others read.
#[derive(Clone)]
pub struct TableHealth {
    pub config: Arc<TableConfig>,
    health: Arc<Mutex<Health>>,
}

impl TableHealth {
    pub fn new(config: Arc<TableConfig>) -> Self {
        Self { config, health: Arc::default() }
    }

    pub fn lock(&self) -> MutexGuard<'_, Health> {
        self.health.lock()
    }

    pub fn begin(&self, activity: Activity, now: DateTime<Utc>) {
        self.lock().activity = Some((activity, now));
    }

    pub fn end_pass(&self, error: Option<&Error>, now: DateTime<Utc>) {
        let mut health = self.lock();
        let (since, passes) =
            health.fault.take().map_or((now, 1), |fault| (fault.since, fault.passes.saturating_add(1)));
        health.fault = error.map(|error| TableFault { error: error.clone(), since, passes });
        (health.has_looked, health.activity) = (true, None);
    }

    /// Notes the version that has just been read or committed.
    pub fn note_table(&self, table: &Table) -> Result<()> {
        let Some(state) = table.last_seen() else {
            self.lock().table.get_or_insert_default();
            return Ok(());
        };
        let (version, last_drop_at) = (Some(state.snapshot.version), state.manifest.last_drop_at());
        if self
            .lock()
            .table
            .as_ref()
            .is_none_or(|known| (known.version, known.last_drop_at) != (version, last_drop_at))
        {
            let last = state.manifest.drops.last(&table.store)?;
            self.lock().table = Some(TableFacts {
                version,
                live_keys: state.manifest.live_keys,
                last_drop_had_bad_rows: last.as_ref().is_some_and(|entry| entry.quarantine.is_some()),
                last_drop: last.map(|entry| entry.name),
                last_drop_at,
            });
        }
        Ok(())
    }
}

/// The health of all tables, in the configuration's order.
#[derive(Default)]
pub struct HealthBoard {
    tables: RwLock<Vec<TableHealth>>,
    is_stopping: AtomicBool,
}

impl HealthBoard {
    pub fn tables(&self) -> Vec<TableHealth> {
        self.tables.read().clone()
    }

    /// For a table after a reload. What is known stays, unless its name now stands for another place.
    pub fn continued(&self, config: &Arc<TableConfig>) -> TableHealth {
        let is_same =
            |old: &&TableHealth| old.config.name == config.name && old.config.location == config.location;
        let health = self.tables.read().iter().find(is_same).map(|old| old.health.clone());
        TableHealth { config: config.clone(), health: health.unwrap_or_default() }
    }

    pub fn set_tables(&self, tables: Vec<TableHealth>) {
        *self.tables.write() = tables;
    }

    pub fn set_stopping(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }

    /// Why the worker is not ready, if it isn't. A table that it only observes has no say.
    pub fn unready(&self) -> Option<String> {
        let is_unready = |table: &&TableHealth| {
            let health = table.lock();
            table.config.is_watched() && (!health.has_looked || health.fault.is_some())
        };
        let tables = self.tables.read();
        let mut names: Vec<&str> =
            tables.iter().filter(is_unready).map(|table| table.config.name.as_str()).collect();
        names.sort_unstable();
        match self.is_stopping.load(Ordering::Relaxed) {
            true => Some("stopping".to_owned()),
            false => (!names.is_empty()).then(|| format!("not ready: {}", names.join(", "))),
        }
    }
}
