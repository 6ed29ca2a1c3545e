//! A replicated table's snapshot, and how it fits the log.
//!
//! The snapshot has every transaction that committed before a known position. Of the later ones, its visibility says which it has.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use tokio_postgres::types::PgLsn;

use super::copy;
use super::session::{PATIENCE, Session};
use super::slot::SlotState;
use super::source_table::{SourceTable, WITH_PARTITIONS};
use crate::base::{Blob, Error, Result};
use crate::config::DatabaseConfig;
use crate::state::Visibility;
use crate::table::Table;

pub struct TableSnapshot {
    pub time: DateTime<Utc>,
    pub position: u64,
    pub visibility: Visibility,
    /// See [`SourceTable::definition`].
    pub definition: u64,
    /// Or why they are rejected.
    pub rows: Result<Arc<dyn Blob>>,
}

impl TableSnapshot {
    pub fn take(database: &DatabaseConfig, source: &SourceTable, table: &Table) -> Result<Self> {
        let session = &mut Session::open(database)?;
        let position = SlotState::read(session, database)?.log_end;
        wait_for_writers(session, source)?;
        session.begin("REPEATABLE READ")?;
        // Before the first query, since a snapshot from before a truncation or a rewrite sees an empty table.
        session.execute(&format!("LOCK TABLE {} IN ACCESS SHARE MODE", source.name))?;
        let seen = session.row(
            "SELECT pg_current_wal_insert_lsn(), pg_snapshot_xmax(s)::text::bigint, ARRAY(SELECT pg_snapshot_xip(s)::text::bigint) \
             FROM pg_current_snapshot() s",
            &[],
        )?;
        // The log has only the low half of a transaction's id.
        let visibility = Visibility {
            log_end: seen.get::<_, PgLsn>(0).into(),
            next_id: seen.get::<_, i64>(1) as u32,
            running: seen.get::<_, Vec<i64>>(2).into_iter().map(|id| id as u32).collect(),
        };
        let time = copy::clock(session)?;
        let source = SourceTable::with_id(session, database, source.id)?;
        let columns = copy::columns_of(session, &source.query(), table)?;
        let rows = copy::copy(session, &source.query(), &columns)?.store(table.tuning)?;
        Ok(Self { time, position, visibility, definition: source.definition, rows })
    }
}

/// A commit is in the log before it can be seen, and much earlier if it waits for a standby. Its locks last until it can.
fn wait_for_writers(session: &mut Session, source: &SourceTable) -> Result<()> {
    let sql = format!(
        "SELECT virtualtransaction FROM pg_locks WHERE relation IN {WITH_PARTITIONS} AND granted \
         AND database = (SELECT oid FROM pg_database WHERE datname = current_database()) \
         AND mode IN ('RowExclusiveLock', 'AccessExclusiveLock')"
    );
    let started = Instant::now();
    let mut writers: Vec<String> = session.values(&sql, &[&source.id])?;
    while !writers.is_empty() {
        if started.elapsed() > PATIENCE {
            return Err(Error::unavailable(format!(
                "database `{}`: a snapshot of {} waits for a transaction that has written to it. End that, or let it finish",
                session.name, source.name
            )));
        }
        std::thread::sleep(Duration::from_millis(20));
        let now: Vec<String> = session.values(&sql, &[&source.id])?;
        writers.retain(|writer| now.contains(writer));
    }
    Ok(())
}
