//! The table's Delta versions: who wrote each, when, and from which drop.

use chrono::{DateTime, Utc};
use serde::Serialize;

use crate::base::{Error, Result};
use crate::rules::Counts;
use crate::schema::{TimeAxis, TimeType};
use crate::table::{CommitSummary, Table};

#[derive(Debug, Serialize)]
pub struct VersionInfo {
    pub version: u64,
    pub time: Option<DateTime<Utc>>,
    pub operation: String,
    pub drop: Option<String>,
    /// The drop's own time.
    pub as_of: Option<String>,
    #[serde(flatten)]
    pub counts: Option<Counts>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restored_version: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub migration: Option<String>,
}

/// The versions that are still in the log, oldest first. Each is read when it is asked for, and a batch's comes once for each of its drops.
pub fn history(table: &mut Table) -> Result<impl DoubleEndedIterator<Item = Result<VersionInfo>>> {
    table.newest_snapshot()?;
    let log = &table.log;
    let commit = move |version| {
        let Some(entry) = log.entry(version)? else { return Ok(Vec::new()) };
        let mut summary: CommitSummary =
            serde_json::from_value(entry.info["annals"].clone()).unwrap_or_default();
        let summaries =
            if summary.drops.is_empty() { vec![summary] } else { std::mem::take(&mut summary.drops) };
        let info = |CommitSummary { drop, as_of, counts, restored_version, migration, .. }| VersionInfo {
            version,
            time: entry.time(),
            operation: entry.operation().to_owned(),
            drop,
            as_of,
            counts,
            restored_version,
            migration: migration.map(|applied| applied.name),
        };
        Ok(summaries.into_iter().map(info).map(Ok).collect())
    };
    Ok(log
        .versions()?
        .into_iter()
        .flat_map(move |version| commit(version).unwrap_or_else(|error| vec![Err(error)])))
}

/// The last version committed at or before a time.
pub fn at_time(table: &mut Table, text: &str) -> Result<u64> {
    let axis = TimeAxis::new(TimeType::Timestamp, table.config.time.zone);
    let invalid = || Error::usage(format!("--timestamp is `{text}`, but must be {}", axis.kind.example()));
    let time = axis.parse(text).ok_or_else(invalid)?;
    table.newest_snapshot()?;
    let versions = table.log.versions()?;
    if let Some(last) = table.log.committed_by(&versions, time)?.checked_sub(1) {
        return Ok(versions[last]);
    }
    let oldest = versions.first().copied().unwrap_or_default();
    let committed =
        table.log.time_of(oldest)?.map(|at| axis.kind.show(at.timestamp_micros())).unwrap_or_default();
    Err(Error::usage(format!(
        "--timestamp is before the table's oldest commit, version {oldest} at {committed}. For the rows that held at an \
         earlier time, use --as-of"
    )))
}
