//! `annals status`: a table's version, counts and sizes, and the drops that wait or were rejected.

use std::collections::HashSet;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use serde::Serialize;

use super::quarantine;
use crate::base::Result;
use crate::config::TableConfig;
use crate::delta::DataFile;
use crate::inbox::{RejectionCount, undone};
use crate::ops::catalog::Catalog;
use crate::ops::health::{self, Vitals};
use crate::ops::takeover;
use crate::table::{Table, TableState};

/// Old versions are worth a warning once they hold this many times the live bytes.
const MANY_TIMES: u64 = 10;

/// A table's size, and what waits for it.
#[derive(Debug, Clone, Default, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The table's name in the configuration.
    pub table: String,
    /// Its Delta version, or `None` until the first drop.
    pub version: Option<u64>,
    /// The keys that have a current version.
    pub live_keys: u64,
    /// The versions of all keys.
    pub rows: u64,
    /// The drops in staging.
    pub waiting: usize,
    /// The drops that were rejected, and not yet dealt with.
    pub rejected: usize,
    /// The drops that were taken from staging but are not in the table, as after a rollback.
    pub undone: usize,
    /// The bad rows that `annals quarantine` would print.
    pub quarantined: usize,
    /// The size of the data files of the newest Delta version.
    pub live_bytes: u64,
    /// The size of those that only older Delta versions use.
    pub old_bytes: u64,
    /// The size of `_annals/` and the Delta log.
    pub state_bytes: u64,
    /// The name of the drop that was committed last.
    pub last_drop: Option<String>,
    /// The time of that commit.
    pub last_drop_at: Option<DateTime<Utc>>,
    /// Whether `expect_every` has passed since then, or there has been no drop at all.
    pub overdue: bool,
    /// Whether later drops wait for a rejected or undone one.
    pub held: bool,
    /// For a replicated table, how much log its database keeps for annals.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lag_bytes: Option<u64>,
    /// Whether that is more than `max_lag`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub behind: bool,
    /// What to do, if old versions are far larger than the newest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
    /// Why the table takes no drops.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

impl Status {
    /// What makes `annals status --check` fail, each as a word or two. A table that is well has none.
    pub fn troubles(&self) -> Vec<String> {
        let vitals = Vitals {
            is_faulty: self.problem.is_some(),
            is_held: self.held,
            is_overdue: self.overdue,
            is_behind: self.behind,
            rejected: self.rejected,
            undone: self.undone,
        };
        vitals.troubles().iter().map(ToString::to_string).collect()
    }
}

/// The bytes in the files of the newest version, and in data files that only older ones use.
pub fn bytes(table: &Table, state: &TableState) -> Result<(u64, u64)> {
    let live: HashSet<String> = state.snapshot.files().flat_map(DataFile::objects).collect();
    let is_partitioned = !state.snapshot.metadata.partition_columns().is_empty();
    let files = if is_partitioned { table.store.descendants("")? } else { table.store.list("")? };
    let is_old = |path: &str| {
        path.ends_with(".parquet")
            && !path.starts_with("_delta_log")
            && !path.starts_with("_annals")
            && !live.contains(path)
    };
    let old = files.iter().filter(|file| is_old(file.location.as_ref())).map(|file| file.size).sum();
    Ok((state.snapshot.files().map(|file| file.size).sum(), old))
}

/// A warning if old Delta versions hold far more bytes than the newest. There is none below `many` old bytes.
pub fn warning((live, old): (u64, u64), many: usize) -> Option<String> {
    (old >= many as u64 && old > live.saturating_mul(MANY_TIMES)).then(|| {
        format!(
            "old versions hold {}, over {MANY_TIMES} times the live data. Set `deletion_vectors = true`, so that a small drop rewrites no files, or shorten `maintenance.retain`",
            bytesize::ByteSize(old)
        )
    })
}

pub fn status(catalog: &Catalog, config: &Arc<TableConfig>) -> Result<Status> {
    let now = catalog.clock.now();
    let mut status =
        Status { table: config.name.clone(), overdue: config.is_overdue(None, now), ..Status::default() };
    let mut table = catalog.open(config)?;
    let mut undone = Vec::new();
    if let Some(staging) = catalog.inbox(config)? {
        let rejected = RejectionCount::of(&staging.rejected_names()?, config.staging.on_reject);
        undone = staging.undone(&mut table)?;
        status.waiting = staging.list()?.len();
        status.rejected = rejected.drops;
        status.undone = undone.len();
        status.held = health::is_held(config, rejected, status.undone);
        match staging.lag(&mut table) {
            Ok(lag) => status.lag_bytes = lag,
            Err(error) => status.problem = Some(error.to_string()),
        }
        status.behind = status.lag_bytes > Some(catalog.max_lag(config));
    }
    let Some(state) = table.newest()? else {
        let problem = undone::check_none_before_first_drop(&undone, config).err();
        return Ok(Status {
            problem: problem.map(|error| error.to_string()).or(status.problem.clone()),
            ..status
        });
    };
    let own_files = [table.store.descendants("_annals")?, table.store.descendants("_delta_log")?];
    let state = takeover::complete(&table, state.clone()).unwrap_or(state);
    let (live_bytes, old_bytes) = bytes(&table, &state)?;
    Ok(Status {
        version: Some(state.snapshot.version),
        live_keys: state.manifest.live_keys,
        rows: state.manifest.rows,
        quarantined: quarantine::count(&mut table, &state)?,
        live_bytes,
        old_bytes,
        state_bytes: own_files.iter().flatten().map(|file| file.size).sum(),
        last_drop: state.manifest.drops.last(&table.store)?.map(|entry| entry.name),
        last_drop_at: state.manifest.last_drop_at(),
        overdue: config.is_overdue(state.manifest.last_drop_at(), now),
        warning: warning((live_bytes, old_bytes), catalog.tuning.many_old_bytes),
        problem: table
            .check_writable(&state)
            .and_then(|()| table.check_columns_kept(&state))
            .err()
            .map(|error| error.to_string())
            .or(table.foreign_change(&state)?)
            .or(status.problem.clone()),
        ..status
    })
}
