//! Accepts another writer's change to the rows, and brings `_annals/` in line with it.
//!
//! The rows of a key that was changed count from then on as imported history: what annals had recorded
//! of that key is void. Every other key keeps its records.

use std::sync::Arc;

use arrow::array::{RecordBatch, new_null_array};
use serde::Serialize;

use crate::base::{ByteSorter, Diagnosis, Error, Result};
use crate::ops::query::comparison;
use crate::ops::soundness::{RowTotals, SoundnessCheck};
use crate::rules::{RecordKind, Span};
use crate::schema::{KeyHashing, Time};
use crate::state::{ListedSnapshot, Manifest, RecordHeader, RecordSegment, RecordWriter};
use crate::table::{CorrectedKeys, Layout, Operation, Step, Table, TableState, Transaction, foreign};

/// What became of another writer's changes.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Reconciled {
    /// The Delta version that accepts them, or `None` if there were none.
    pub version: Option<u64>,
    /// How many keys they concern. `None` if the version before them is gone, so that all keys count as changed.
    pub keys: Option<usize>,
}

pub fn reconcile(table: &mut Table) -> Result<Reconciled> {
    let (keys, commit) = Transaction::run(table, Operation::Reconcile, false, Table::newest, accept_changes)?;
    Ok(Reconciled { version: commit.version(), keys })
}

/// Returns [`Reconciled::keys`].
fn accept_changes(transaction: &mut Transaction) -> Result<Option<usize>> {
    let base = transaction.existing()?;
    let Transaction { table, attempt, .. } = &mut *transaction;
    table.check_writable(&base)?;
    table.check_columns_kept(&base)?;
    if table.foreign_change(&base)?.is_none() {
        return Ok(Some(0));
    }
    let layout = table.layout(&base)?;
    let totals = sound_totals(table, &base, &layout)?;
    let origin = if_still_there(origin(table, &base))?;
    let mut manifest = origin.as_ref().map_or(&base.manifest, |origin| &origin.manifest).clone();
    // A RESTORE may go back to before the takeover, and the keys are hashed as the table has done since.
    manifest.hashing = base.manifest.hashing;
    let writer = table.data(&layout).record_writer(attempt);
    // A changed key may be live where a truncation says that none is. Without the truncations, no key's records explain its rows.
    let has_truncations = manifest.standing_snapshots().any(ListedSnapshot::is_truncation);
    let voided = origin
        .filter(|_| !has_truncations)
        .map(|origin| if_still_there(void_changed_keys(table, [&origin, &base], writer, &mut manifest)));
    let keys = voided.transpose()?.flatten();
    if keys.is_none() {
        manifest.records.clear();
        manifest.snapshots.retain(|listed| !listed.is_truncation());
        manifest.corrections.clear();
        manifest.imported_until = totals.newest.max(manifest.newest_time());
    }
    if keys != Some(0) {
        manifest.reconciled_at = manifest.newest_time();
        manifest.seal_drops(attempt.version());
    }
    // The other writer may have put values in these columns.
    manifest.empty_columns.clear();
    (manifest.rows, manifest.live_keys) = (totals.rows, totals.live_keys);
    manifest.highest_surrogate = base.manifest.highest_surrogate.max(totals.highest_surrogate.unwrap_or(0));
    transaction.add(Step::new(&layout.schema, manifest))?;
    Ok(keys)
}

/// Fails unless the rows, as the other writer left them, are a sound history.
fn sound_totals(table: &Table, state: &TableState, layout: &Layout) -> Result<RowTotals> {
    let (name, last_sound) = (&table.config.name, state.manifest.version());
    SoundnessCheck::of(&table.data(layout), state.snapshot.files().collect())?.summary()?.map_err(|faults| {
        Error::failed(format!(
            "the rows of table `{name}` are not sound: {faults}. Repair them (`annals verify {name}` lists all), or undo the change with `annals rollback {name} --to-version {last_sound}`"
        ))
    })
}

/// Adds a record for each of these keys, which are in order, that voids its older ones.
fn void_records(
    writer: RecordWriter,
    segments: &mut Vec<RecordSegment>,
    keys: impl Iterator<Item = u128>,
) -> Result<()> {
    let resets: Vec<RecordHeader> = keys
        .map(|key| RecordHeader {
            key,
            time: Time::MIN,
            kind: RecordKind::Reset,
            sequence: writer.attempt.sequence(),
        })
        .collect();
    writer.add(segments, &resets, |range| {
        let columns =
            writer.reader.values.fields().iter().map(|field| new_null_array(field.data_type(), range.len()));
        Ok(RecordBatch::try_new(writer.reader.values.clone(), columns.collect())?)
    })
}

/// `None` where a VACUUM has taken what was needed.
fn if_still_there<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is(Diagnosis::Gone) => Ok(None),
        other => other.map(Some),
    }
}

/// The version to compare with: the last one before the other writer's changes, whose records still matched
/// its rows. It is annals' last commit, or the version that a RESTORE went back to.
fn origin(table: &mut Table, state: &TableState) -> Result<Arc<TableState>> {
    for version in (state.manifest.version() + 1..=state.snapshot.version).rev() {
        let Some(entry) = table.log.entry(version)?.filter(|entry| entry.operation() == "RESTORE") else {
            continue;
        };
        let named = &entry.info["operationParameters"]["version"];
        let target = match named
            .as_u64()
            .or_else(|| named.as_str()?.parse().ok())
            .filter(|target| *target < version)
        {
            Some(target) => table.at(target)?,
            None => with_same_files(table, version)?,
        };
        return origin(table, &target);
    }
    // A later OPTIMIZE has the same rows, and its files are likelier to have outlived a VACUUM.
    let last_true =
        foreign::first_change(&table.log, state)?.map_or(state.snapshot.version, |(version, _)| version - 1);
    table.at(last_true)
}

/// The latest earlier version with the same files, for a RESTORE that named a time.
fn with_same_files(table: &mut Table, version: u64) -> Result<Arc<TableState>> {
    let restored = table.at(version)?;
    for earlier in (0..version).rev() {
        let state = table.at(earlier)?;
        if state.snapshot.files.len() == restored.snapshot.files.len()
            && state.snapshot.files_not_in(&restored.snapshot).is_empty()
        {
            return Ok(state);
        }
    }
    Err(Error::failed("the restored version is no longer in the log").diagnosed(Diagnosis::Gone))
}

/// Voids the records of the keys whose rows differ between two versions, and returns how many they are.
fn void_changed_keys(
    table: &Table,
    versions: [&TableState; 2],
    writer: RecordWriter,
    manifest: &mut Manifest,
) -> Result<usize> {
    let (layout, changed) = comparison::between(table, versions)?;
    let key_hashing = KeyHashing { hashing: manifest.hashing, ..layout.key_hashing.clone() };
    let layout = Layout { hashing: manifest.hashing, key_hashing, ..layout };
    // Each changed row as its key, its span and its side, so that a row whose span has stayed follows its former self.
    let mut sorter = ByteSorter::new(table.tuning.spare_bytes / 3);
    for group_id in changed.group_ids() {
        for rows in changed.rows(group_id) {
            let (values, spans) = comparison::values_and_spans(&rows?, &layout)?;
            let entry = |(key, span): (u128, Span)| {
                let times =
                    [span.newest(), span.start, span.end.unwrap_or(Time::MAX)].map(i64::to_be_bytes).concat();
                [
                    &key.to_be_bytes()[..],
                    &times,
                    &[span.current, span.deleted, changed.is_later(group_id)].map(u8::from),
                ]
                .concat()
            };
            sorter.add(layout.keys_in(&values).into_iter().zip(spans).map(entry).collect())?;
        }
    }
    let corrected = CorrectedKeys::new(&layout, &manifest.corrections)?;
    let mut count = 0;
    let mut keys = Vec::new();
    let mut previous = Vec::new();
    for entry in sorter.finish()? {
        let entry = entry?;
        let Some((key, [span @ .., is_later])) = entry.split_first_chunk::<16>() else { continue };
        if *is_later == 1 && !previous.starts_with(&entry[..entry.len() - 1]) {
            manifest.imported_until =
                manifest.imported_until.max(span.first_chunk().copied().map(Time::from_be_bytes));
        }
        if !previous.starts_with(key) {
            if keys.len() >= table.tuning.file_rows() / 2 {
                void_records(writer, &mut manifest.records, keys.drain(..))?;
            }
            // What corrections show is now part of the rows, and what they hid is void.
            corrected.remove_from(&mut manifest.corrections, u128::from_be_bytes(*key));
            keys.push(u128::from_be_bytes(*key));
            count += 1;
        }
        previous = entry;
    }
    void_records(writer, &mut manifest.records, keys.into_iter()).map(|()| count)
}
