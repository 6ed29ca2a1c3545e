//! A table's `replicate`: a snapshot, and then every change in the log.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::DateTime;
use parking_lot::Mutex;
use tokio_postgres::types::PgLsn;

use super::changes::{ChangeRows, ChangeTerms};
use super::pgoutput::LogMessage;
use super::queue::TransactionRun;
use super::session::PATIENCE;
use super::slot::{SlotState, create_slot};
use super::snapshot::TableSnapshot;
use super::source_table::SourceTable;
use super::stream::{Committed, SlotReader, SlotReaders};
use crate::base::{Diagnosis, Error, ErrorKind, Result};
use crate::config::{DatabaseConfig, TableConfig};
use crate::database::fetcher::{FetchedDrop, Fetcher, Round, RowStream, after_last_drop, progress_of};
use crate::source::FetchStep;
use crate::state::{FetchNotes, FetchProgress, LogProgress};
use crate::table::Table;

/// How often the source's definition is compared, and how often an idle table lets the slot move on.
const UPKEEP_EVERY: Duration = Duration::from_secs(10);

/// How long that comparison waits for a lock on any published table. All tables wait with it.
const UPKEEP_PATIENCE: Duration = Duration::from_millis(100);

/// A drop has about so many data files' worth of changes, or else one larger transaction.
const FILES_PER_DROP: usize = 8;

pub type TableOpener = Box<dyn Fn(&Arc<TableConfig>) -> Result<Table> + Send>;

pub struct Replica {
    database: Arc<DatabaseConfig>,
    reader: Arc<Mutex<SlotReader>>,
    open_table: TableOpener,
    /// False if other processes take some of the database's tables, and so need their turns at the slot.
    keeps_slot: bool,
    source: Option<(Arc<SourceTable>, Instant)>,
    /// The table's committed progress, and how far the log has had nothing for it since.
    idle: Option<(LogProgress, u64)>,
    noted_at: Option<Instant>,
}

impl Replica {
    pub fn new(
        database: &Arc<DatabaseConfig>,
        readers: &SlotReaders,
        keeps_slot: bool,
        open_table: TableOpener,
    ) -> Self {
        Self {
            database: database.clone(),
            reader: readers.of(database),
            open_table,
            keeps_slot,
            source: None,
            idle: None,
            noted_at: None,
        }
    }

    /// The source, which is fit to be replicated.
    fn source(&mut self, table: &Table) -> Result<Arc<SourceTable>> {
        if let Some((source, _)) = self.source.as_ref().filter(|(_, at)| at.elapsed() < UPKEEP_EVERY) {
            return Ok(source.clone());
        }
        let known = self.source.as_ref().map(|(source, _)| source.clone());
        let name = table.config.fetch.replicate.as_deref().unwrap_or_default();
        let source = self.reader.lock().with_session(|session, database| {
            session.wait_for_locks(if known.is_some() { UPKEEP_PATIENCE } else { PATIENCE })?;
            SourceTable::find(session, database, name)
                .and_then(|source| source.check(session, database, &table.config).map(|()| Arc::new(source)))
                .or_else(|error| known.filter(|_| error.kind() == ErrorKind::Unavailable).ok_or(error))
        })?;
        self.source = Some((source.clone(), Instant::now()));
        Ok(source)
    }

    fn open(&self, reader: &mut SlotReader) -> Result<()> {
        reader.open(&|config| committed(&mut (self.open_table)(config)?))
    }

    /// Fails if the slot lacks changes that the table needs. The slot is read first, since it never overtakes the table.
    fn slot_for(&self, table: &mut Table) -> Result<(SlotState, Committed)> {
        let slot = self.reader.lock().state()?;
        let committed = committed(table)?;
        let Some((_, position)) = committed else { return Ok((slot, None)) };
        // Another worker may have moved the table on since the log's end was read.
        if slot.reaches_back_to(position)
            && (position <= slot.log_end || position <= self.reader.lock().state()?.log_end)
        {
            return Ok((slot, committed));
        }
        Err(Error::failed(format!(
            "the slot `{}` of database `{}` no longer has the changes that the table needs. It was dropped or given up, the server was \
             restored, or the table was rolled back. Run `annals retry {}`, which goes on from a new snapshot",
            self.database.slot, self.database.name, table.config.name
        ))
        .diagnosed(Diagnosis::Gone))
    }

    /// Gets the slot for this worker, and creates it for a table that is about to begin.
    fn take_slot(&mut self, table: &mut Table) -> Result<()> {
        if self.reader.lock().is_open() {
            return Ok(());
        }
        self.slot_for(table)?;
        self.source(table)?;
        let mut reader = self.reader.lock();
        let slot = reader.state()?;
        // A slot without a start that is in use is being created.
        if slot.start.is_none() && !slot.is_being_read {
            reader.with_session(|session, database| create_slot(session, database, &slot))?;
        }
        self.open(&mut reader)
    }

    /// A snapshot from which the log is followed anew.
    fn restart(&mut self, table: &mut Table) -> Result<FetchedDrop> {
        self.source = None;
        let source = self.source(table).inspect_err(|error| {
            if error.kind() != ErrorKind::Unavailable {
                self.reader.lock().pass_over(&table.config.name);
            }
        })?;
        if table.config.awaits_key() {
            table.config = Arc::new(table.config.with_key(source.key_in_table(&table.config), 0));
        }
        let mut reader = self.reader.lock();
        self.open(&mut reader)?;
        reader.restart(&table.config.name, source.id)?;
        drop(reader);
        self.snapshot(table, &source, None)
    }

    /// With `log`, the changes go on from there, and those that the snapshot has seen go in before it.
    fn snapshot(
        &mut self,
        table: &Table,
        source: &SourceTable,
        log: Option<LogProgress>,
    ) -> Result<FetchedDrop> {
        let TableSnapshot { time, position, visibility, definition, rows } =
            TableSnapshot::take(&self.database, source, table)?;
        self.source = None;
        let from = progress_of(table);
        let time = after_last_drop(time, from.as_ref());
        let (epoch, position) = log.map_or((time, position), |log| (log.epoch, log.position));
        let log = Some(LogProgress {
            relation: source.id,
            timeline: source.timeline,
            epoch,
            position,
            last_snapshot: visibility,
        });
        let to = FetchProgress { fetched_at: time, snapshot_at: time, definition, newest: None, log };
        Ok(FetchedDrop::at_its_time(table, true, rows, FetchStep { from, to, earliest: None }))
    }

    /// The next drop of changes up to `target`. `log` moves on past all that has none for the table.
    fn changes(
        &self,
        table: &Table,
        progress: &FetchProgress,
        log: &mut LogProgress,
        target: u64,
    ) -> Result<Option<FetchedDrop>> {
        let name = &table.config.name;
        while log.position < target {
            let mut reader = self.reader.lock();
            if !reader.has_changes_from(name, log.relation, log.position) {
                reader.close();
                self.open(&mut reader)?;
            }
            if !reader.has_changes_from(name, log.relation, log.position) {
                return Err(Error::unavailable("another worker has just moved the table on")
                    .diagnosed(Diagnosis::Standby));
            }
            let (run, end) = reader.take(name, target, FILES_PER_DROP * table.tuning.file_bytes)?;
            drop(reader);
            let Some(run) = run else {
                log.position = log.position.max(end);
                break;
            };
            if let Some(drop) = self.drop_of(&run, table, progress, log)? {
                return Ok(Some(drop));
            }
            log.position = log.position.max(end);
        }
        Ok(None)
    }

    /// `None` if the table has all of the run's transactions.
    fn drop_of(
        &self,
        run: &TransactionRun,
        table: &Table,
        progress: &FetchProgress,
        log: &LogProgress,
    ) -> Result<Option<FetchedDrop>> {
        let LogMessage::Relation(columns) = LogMessage::parse(&run.relation)? else {
            return Err(Error::bug("a change has no columns"));
        };
        let columns = self.reader.lock().with_session(|session, _| {
            columns.into_iter().map(|column| column.kind(session, table).map(|kind| (column, kind))).collect()
        })?;
        let terms = ChangeTerms { table, progress, log, columns };
        let mut changes = ChangeRows::new(&terms, run)?;
        let mut messages = run.messages();
        let schema = changes.schema.clone();
        let batches = Box::new(std::iter::from_fn(|| changes.next_batch(&mut messages).transpose()));
        let rows = RowStream { schema, batches }.store(table.tuning)?;
        let latest = changes.latest.and_then(DateTime::from_timestamp_micros);
        if latest.is_none() && rows.is_ok() {
            return Ok(None);
        }
        let to = FetchProgress {
            fetched_at: progress.fetched_at.max(latest.unwrap_or_default()),
            log: Some(LogProgress { position: run.end, ..log.clone() }),
            ..progress.clone()
        };
        let step = FetchStep { from: Some(progress.clone()), to, earliest: None };
        // A failed drop keeps its name when it is read again, though it may then end later.
        let name =
            format!("changes from {}", PgLsn::from(progress.log.as_ref().map_or(0, |log| log.position)));
        Ok(Some(FetchedDrop::of_changes(name.replace('/', "-"), rows, step)))
    }

    /// Lets the slot go past a stretch of the log that had nothing for the table.
    fn note_idle(&mut self, table: &Table, committed: &LogProgress, noted: u64, reached: u64) -> Result<()> {
        if reached > noted && self.noted_at.is_none_or(|then| then.elapsed() >= UPKEEP_EVERY) {
            FetchNotes::read(&table.store)?.note_idle(committed, reached)?;
            self.noted_at = Some(Instant::now());
            self.reader.lock().commit(&table.config.name, reached);
        }
        Ok(())
    }

    fn next_drop(&mut self, table: &mut Table, round: &mut Round) -> Result<Option<FetchedDrop>> {
        // In this order, since the slot's former reader may have moved the table on.
        self.take_slot(table)?;
        let (slot, found) = self.slot_for(table)?;
        let target = *round.log_end.get_or_insert(slot.log_end);
        let progress = progress_of(table).unwrap_or_default();
        let Some(((_, position), committed)) = found.zip(progress.log.clone()) else {
            round.restarts = true;
            round.has_queried = true;
            return self.restart(table).map(Some);
        };
        let source = self.source(table)?;
        let mut reader = self.reader.lock();
        self.open(&mut reader)?;
        reader.commit(&table.config.name, position);
        drop(reader);
        let idle = self.idle.as_ref().filter(|(own, _)| *own == committed).map_or(0, |(_, reached)| *reached);
        let mut log = LogProgress { position: position.max(idle), ..committed.clone() };
        if let Some(drop) = self.changes(table, &progress, &mut log, target)? {
            return Ok(Some(drop));
        }
        self.idle = Some((committed.clone(), log.position));
        let log_goes_on = (source.id, source.timeline) == (log.relation, log.timeline);
        if !round.has_queried && (round.resyncs || !log_goes_on || source.definition != progress.definition) {
            let drop =
                if log_goes_on { self.snapshot(table, &source, Some(log))? } else { self.restart(table)? };
            round.has_queried = true;
            return Ok(Some(drop));
        }
        self.note_idle(table, &committed, position, log.position).map(|()| None)
    }
}

impl Fetcher for Replica {
    fn next(&mut self, table: &mut Table, round: &mut Round) -> Result<Option<FetchedDrop>> {
        let next = self.next_drop(table, round);
        if !self.keeps_slot && !matches!(next, Ok(Some(_))) {
            self.reader.lock().close();
        }
        next
    }

    fn check(&mut self, table: &mut Table) -> Result<()> {
        self.source(table)?;
        self.slot_for(table).map(drop)
    }

    fn lag(&mut self, table: &mut Table) -> Result<Option<u64>> {
        Ok(Some(self.slot_for(table)?.0.held_bytes))
    }
}

/// Reads the table's newest version.
fn committed(table: &mut Table) -> Result<Committed> {
    let notes = FetchNotes::read(&table.store)?;
    table.newest()?;
    let log = progress_of(table).and_then(|progress| progress.log).filter(|_| !notes.asks_for_restart());
    Ok(log.map(|log| (log.relation, notes.position(&log))))
}
