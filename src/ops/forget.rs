//! Erases a key from the table's rows, its records, its quarantine and every older file.

use arrow::array::ArrayRef;
use rayon::prelude::*;
use serde::Serialize;

use super::catalog::Catalog;
use super::read::parse_value;
use super::vacuum::{self, VacuumOptions};
use super::{quarantine, takeover};
use crate::base::{Error, ErrorKind, Result};
use crate::delta::DataFile;
use crate::parquet::ParquetFile;
use crate::schema::{ColumnName, Time};
use crate::source::{APPLIED, OpenDrop, REJECTED, staging};
use crate::state::{Attempt, notes};
use crate::storage::FileSet;
use crate::table::{CommitSummary, DataFiles, Layout, PendingCommit, Table, TableState, file_sink};

/// What an erasure costs, and what it cannot reach.
#[derive(Debug, Serialize)]
pub struct ErasureEffects {
    pub rows: u64,
    /// The first and last version that can no longer be read afterwards.
    pub versions_lost: [u64; 2],
    /// Drops in and below staging that hold the key. annals leaves them to their owner.
    pub drops: Vec<String>,
    pub unreadable_drops: Vec<String>,
}

/// The hash of the key that `--key` gives.
fn key_of(layout: &Layout, given: &[(String, String)]) -> Result<u128> {
    let fields = layout.subset(&layout.key);
    let misuse = || {
        let wanted: Vec<String> =
            fields.fields().iter().map(|field| format!("--key {}=VALUE", field.name())).collect();
        Error::usage(format!("`forget` erases one whole key. Give exactly {}", wanted.join(" ")))
    };
    let value = |field: &arrow::datatypes::FieldRef| {
        let (_, text) = given
            .iter()
            .find(|(name, _)| ColumnName::new(name) == ColumnName::of(field))
            .ok_or_else(misuse)?;
        parse_value(text, field, layout.axis)
    };
    let values: Vec<ArrayRef> = fields.fields().iter().map(value).collect::<Result<_>>()?;
    layout.hashing.positional(&values, 1).pop().filter(|_| given.len() == values.len()).ok_or_else(misuse)
}

/// What one data file has of the key.
struct KeyRows<'a> {
    file: &'a DataFile,
    parquet: ParquetFile,
    /// For each row group, the key's rows, those marked as deleted too.
    rows: Vec<Vec<u32>>,
    /// How many of the key's rows no deletion vector marks, and how many of those are current.
    live: [u64; 2],
    /// The newest time in any row.
    newest: Option<Time>,
}

fn search<'a>(data: &DataFiles, state: &'a TableState, key: u128) -> Result<Vec<KeyRows<'a>>> {
    let (layout, columns) = (data.layout, data.layout.subset(&data.layout.key));
    let in_file = |file: &'a DataFile, parquet: ParquetFile| {
        let mut found =
            KeyRows { file, parquet: parquet.clone(), rows: Vec::new(), live: [0; 2], newest: None };
        for group in parquet.groups() {
            let (mut rows, mut numbers) = (Vec::new(), 0..);
            for batch in parquet.stream_as(group, &columns, None)? {
                let batch = batch?;
                let keys = layout
                    .hashing
                    .positional(batch.columns(), batch.num_rows())
                    .into_iter()
                    .zip(&mut numbers);
                rows.extend(keys.filter(|(hash, _)| *hash == key).map(|(_, row)| row));
            }
            let (live, mut numbers) = (parquet.live(group, Some(rows.clone())).unwrap_or_default(), 0..);
            for batch in parquet.stream_as(group, &layout.history.spans, None)? {
                for (span, row) in layout.history.read(batch?.columns())?.into_iter().zip(&mut numbers) {
                    found.newest = found.newest.max(Some(span.newest()));
                    if live.binary_search(&row).is_ok() {
                        found.live = [found.live[0] + 1, found.live[1] + u64::from(span.current)];
                    }
                }
            }
            found.rows.push(rows);
        }
        Ok(found)
    };
    state
        .snapshot
        .files()
        .collect::<Vec<_>>()
        .into_par_iter()
        .map(|file| data.with(file, |parquet| in_file(file, parquet)))
        .collect()
}

pub fn erasure_effects(
    catalog: &Catalog,
    table: &mut Table,
    given: &[(String, String)],
) -> Result<ErasureEffects> {
    let state = table.existing()?;
    let layout = table.layout(&state)?;
    let key = key_of(&layout, given)?;
    let rows = search(&table.data(&layout), &state, key)?.iter().map(|found| found.live[0]).sum();
    let oldest = table.log.versions()?.first().copied().unwrap_or_default();
    let mut effects = ErasureEffects {
        rows,
        versions_lost: [oldest, state.snapshot.version],
        drops: Vec::new(),
        unreadable_drops: Vec::new(),
    };
    for location in table
        .config
        .staging
        .location
        .iter()
        .flat_map(|root| [root.clone(), root.join(APPLIED), root.join(REJECTED)])
    {
        let mut drops = staging::list_drops(&*catalog.landing(&location)?, &table.config.staging)?;
        drops.retain(|drop| staging::is_drop(&drop.name));
        drops.sort_by(|a, b| natord::compare(&a.name, &b.name));
        for drop in drops {
            match holds(&drop, table, &layout, key) {
                Ok(false) => {}
                Ok(true) => {
                    effects.drops.push(format!("{location}/{}", drop.name));
                    // The reason for its rejection may name the key.
                    let note = notes::rejection_path(&drop.name);
                    effects.drops.extend(table.store.head(&note)?.map(|_| table.store.name_of(&note)));
                }
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                Err(_) => effects.unreadable_drops.push(format!("{location}/{}", drop.name)),
            }
        }
    }
    Ok(effects)
}

fn holds(source: &FileSet, table: &Table, layout: &Layout, key: u128) -> Result<bool> {
    let (drop, fields) = (OpenDrop::new(source, &table.config, table.tuning)?, layout.subset(&layout.key));
    for group_id in drop.group_ids() {
        let column = |field: &arrow::datatypes::FieldRef| {
            let parts = drop
                .column(group_id, &ColumnName::of(field), field.data_type())?
                .map(|batch| match batch? {
                    (cells, None) => Ok(cells),
                    _ => Err(Error::rejected("its key cannot be read")),
                })
                .collect::<Result<Vec<_>>>()?;
            let whole = arrow::compute::concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
            drop.type_of(&ColumnName::of(field))
                .and(Some(whole))
                .ok_or_else(|| Error::rejected("it lacks the key"))
        };
        let columns: Vec<ArrayRef> = fields.fields().iter().map(column).collect::<Result<_>>()?;
        if layout.hashing.positional(&columns, drop.rows_in(group_id)).contains(&key) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Erases the key, and returns the oldest Delta version that remains. It is safe to run again after an error.
pub fn forget(table: &mut Table, given: &[(String, String)]) -> Result<u64> {
    table.until_committed(|table| {
        table.existing()?;
        let base = takeover::base(table)?.ok_or_else(|| table.store.missing("_delta_log"))?;
        let (layout, attempt, mut manifest) =
            (table.layout(&base)?, table.attempt(Some(&base)), base.manifest.clone());
        let (data, key) = (table.data(&layout), key_of(&layout, given)?);
        let mut found = search(&data, &base, key)?;
        let times = found
            .iter()
            .map(|file| file.newest)
            .chain(manifest.records.iter().map(|segment| segment.newest).map(Some));
        let until = times.fold(manifest.newest_time(), Option::max);
        manifest.forgotten.add(key, until.unwrap_or(Time::MIN));
        found.retain(|file| file.rows.iter().any(|rows| !rows.is_empty()));
        for [rows, current] in found.iter().map(|file| file.live) {
            (manifest.rows, manifest.live_keys) =
                (manifest.rows.saturating_sub(rows), manifest.live_keys.saturating_sub(current));
        }
        manifest.records = data.record_writer(&attempt).consolidate(&manifest.records, Some(key))?;
        let added = found
            .par_iter()
            .map(|file| without_the_key(&data, file, &attempt))
            .collect::<Result<Vec<_>>>()?
            .concat();
        let removed = found.iter().map(|found| found.file.clone()).collect();
        let commit = PendingCommit {
            operation: "FORGET",
            summary: CommitSummary::default(),
            schema: layout.schema.clone(),
            added,
            removed,
            manifest,
        };
        table.commit(Some(&base), attempt, commit)
    })?;
    let vacuumed = quarantine::erase_forgotten(table)
        .and_then(|()| vacuum::vacuum(table, VacuumOptions { erases: true, ..Default::default() }));
    Ok(vacuumed
        .map_err(|error| error.about("old files still hold the key, so run `forget` again"))?
        .oldest_version)
}

/// A row group that loses a row is encoded anew, so its dictionaries and bounds lose the row's values too.
fn without_the_key(data: &DataFiles, found: &KeyRows, attempt: &Attempt) -> Result<Vec<DataFile>> {
    let (schema, parquet) = (&data.layout.schema, &found.parquet);
    let sources: Vec<Option<ColumnName>> =
        schema.fields().iter().map(|field| Some(ColumnName::of(field))).collect();
    let mut sink = file_sink::replacing(data, attempt, found.file, parquet.rows())?;
    for (group, erased) in found.rows.iter().enumerate() {
        let others =
            (0..parquet.rows_in(group) as u32).filter(|row| erased.binary_search(row).is_err()).collect();
        sink.add_from(parquet, group, parquet.live(group, Some(others)).as_deref(), &sources)?;
    }
    sink.finish()
}
