//! An open table: loading its versions, and committing new ones.

use std::collections::HashSet;
use std::sync::Arc;

use super::commit::{PendingCommit, Published};
use super::data_files::DataFiles;
use super::foreign;
use super::layout::Layout;
use super::scan::BloomCache;
use super::state::TableState;
use crate::base::{Clock, Error, ErrorKind, Result, Tuning};
use crate::config::TableConfig;
use crate::delta::{DeltaLog, DeltaSettings, Snapshot, features};
use crate::schema::{ColumnName, Time, TimeType};
use crate::state::{AppliedDrops, Attempt, LedgerCache, Manifest, Shard, random_bits};
use crate::storage::Store;

pub struct Table {
    pub config: Arc<TableConfig>,
    pub store: Store,
    pub log: DeltaLog,
    pub clock: Clock,
    pub tuning: Tuning,
    pub blooms: Arc<BloomCache>,
    /// How often another writer has committed first, since the worker last moved this count to its metrics.
    pub conflicts: u64,
    /// The newest state seen, kept so that a refresh reads only the log entries after it.
    known: Option<Arc<TableState>>,
    ledger: LedgerCache,
    warned: HashSet<String>,
}

impl Table {
    pub fn open(
        config: Arc<TableConfig>,
        store: Store,
        clock: Clock,
        tuning: Tuning,
        blooms: Arc<BloomCache>,
    ) -> Result<Self> {
        let log = DeltaLog::new(store.clone())?;
        let (ledger, warned) = Default::default();
        Ok(Self { config, store, log, clock, tuning, blooms, conflicts: 0, known: None, ledger, warned })
    }

    /// The newest version, whoever wrote it. `None` until the first drop.
    pub fn newest(&mut self) -> Result<Option<Arc<TableState>>> {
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
    pub fn last_seen(&self) -> Option<Arc<TableState>> {
        self.known.clone()
    }

    /// The newest version, of a table that must exist.
    pub fn existing(&mut self) -> Result<Arc<TableState>> {
        self.newest()?.ok_or_else(|| {
            let TableConfig { name, location, .. } = &*self.config;
            Error::failed(format!(
                "table `{name}` does not exist yet at {location}. Its first drop creates it"
            ))
        })
    }

    /// The newest version, once it is known to be safe to build on.
    pub fn writable(&mut self) -> Result<Option<Arc<TableState>>> {
        let Some(state) = self.newest()? else { return Ok(None) };
        self.check_writable(&state)?;
        match self.foreign_change(&state)? {
            Some(change) => Err(Error::failed(change)),
            None => Ok(Some(state)),
        }
    }

    pub fn check_writable(&self, state: &TableState) -> Result<()> {
        features::check_writable(&state.snapshot)
            .map_err(|error| error.about(format!("table `{}`", self.config.name)))
    }

    pub fn at(&mut self, version: u64) -> Result<Arc<TableState>> {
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

    fn state_of(&self, snapshot: Snapshot) -> Result<TableState> {
        features::check_readable(&snapshot)
            .map_err(|error| error.about(format!("table `{}`", self.config.name)))?;
        let manifest = match snapshot.txn_version {
            Some(number) => Manifest::read(&self.store, number)?,
            None => self.placeholder_manifest(&snapshot),
        };
        manifest.check_settings(&self.config.after_migrations(manifest.migrations.len()))?;
        Ok(TableState { snapshot, manifest })
    }

    /// The manifest of a version that another tool made: enough to read it by, but without its totals.
    fn placeholder_manifest(&self, snapshot: &Snapshot) -> Manifest {
        let (config, fields) = (self.config.after_migrations(0), snapshot.schema.fields());
        let found =
            config.columns.valid_from.position(fields).and_then(|at| TimeType::of(fields[at].data_type()));
        let mut manifest = Manifest::new(&config, config.time.kind.or(found).unwrap_or(TimeType::Timestamp));
        manifest.columns_since =
            fields.iter().map(|field| (ColumnName::of(field).folded().to_owned(), Time::MIN)).collect();
        manifest.is_foreign = true;
        manifest
    }

    pub fn layout(&self, state: &TableState) -> Result<Layout> {
        let (manifest, schema) = (&state.manifest, state.snapshot.schema.clone());
        let config = self.config.after_migrations(manifest.migrations.len());
        Layout::new(&config, schema, &manifest.hidden_fields()?, manifest.time_type)
    }

    pub fn applied_drops(&mut self, state: &TableState) -> Result<AppliedDrops<'_>> {
        self.ledger.load(&self.store, &state.manifest.drops)
    }

    /// Logs a warning, but not for every drop again.
    pub fn warn_once(&mut self, message: String) {
        if !self.warned.contains(&message) {
            tracing::warn!(table = %self.config.name, "{message}");
            self.warned.insert(message);
        }
    }

    /// What another writer did to the rows since annals last committed, and what to do about it.
    pub fn foreign_change(&self, state: &TableState) -> Result<Option<String>> {
        foreign::describe_change(&self.log, &self.config.name, state)
    }

    pub fn data<'a>(&'a self, layout: &'a Layout) -> DataFiles<'a> {
        DataFiles { log: &self.log, layout, tuning: self.tuning, is_read_only: false, shard: Shard::ALL }
    }

    /// Begins a try at the version after `base`.
    pub fn attempt(&self, base: Option<&TableState>) -> Attempt {
        Attempt::after(base.map(|base| &base.snapshot), &self.store)
    }

    /// Returns the new version, or `None` if another writer was first, so that the work has to be planned
    /// again.
    pub fn commit(
        &mut self,
        base: Option<&TableState>,
        attempt: Attempt,
        commit: PendingCommit,
    ) -> Result<Option<u64>> {
        let settings =
            DeltaSettings { retain: self.config.retain, deletion_vectors: self.config.deletion_vectors };
        let version = attempt.version();
        match commit.publish(&self.log, base, attempt, settings, self.clock.now().timestamp_millis())? {
            Published::Landed(state) => self.known = state,
            Published::Overtaken => return Ok(None),
            Published::Unsure => {
                self.known = None;
                return Ok(None);
            }
        }
        if let Err(error) = self.log.checkpoint_if_due(version) {
            tracing::warn!(table = %self.config.name, "version {version} is committed, but has no checkpoint: {error}");
        }
        Ok(Some(version))
    }

    /// Runs `try_once` until its commit is not overtaken, which it says by returning `None`.
    pub fn until_committed<T>(
        &mut self,
        mut try_once: impl FnMut(&mut Self) -> Result<Option<T>>,
    ) -> Result<T> {
        loop {
            match try_once(self) {
                Ok(Some(done)) => return Ok(done),
                Ok(None) => {}
                // Another writer has committed since, and a vacuum may have deleted the files of the version
                // that was being read.
                Err(error) if error.kind() == ErrorKind::Failed && self.has_newer_version() => {}
                Err(error) => return Err(error),
            }
            tracing::debug!(table = %self.config.name, "another writer committed first, so the work is done again on top of that commit");
            self.conflicts += 1;
        }
    }

    fn has_newer_version(&mut self) -> bool {
        let Some(seen) = self.last_seen() else { return false };
        self.newest()
            .is_ok_and(|newest| newest.is_some_and(|newest| newest.snapshot.version > seen.snapshot.version))
    }

    /// Writes a file of its own to make sure that the store would take a commit safely.
    pub fn check_store(&self) -> Result<()> {
        self.store.probe_conditional_writes(&format!("_annals/probe-{:016x}", random_bits()))
    }
}
