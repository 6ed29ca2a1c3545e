//! A Delta table and what annals keeps beside it under `_annals/`: how both are read and committed.

mod attempt;
mod commit;
mod data;
mod foreign;
mod history_columns;
mod index;
mod layout;
pub mod ledger;
mod log;
mod manifest;
mod protocol;
pub mod records;
pub mod stats;
mod sweep;
mod tuning;

use std::collections::HashSet;
use std::sync::Arc;

pub use attempt::Attempt;
pub use commit::{Change, Committed, Summary};
pub use data::{DataFile, DataFiles};
pub use history_columns::{Bounds, HistoryColumns};
pub use index::{Held, Index, Indexed, Wanted};
pub use layout::{Layout, Slot};
pub use log::{Log, Snapshot, entry_path};
pub use manifest::Manifest;
pub use tuning::Tuning;

use crate::config::TableConfig;
use crate::error::{Error, Result};
use crate::storage::Store;
use crate::time::Clock;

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
    /// How often another writer has committed first, since this was last taken.
    pub conflicts: u64,
    /// The newest state seen, from which the next is a step or two away.
    known: Option<Arc<State>>,
    ledger: ledger::Cache,
    warned: HashSet<String>,
    is_store_checked: bool,
}

impl Table {
    pub fn open(config: Arc<TableConfig>, store: Store, clock: Clock, tuning: Tuning) -> Result<Self> {
        let log = Log::new(store.clone())?;
        let (ledger, warned) = Default::default();
        Ok(Self {
            config,
            store,
            log,
            clock,
            tuning,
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
        let TableConfig { name, location, .. } = &*self.config;
        let number = snapshot.manifest.ok_or_else(|| {
            let remedy = format!("Give the table another `location`, and bring the history over with `annals import {name} FILE`");
            Error::config(format!("{location} holds a Delta table that annals did not make. {remedy}"))
        })?;
        protocol::check_readable(&snapshot).map_err(|error| error.about(format!("table `{name}`")))?;
        let manifest = Manifest::read(&self.store, number)?;
        manifest.check_settings(&self.config)?;
        Ok(State { snapshot, manifest })
    }

    pub fn layout(&self, state: &State) -> Result<Layout> {
        let hidden = state.manifest.hidden_fields()?;
        Layout::new(&self.config, state.snapshot.schema.clone(), &hidden, state.manifest.time_type)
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
