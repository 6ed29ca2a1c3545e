//! What the ways of getting drops from a database have in common.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use chrono::{DateTime, TimeDelta, Utc};

use crate::base::allocator::LargeWork;
use crate::base::{BATCH_BYTES, Blob, ErrorKind, Result, SpillFile, Tuning, decoded_bytes};
use crate::config::TableConfig;
use crate::parquet::write_stream;
use crate::schema::{ColumnName, TimeAxis, TimeType};
use crate::source::FetchStep;
use crate::state::FetchProgress;
use crate::table::Table;

pub trait Fetcher: Send {
    /// The round's next drop, or `None` at its end. The table has just been read.
    fn next(&mut self, table: &mut Table, round: &mut Round) -> Result<Option<FetchedDrop>>;

    /// Fails, with the remedy, unless the database could give a drop.
    fn check(&mut self, table: &mut Table) -> Result<()>;

    /// How many bytes of log the database keeps for annals, if it keeps any.
    fn lag(&mut self, _table: &mut Table) -> Result<Option<u64>> {
        Ok(None)
    }
}

/// The drops that bring a table up to one moment.
#[derive(Default)]
pub struct Round {
    /// Whether to begin anew with all rows, and rely on nothing that was fetched before.
    pub restarts: bool,
    /// Whether a snapshot is to follow the changes.
    pub resyncs: bool,
    pub has_queried: bool,
    /// Where the database's log ended when the round began.
    pub log_end: Option<u64>,
}

pub struct FetchedDrop {
    pub name: String,
    pub is_snapshot: bool,
    /// As `--as-of` would give it. `None` if its rows have their own.
    pub time: Option<String>,
    /// A Parquet file, or why the drop is rejected.
    pub rows: Result<Arc<dyn Blob>>,
    pub step: FetchStep,
}

impl FetchedDrop {
    pub fn of_changes(name: String, rows: Result<Arc<dyn Blob>>, step: FetchStep) -> Self {
        Self { name, is_snapshot: false, time: None, rows, step }
    }

    /// A drop that has the time of its query.
    pub fn at_its_time(
        table: &Table,
        is_snapshot: bool,
        rows: Result<Arc<dyn Blob>>,
        step: FetchStep,
    ) -> Self {
        let time = show_moment(step.to.fetched_at);
        let kind = time_type(table).unwrap_or(TimeType::Timestamp);
        let on_axis = TimeAxis::new(kind, table.config.time.zone).at(step.to.fetched_at);
        let name = format!("{} {time}", if is_snapshot { "snapshot" } else { "rows" });
        Self { name, is_snapshot, time: on_axis.map(|time| kind.show(time)), rows, step }
    }
}

pub fn show_moment(moment: DateTime<Utc>) -> String {
    TimeType::Timestamp.show(moment.timestamp_micros())
}

pub fn progress_of(table: &Table) -> Option<FetchProgress> {
    table.last_seen()?.manifest.fetched.clone()
}

/// `None` while the first drop may still decide it.
pub fn time_type(table: &Table) -> Option<TimeType> {
    table.last_seen().map(|state| state.manifest.time_type).or(table.config.time.kind)
}

/// A new snapshot goes after all that was fetched before, even if the database's clock has stepped back.
pub fn after_last_drop(now: DateTime<Utc>, progress: Option<&FetchProgress>) -> DateTime<Utc> {
    progress.map_or(now, |progress| now.max(progress.fetched_at + TimeDelta::microseconds(1)))
}

/// The table's name for one of the database's columns.
pub fn column_in_table(config: &TableConfig, name: &str) -> ColumnName {
    config.renamed(ColumnName::new(name))
}

/// Rows as they arrive from a database.
pub struct RowStream<'a> {
    pub schema: SchemaRef,
    pub batches: Box<dyn Iterator<Item = Result<RecordBatch>> + 'a>,
}

impl RowStream<'_> {
    /// Writes them to an unnamed file. The inner error rejects the drop, and the outer one is a fault.
    pub fn store(self, tuning: Tuning) -> Result<Result<Arc<dyn Blob>>> {
        let mut file = SpillFile::new()?;
        let mut bytes = 0;
        let mut turn = None;
        // Only a large result takes its turn with the other tables' large work.
        let batches = self.batches.inspect(|batch| {
            bytes += batch.as_ref().map_or(0, decoded_bytes);
            if bytes > BATCH_BYTES && turn.is_none() {
                turn = Some((tuning.take_turn(usize::MAX), LargeWork::begin()));
            }
        });
        match write_stream(&mut file, &self.schema, batches, tuning) {
            Ok(()) => Ok(Ok(Arc::new(file))),
            Err(error) if error.kind() == ErrorKind::Rejected => Ok(Err(error)),
            Err(error) => Err(error),
        }
    }
}
