//! A table's `query`: all its rows, or those from the newest applied time on.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use xxhash_rust::xxh3::xxh3_64;

use super::adbc::DriverConnection;
use super::fetcher::{
    FetchedDrop, Fetcher, Round, RowStream, after_last_drop, progress_of, show_moment, time_type,
};
use super::postgres::{self, Session};
use super::watermark::{WatermarkSearch, lower_bound};
use crate::base::{Error, Result};
use crate::config::DatabaseConfig;
use crate::rules::Mode;
use crate::schema::TimeType;
use crate::source::FetchStep;
use crate::state::{FetchProgress, Watermark};
use crate::table::Table;

pub struct QueryFetcher {
    pub database: Arc<DatabaseConfig>,
}

/// Without the final semicolon, which cannot stand in a subquery.
fn query_of(table: &Table) -> &str {
    table.config.fetch.query.as_deref().unwrap_or_default().trim().trim_end_matches(';')
}

/// A snapshot is at its query's moment, which has no place among integer times.
fn check_snapshots_have_a_time(table: &Table, resyncs: bool) -> Result<()> {
    let takes_snapshots = resyncs || table.config.fetch.resync.is_some() || table.config.needs_drop_time();
    if takes_snapshots && time_type(table) == Some(TimeType::Integer) {
        return Err(Error::config(format!(
            "table `{}` has integer times, so a snapshot from its database would have no time. Use mode = \"changes\" without a \
             resync, or a table whose times are timestamps",
            table.config.name
        )));
    }
    Ok(())
}

impl QueryFetcher {
    /// Runs SQL in a read-only transaction on a connection of its own, and gives `take` that transaction's time and rows.
    fn run<T>(
        &self,
        table: &Table,
        sql: &str,
        take: impl FnOnce(DateTime<Utc>, RowStream) -> Result<T>,
    ) -> Result<T> {
        if self.database.driver.is_some() {
            let mut connection = DriverConnection::open(&self.database)?;
            return take(table.clock.now(), connection.query(sql)?);
        }
        let mut session = Session::open(&self.database)?;
        let (now, rows) = postgres::query(&mut session, sql, table)?;
        take(now, rows)
    }

    /// A row without a time is fetched too, so that it is reported as a bad row and not passed over.
    fn changes_since(&self, table: &Table, mark: &Watermark) -> Option<String> {
        let from = lower_bound(mark, table.last_seen()?.manifest.time_type, &table.config)?;
        let driver = self.database.driver.as_deref().unwrap_or_default().to_lowercase();
        let has_backticks =
            ["mysql", "mariadb", "bigquery", "databricks"].iter().any(|name| driver.contains(name));
        let quote = if has_backticks { "`" } else { "\"" };
        let column = format!("source.{quote}{}{quote}", mark.column.replace(quote, &quote.repeat(2)));
        Some(format!(
            "SELECT * FROM ({}\n) source WHERE {column} >= {from} OR {column} IS NULL",
            query_of(table)
        ))
    }

    fn all_rows(&self, table: &Table, is_snapshot: bool) -> Result<FetchedDrop> {
        self.run(table, query_of(table), |now, rows| {
            let from = progress_of(table);
            let time = after_last_drop(now, from.as_ref());
            let snapshot_at = from.as_ref().filter(|_| !is_snapshot).map_or(time, |from| from.snapshot_at);
            let to = FetchProgress {
                fetched_at: time,
                snapshot_at,
                log: None,
                ..from.clone().unwrap_or_default()
            };
            let step = FetchStep { from, to, earliest: None };
            Ok(FetchedDrop::at_its_time(table, is_snapshot, rows.store(table.tuning)?, step))
        })
    }

    /// `None` if the rows are those of the last drop.
    fn changed_rows(&self, table: &Table, restarts: bool) -> Result<Option<FetchedDrop>> {
        let from = progress_of(table);
        let definition = xxh3_64(query_of(table).as_bytes());
        let known = from.as_ref().filter(|from| from.definition == definition && !restarts);
        let previous = known.and_then(|known| known.newest.clone());
        let sql = previous.as_ref().and_then(|mark| self.changes_since(table, mark));
        self.run(table, sql.as_deref().unwrap_or(query_of(table)), |now, rows| {
            let mut search = WatermarkSearch::new(table, &rows.schema, previous.is_some());
            let mut count = 0;
            let batches = rows.batches.inspect(|batch| {
                if let Ok(batch) = batch {
                    count += batch.num_rows();
                    search.iter_mut().for_each(|search| search.add(batch));
                }
            });
            let rows = RowStream { schema: rows.schema, batches: Box::new(batches) }.store(table.tuning)?;
            let newest = search.and_then(|search| search.finish(now, previous.as_ref()));
            let is_same =
                previous.as_ref().zip(newest.as_ref()).is_some_and(|(old, new)| old.rows == new.rows);
            if rows.is_ok() && (count == 0 || is_same) {
                return Ok(None);
            }
            let snapshot_at = from.as_ref().map_or(now, |from| from.snapshot_at);
            let to = FetchProgress { fetched_at: now, snapshot_at, definition, newest, log: None };
            // A transaction may commit long after the time in its rows. If a snapshot was taken in between, that must not undo it.
            let earliest =
                table.last_seen().and_then(|state| Some(state.manifest.snapshot_times().last()?.0));
            let step = FetchStep { from: from.clone(), to, earliest };
            Ok(Some(FetchedDrop::of_changes(format!("changes {}", show_moment(now)), rows, step)))
        })
    }
}

impl Fetcher for QueryFetcher {
    fn next(&mut self, table: &mut Table, round: &mut Round) -> Result<Option<FetchedDrop>> {
        check_snapshots_have_a_time(table, round.resyncs)?;
        let mut drop = None;
        if !round.has_queried {
            drop = if table.config.needs_drop_time() {
                let is_snapshot = table.config.mode == Mode::Snapshot || round.resyncs;
                let drop = self.all_rows(table, is_snapshot)?;
                round.resyncs = false;
                Some(drop)
            } else {
                self.changed_rows(table, round.restarts)?
            };
            round.has_queried = true;
        }
        if drop.is_none() && round.resyncs {
            drop = Some(self.all_rows(table, true)?);
            round.resyncs = false;
        }
        Ok(drop)
    }

    fn check(&mut self, table: &mut Table) -> Result<()> {
        check_snapshots_have_a_time(table, false)?;
        let sql = format!("SELECT * FROM ({}\n) source WHERE 1 = 0", query_of(table));
        self.run(table, &sql, |_, mut rows| rows.batches.try_for_each(|batch| batch.map(drop)))
    }
}
