//! A new commit that restores an earlier version, `_annals/` included.

use std::sync::Arc;

use rayon::prelude::*;

use super::takeover;
use crate::base::{Diagnosis, Error, Result};
use crate::delta::{DataFile, stats};
use crate::state::Manifest;
use crate::table::{CommitSummary, PendingCommit, Table, TableState};

/// Returns the new version.
pub fn rollback(table: &mut Table, version: u64) -> Result<u64> {
    table.until_committed(|table| try_rollback(table, version))
}

/// `None` if another writer committed first.
fn try_rollback(table: &mut Table, version: u64) -> Result<Option<u64>> {
    let (newest, target) = (table.existing(), table.at(version)?);
    let is_damaged = newest.as_ref().is_err_and(|error| error.is(Diagnosis::Damaged));
    let base = if is_damaged { stand_in(table, &target)? } else { newest? };
    table.check_writable(&base)?;
    check_restorable(table, &base, &target)?;
    let target = takeover::complete(table, target)?;
    let only_in = |state: &TableState, other: &TableState| -> Vec<DataFile> {
        state.snapshot.files_not_in(&other.snapshot).into_iter().cloned().collect()
    };
    let (added, removed) = (only_in(&target, &base), only_in(&base, &target));
    let needed: Vec<String> =
        added.iter().flat_map(DataFile::objects).chain(target.manifest.paths().map(str::to_owned)).collect();
    let check = |path: &String| table.store.head(path)?.map(drop).ok_or_else(|| table.store.missing(path));
    needed
        .par_iter()
        .try_for_each(check)
        .map_err(|error| error.about(format!("cannot restore version {version}")))?;

    let mut manifest = target.manifest.clone();
    // Facts may already refer to the surrogates of undone versions.
    manifest.highest_surrogate = manifest.highest_surrogate.max(base.manifest.highest_surrogate);
    let summary = CommitSummary { restored_version: Some(version), ..CommitSummary::default() };
    let commit = PendingCommit {
        operation: "ROLLBACK",
        summary,
        schema: target.snapshot.schema.clone(),
        added,
        removed,
        manifest,
    };
    let committed = table.commit(Some(&base), table.attempt(Some(&base)), commit)?;
    // From a checkpoint on, no reader needs a damaged entry any more.
    committed.filter(|_| is_damaged).map(|version| table.log.checkpoint(version)).transpose()?;
    Ok(committed)
}

/// The newest version when its own state cannot be read. A rollback needs only its files, which the log has,
/// and the highest surrogate ever given.
fn stand_in(table: &mut Table, target: &TableState) -> Result<Arc<TableState>> {
    let (snapshot, mut manifest) = (table.newest_snapshot()?, target.manifest.clone());
    let mut highest = Vec::new();
    if let Some(column) = &table.layout(target)?.history.surrogate {
        let of_file =
            |file: &DataFile| stats::of_column(file.stats.as_deref(), "maxValues", column.name())?.as_i64();
        highest.extend(snapshot.files().filter_map(of_file));
        let later =
            Manifest::stored_numbers(&table.store)?.into_iter().filter(|number| *number > manifest.number);
        for number in later {
            match Manifest::read(&table.store, number) {
                Err(error) if error.is(Diagnosis::Damaged) => {}
                other => highest.push(other?.highest_surrogate),
            }
        }
    }
    manifest.highest_surrogate = highest.into_iter().fold(manifest.highest_surrogate, i64::max);
    Ok(Arc::new(TableState { snapshot, manifest }))
}

fn check_restorable(table: &Table, base: &TableState, target: &TableState) -> Result<()> {
    let version = target.snapshot.version;
    if base.snapshot.metadata.partition_columns() != target.snapshot.metadata.partition_columns() {
        return Err(Error::usage(format!(
            "version {version} has different partition columns. Restore it with the tool that changed the partitioning"
        )));
    }
    if table.foreign_change(target)?.is_some() {
        return Err(Error::usage(format!(
            "version {version} holds another writer's change, which `_annals/` never recorded. Roll back to version {}",
            target.manifest.version()
        )));
    }
    Ok(())
}
