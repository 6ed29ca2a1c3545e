//! A new commit that restores an earlier version, `_annals/` included.

use rayon::prelude::*;

use super::takeover;
use crate::base::{Error, Result};
use crate::delta::DataFile;
use crate::table::{CommitSummary, PendingCommit, Table, TableState};

/// Returns the new version.
pub fn rollback(table: &mut Table, version: u64) -> Result<u64> {
    table.until_committed(|table| try_rollback(table, version))
}

/// `None` if another writer committed first.
fn try_rollback(table: &mut Table, version: u64) -> Result<Option<u64>> {
    let (base, target) = (table.existing()?, table.at(version)?);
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
    table.commit(Some(&base), table.attempt(Some(&base)), commit)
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
