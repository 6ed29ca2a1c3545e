//! The one way to a new version of a table.
//!
//! A transaction is made of steps, each of which builds on a preview of the table as the steps before it leave it. The commit is the
//! difference between the base and the last preview. If another writer commits first, all the work is done again.

use std::collections::HashSet;
use std::sync::Arc;

use super::changes::CommitFeed;
use super::commit::{CommitSummary, Operation, PendingCommit, Published, Step};
use super::handle::Table;
use super::state::TableState;
use crate::base::{Error, ErrorKind, Result, backoff, catching_panics};
use crate::config::{TableConfig, word};
use crate::delta::{ColumnMapping, DataFile, DeltaSettings, FileScheme, change_feed};
use crate::schema::ColumnName;
use crate::state::{Attempt, AttemptTerms, HASHES_FOLDER, QUARANTINE_FOLDER, cached_id, rows_id};

/// How often a commit is tried while other writers keep committing first.
const TRIES: u32 = 30;

/// Each try at a compaction is long, and a busy worker would overtake them all. That worker compacts between drops.
const COMPACTION_TRIES: u32 = 3;

/// What became of a transaction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Commit {
    Version(u64),
    DryRun,
    /// It had no step.
    Nothing,
}

impl Commit {
    pub fn version(self) -> Option<u64> {
        if let Self::Version(version) = self { Some(version) } else { None }
    }
}

pub struct Transaction<'t> {
    pub table: &'t mut Table,
    pub attempt: Attempt,
    pub summary: CommitSummary,
    operation: Operation,
    base: Option<Arc<TableState>>,
    /// The table after the steps so far.
    state: Option<Arc<TableState>>,
    /// The change files of the first step, while that is the only one.
    change_files: Option<Vec<DataFile>>,
}

impl<'t> Transaction<'t> {
    /// Runs `work` on the version that `base` gives, and commits its steps. A dry run fails wherever the commit would be refused.
    pub fn run<T>(
        table: &mut Table,
        operation: Operation,
        is_dry_run: bool,
        mut base: impl FnMut(&mut Table) -> Result<Option<Arc<TableState>>>,
        mut work: impl FnMut(&mut Transaction) -> Result<T>,
    ) -> Result<(T, Commit)> {
        let mut try_once = |table: &mut Table| {
            let base = base(table)?;
            let mut transaction = Transaction::begin(table, operation, base, is_dry_run);
            let done = work(&mut transaction)?;
            let commit = match transaction.attempt.step() {
                0 => Some(Commit::Nothing),
                _ if is_dry_run => transaction.table.store.check_access().map(|()| Some(Commit::DryRun))?,
                _ => transaction.commit()?.map(Commit::Version),
            };
            Ok::<_, Error>(commit.map(|commit| (done, commit)))
        };
        let most_tries = if operation == Operation::Optimize { COMPACTION_TRIES } else { TRIES };
        for tries in 1..=most_tries {
            match try_once(table) {
                Ok(Some(done)) => return Ok(done),
                Ok(None) => {}
                // Another writer has committed since, and a vacuum may have deleted the files that were being read.
                Err(error) if error.kind() == ErrorKind::Failed && table.has_newer_version() => {}
                Err(error) => return Err(error),
            }
            table.conflicts += 1;
            if tries < most_tries {
                tracing::info!(table = %table.config.name, "another writer committed first, so the work is done again");
                std::thread::sleep(backoff::pause_after(tries));
            }
        }
        Err(Error::unavailable(format!(
            "other writers committed to table `{}` first, {most_tries} times in a row. Try again when it is less busy",
            table.config.name
        )))
    }

    fn begin(
        table: &'t mut Table,
        operation: Operation,
        base: Option<Arc<TableState>>,
        is_dry_run: bool,
    ) -> Self {
        let snapshot = base.as_ref().map(|base| &base.snapshot);
        // Only a new table takes these from the settings.
        let of_new_table = || FileScheme {
            partition_columns: table.config.partition_by.iter().map(ColumnName::to_string).collect(),
            mapping: table.config.column_mapping.then(ColumnMapping::default),
            ..FileScheme::default()
        };
        let mut scheme = snapshot.map_or_else(of_new_table, FileScheme::of);
        scheme.codec = table.config.compression.map(word).or(scheme.codec);
        let now =
            table.clock.now().timestamp_millis().max(base.as_deref().map_or(0, TableState::next_commit_time));
        let mut attempt = Attempt::new(
            AttemptTerms::after(snapshot, delta_settings(&table.config), scheme, now),
            &table.store,
        );
        attempt.set_dry_run(is_dry_run);
        Self {
            table,
            attempt,
            summary: CommitSummary::default(),
            operation,
            state: base.clone(),
            base,
            change_files: None,
        }
    }

    /// The table after the steps so far. `None` if it has yet to be created.
    pub fn state(&self) -> Option<Arc<TableState>> {
        self.state.clone()
    }

    /// As [`Self::state`], for a table that must exist.
    pub fn existing(&self) -> Result<Arc<TableState>> {
        self.state().ok_or_else(|| self.table.not_yet_created())
    }

    /// Has even a dry run write its files, for steps that read those of earlier ones. They are deleted at its end.
    pub fn keep_files_for_later_steps(&mut self) {
        self.attempt.set_dry_run(false);
    }

    pub fn add(&mut self, step: Step) -> Result<()> {
        self.add_drops(step, 1)
    }

    /// Adds a step that has merged so many drops together.
    pub fn add_drops(&mut self, mut step: Step, drops: usize) -> Result<()> {
        let change_files = step.change_files.take();
        let commit = PendingCommit { operation: self.operation, summary: &CommitSummary::default(), step };
        let state =
            commit.preview(self.state.as_deref(), &self.attempt, delta_settings(&self.table.config))?;
        self.change_files = if self.attempt.step() == 0 { change_files } else { None };
        self.attempt.advance(drops);
        let restored_schema = self.attempt.scheme().restored_schema.clone();
        self.attempt.set_scheme(FileScheme { restored_schema, ..FileScheme::of(&state.snapshot) });
        self.state = Some(Arc::new(state));
        Ok(())
    }

    /// Runs `work` under [the settings for one drop](crate::config::settings_for_drop).
    pub fn with_settings<T>(
        &mut self,
        config: Arc<TableConfig>,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let of_table = std::mem::replace(&mut self.table.config, config);
        let done = catching_panics(|| work(self));
        self.table.config = of_table;
        done
    }

    /// Runs `work`, and deletes the files that it has written if it fails.
    pub fn or_undo<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let files_before = self.attempt.written().len();
        let done = catching_panics(|| work(self));
        if done.is_err() {
            self.attempt.discard(|at, _| at >= files_before)?;
        }
        done
    }

    /// Deletes the files of earlier steps that later ones have replaced.
    pub fn discard_replaced(&self) -> Result<()> {
        let Some(TableState { snapshot, manifest }) = self.state.as_deref() else { return Ok(()) };
        let live: HashSet<String> =
            snapshot.files().flat_map(DataFile::objects).chain(manifest.paths().map(str::to_owned)).collect();
        let live_rows: HashSet<u64> = snapshot.files.keys().map(|path| rows_id(path)).collect();
        self.attempt.discard(|_, path| match path.strip_prefix(HASHES_FOLDER) {
            Some(name) => {
                cached_id(name.trim_start_matches('/')).is_some_and(|rows| !live_rows.contains(&rows))
            }
            None => {
                !live.contains(path)
                    && ![QUARANTINE_FOLDER, change_feed::FOLDER].iter().any(|folder| path.starts_with(folder))
            }
        })
    }

    /// `None` if another writer was first.
    fn commit(self) -> Result<Option<u64>> {
        let Self { table, attempt, summary, operation, base, state, change_files } = self;
        let last = Arc::unwrap_or_clone(state.ok_or_else(|| Error::bug("a commit has no step"))?);
        let mut step = Step { change_files, ..Step::new(&last.snapshot.schema, last.manifest) };
        match base.as_deref() {
            None => step.added = last.snapshot.files().cloned().collect(),
            Some(base) => {
                step.added = last.snapshot.files_not_in(&base.snapshot).into_iter().cloned().collect();
                step.removed = base.snapshot.files_not_in(&last.snapshot).into_iter().cloned().collect();
                if attempt.needs_change_files() {
                    let feed = CommitFeed {
                        log: &table.log,
                        config: &table.config,
                        tuning: table.tuning,
                        base,
                        attempt: &attempt,
                    };
                    step.change_files = Some(feed.files_of(operation, &step)?);
                }
            }
        }
        // The rows show the commit's time, so that had to be settled before they were written.
        let time = match table.config.columns.loaded_at {
            Some(_) => attempt.began_at(),
            None => table.clock.now().timestamp_millis(),
        };
        let version = attempt.version();
        let commit = PendingCommit { operation, summary: &summary, step };
        match commit.publish(&table.log, base.as_deref(), attempt, delta_settings(&table.config), time)? {
            Published::Landed(state) => table.note_commit(state),
            Published::Overtaken => return Ok(None),
            Published::Unsure => {
                table.note_commit(None);
                return Ok(None);
            }
        }
        if let Err(error) = table.log.checkpoint_if_due(version) {
            tracing::warn!(table = %table.config.name, "version {version} is committed, but has no checkpoint: {error}");
        }
        Ok(Some(version))
    }
}

fn delta_settings(config: &TableConfig) -> DeltaSettings {
    let TableConfig { deletion_vectors, change_feed, .. } = *config;
    DeltaSettings { retain: config.maintenance.retain, deletion_vectors, change_feed }
}
