//! Deletes the files that no retained version needs. It commits nothing, and is safe beside other writers.
//!
//! Log entries go first, oldest first, so that a version is gone before any of its files is.

use std::collections::HashSet;
use std::ops::Range;
use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use object_store::ObjectMeta;
use rayon::prelude::*;
use serde::Serialize;

use crate::base::{Diagnosis, Error, ErrorKind, Result};
use crate::delta::{DataFile, DeltaLog, change_feed};
use crate::ops::audit::keep::{self, another_vacuum};
use crate::ops::audit::tidy::AuditUpkeep;
use crate::ops::query::versions;
use crate::rules::Mode;
use crate::state::audit_segments::SEGMENTS_FOLDER;
use crate::state::audit_trail::{self, AUDIT_FOLDER};
use crate::state::{
    HASHES_FOLDER, Manifest, NOTES_FOLDER, QuarantineFile, attempt_of, cached_id, rows_id, version_of,
};
use crate::table::{Table, TableState, manifests};

/// Another tool's file that no commit names may be a running writer's, unless it is this old.
const ORPHAN_AGE: TimeDelta = TimeDelta::days(1);

/// What a vacuum keeps.
#[derive(Debug, Clone, Copy, Default)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[non_exhaustive]
pub struct VacuumOptions {
    /// How far back time travel must reach. By default `maintenance.retain`, and without that forever.
    #[cfg_attr(feature = "cli", arg(long, value_name = "D", value_parser = crate::config::parse_duration))]
    pub retain: Option<Duration>,
    /// Count what would be deleted, and delete nothing.
    #[cfg_attr(feature = "cli", arg(long))]
    pub dry_run: bool,
}

/// What a vacuum deleted, or would delete.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Vacuumed {
    /// The oldest Delta version that stays.
    pub oldest_version: u64,
    /// The newest.
    pub newest_version: u64,
    /// How many files go.
    pub files: usize,
    /// Their size.
    pub bytes: u64,
}

pub fn vacuum(table: &mut Table, options: VacuumOptions) -> Result<Vacuumed> {
    run(table, options, false)
}

/// For an erasure. Other tools' orphans go too, whatever their age.
pub fn keep_only_newest(table: &mut Table) -> Result<Vacuumed> {
    run(table, VacuumOptions::default(), true)
}

fn run(table: &mut Table, options: VacuumOptions, erases: bool) -> Result<Vacuumed> {
    let options = VacuumOptions { retain: options.retain.or(table.config.maintenance.retain), ..options };
    let newest = table.existing()?;
    table.check_writable(&newest)?;
    let versions = table.log.versions()?;
    let oldest_before = versions.first().copied();
    let done = delete_expired(table, &newest, versions, options, erases).or_else(|error| {
        let has_lost_versions = error.kind() != ErrorKind::Unavailable
            && table.log.versions()?.first().copied() > oldest_before.min(Some(newest.snapshot.version));
        Err(if has_lost_versions { another_vacuum().caused_by(error) } else { error })
    })?;
    let (newest, now) = (table.existing()?, table.clock.now());
    let (forgotten, horizon) = (&*newest.manifest.forgotten, start_of(audit_period(table, options), now));
    let upkeep = AuditUpkeep {
        table,
        forgotten,
        horizon,
        abandoned_before: now - ORPHAN_AGE,
        is_dry_run: options.dry_run,
    };
    let of_audit = upkeep.run()?;
    let bytes = done.bytes + of_audit.iter().map(|file| file.size).sum::<u64>();
    Ok(Vacuumed { files: done.files + of_audit.len(), bytes, ..done })
}

fn delete_expired(
    table: &mut Table,
    newest: &TableState,
    mut versions: Vec<u64>,
    options: VacuumOptions,
    erases: bool,
) -> Result<Vacuumed> {
    let now = table.clock.now();
    versions.retain(|version| *version <= newest.snapshot.version);
    let retained = if erases {
        newest.snapshot.version
    } else {
        oldest_retained(table, &versions, options.retain, now)?
    };
    let oldest = oldest_needed(newest, retained).max(versions.first().copied().unwrap_or(retained));
    let expired: Vec<u64> = versions.iter().copied().filter(|version| *version <= oldest).collect();

    // Listed before the log is read, so that any file here that a commit names is seen to be needed.
    let (log, stored): (Vec<ObjectMeta>, _) = table
        .store
        .descendants("")?
        .into_iter()
        .partition(|file| file.location.as_ref().starts_with("_delta_log/"));
    let read = |version: &u64| {
        let Some(entry) = table.log.entry(*version)? else { return Ok(None) };
        let audited = (*version < oldest).then(|| (*version, versions::audited(*version, &entry)));
        Ok(Some((entry.removed, audited)))
    };
    let (removed, audited): (Vec<_>, Vec<_>) =
        expired.par_iter().map(read).collect::<Result<Vec<_>>>()?.into_iter().flatten().unzip();
    let removed: HashSet<String> = removed.iter().flatten().flat_map(DataFile::objects).collect();
    let mut log = expired_in_log(table, log, oldest, erases)?;
    log.sort_by_key(log_version);
    log.retain(|_| oldest >= newest.snapshot.protected_until());
    if (erases || !log.is_empty()) && !options.dry_run {
        keep_for_audit(
            table,
            newest,
            oldest_retained(table, &versions, audit_period(table, options), now)?..oldest,
        )?;
        audit_trail::append(&table.store, audited.into_iter().flatten().collect())?;
        table.log.checkpoint(oldest)?;
        if erases {
            table.log.drop_tombstones(oldest)?;
        }
        log.iter().try_for_each(|file| table.store.delete(file.location.as_ref()))?;
    }
    let (mut needed, last) = needed_since(table, oldest)?;
    let quarantine = kept_in_quarantine(table, &stored, &needed, options.retain)?;
    needed.extend(quarantine);
    let names = stored.iter().filter_map(|file| file.location.filename());
    let in_flight: HashSet<u64> =
        names.filter(|name| attempt_of(name).map(version_of) > Some(last)).map(rows_id).collect();
    let is_garbage = |file: &&ObjectMeta| {
        let (path, is_old) = (file.location.as_ref(), now - file.last_modified > ORPHAN_AGE);
        let name = file.location.filename().unwrap_or_default();
        match attempt_of(name).map(version_of) {
            _ if needed.contains(path) || path.starts_with(SEGMENTS_FOLDER) => false,
            _ if [NOTES_FOLDER, AUDIT_FOLDER].iter().any(|folder| path.starts_with(folder)) => {
                (is_old || erases) && name.starts_with('.')
            }
            // An attempt can commit for as long as its version is free, however long its writer has stalled.
            Some(version) => version <= last,
            // A cache is written after its data file, whose name holds the same id.
            None if path.starts_with(HASHES_FOLDER) => {
                cached_id(name).is_none_or(|id| !in_flight.contains(&id))
            }
            None if path.starts_with("_annals/") => is_old,
            None => removed.contains(path) || (is_data(path) && (is_old || erases)),
        }
    };
    let garbage: Vec<&ObjectMeta> = stored.iter().filter(is_garbage).collect();
    if !options.dry_run {
        garbage.par_iter().try_for_each(|file| table.store.delete(file.location.as_ref()))?;
    }
    let bytes = log.iter().chain(garbage.iter().copied()).map(|file| file.size).sum();
    Ok(Vacuumed { oldest_version: oldest, newest_version: last, files: log.len() + garbage.len(), bytes })
}

fn audit_period(table: &Table, options: VacuumOptions) -> Option<Duration> {
    table.config.maintenance.audit.or(options.retain)
}

fn keep_for_audit(table: &mut Table, newest: &TableState, versions: Range<u64>) -> Result<()> {
    if versions.is_empty() {
        return Ok(());
    }
    keep::keep(table, newest, versions)?;
    // An erasure deletes the files of a segment that it finds unfinished.
    let is_overtaken =
        table.existing()?.manifest.forgotten.last_erasure() != newest.manifest.forgotten.last_erasure();
    if is_overtaken { Err(another_vacuum()) } else { Ok(()) }
}

/// When a period that ends now began. `None` if it has no start.
fn start_of(period: Option<Duration>, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
    match period? {
        // Quick commits are dated a millisecond apart, which can be ahead of the clock.
        Duration::ZERO => Some(DateTime::<Utc>::MAX_UTC),
        period => now.checked_sub_signed(TimeDelta::from_std(period).ok()?),
    }
}

/// The files of the log that no version from `oldest` on needs.
fn expired_in_log(table: &Table, log: Vec<ObjectMeta>, oldest: u64, erases: bool) -> Result<Vec<ObjectMeta>> {
    let is_sidecar = |file: &ObjectMeta| file.location.as_ref().contains("/_sidecars/");
    let is_older = |file: &ObjectMeta| log_version(file).is_some_and(|version| version < oldest);
    let mut in_use = Vec::new();
    if log.iter().any(is_sidecar) {
        let is_checkpoint = |name: &str| name.contains(".checkpoint.") && !name.ends_with(".crc");
        let remaining =
            log.iter().filter(|file| !is_older(file) && !is_sidecar(file)).map(|file| file.location.as_ref());
        for checkpoint in remaining.filter(|path| is_checkpoint(path)) {
            in_use.extend(table.log.sidecars_of(checkpoint)?);
        }
    }
    let is_expired = |file: &ObjectMeta| {
        let is_used = || in_use.iter().any(|path| path.rsplit('/').next() == file.location.filename());
        // A young sidecar may belong to a checkpoint that is being written.
        let is_old = erases || table.clock.now() - file.last_modified > ORPHAN_AGE;
        if is_sidecar(file) { (is_older(file) || is_old) && !is_used() } else { is_older(file) }
    };
    Ok(log.into_iter().filter(is_expired).collect())
}

/// The oldest version that must stay, if the retention alone would keep them from `retained` on.
fn oldest_needed(newest: &TableState, retained: u64) -> u64 {
    // Only their entries tell that other writers' commits since annals' last have changed no row.
    let oldest = if newest.manifest.is_foreign { retained } else { retained.min(newest.manifest.version()) };
    let is_unsafe = oldest < newest.snapshot.version && DeltaLog::may_lose_checkpoint(oldest);
    let oldest = oldest - u64::from(is_unsafe);
    if oldest < newest.snapshot.protected_until() { 0 } else { oldest }
}

/// The version that was the newest when the retained time began.
fn oldest_retained(
    table: &Table,
    versions: &[u64],
    retain: Option<Duration>,
    now: DateTime<Utc>,
) -> Result<u64> {
    let earlier = start_of(retain, now)
        .map_or(Ok(0), |since| table.log.committed_by(versions, since.timestamp_micros()))?;
    versions.get(earlier.saturating_sub(1)).copied().ok_or_else(|| table.store.missing("_delta_log"))
}

/// The files of every version from `oldest` on, and the last of those versions.
fn needed_since(table: &mut Table, oldest: u64) -> Result<(HashSet<String>, u64)> {
    let (attempts, newest) = (Manifest::stored_numbers(&table.store)?, table.existing()?);
    let first = match oldest == newest.snapshot.version {
        true => newest.snapshot.clone(),
        false => table.log.load(Some(oldest))?.ok_or_else(|| table.store.missing("_delta_log"))?,
    };
    let last = newest.snapshot.version;
    for number in attempts.into_iter().filter(|number| version_of(*number) > last) {
        if Manifest::read(&table.store, number)
            .is_ok_and(|manifest| manifest.restores.is_some_and(|version| version < oldest))
        {
            return Err(Error::unavailable(
                "a rollback to an expired version is under way. Try again after the next commit",
            ));
        }
    }
    let of_manifest = |number: i64| -> Result<Vec<String>> {
        let listed = match Manifest::read(&table.store, number) {
            // A rollback has got past it. That version is lost, which must not keep all others for ever.
            Err(error) if error.is(Diagnosis::Damaged) && number != newest.manifest.number => Vec::new(),
            other => other?.paths().map(str::to_owned).collect(),
        };
        Ok([listed, vec![Manifest::path(number)]].concat())
    };
    let of_version = |version: u64| {
        let entry = table.log.entry(version)?.ok_or_else(another_vacuum)?;
        let mut others = entry.txn_version.map(of_manifest).transpose()?.unwrap_or_default();
        others.extend(entry.change_files.iter().map(DataFile::object));
        Ok((entry.added, others))
    };
    let (added, other_files): (Vec<_>, Vec<_>) =
        (oldest..=last).into_par_iter().map(of_version).collect::<Result<Vec<_>>>()?.into_iter().unzip();
    let layout = table.layout(&newest).ok();
    let mut needed: HashSet<String> = other_files.into_iter().flatten().collect();
    needed.extend(
        manifests::number_at(&table.log, &first)?.map(of_manifest).transpose()?.into_iter().flatten(),
    );
    for file in first.files().chain(added.iter().flatten()) {
        let file = file.clone().under(&newest.snapshot.mapping);
        needed
            .extend(file.objects().chain(layout.as_ref().map(|layout| table.data(layout).cache_path(&file))));
    }
    Ok((needed, last))
}

/// The files of bad rows whose drop a retained version holds. A snapshot's go after `retain`, since later snapshots make up for
/// them. Nothing makes up for a change, so those stay until they are dismissed.
fn kept_in_quarantine(
    table: &mut Table,
    stored: &[ObjectMeta],
    needed: &HashSet<String>,
    retain: Option<Duration>,
) -> Result<Vec<String>> {
    let now = table.clock.now();
    let retain = retain.filter(|_| table.config.mode == Mode::Snapshot);
    let young: Vec<QuarantineFile> = stored
        .iter()
        .filter_map(|file| QuarantineFile::at(file.location.as_ref(), file.size))
        .filter(|file| retain.is_none_or(|retain| (now - file.written).to_std().unwrap_or_default() < retain))
        .collect();
    let Some(newest) = table.last_seen().filter(|_| !young.is_empty()) else { return Ok(Vec::new()) };
    let held = table.applied_drops(&newest)?.quarantining();
    // A rollback can restore a drop that the newest version lacks.
    let is_held = |file: &QuarantineFile| {
        held.contains(&(file.attempt, file.step)) || needed.contains(&Manifest::path(file.attempt))
    };
    Ok(young.into_iter().filter(is_held).map(|file| file.path).collect())
}

/// The version of an entry, a checkpoint or a checksum in the log.
fn log_version(file: &ObjectMeta) -> Option<u64> {
    file.location.filename()?.trim_start_matches('.').get(..20)?.parse().ok()
}

/// Whether another tool would have written this as table data. Anything else in the folder is left alone.
fn is_data(path: &str) -> bool {
    let is_hidden =
        |name: &str| name.starts_with(['_', '.']) && !name.contains('=') && name != change_feed::FOLDER;
    (path.ends_with(".parquet") || path.ends_with(".bin")) && !path.split('/').any(is_hidden)
}
