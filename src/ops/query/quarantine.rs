//! A table's quarantined rows: reading them, counting them, dismissing them, and erasing those of forgotten keys.

use arrow::array::{RecordBatch, StringArray};
use arrow::compute::filter_record_batch;
use arrow::compute::kernels::cmp;
use rayon::prelude::*;

use super::rows::Rows;
use crate::base::{Result, or_error};
use crate::schema::printable;
use crate::state::{QUARANTINE_COLUMNS, QuarantineFile, version_of};
use crate::table::{Table, TableState};

/// The files of the drops that this version holds, oldest first.
fn files(table: &mut Table, state: &TableState) -> Result<Vec<QuarantineFile>> {
    let mut files = QuarantineFile::list(&table.store)?;
    if !files.is_empty() {
        let held = table.applied_drops(state)?.quarantining();
        files.retain(|file| held.contains(&(file.attempt, file.step)));
    }
    Ok(files)
}

/// The rows of all drops, or of those with this name.
pub fn read(table: &mut Table, drop: Option<&str>) -> Result<Rows> {
    let state = table.existing()?;
    Ok(rows_of(files(table, &state)?, table, drop))
}

/// The rows of all drops, those of the newest first.
pub fn read_newest(table: &mut Table) -> Result<Rows> {
    let mut files = table.newest()?.map(|state| files(table, &state)).transpose()?.unwrap_or_default();
    files.reverse();
    Ok(rows_of(files, table, None))
}

fn rows_of(files: Vec<QuarantineFile>, table: &Table, drop: Option<&str>) -> Rows {
    let store = table.store.clone();
    let name = drop.map(StringArray::new_scalar);
    let of_drop = move |batch: RecordBatch| match &name {
        Some(name) => Ok(filter_record_batch(&batch, &cmp::eq(batch.column(0), name)?)?),
        None => Ok(batch),
    };
    let of_file =
        move |file: QuarantineFile| or_error(file.read(&store).map(|batches| batches.into_iter().map(Ok)));
    let batches = files.into_iter().flat_map(of_file).map(move |batch| batch.and_then(&of_drop));
    let mut batches =
        batches.filter(|batch| !batch.as_ref().is_ok_and(|batch| batch.num_rows() == 0)).peekable();
    if let Some(drop) = drop.filter(|_| batches.peek().is_none()) {
        tracing::warn!(
            "no row in the quarantine is from a drop named `{}`. Give the name as `annals history` shows it",
            printable(drop)
        );
    }
    Rows::new(QUARANTINE_COLUMNS.clone(), table.tuning, batches)
}

pub fn count(table: &mut Table, state: &TableState) -> Result<usize> {
    let files = files(table, state)?;
    files.par_iter().map(|file| file.count(&table.store)).sum()
}

/// Gives up the rows of the drops with this name. Returns whether there were any.
pub fn dismiss(table: &mut Table, drop: &str) -> Result<bool> {
    let Some(state) = table.newest()? else { return Ok(false) };
    let mut has_any = false;
    for file in files(table, &state)? {
        if file.drop_name(&table.store)?.is_some_and(|name| name == drop) {
            table.store.delete(&file.path)?;
            has_any = true;
        }
    }
    Ok(has_any)
}

/// Erases the rows that were quarantined before their keys were forgotten, and those from before the erasure in `version` that
/// may be anyone's. Another erasure may have written a file from an older copy, so this goes on until it finds nothing.
pub fn erase_forgotten(table: &mut Table, version: u64) -> Result<()> {
    loop {
        let state = table.existing()?;
        let erase = |file: &QuarantineFile| {
            file.erase(&table.store, |key| {
                state.manifest.forgotten.is_erased_since(key, version_of(file.attempt))
            })
        };
        let mut files = QuarantineFile::list(&table.store)?;
        let erased_until = state.manifest.forgotten.last_erasure().max(version);
        files.retain(|file| version_of(file.attempt) <= erased_until);
        if !files.par_iter().map(erase).try_reduce(|| false, |a, b| Ok(a || b))? {
            return Ok(());
        }
    }
}
