//! A drop that the table will take unless its rows are at fault: their merge, and the drop's entry in the ledger.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::overriding::{self, Suspicion};
use super::retraction::RetractionPlan;
use crate::base::Result;
use crate::config::TableConfig;
use crate::merge::{self, Arrival, Merge, MergeOutput, Repair, Tally, guards};
use crate::rules::{Counts, Coverage, DeletionStyle, Mode};
use crate::schema::{Time, printable};
use crate::source::{DropStats, OpenDrop, SchemaPlan};
use crate::state::{Attempt, FileFacts, LedgerEntry, ListedSnapshot, Manifest};
use crate::storage::FileSet;
use crate::table::{CommitSummary, Step, Transaction};

/// Merges a drop on other machines.
pub trait Executor {
    /// As [`merge::write`].
    fn merge(
        &self,
        drop: &AdmittedDrop,
        merge: Merge,
        output: &mut MergeOutput,
    ) -> Result<(Tally, DropStats)>;
}

/// What is settled about a new drop before any row is read, for one version of the table.
pub struct AdmittedDrop<'a> {
    pub source: &'a FileSet,
    pub rows: &'a OpenDrop,
    pub config: Arc<TableConfig>,
    /// The base's, or a new table's.
    pub manifest: Manifest,
    /// Whether it creates the table.
    pub is_first: bool,
    pub identity: u128,
    pub schema_plan: SchemaPlan,
    pub arrival: Arrival,
    pub file: Option<FileFacts>,
    pub suspicion: Option<Suspicion>,
    /// Whether the user has said that it overrides what the table has.
    pub is_vouched_for: bool,
    /// The retraction of the drop that it replaces.
    pub replaced: Option<RetractionPlan>,
}

impl AdmittedDrop<'_> {
    /// Checks and merges its rows as a step of the transaction, and returns its summary.
    pub fn merge(
        &self,
        transaction: &mut Transaction,
        executor: Option<&dyn Executor>,
    ) -> Result<CommitSummary> {
        let attempt = &transaction.attempt;
        let files_before = attempt.written().len();
        let (mut step, mut tally, mut stats) = self.write(transaction, &self.manifest, executor)?;
        let deleted_keys = self.deleted_forgotten_keys(&stats);
        let note_deletions = |manifest: &mut Manifest| {
            deleted_keys.iter().for_each(|(key, time)| manifest.forgotten.note_deletion(key.clone(), *time));
        };
        // Rows that follow such a deletion in the same drop have been skipped, and are now wanted.
        if stats.sightings.has_return() {
            attempt.discard(|at, _| at >= files_before)?;
            let mut manifest = self.manifest.clone();
            note_deletions(&mut manifest);
            (step, tally, stats) = self.write(transaction, &manifest, executor)?;
        }
        note_deletions(&mut step.manifest);
        let counts = Counts { skipped: stats.skipped, ..tally.counts };
        let changes_rows = counts.inserted + counts.changed + counts.deleted > 0
            || step.manifest.edited_rows > self.manifest.edited_rows;
        if let Some(suspicion) = &self.suspicion {
            suspicion.check(changes_rows, tally.overridden_keys)?;
        }
        if stats.has_finer_times && !self.is_vouched_for {
            overriding::check_finer_times(tally.overridden_keys)?;
        }
        let coverage = match counts.quarantined {
            0 => Coverage::AllKeys,
            _ if stats.has_unreadable_key && self.config.mode == Mode::Snapshot => Coverage::NoDeletions,
            _ => Coverage::WithGaps,
        };
        if coverage == Coverage::NoDeletions {
            let drop = printable(&self.source.name);
            tracing::warn!(table = %self.config.name, "{drop} deletes nothing, since the key of a bad row is NULL or cannot be read, and may be anyone's");
        }
        let summary = self.remember(&stats, self.entry(coverage, attempt), attempt, &mut step.manifest)?;
        transaction.add(step)?;
        Ok(CommitSummary { counts: Some(counts), ..summary })
    }

    fn write(
        &self,
        transaction: &Transaction,
        manifest: &Manifest,
        executor: Option<&dyn Executor>,
    ) -> Result<(Step, Tally, DropStats)> {
        let base = transaction.state();
        let layout = &self.schema_plan.layout;
        let repair = self.replaced.as_ref().map(|retraction| Repair::Retract(retraction.rules.clone()));
        let merge = Merge {
            repair: repair.as_ref(),
            rewrites_all: self.schema_plan.retypes,
            check: &|stats| self.check(stats),
            ..Merge::new(
                transaction.table,
                base.as_deref(),
                manifest,
                layout,
                Some(self.rows),
                &self.arrival,
            )?
        };
        let mut output = MergeOutput::new(&transaction.attempt, layout, manifest.clone(), &self.source.name);
        let (tally, stats) = match executor {
            Some(executor) => executor.merge(self, merge, &mut output)?,
            None => merge::write(merge, &mut output)?,
        };
        Ok((output.step, tally, stats))
    }

    /// The earliest and latest time of the drop's data.
    fn times(&self, stats: &DropStats) -> Option<(Time, Time)> {
        stats.times.map(|of_rows| self.arrival.time.map_or(of_rows, |time| (time, time)))
    }

    /// The forgotten keys that the source has now deleted, each as its salted hash and with the time.
    fn deleted_forgotten_keys(&self, stats: &DropStats) -> Vec<(String, Time)> {
        let config = &self.config;
        let shows_absence = config.mode == Mode::Snapshot
            && config.scope.is_empty()
            && self.arrival.later.is_empty()
            && !stats.has_unreadable_key;
        let mut deleted = stats.sightings.deletions();
        if shows_absence && let Some(time) = self.arrival.time {
            deleted.extend(self.manifest.forgotten.lacked_by(&stats.sightings, time));
        }
        deleted
    }

    /// The guards that need all of the drop and none of the table's rows.
    pub fn check(&self, stats: &DropStats) -> Result<()> {
        let config = &self.config;
        if stats.observations > 0 {
            let latest = self.arrival.time.or(stats.times.map(|(_, latest)| latest));
            self.schema_plan.check_assumed_keys(&self.manifest, latest)?;
        }
        if let Some((_, latest)) = self.times(stats) {
            self.schema_plan.check_missing(self.rows, config, &self.manifest, latest)?;
        }
        if config.mode == Mode::Snapshot && !stats.has_unreadable_key {
            guards::check_not_empty(stats.observations, &self.arrival)
        } else {
            Ok(())
        }
    }

    pub fn entry(&self, coverage: Coverage, attempt: &Attempt) -> LedgerEntry {
        let entry = LedgerEntry::new(attempt, self.identity, &self.source.name, self.arrival.time, coverage);
        let backfilled = !self.is_first && !self.schema_plan.backfilled.is_empty();
        LedgerEntry { journaled: self.arrival.is_journaled, backfilled, file: self.file.clone(), ..entry }
    }

    /// What it adds to [`Manifest::snapshots`].
    fn snapshots_in(&self, stats: &DropStats, entry: &LedgerEntry) -> BTreeSet<ListedSnapshot> {
        let ignores_deletions = self.config.deletes.style == DeletionStyle::Ignore;
        let coverage = if ignores_deletions { Coverage::NoDeletions } else { entry.coverage() };
        let own = entry.time.filter(|_| self.config.is_among_changes()).map(|time| (time, coverage, None));
        let truncations = stats
            .truncations
            .iter()
            .map(|place| (place.time, Coverage::AllKeys, Some(place.position.clone())));
        let listed = |(time, coverage, position)| ListedSnapshot {
            time,
            sequence: entry.sequence(),
            coverage,
            position,
        };
        own.into_iter().chain(truncations).map(listed).collect()
    }

    /// Notes the drop in the manifest, and returns its summary without the counts.
    pub fn remember(
        &self,
        stats: &DropStats,
        mut entry: LedgerEntry,
        attempt: &Attempt,
        manifest: &mut Manifest,
    ) -> Result<CommitSummary> {
        let (time, earliest) = (entry.time, self.times(stats).map(|(earliest, _)| earliest));
        let is_late = !self.arrival.later.is_empty();
        self.schema_plan
            .record(&self.config, manifest, earliest, is_late, |at| stats.filled.contains(&at))?;
        manifest.decimal_mark = self.rows.decimal_mark.map(char::from).or(manifest.decimal_mark);
        let is_present = |manifest: &Manifest, column: &String| {
            manifest.columns_since.get(column).is_some_and(|since| *since < Time::MAX)
        };
        let is_new = |column: &&String| {
            !self.is_first && is_present(manifest, column) && !is_present(&self.manifest, column)
        };
        entry.new_columns = manifest.columns_since.keys().filter(is_new).cloned().collect();
        let replaced = self.replaced.as_ref();
        if let Some(retraction) = replaced {
            retraction.record(manifest, attempt);
        }
        let listed = self.snapshots_in(stats, &entry);
        if !listed.is_empty() {
            manifest.snapshots.extend(listed);
        }
        manifest.drops.append(attempt, entry)?;
        manifest.newest_drop = manifest.newest_drop.max(time);
        Ok(CommitSummary {
            drop: Some(self.source.name.clone()),
            as_of: time.map(|time| manifest.time_type.show(time)),
            retracted_version: replaced.map(|retraction| retraction.entry.version),
            replaces: replaced.map(|retraction| retraction.entry.name.clone()),
            ..CommitSummary::default()
        })
    }
}
