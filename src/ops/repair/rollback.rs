//! A new commit that restores an earlier version, `_annals/` included.

use std::cell::Cell;
use std::collections::HashSet;
use std::sync::Arc;

use rayon::prelude::*;
use serde::Serialize;

use crate::base::{Diagnosis, Error, ErrorKind, Result};
use crate::config::SurrogateType;
use crate::delta::{DataFile, FileScheme};
use crate::ops::takeover;
use crate::state::{Correction, LedgerEntry, Manifest, version_of};
use crate::table::{Operation, Step, Table, TableState, Transaction};

/// How to roll back.
#[derive(Debug, Clone, Copy, Default)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[non_exhaustive]
pub struct RollbackOptions {
    /// Say what would be undone, and change nothing.
    #[cfg_attr(feature = "cli", arg(long))]
    pub dry_run: bool,
}

/// What a rollback has done, or would do.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct RolledBack {
    /// The new Delta version. `None` for a dry run.
    pub version: Option<u64>,
    /// The one that it restores.
    pub restored_version: u64,
    /// The drops and corrections that no longer count, by their names in `history`. `None` if the newest version is too damaged to tell.
    pub undone: Option<Vec<String>>,
    /// Those that count again, such as one that was retracted meanwhile.
    pub reinstated: Option<Vec<String>>,
}

pub fn rollback(table: &mut Table, version: u64, options: RollbackOptions) -> Result<RolledBack> {
    let is_damaged = Cell::new(false);
    let base = |table: &mut Table| {
        let newest = table.existing();
        is_damaged.set(newest.as_ref().is_err_and(|error| error.is(Diagnosis::Damaged)));
        if !is_damaged.get() {
            return newest.map(Some);
        }
        // Of a version whose own state cannot be read, a rollback needs only the files, which the log has.
        Ok(Some(Arc::new(TableState {
            snapshot: table.newest_snapshot()?,
            manifest: table.at(version)?.manifest.clone(),
        })))
    };
    let (done, commit) =
        Transaction::run(table, Operation::Rollback, options.dry_run, base, |transaction| {
            restore(transaction, version, is_damaged.get())
        })?;
    if let Some(committed) = commit.version().filter(|_| is_damaged.get()) {
        // From a checkpoint on, no reader needs a damaged entry any more.
        table.log.checkpoint(committed)?;
    }
    Ok(RolledBack { version: commit.version(), ..done })
}

/// The drops and corrections that count in one version and not in the other.
fn standing_only_in(table: &Table, one: &Manifest, other: &Manifest) -> Result<Vec<String>> {
    let drops = |manifest: &Manifest| {
        let mut entries = manifest.drops.entries(&table.store)?;
        entries.retain(|entry| !manifest.drops.retracted.contains_key(&entry.sequence()));
        Ok::<_, Error>(entries)
    };
    let shared: HashSet<u64> = drops(other)?.iter().map(LedgerEntry::sequence).collect();
    let drops =
        drops(one)?.into_iter().filter(|entry| !shared.contains(&entry.sequence())).map(|entry| entry.name);
    let shared: HashSet<u64> = other.corrections.iter().map(|correction| correction.number).collect();
    let corrections = one.corrections.iter().filter(|correction| !shared.contains(&correction.number));
    Ok(drops.chain(corrections.map(Correction::name)).collect())
}

fn restore(transaction: &mut Transaction, version: u64, is_damaged: bool) -> Result<RolledBack> {
    let base = transaction.existing()?;
    let table = &mut *transaction.table;
    let target = table.at(version)?;
    table.check_writable(&base)?;
    check_restorable(table, &base, &target)?;
    if is_damaged
        || base.manifest.drops.sealed > Some(version)
        || base.manifest.forgotten.last_erasure() > version
    {
        check_nothing_erased(table, version, base.snapshot.version)?;
    }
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

    let names = |one, other| match standing_only_in(table, one, other) {
        Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
        found => Ok(found.ok().filter(|_| !is_damaged)),
    };
    let (undone, reinstated) =
        (names(&base.manifest, &target.manifest)?, names(&target.manifest, &base.manifest)?);
    let mut manifest = target.manifest.clone();
    // A version from before the takeover has no hashing of its own.
    manifest.hashing = base.manifest.hashing;
    // Facts may already refer to the surrogates of undone versions.
    manifest.highest_surrogate = manifest.highest_surrogate.max(highest_surrogate(table, &base)?);
    manifest.highest_correction = manifest.highest_correction.max(base.manifest.highest_correction);
    manifest.drops.rolled_back_in = Some(base.snapshot.version + 1);
    let mapping = target.snapshot.mapping.as_ref().zip(base.snapshot.mapping.as_ref());
    let mapping = mapping.map(|(restored, newest)| restored.restored_from(newest));
    let restored_schema = Some(target.snapshot.delta_schema()?);
    transaction.attempt.set_scheme(FileScheme {
        mapping,
        restored_schema,
        ..FileScheme::of(&target.snapshot)
    });
    transaction.summary.restored_version = Some(version);
    transaction.add(Step { added, removed, ..Step::new(&target.snapshot.schema, manifest) })?;
    Ok(RolledBack { version: None, restored_version: version, undone, reinstated })
}

/// The highest surrogate ever given. If the newest commits are damaged, `base`'s manifest is an older one, and
/// only their files and their own manifests can tell.
fn highest_surrogate(table: &Table, base: &TableState) -> Result<i64> {
    let unknown = base.manifest.version() + 1..=base.snapshot.version;
    let mut highest = vec![base.manifest.highest_surrogate];
    if let Some(column) =
        table.config.columns.surrogate_of(SurrogateType::Sequence).filter(|_| !unknown.is_empty())
    {
        let of_file = |file: &DataFile| file.statistic("maxValues", column.as_str())?.as_i64();
        highest.extend(base.snapshot.files().filter_map(of_file));
        for number in Manifest::stored_numbers(&table.store)?
            .into_iter()
            .filter(|number| unknown.contains(&version_of(*number)))
        {
            match Manifest::read(&table.store, number) {
                Err(error) if error.is(Diagnosis::Damaged) => {}
                other => highest.push(other?.highest_surrogate),
            }
        }
    }
    Ok(highest.into_iter().max().unwrap_or(0))
}

/// The versions before an erasure are still there while `forget` deletes them, and for longer if it was interrupted.
fn check_nothing_erased(table: &Table, target: u64, newest: u64) -> Result<()> {
    for version in target + 1..=newest {
        match table.log.entry(version) {
            Ok(Some(entry)) if entry.operation() == Operation::Forget.name() => {
                return Err(Error::usage(format!(
                    "version {version} has erased keys, which a rollback to version {target} would bring back. Roll back to \
                     version {version} or a later one"
                )));
            }
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

fn check_restorable(table: &Table, base: &TableState, target: &TableState) -> Result<()> {
    let version = target.snapshot.version;
    let is_mapped = |state: &TableState| state.snapshot.mapping.is_some();
    if !base.snapshot.is_partitioned_like(&target.snapshot) || is_mapped(base) != is_mapped(target) {
        return Err(Error::usage(format!(
            "version {version} has different partition columns, or differs in whether it maps its columns. Restore it with the tool that changed that"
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
