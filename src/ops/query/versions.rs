//! The table's Delta versions: who wrote each, when, and from which drop.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::base::{Error, Result};
use crate::delta::LogEntry;
use crate::ops::audit::past;
use crate::rules::Counts;
use crate::schema::{TimeAxis, TimeType};
use crate::state::{LedgerEntry, audit_trail};
use crate::table::{CommitSummary, Operation, Table, TableState};

/// A version of the Delta table.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub enum TableVersion {
    /// The latest commit.
    #[default]
    Newest,
    /// The version of this number.
    Number(u64),
    /// The last one committed at or before a time, in ISO 8601.
    At(String),
}

/// One Delta version, or one drop of a batch.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VersionInfo {
    /// The Delta version.
    pub version: u64,
    /// When it was committed.
    pub time: Option<DateTime<Utc>>,
    /// Such as `APPLY` or `OPTIMIZE`.
    pub operation: String,
    /// The name of its drop or correction.
    pub drop: Option<String>,
    /// The drop's own time.
    pub as_of: Option<String>,
    /// What the drop's observations were.
    #[serde(flatten)]
    pub counts: Option<Counts>,
    /// The version that a rollback restores.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restored_version: Option<u64>,
    /// A migration's name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub migration: Option<String>,
    /// The name of the drop whose place it took.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replaces: Option<String>,
    /// The Delta version of the drop that it has retracted or replaced.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retracted_version: Option<u64>,
    /// A correction's reason.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// Whether a vacuum or an erasure has ended it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub expired: bool,
}

/// Which versions to list.
#[derive(Debug, Clone, Default)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[non_exhaustive]
pub struct HistoryOptions {
    /// Also list the versions that `vacuum` and `forget` have ended.
    #[cfg_attr(feature = "cli", arg(long))]
    pub all: bool,
}

/// A batch has one for each of its drops.
fn describe(version: u64, entry: &LogEntry) -> impl Iterator<Item = VersionInfo> {
    let summary: CommitSummary = serde_json::from_value(entry.info["annals"].clone()).unwrap_or_default();
    summary.of_each_drop().into_iter().map(move |summary| VersionInfo {
        version,
        time: entry.time(),
        operation: entry.operation().to_owned(),
        drop: summary.drop,
        as_of: summary.as_of,
        counts: summary.counts,
        restored_version: summary.restored_version,
        migration: summary.migration.map(|applied| applied.name),
        replaces: summary.replaces,
        retracted_version: summary.retracted_version,
        reason: summary.reason,
        expired: false,
    })
}

/// What the audit trail keeps of a version. It has no reasons, since those may name a person.
pub fn audited(version: u64, entry: &LogEntry) -> Value {
    describe(version, entry).map(|info| json!(VersionInfo { reason: None, expired: true, ..info })).collect()
}

/// The versions that are no longer in the log, oldest first. Of those that an annals without an audit trail has ended, the
/// ledger still knows the drops.
fn expired(table: &mut Table) -> Result<Vec<VersionInfo>> {
    let (manifest, mut all) = (table.existing()?.manifest.clone(), Vec::new());
    let oldest = table.log.versions()?.first().copied().unwrap_or_default();
    let trail = audit_trail::read(&table.store)?;
    for LedgerEntry { name, time, version, .. } in manifest.drops.entries(&table.store)? {
        let (operation, as_of) = (Operation::Apply.name(), time.map(|time| manifest.time_type.show(time)));
        let info = VersionInfo {
            version,
            operation,
            drop: Some(name),
            as_of,
            expired: true,
            ..VersionInfo::default()
        };
        all.extend((!trail.contains_key(&version)).then_some(info));
    }
    all.extend(
        trail
            .into_values()
            .flat_map(|lines| serde_json::from_value::<Vec<VersionInfo>>(lines).unwrap_or_default()),
    );
    all.retain(|info| info.version < oldest);
    all.sort_by_key(|info| info.version);
    for info in all.iter_mut().filter(|info| info.operation == Operation::Correct.name()) {
        let standing = manifest.corrections.iter().find(|correction| Some(correction.name()) == info.drop);
        info.reason = standing.map(|correction| correction.reason.clone());
    }
    Ok(all)
}

/// The versions that are still in the log, oldest first. Each is read when it is asked for, and a batch's comes once for each of its drops.
pub fn history(table: &mut Table) -> Result<impl DoubleEndedIterator<Item = Result<VersionInfo>>> {
    table.newest_snapshot()?;
    let log = &table.log;
    let commit = move |version| {
        Ok(log.entry(version)?.iter().flat_map(|entry| describe(version, entry)).map(Ok).collect())
    };
    Ok(log
        .versions()?
        .into_iter()
        .flat_map(move |version| commit(version).unwrap_or_else(|error| vec![Err(error)])))
}

/// Up to `most`, the newest first.
pub fn newest(table: &mut Table, options: &HistoryOptions, most: usize) -> Result<Vec<VersionInfo>> {
    let mut found: Vec<VersionInfo> = history(table)?.rev().take(most).collect::<Result<_>>()?;
    if options.all && found.len() < most {
        found.extend(expired(table)?.into_iter().rev().take(most - found.len()));
    }
    Ok(found)
}

/// The repairs among a table's versions. It remembers those in the log, so that each entry is read once.
#[derive(Default)]
pub struct RepairIndex {
    next_version: u64,
    logged: Vec<VersionInfo>,
}

impl RepairIndex {
    /// All of them, the newest first.
    pub fn update(&mut self, table: &mut Table) -> Result<Vec<VersionInfo>> {
        use Operation::*;
        let names = [Correct, Retract, Forget, Rebuild, Reconcile, Rollback].map(Operation::name);
        let is_repair = |info: &VersionInfo| names.contains(&info.operation) || info.replaces.is_some();
        let log = &table.log;
        let versions = log.versions()?;
        let repairs_in = |version: &u64| {
            Ok(log
                .entry(*version)?
                .iter()
                .flat_map(|entry| describe(*version, entry))
                .filter(is_repair)
                .collect())
        };
        let unread = &versions[versions.partition_point(|version| *version < self.next_version)..];
        let threads = table.tuning.waiting_threads(0).min(unread.len());
        let found: Vec<Vec<VersionInfo>> =
            table.store.overlapping(threads, || unread.par_iter().map(repairs_in).collect())?;
        self.logged.extend(found.into_iter().flatten());
        self.logged.retain(|info| Some(&info.version) >= versions.first());
        self.next_version = versions.last().map_or(0, |newest| newest + 1);
        let expired = if versions.first() > Some(&0) { expired(table)? } else { Vec::new() };
        Ok(expired.into_iter().filter(is_repair).chain(self.logged.clone()).rev().collect())
    }
}

/// Oldest first.
pub fn list(
    table: &mut Table,
    options: &HistoryOptions,
) -> Result<impl Iterator<Item = Result<VersionInfo>>> {
    let expired = if options.all { expired(table)? } else { Vec::new() };
    Ok(expired.into_iter().map(Ok).chain(history(table)?))
}

/// The last version committed at or before a time, if the log or the audit has one. `flag` is how the user gave the time.
pub fn last_by(table: &mut Table, text: &str, flag: &str) -> Result<Option<u64>> {
    let axis = TimeAxis::new(TimeType::Timestamp, table.config.time.zone);
    let invalid = || Error::usage(format!("{flag} is `{text}`, but must be {}", axis.kind.example()));
    let time = axis.parse(text).ok_or_else(invalid)?;
    table.newest_snapshot()?;
    let versions = table.log.versions()?;
    match table.log.committed_by(&versions, time)?.checked_sub(1) {
        Some(last) => Ok(Some(versions[last])),
        None => past::last_by(table, time),
    }
}

/// From the log, or else from the audit.
pub fn state(table: &mut Table, version: &TableVersion) -> Result<Arc<TableState>> {
    match version {
        TableVersion::Newest => table.existing(),
        other => number(table, other, "--timestamp").and_then(|version| past::at(table, version)),
    }
}

/// `flag` is how the user gives a time.
pub fn number(table: &mut Table, version: &TableVersion, flag: &str) -> Result<u64> {
    let time = match version {
        TableVersion::Newest => return Ok(table.existing()?.snapshot.version),
        TableVersion::Number(number) => return Ok(*number),
        TableVersion::At(time) => time,
    };
    if let Some(last) = last_by(table, time, flag)? {
        return Ok(last);
    }
    let (oldest, committed) = past::oldest_commit(table)?;
    let committed = committed.map(|at| TimeType::Timestamp.show(at)).unwrap_or_default();
    Err(Error::usage(format!(
        "{flag} is before the table's oldest commit, version {oldest} at {committed}. For the rows that held at an \
         earlier time, use `read --as-of`"
    )))
}
