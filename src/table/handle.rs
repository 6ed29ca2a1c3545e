//! An open table: loading its versions.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::data_files::{DataFiles, bytes_touched};
use super::layout::Layout;
use super::state::TableState;
use super::{foreign, manifests};
use crate::base::{Clock, Diagnosis, Error, ErrorKind, Result, Tuning, on_shared_threads};
use crate::config::{SurrogateType, TableConfig};
use crate::delta::{DeltaLog, Snapshot, features, identity};
use crate::schema::{ColumnName, Time, TimeType};
use crate::state::{AppliedDrops, ChangedSetting, LedgerCache, Manifest, Shard, random_bits, version_of};
use crate::storage::Store;

/// How often the newest version is loaded while each time something else is missing.
const LOOKS: u32 = 5;

/// For a guess at the rows of a drop that has not been opened.
const USUAL_ROW_BYTES: usize = 100;

pub struct Table {
    pub config: Arc<TableConfig>,
    pub store: Store,
    pub log: DeltaLog,
    pub clock: Clock,
    pub tuning: Tuning,
    /// How often another writer has committed first, since the worker last moved this count to its metrics.
    pub conflicts: u64,
    /// The newest state seen, kept so that a refresh reads only the log entries after it.
    known: Option<Arc<TableState>>,
    /// When the log was last loaded as a new reader loads it.
    loaded_at: Instant,
    /// The table's id and the highest version seen, which outlast a fault.
    reached: Option<(String, u64)>,
    ledger: LedgerCache,
    warned: BTreeSet<String>,
}

impl Table {
    pub fn open(config: Arc<TableConfig>, store: Store, clock: Clock, tuning: Tuning) -> Result<Self> {
        let log = DeltaLog::new(store.clone())?;
        let (ledger, warned) = Default::default();
        Ok(Self {
            config,
            store,
            log,
            clock,
            tuning,
            conflicts: 0,
            known: None,
            loaded_at: Instant::now(),
            reached: None,
            ledger,
            warned,
        })
    }

    /// The newest version, whoever wrote it. `None` until the first drop.
    pub fn newest(&mut self) -> Result<Option<Arc<TableState>>> {
        let Some(state) = self.newest_as_stored()? else { return Ok(None) };
        let config = self.config.after_migrations(state.manifest.migrations.len());
        state.manifest.check_settings(&config).inspect_err(|_| self.known = None)?;
        Ok(Some(state))
    }

    /// As [`Self::newest`], but it may have conventions that a rebuild has yet to bring in line with the configuration.
    pub fn newest_as_stored(&mut self) -> Result<Option<Arc<TableState>>> {
        let mut found = self.try_newest();
        // While a version is read, others may commit and a vacuum take its files. So only a fault that a second
        // look finds again is the table's.
        for _ in 1..LOOKS {
            let Some(fault) =
                found.as_ref().err().filter(|error| error.kind() == ErrorKind::Failed).map(Error::to_string)
            else {
                break;
            };
            found = self.try_newest();
            if found.as_ref().is_err_and(|again| again.to_string() == fault) {
                break;
            }
        }
        found
    }

    fn try_newest(&mut self) -> Result<Option<Arc<TableState>>> {
        let known = self.known.take();
        let snapshot = match &known {
            Some(state) => self.log.advance(&state.snapshot)?,
            None => {
                self.loaded_at = Instant::now();
                self.load_newest()?
            }
        };
        self.check_not_lost(snapshot.as_ref())?;
        let Some(snapshot) = snapshot else { return Ok(None) };
        self.note_reached(&snapshot);
        self.known = Some(match known {
            Some(state) if state.snapshot.is_same_as(&snapshot) => state,
            _ => Arc::new(self.state_of(snapshot)?),
        });
        if let Some(state) = self.known.as_ref().filter(|_| self.config.awaits_key()) {
            self.config = Arc::new(state.manifest.with_own_key(&self.config));
        }
        Ok(self.known.clone())
    }

    /// Following the log shows no damage to its older entries, which keeps every new reader out. So a long-running process
    /// has the next look load the log anew, if that was last done longer ago than `age`. Returns whether it will.
    pub fn reload_after(&mut self, age: Duration) -> bool {
        self.known.take_if(|_| self.loaded_at.elapsed() >= age).is_some()
    }

    fn load_newest(&self) -> Result<Option<Snapshot>> {
        let has_later_versions = || {
            Ok::<_, Error>(
                Manifest::stored_numbers(&self.store)?.into_iter().any(|number| version_of(number) > 0),
            )
        };
        match self.log.load(None)? {
        // Another writer may just have created it, so the log gets a second look.
        None if has_later_versions()? => self.log.load(None)?.map(Some).ok_or_else(|| {
            Error::failed(format!("{} holds `_annals/` but no Delta log. Restore `_delta_log` from a backup, or empty the folder to start anew", self.config.location))
        }),
        found => Ok(found),
    }
    }

    /// A table that has vanished or gone back may be on a volume that is away. Drops that were applied in its
    /// place would be lost when it returns.
    fn check_not_lost(&self, found: Option<&Snapshot>) -> Result<()> {
        let Some((id, reached)) = &self.reached else { return Ok(()) };
        let now = match found {
            None => "has vanished".to_owned(),
            Some(found) if found.metadata.id() == id && found.version < *reached => {
                format!("is now at version {}", found.version)
            }
            Some(_) => return Ok(()),
        };
        Err(Error::unavailable(format!(
            "table `{}` at {} had version {reached}, and {now}. Check its mount or bucket. If it was deleted or restored on purpose, restart the worker",
            self.config.name, self.config.location
        )))
    }

    fn note_reached(&mut self, snapshot: &Snapshot) {
        self.reached = Some((snapshot.metadata.id().to_owned(), snapshot.version));
    }

    /// What [`Self::newest`] last returned, or a later commit made, without asking storage.
    pub fn last_seen(&self) -> Option<Arc<TableState>> {
        self.known.clone()
    }

    /// Runs work on the table, and on drops of so many bytes, with the threads that a worker's tables share.
    pub fn on_shared_threads<T: Send>(
        &mut self,
        drop_bytes: u64,
        work: impl FnOnce(&mut Self) -> Result<T> + Send,
    ) -> Result<T> {
        let rows = if drop_bytes > 0 { drop_bytes as usize / USUAL_ROW_BYTES } else { usize::MAX };
        let own = self.known.as_ref().map_or(0, |state| {
            bytes_touched(&self.config, self.tuning, state.snapshot.files(), &state.manifest, rows)
        });
        on_shared_threads(self.tuning, own + drop_bytes, || work(self))
    }

    /// The newest version, of a table that must exist.
    pub fn existing(&mut self) -> Result<Arc<TableState>> {
        self.newest()?.ok_or_else(|| self.not_yet_created())
    }

    pub fn not_yet_created(&self) -> Error {
        let TableConfig { name, location, .. } = &*self.config;
        Error::failed(format!("table `{name}` does not exist yet at {location}. Its first drop creates it"))
    }

    /// The newest version as the log has it, even if its manifest or its entry is damaged.
    pub fn newest_snapshot(&mut self) -> Result<Snapshot> {
        match self.existing() {
            Err(error) if error.is(Diagnosis::Damaged) => self.log.load(None)?.ok_or(error),
            other => Ok(other?.snapshot.clone()),
        }
    }

    /// The newest version, once it is known to be safe to build on.
    pub fn writable(&mut self) -> Result<Option<Arc<TableState>>> {
        let Some(state) = self.newest()? else { return Ok(None) };
        self.check_safe_to_build_on(&state)?;
        Ok(Some(state))
    }

    pub fn check_safe_to_build_on(&self, state: &TableState) -> Result<()> {
        self.check_writable(state)?;
        self.check_columns_kept(state)?;
        self.foreign_change(state)?.map_or(Ok(()), |change| Err(Error::failed(change)))
    }

    pub fn check_writable(&self, state: &TableState) -> Result<()> {
        let config = state.manifest.settings_within(&self.config);
        features::check_writable(&state.snapshot, config.columns.surrogate_of(SurrogateType::Sequence))
            .map_err(|error| error.about(format!("table `{}`", self.config.name)))
    }

    /// Fails if another writer has renamed, dropped or retyped a column in a way that `_annals/` cannot follow.
    pub fn check_columns_kept(&self, state: &TableState) -> Result<()> {
        foreign::check_columns_kept(&self.log, &self.config, state)
    }

    pub fn at(&mut self, version: u64) -> Result<Arc<TableState>> {
        let newest = match self.existing() {
            // Whatever is wrong with the newest version need not concern an earlier one.
            Err(error) if error.kind() == ErrorKind::Failed => *self.log.versions()?.last().ok_or(error)?,
            other => other?.snapshot.version,
        };
        let name = &self.config.name;
        if let Some(state) = self.last_seen().filter(|_| version == newest) {
            return Ok(state);
        }
        if version > newest {
            return Err(Error::usage(format!(
                "table `{name}` has no version {version}. Its newest is {newest}"
            )));
        }
        let snapshot = self.log.load(Some(version))?.ok_or_else(|| self.store.missing("_delta_log"))?;
        self.state_of(snapshot).map(Arc::new)
    }

    /// A version from before a rebuild is read under its own conventions.
    pub fn state_of(&self, snapshot: Snapshot) -> Result<TableState> {
        features::check_readable(&snapshot)
            .map_err(|error| error.about(format!("table `{}`", self.config.name)))?;
        let mut manifest = match manifests::number_at(&self.log, &snapshot)? {
            Some(number) => Manifest::read(&self.store, number)?,
            None => self.placeholder_manifest(&snapshot),
        };
        manifest.load_lists(&self.store)?;
        manifests::check_log(&self.log, &snapshot, &manifest)?;
        // Other writers take numbers from an identity column too.
        let taken = identity::last_number_in(&snapshot.delta_schema()?).unwrap_or(0);
        manifest.highest_surrogate = manifest.highest_surrogate.max(taken);
        let config = self.config.after_migrations(manifest.migrations.len());
        if !manifest.changed_settings(&config).iter().all(ChangedSetting::can_be_rebuilt) {
            manifest.check_settings(&config)?;
        }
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
        Layout::of_version(&self.config, &state.snapshot.schema, &state.manifest)
    }

    pub fn applied_drops<'a>(&'a mut self, state: &'a TableState) -> Result<AppliedDrops<'a>> {
        self.ledger.load(&self.store, &state.manifest.drops)
    }

    /// Logs a warning, but not for every drop again.
    pub fn warn_once(&mut self, message: String) {
        if !self.warned.contains(&message) {
            tracing::warn!(table = %self.config.name, "{message}");
            self.warned.insert(message);
        }
    }

    /// What [`Self::warn_once`] has logged, in order.
    pub fn warnings(&self) -> Vec<String> {
        self.warned.iter().cloned().collect()
    }

    /// What another writer did to the rows since annals last committed, and what to do about it.
    pub fn foreign_change(&self, state: &TableState) -> Result<Option<String>> {
        foreign::describe_change(&self.log, &self.config.name, state)
    }

    pub fn data<'a>(&'a self, layout: &'a Layout) -> DataFiles<'a> {
        DataFiles { log: &self.log, layout, tuning: self.tuning, is_read_only: false, shard: Shard::ALL }
    }

    /// Takes note of a commit that this process has made. `None` has the next look load the table anew.
    pub(super) fn note_commit(&mut self, state: Option<Arc<TableState>>) {
        if let Some(state) = &state {
            self.note_reached(&state.snapshot);
        }
        self.known = state;
    }

    pub(super) fn has_newer_version(&mut self) -> bool {
        let Some(seen) = self.last_seen() else { return false };
        self.newest_as_stored()
            .is_ok_and(|newest| newest.is_some_and(|newest| newest.snapshot.version > seen.snapshot.version))
    }

    /// Writes a file of its own to make sure that the store would take a commit safely.
    pub fn check_store(&self) -> Result<()> {
        self.store.probe_conditional_writes(&format!("_annals/probe-{:016x}", random_bits()))
    }
}
