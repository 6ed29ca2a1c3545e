//! How a table and its staging folder stand.

use std::sync::Arc;

use serde::Serialize;

use crate::config::TableConfig;
use crate::error::Result;
use crate::project::Project;
use crate::staging;

/// Old versions are worth a warning once they hold this much, and this many times the live bytes.
const MANY_BYTES: u64 = 1 << 30;
const MANY_TIMES: u64 = 10;

#[derive(Debug, Default, Serialize)]
pub struct Status {
    pub table: String,
    /// `None` until the first drop.
    pub version: Option<u64>,
    pub live_keys: u64,
    pub rows: u64,
    pub waiting: usize,
    pub rejected: usize,
    pub live_bytes: u64,
    /// In data files that only old versions use.
    pub old_bytes: u64,
    /// Why the table takes no drops.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub problem: Option<String>,
}

impl Status {
    pub fn warning(&self) -> Option<String> {
        (self.old_bytes >= MANY_BYTES && self.old_bytes > self.live_bytes.saturating_mul(MANY_TIMES)).then(|| {
            format!(
                "old versions hold {}, over {MANY_TIMES} times the live data. Set `maintenance.retain` and VACUUM with another \
                 Delta tool, or send fewer, larger drops",
                bytesize::ByteSize(self.old_bytes)
            )
        })
    }
}

pub fn status(project: &Project, config: &Arc<TableConfig>) -> Result<Status> {
    let mut status = Status { table: config.name.clone(), ..Status::default() };
    if let Some(location) = &config.staging.location {
        let staging = staging::open(project, location)?;
        (status.waiting, status.rejected) =
            (staging.list()?.len(), staging::count_drops(&staging.rejected()?));
    }
    let mut table = project.open(config)?;
    let Some(state) = table.newest()? else { return Ok(status) };
    let state = super::takeover::complete(&table, state.clone()).unwrap_or(state);
    let files = table.store.list("")?.into_iter().filter(|file| file.location.extension() == Some("parquet"));
    Ok(Status {
        version: Some(state.snapshot.version),
        live_keys: state.manifest.live_keys,
        rows: state.manifest.rows,
        live_bytes: state.snapshot.files.values().map(|file| file.size).sum(),
        old_bytes: files
            .filter(|file| !state.snapshot.files.contains_key(file.location.as_ref()))
            .map(|file| file.size)
            .sum(),
        problem: table
            .check_writable(&state)
            .err()
            .map(|error| error.to_string())
            .or(table.foreign_change(&state)?),
        ..status
    })
}
