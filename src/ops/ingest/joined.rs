//! Joins a run of small drops of changes, so that the table is read and written once for all of them.
//!
//! Each drop is admitted and checked by itself, and only its rows wait for the others. That gives the same table as applying
//! them one by one, since the rules place observations alike in any order. A drop joins only where that is sure.

use std::sync::Arc;

use super::admitted::AdmittedDrop;
use crate::base::{Result, Tuning};
use crate::config::TableConfig;
use crate::merge::{self, Arrival, Merge, MergeOutput};
use crate::parquet::{ParquetFile, encode};
use crate::rules::{Counts, Coverage, DeletionStyle, Mode, Repeats};
use crate::source::{DropReader, DropStats, OpenDrop, TimeLimit, routed};
use crate::state::LedgerEntry;
use crate::storage::FileSet;
use crate::table::{CommitSummary, Layout, Table, TableState, Transaction};

/// A key that every drop has is folded once for each, with all that came before.
pub const MOST_JOINED: usize = 256;

pub struct JoinedDrops {
    /// The table with the drops in its manifest, and their rows not yet in its files.
    pub state: TableState,
    layout: Layout,
    /// That of the last drop.
    time_limit: Option<TimeLimit>,
    files: Vec<ParquetFile>,
    rows: usize,
    bytes: usize,
}

impl JoinedDrops {
    /// `None` if the table's drops cannot be joined. What a version is can depend on the order of arrival under `keep_stored` and
    /// for imported flags, `end_offset` may reject a version that a later drop removes, and `columns.drop` names each row's own drop.
    pub fn after(transaction: &Transaction) -> Result<Option<Self>> {
        let table = &*transaction.table;
        let Some(base) = &transaction.state() else { return Ok(None) };
        let TableConfig { mode, repeats, deletes, columns, .. } = &*table.config;
        let has_imported_flags =
            deletes.style == DeletionStyle::Flag && base.manifest.imported_until.is_some();
        if *mode != Mode::Changes
            || *repeats == Repeats::Stored
            || has_imported_flags
            || columns.drop.is_some()
        {
            return Ok(None);
        }
        let layout = table.layout(base)?;
        Ok((layout.history.bounds.end_offset <= 1 && routed::check_names(&layout).is_ok()).then(|| Self {
            state: TableState::clone(base),
            layout,
            time_limit: None,
            files: Vec::new(),
            rows: 0,
            bytes: 0,
        }))
    }

    /// Whether a drop is worth opening to see if it joins.
    pub fn has_room_for(&self, source: &FileSet, tuning: Tuning) -> bool {
        self.bytes as u64 + source.bytes() <= 2 * tuning.file_bytes as u64
    }

    /// Returns the drop's summary without its counts, if it has joined. Otherwise it must be applied by itself.
    pub fn add(&mut self, drop: &AdmittedDrop, transaction: &Transaction) -> Result<Option<CommitSummary>> {
        let Transaction { table, attempt, .. } = transaction;
        if drop.suspicion.is_some() || drop.config.is_among_changes() || !self.may_join(drop, table) {
            return Ok(None);
        }
        let Some((file, stats)) = self.read(drop, table)? else { return Ok(None) };
        drop.check(&stats)?;
        // They are merged together, so only the journal can tell them apart.
        let step = attempt.step() + self.files.len() as u64;
        let entry = LedgerEntry { step, journaled: true, ..drop.entry(Coverage::AllKeys, attempt) };
        let summary = drop.remember(&stats, entry, attempt, &mut self.state.manifest)?;
        self.rows += file.rows();
        self.bytes += stats.bytes;
        self.files.push(file);
        self.time_limit = Some(drop.arrival.time_limit);
        Ok(Some(summary))
    }

    fn may_join(
        &self,
        AdmittedDrop { rows: drop, schema_plan, arrival, .. }: &AdmittedDrop,
        table: &Table,
    ) -> bool {
        let fewest_live = arrival.live_keys.saturating_sub(self.rows as u64);
        let most_changed = table.config.checks.max_changed_share.filter(|_| !arrival.allow_changes);
        let layout = &schema_plan.layout;
        (&layout.schema, &layout.values, &layout.key)
            == (&self.layout.schema, &self.layout.values, &self.layout.key)
            && !schema_plan.retypes
            && schema_plan.backfilled.is_empty()
            && drop.unparsed.is_empty()
            && self.rows + drop.rows() <= table.tuning.file_rows()
            && most_changed.is_none_or(|share| drop.rows() as f64 <= share * fewest_live as f64)
    }

    /// Its checked rows, in the [`routed`] form. `None` if it has a bad row, a forgotten key or a truncation, reaches into imported history, or is too large.
    fn read(&self, admitted: &AdmittedDrop, table: &Table) -> Result<Option<(ParquetFile, DropStats)>> {
        let AdmittedDrop { manifest, rows: drop, schema_plan, arrival, .. } = admitted;
        let reader = &DropReader::new(drop, &table.config, &schema_plan.layout);
        let checks = arrival.row_checks(reader, manifest);
        let (schema, mut stats, mut batches, mut bytes) =
            (routed::schema(&self.layout), DropStats::default(), Vec::new(), self.bytes);
        for group_id in drop.group_ids() {
            let (file, rows_before) = drop.origin_of(group_id, 0);
            for checked in checks.read(group_id, false)? {
                let checked = checked?;
                bytes += checked.stats.bytes;
                let is_late = checked.digests.iter().any(|row| Some(row.time) <= manifest.imported_until);
                let DropStats { skipped, has_finer_times, truncations, .. } = &checked.stats;
                let is_plain =
                    checked.faults.is_empty() && *skipped == 0 && !has_finer_times && truncations.is_empty();
                if !is_plain || is_late || bytes > 2 * table.tuning.file_bytes {
                    return Ok(None);
                }
                if !checked.digests.is_empty() {
                    batches.push(routed::encode_rows(
                        &checked.observed_values()?,
                        &checked.digests,
                        file,
                        rows_before,
                        &schema,
                    ));
                }
                stats = stats.and(checked.stats);
            }
        }
        let file = ParquetFile::open(Arc::new(encode(&schema, batches)?.bytes))?;
        Ok(Some((file.with_small_groups_joined(table.tuning), stats)))
    }

    /// Merges the rows of all as one step, and returns each drop's counts. A rejection does not say which drop is at fault.
    pub fn merge(self, transaction: &mut Transaction) -> Result<Vec<Counts>> {
        let Some(time_limit) = self.time_limit else { return Ok(Vec::new()) };
        let arrival = Arrival { is_journaled: true, ..Arrival::unguarded(time_limit) };
        let drops = self.files.len();
        let rows = OpenDrop::of_joined(self.files);
        let base = transaction.existing()?;
        let merge =
            Merge::new(transaction.table, Some(&base), &base.manifest, &self.layout, Some(&rows), &arrival)?;
        let mut output = MergeOutput::new(&transaction.attempt, &self.layout, self.state.manifest, "");
        let (tally, _) = merge::write(merge, &mut output)?;
        transaction.add_drops(output.step, drops)?;
        Ok((1..=drops as u32)
            .map(|number| tally.counts_by_drop.get(&number).copied().unwrap_or_default())
            .collect())
    }
}
