//! A Delta table and what annals keeps beside it under `_annals/`: how both are read and committed.

mod attempt;
mod commit;
mod contents;
mod data;
mod file;
mod foreign;
mod forgotten;
mod hashes;
mod history_columns;
mod index;
mod key_memory;
mod layout;
pub mod ledger;
mod log;
mod manifest;
mod partitions;
mod protocol;
pub mod records;
mod shard;
pub mod stats;
mod sweep;
mod tuning;
pub mod vacuum;
pub mod vectors;

use std::collections::HashSet;
use std::sync::Arc;

pub use attempt::Attempt;
pub use commit::{Change, Committed, OPTIMIZE, Summary};
pub use data::DataFiles;
pub use file::{DataFile, Unstored};
pub use forgotten::Forgotten;
pub use history_columns::{Bounds, HistoryColumns};
pub use index::{FewKeys, Held, Index, Indexed, Wanted};
pub use key_memory::{KeyMemory, Recall};
pub use layout::{Layout, MISSING, Slot};
pub use log::{Log, Snapshot, arrow_schema, entry_path};
pub use manifest::{AppliedMigration, Manifest};
pub use shard::Shard;
pub use tuning::Tuning;

use crate::columns::Name;
use crate::config::TableConfig;
use crate::error::{Error, Result};
use crate::storage::Store;
use crate::time::{Clock, Time, TimeType};

/// The table at one version.
#[derive(Clone)]
pub struct State {
    pub snapshot: Snapshot,
    pub manifest: Manifest,
}

pub struct Table {
    pub config: Arc<TableConfig>,
    pub store: Store,
    pub log: Log,
    pub clock: Clock,
    pub tuning: Tuning,
    pub key_memory: Arc<KeyMemory>,
    /// How often another writer has committed first, since this was last taken.
    pub conflicts: u64,
    /// The newest state seen, from which the next is a step or two away.
    known: Option<Arc<State>>,
    ledger: ledger::Cache,
    warned: HashSet<String>,
    is_store_checked: bool,
}

impl Table {
    pub fn open(
        config: Arc<TableConfig>,
        store: Store,
        clock: Clock,
        tuning: Tuning,
        key_memory: Arc<KeyMemory>,
    ) -> Result<Self> {
        let log = Log::new(store.clone())?;
        let (ledger, warned) = Default::default();
        Ok(Self {
            config,
            store,
            log,
            clock,
            tuning,
            key_memory,
            conflicts: 0,
            known: None,
            ledger,
            warned,
            is_store_checked: false,
        })
    }

    /// The newest version, whoever wrote it. `None` until the first drop.
    pub fn newest(&mut self) -> Result<Option<Arc<State>>> {
        let known = self.known.take();
        let snapshot = match &known {
            Some(state) => self.log.advance(&state.snapshot)?,
            None => self.log.load(None)?,
        };
        let Some(snapshot) = snapshot else { return Ok(None) };
        self.known = Some(match known {
            Some(state) if state.snapshot.is_same_as(&snapshot) => state,
            _ => Arc::new(self.state_of(snapshot)?),
        });
        Ok(self.known.clone())
    }

    /// What [`Self::newest`] last returned, or a later commit made, without asking storage.
    pub fn last_seen(&self) -> Option<Arc<State>> {
        self.known.clone()
    }

    /// The newest version, of a table that must exist.
    pub fn existing(&mut self) -> Result<Arc<State>> {
        self.newest()?.ok_or_else(|| {
            let TableConfig { name, location, .. } = &*self.config;
            Error::failed(format!(
                "table `{name}` does not exist yet at {location}. Its first drop creates it"
            ))
        })
    }

    /// The newest version, once it is known to be safe to build on.
    pub fn writable(&mut self) -> Result<Option<Arc<State>>> {
        let Some(state) = self.newest()? else { return Ok(None) };
        self.check_writable(&state)?;
        match self.foreign_change(&state)? {
            Some(change) => Err(Error::failed(change)),
            None => Ok(Some(state)),
        }
    }

    pub fn check_writable(&self, state: &State) -> Result<()> {
        protocol::check_writable(&state.snapshot)
            .map_err(|error| error.about(format!("table `{}`", self.config.name)))
    }

    pub fn at(&mut self, version: u64) -> Result<Arc<State>> {
        let newest = self.existing()?;
        let name = &self.config.name;
        if version == newest.snapshot.version {
            return Ok(newest);
        }
        if version > newest.snapshot.version {
            let newest = newest.snapshot.version;
            return Err(Error::usage(format!(
                "table `{name}` has no version {version}. Its newest is {newest}"
            )));
        }
        let snapshot = self.log.load(Some(version))?.ok_or_else(|| self.store.missing("_delta_log"))?;
        self.state_of(snapshot).map(Arc::new)
    }

    fn state_of(&self, snapshot: Snapshot) -> Result<State> {
        protocol::check_readable(&snapshot)
            .map_err(|error| error.about(format!("table `{}`", self.config.name)))?;
        let manifest = match snapshot.manifest {
            Some(number) => Manifest::read(&self.store, number)?,
            None => self.stand_in(&snapshot),
        };
        manifest.check_settings(&self.config.after_migrations(manifest.migrations.len()))?;
        Ok(State { snapshot, manifest })
    }

    /// The manifest of a version that another tool made: enough to read it by, but without its totals.
    fn stand_in(&self, snapshot: &Snapshot) -> Manifest {
        let (config, fields) = (self.config.after_migrations(0), snapshot.schema.fields());
        let found =
            config.columns.valid_from.position(fields).and_then(|at| TimeType::of(fields[at].data_type()));
        let mut manifest = Manifest::new(&config, config.time.kind.or(found).unwrap_or(TimeType::Timestamp));
        manifest.columns_since =
            fields.iter().map(|field| (Name::of(field).folded().to_owned(), Time::MIN)).collect();
        manifest.is_foreign = true;
        manifest
    }

    pub fn layout(&self, state: &State) -> Result<Layout> {
        let (manifest, schema) = (&state.manifest, state.snapshot.schema.clone());
        let config = self.config.after_migrations(manifest.migrations.len());
        Layout::new(&config, schema, &manifest.hidden_fields()?, manifest.time_type)
    }

    pub fn applied_drops(&mut self, state: &State) -> Result<ledger::Applied<'_>> {
        self.ledger.load(&self.store, &state.manifest.drops)
    }

    /// Logs a warning, but not for every drop again.
    pub fn warn_once(&mut self, message: String) {
        if !self.warned.contains(&message) {
            tracing::warn!(table = %self.config.name, "{message}");
            self.warned.insert(message);
        }
    }
}
