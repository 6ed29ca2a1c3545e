//! What the worker does for a table between drops: compaction, vacuum, and a warning when old Delta versions
//! take much space.

use std::time::{Duration, Instant};

use bytesize::ByteSize;

use crate::base::{Result, catching_panics, counted};
use crate::ops::{VacuumOptions, compact, status, vacuum};
use crate::table::Table;

/// A vacuum runs this many times per `retain` period, so a file outlives its retention by at most that
/// fraction of it.
const VACUUMS_PER_RETENTION: u32 = 8;
const LONGEST_WAIT: Duration = Duration::from_secs(6 * 3600);

/// What failed is left alone for this long.
const RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Maintenance {
    /// The Delta version last considered for compaction, and the one at which the size of old versions was
    /// last checked.
    seen: Option<u64>,
    size_checked: Option<u64>,
    has_warned: bool,
    /// When the last vacuum ran, and the oldest version that it left.
    vacuumed: Option<(Instant, u64)>,
    failed: Option<Instant>,
}

impl Maintenance {
    /// A failure here is no reason to keep drops waiting.
    pub fn maintain(&mut self, table: &mut Table) {
        if self.failed.is_some_and(|failed| failed.elapsed() < RETRY_AFTER) {
            return;
        }
        if let Err(error) = catching_panics(|| self.try_maintain(table)) {
            tracing::warn!(table = %table.config.name, "maintenance failed, and will be tried again: {error}");
            self.failed = Some(Instant::now());
        }
    }

    fn try_maintain(&mut self, table: &mut Table) -> Result<()> {
        // Until annals has committed to a table, it is another tool's.
        let Some(state) = table.last_seen().filter(|state| !state.manifest.is_foreign) else { return Ok(()) };
        let (config, mut version) = (table.config.clone(), state.snapshot.version);
        if config.compacts && self.seen != Some(version) && compact::is_worthwhile(table, &state) {
            let done = compact::compact_if_worthwhile(table)?;
            if let Some(compacted) = done.version {
                tracing::info!(table = %config.name, "compacted {} into {} as version {compacted}", counted(done.files_removed, "file"), done.files_added);
                version = compacted;
            }
        }
        self.seen = Some(version);
        if let Some(retain) = config.retain {
            let wait = (retain / VACUUMS_PER_RETENTION).min(LONGEST_WAIT);
            if self.vacuumed.is_none_or(|(then, oldest)| oldest < version && then.elapsed() >= wait) {
                let done =
                    vacuum::vacuum(table, VacuumOptions { retain: Some(retain), ..Default::default() })?;
                self.vacuumed = Some((Instant::now(), done.oldest_version));
                if done.files > 0 {
                    tracing::info!(table = %config.name, "vacuumed {}, {}; the oldest version is {}", counted(done.files, "file"), ByteSize(done.bytes), done.oldest_version);
                }
            }
        }
        // Checking the size of old versions lists the table's folder, so it is done less often as the log
        // grows.
        if !self.has_warned && self.size_checked.is_none_or(|then| version > then + then / 8) {
            self.size_checked = Some(version);
            let warning = status::warning(
                status::bytes(table, &table.last_seen().unwrap_or(state))?,
                table.tuning.many_old_bytes,
            );
            self.has_warned =
                warning.inspect(|warning| tracing::warn!(table = %config.name, "{warning}")).is_some();
        }
        Ok(())
    }
}
