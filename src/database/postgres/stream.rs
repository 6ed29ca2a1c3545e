//! Reads a database's slot for all its tables, and moves the slot past what they have all committed.
//!
//! The server lets one connection read a slot. So a second worker stands by until the first has gone.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use pgwire_replication::{Lsn, PgWireError, ReplicationClient, ReplicationEvent};

use super::pacing::{Backlog, runtime};
use super::pgoutput::{self, SourceCommit};
use super::queue::{ChangeQueue, TransactionRun};
use super::session::{PATIENCE, Session, replication_settings};
use super::slot::SlotState;
use super::values::EPOCH_MICROS;
use crate::base::{Diagnosis, Error, ErrorKind, Result};
use crate::config::{DatabaseConfig, TableConfig};

/// How long another's connection may take to let go of the slot, and the server to take note of a new position.
const HANDOVER: Duration = Duration::from_secs(2);

/// After such a silence, SQL is asked whether the stream is still alive.
const SILENCE: Duration = Duration::from_millis(500);

/// The changes of a table that takes none for so long are let go. The slot still has them.
const UNCLAIMED: Duration = Duration::from_secs(600);

/// Messages are read ahead by count, and each may be large.
const READ_AHEAD: usize = 8;

const LOG_PAGE_BYTES: u64 = 8192;

/// Each database's reader, for as long as one of its tables is in use.
#[derive(Clone, Default)]
pub struct SlotReaders(Arc<Mutex<HashMap<String, Weak<Mutex<SlotReader>>>>>);

impl SlotReaders {
    pub(super) fn of(&self, database: &Arc<DatabaseConfig>) -> Arc<Mutex<SlotReader>> {
        let mut readers = self.0.lock();
        let known = readers.entry(database.name.clone()).or_default();
        let reader = known.upgrade().unwrap_or_else(|| {
            Arc::new(Mutex::new(SlotReader { database: database.clone(), session: None, stream: None }))
        });
        *known = Arc::downgrade(&reader);
        reader
    }
}

/// A table's OID, and the position up to which it needs nothing more. `None` for a table that waits for a snapshot.
pub type Committed = Option<(u32, u64)>;

pub struct SlotReader {
    database: Arc<DatabaseConfig>,
    session: Option<Session>,
    stream: Option<OpenStream>,
}

struct OpenStream {
    client: ReplicationClient,
    /// Every transaction whose commit begins before this has been read.
    reached: u64,
    /// Where the slot begins, once the server has taken note.
    confirmed: u64,
    /// The transaction that is being read.
    commit: Option<SourceCommit>,
    /// By OID. The server describes a table once, and again when it changes.
    relations: HashMap<u32, Bytes>,
    /// Both by the table's name in the configuration.
    queues: HashMap<String, ChangeQueue>,
    committed: HashMap<String, Option<u64>>,
}

impl SlotReader {
    /// A server that is shutting down waits for the stream's reader, so the stream ends with the session.
    pub fn with_session<T>(
        &mut self,
        work: impl FnOnce(&mut Session, &DatabaseConfig) -> Result<T>,
    ) -> Result<T> {
        let session = self.session.take().map_or_else(|| Session::open(&self.database), Ok);
        let done = session.and_then(|session| work(self.session.insert(session), &self.database));
        if done.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
            self.session = None;
            self.stream = None;
        }
        done
    }

    pub fn state(&mut self) -> Result<SlotState> {
        let state = self.with_session(SlotState::read)?;
        if !state.is_being_read {
            self.stream = None;
        }
        Ok(state)
    }

    pub fn is_open(&self) -> bool {
        self.stream.is_some()
    }

    /// Begins to read where the slot begins, unless it is reading already.
    pub fn open(&mut self, committed: &dyn Fn(&Arc<TableConfig>) -> Result<Committed>) -> Result<()> {
        if self.is_open() {
            return Ok(());
        }
        let name = self.database.name.clone();
        let taken = || {
            Error::unavailable(format!("another worker is reading the slot of database `{name}`"))
                .diagnosed(Diagnosis::Standby)
        };
        if !self.wait_for(|state| !state.is_being_read)? {
            return Err(taken());
        }
        let settings = replication_settings(&self.database)?
            .with_buffer_size(READ_AHEAD)
            .with_status_interval(Duration::from_millis(50));
        let started = runtime()?.block_on(async {
            let mut client = ReplicationClient::connect(settings).await?;
            let waited = tokio::time::timeout(PATIENCE, client.wait_started()).await;
            waited.map_err(|_| std::io::Error::from(std::io::ErrorKind::TimedOut))?.map(|()| client)
        });
        // Only now can no one else move the slot.
        let state = self.state()?;
        let client =
            started.map_err(|error| if state.is_being_read { taken() } else { broken(&name, error) })?;
        let start = state.start.unwrap_or(0);
        let mut stream = OpenStream {
            client,
            reached: start,
            confirmed: start,
            commit: None,
            relations: HashMap::new(),
            queues: HashMap::new(),
            committed: HashMap::new(),
        };
        for table in &self.database.replicated {
            // A table that cannot be read holds the slot where it is.
            let found = committed(table).unwrap_or(None);
            stream.committed.insert(table.name.clone(), found.map(|(_, position)| position));
            if let Some((relation, position)) = found {
                stream.queues.insert(table.name.clone(), ChangeQueue::new(relation, position.max(start)));
            }
        }
        self.stream = Some(stream);
        Ok(())
    }

    /// Returns whether it came true in time.
    fn wait_for(&mut self, is_so: impl Fn(&SlotState) -> bool) -> Result<bool> {
        let started = Instant::now();
        while !is_so(&self.state()?) {
            if started.elapsed() > HANDOVER {
                return Ok(false);
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        Ok(true)
    }

    /// For a table that is about to take a snapshot and begin anew. The slot stays where it is meanwhile.
    pub fn restart(&mut self, table: &str, relation: u32) -> Result<()> {
        let stream = self.stream.as_mut().ok_or_else(|| Error::bug("the slot is not open"))?;
        let mut queue = ChangeQueue::new(relation, stream.reached);
        stream
            .relations
            .get(&relation)
            .map_or(Ok(()), |known| queue.add(SourceCommit::default(), known, 0))?;
        stream.queues.insert(table.to_owned(), queue);
        stream.committed.insert(table.to_owned(), None);
        Ok(())
    }

    /// For a table that cannot begin. It needs no log before its snapshot, and must not keep the others from moving the slot.
    pub fn pass_over(&mut self, table: &str) {
        if let Some(stream) = &mut self.stream {
            stream.committed.remove(table);
        }
    }

    /// Whether the open stream has all of a table's changes from this position on.
    pub fn has_changes_from(&self, table: &str, relation: u32, position: u64) -> bool {
        let queue = self.stream.as_ref().and_then(|stream| stream.queues.get(table));
        queue.is_some_and(|queue| queue.relation_id == relation && queue.start <= position)
    }

    /// Reads on to `target`, or until the table has a drop's worth. Returns its changes, and the position up to which they are all.
    pub fn take(
        &mut self,
        table: &str,
        target: u64,
        most_bytes: usize,
    ) -> Result<(Option<TransactionRun>, u64)> {
        let name = self.database.name.clone();
        let gone = || Error::unavailable(format!("database `{name}` has ended the stream of changes"));
        loop {
            // After an error a transaction may be half read, so the stream is not put back.
            let mut stream = self.stream.take().ok_or_else(gone)?;
            stream.queues.retain(|own, queue| own == table || queue.last_taken.elapsed() < UNCLAIMED);
            let database = name.clone();
            let reader = table.to_owned();
            // On the thread that reads the socket, no message has to wake another.
            let reading = runtime()?.spawn(async move {
                stream.read(&database, &reader, target, most_bytes).await.map(|is_there| (stream, is_there))
            });
            let (stream, is_there) = runtime()?.block_on(reading).map_err(Error::bug_by)??;
            let stream = self.stream.insert(stream);
            if is_there {
                let queue = stream.queues.get_mut(table).ok_or_else(gone)?;
                return Ok((queue.take(stream.reached), queue.start));
            }
            self.state()?;
        }
    }

    /// Notes that a table needs nothing before this position, and moves the slot as far as all allow. A table that the slot has
    /// passed already cannot go on anyway.
    pub fn commit(&mut self, table: &str, position: u64) {
        let Some(stream) = &mut self.stream else { return };
        let known = stream.committed.entry(table.to_owned()).or_default();
        *known = Some(position).max(*known);
        let holding = stream.committed.values().filter(|own| own.is_none_or(|own| own >= stream.confirmed));
        if let Some(Some(least)) = holding.min().copied() {
            stream.confirmed = least;
            stream.client.update_applied_lsn(Lsn::from_u64(least));
        }
    }

    /// Lets go of the slot, once the server knows how far it has been moved.
    pub fn close(&mut self) {
        if let Some(confirmed) = self.stream.as_ref().map(|stream| stream.confirmed) {
            self.wait_for(|state| !state.is_being_read || state.start >= Some(confirmed)).ok();
        }
        self.stream = None;
    }
}

impl Drop for SlotReader {
    fn drop(&mut self) {
        self.close();
    }
}

impl OpenStream {
    /// Returns false if the server has been silent for a while before the end.
    async fn read(&mut self, name: &str, table: &str, target: u64, most_bytes: usize) -> Result<bool> {
        let mut silence = std::pin::pin!(tokio::time::sleep(SILENCE));
        let mut has_heard = false;
        let mut messages = 0;
        let mut backlog = None;
        let mut is_waiting_for_log = false;
        while self.commit.is_some()
            || !(self.reached >= target || self.queues.get(table).is_none_or(ChangeQueue::has_full_run))
        {
            let event = tokio::select! {
                biased;
                event = self.client.recv() => event.map_err(|error| broken(name, error))?,
                () = &mut silence => {
                    if std::mem::take(&mut has_heard) {
                        silence.set(tokio::time::sleep(SILENCE));
                        continue;
                    }
                    // A log that ends with a page may end within a record, which the server cannot read yet.
                    return Ok(is_waiting_for_log && self.commit.is_none() && target.is_multiple_of(LOG_PAGE_BYTES));
                }
            };
            has_heard = true;
            messages += 1;
            if messages > Backlog::MESSAGES {
                backlog.get_or_insert_with(Backlog::begin);
            }
            is_waiting_for_log = matches!(event, Some(ReplicationEvent::KeepAlive { .. }));
            self.note(
                event.ok_or_else(|| {
                    broken(name, std::io::Error::from(std::io::ErrorKind::UnexpectedEof).into())
                })?,
                most_bytes,
            )?;
        }
        Ok(true)
    }

    fn note(&mut self, event: ReplicationEvent, most_bytes: usize) -> Result<()> {
        match event {
            ReplicationEvent::Begin { final_lsn, xid, commit_time_micros } => {
                self.commit = Some(SourceCommit {
                    position: final_lsn.as_u64(),
                    time: commit_time_micros + EPOCH_MICROS,
                    id: xid,
                });
            }
            ReplicationEvent::XLogData { data, .. } => {
                for relation in pgoutput::relations_in(&data) {
                    if pgoutput::is_relation(&data) {
                        self.relations.insert(relation, Bytes::copy_from_slice(&data));
                    }
                    for queue in self.queues.values_mut().filter(|queue| queue.relation_id == relation) {
                        queue.add(self.commit.unwrap_or_default(), &data, most_bytes)?;
                    }
                }
            }
            ReplicationEvent::Commit { end_lsn, .. } => {
                self.commit = None;
                self.reached = self.reached.max(end_lsn.as_u64());
            }
            ReplicationEvent::KeepAlive { wal_end, .. } if self.commit.is_none() => {
                self.reached = self.reached.max(wal_end.as_u64())
            }
            _ => {}
        }
        Ok(())
    }
}

fn broken(name: &str, error: PgWireError) -> Error {
    Error::unavailable(format!(
        "database `{name}`: cannot read the slot ({error}). If that lasts though the server is up, run `annals release {name}` and `annals retry`"
    ))
}
