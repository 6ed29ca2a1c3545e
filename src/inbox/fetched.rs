//! A database in place of a staging folder. Its drops are fetched one at a time, and only when they are due.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_128;

use super::rejection::{self, Rejection};
use super::seam::{FetchDemand, Inbox, Verdict};
use super::undone::UndoneDrop;
use crate::base::{Diagnosis, Error, Result};
use crate::config::TableConfig;
use crate::database::{FetchedDrop, Fetcher, Round};
use crate::source::{DecodeOptions, DropOpener, OpenDrop};
use crate::state::{FetchNotes, StagingNotes};
use crate::storage::{FileSet, Store, Subscription};
use crate::table::Table;

/// A fetch that fails after longer than this is not tried again at once, to spare the database.
const COSTLY: Duration = Duration::from_secs(5);

pub struct DatabaseInbox {
    config: Arc<TableConfig>,
    /// The table's.
    store: Store,
    notes: StagingNotes,
    fetching: Mutex<Fetching>,
    waiting: Mutex<Option<(FileSet, Arc<FetchedDrop>)>>,
}

struct Fetching {
    fetcher: Box<dyn Fetcher>,
    round: Option<Round>,
    /// Whether a round has ended, so that no time of the schedule can have been missed since.
    has_caught_up: bool,
    /// Whether a rejection has ended the round, and the next call is to say so.
    is_cut_short: bool,
    /// A costly failure, and until when it stands for further tries.
    failure: Option<(Error, Instant)>,
}

impl DatabaseInbox {
    pub fn new(fetcher: Box<dyn Fetcher>, config: Arc<TableConfig>, store: Store) -> Self {
        let fetching = Mutex::new(Fetching {
            fetcher,
            round: None,
            has_caught_up: false,
            is_cut_short: false,
            failure: None,
        });
        Self { config, notes: StagingNotes::new(store.clone()), store, fetching, waiting: Mutex::default() }
    }

    /// `None` if nothing is due.
    fn begin_round(&self, table: &Table, demand: FetchDemand, has_caught_up: bool) -> Result<Option<Round>> {
        let staging = &self.config.staging;
        let now = table.clock.now();
        let progress = table.last_seen().and_then(|state| state.manifest.fetched.clone());
        let has_missed = progress.as_ref().is_none_or(|last| staging.next_run(last.fetched_at) <= Some(now));
        let is_resync_due = (self.config.fetch.resync.as_ref().zip(progress.as_ref()))
            .is_some_and(|(resync, last)| staging.next_time_of(resync, last.snapshot_at) <= now);
        let resyncs = demand == FetchDemand::Snapshot || is_resync_due;
        let restarts = FetchNotes::read(&self.store)?.asks_for_restart();
        let is_due = demand != FetchDemand::NotYet || restarts || (has_missed && !has_caught_up);
        Ok(is_due.then(|| Round { restarts, resyncs, ..Round::default() }))
    }

    fn waiting_drop(&self) -> Result<Arc<FetchedDrop>> {
        Ok(self.waiting.lock().as_ref().ok_or_else(|| Error::bug("no drop has been fetched"))?.1.clone())
    }

    fn end_restart(&self) -> Result<()> {
        let restarts =
            self.fetching.lock().round.as_mut().is_some_and(|round| std::mem::take(&mut round.restarts));
        if restarts { FetchNotes::end_restart(&self.store) } else { Ok(()) }
    }
}

impl DropOpener for DatabaseInbox {
    fn open(&self, source: &FileSet, table: &Table, decoding: DecodeOptions) -> Result<(OpenDrop, u128)> {
        let FetchedDrop { rows, step, .. } = &*self.waiting_drop()?;
        let content = xxh3_128(json!([source.name, step.from, step.to]).to_string().as_bytes());
        Ok((OpenDrop::of_fetched(source, &rows.clone()?, step.clone(), table, decoding)?, content))
    }

    fn time_of(&self, _: &FileSet) -> Option<String> {
        self.waiting_drop().ok()?.time.clone()
    }

    fn is_snapshot(&self, _: &FileSet) -> bool {
        self.waiting_drop().is_ok_and(|drop| drop.is_snapshot)
    }

    fn may_be_resent(&self) -> bool {
        false
    }
}

impl Inbox for DatabaseInbox {
    fn fetch(&self, table: &mut Table, demand: FetchDemand) -> Result<bool> {
        let fetching = &mut *self.fetching.lock();
        if let Some((error, _)) = fetching.failure.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return Err(error.clone());
        }
        if std::mem::take(&mut fetching.is_cut_short) {
            return Ok(false);
        }
        table.newest()?;
        if fetching.round.is_none() {
            fetching.round = self.begin_round(table, demand, fetching.has_caught_up)?;
        }
        let Some(round) = &mut fetching.round else { return Ok(false) };
        let started = Instant::now();
        let next = fetching.fetcher.next(table, round);
        let Ok(Some(drop)) = next else {
            let had_restart = fetching.round.take().is_some_and(|round| round.restarts);
            fetching.has_caught_up = next.is_ok();
            let is_costly = started.elapsed() > COSTLY;
            fetching.failure = next
                .as_ref()
                .err()
                .filter(|_| is_costly)
                .map(|error| (error.clone(), Instant::now() + started.elapsed()));
            next?;
            return if had_restart {
                FetchNotes::end_restart(&self.store).map(|()| false)
            } else {
                Ok(false)
            };
        };
        let mut source = FileSet::without_files(drop.name.clone(), table.clock.now());
        source.fetched_bytes = drop.rows.as_ref().map_or(0, |rows| rows.size());
        *self.waiting.lock() = Some((source, Arc::new(drop)));
        Ok(true)
    }

    fn list(&self) -> Result<Vec<FileSet>> {
        Ok(self.waiting.lock().iter().map(|(source, _)| source.clone()).collect())
    }

    fn still_holds(&self, _: &FileSet) -> Result<bool> {
        Ok(true)
    }

    fn finish(&self, _: &FileSet) -> Result<bool> {
        self.end_restart()?;
        *self.waiting.lock() = None;
        Ok(true)
    }

    /// The rows are not kept, since the database still has them or newer ones.
    fn reject(&self, source: &FileSet, reason: Value) -> Result<bool> {
        self.notes.reject(source, reason)?;
        self.finish(source)?;
        let mut fetching = self.fetching.lock();
        fetching.round = None;
        fetching.has_caught_up = true;
        fetching.is_cut_short = true;
        Ok(true)
    }

    fn rejections(&self) -> Result<Vec<Rejection>> {
        rejection::noted(&self.notes)
    }

    /// Changes from the log can be read again. To go on without them takes a snapshot, and so does a query's retry.
    fn release_rejected(&self, rejection: &Rejection, verdict: Verdict) -> Result<()> {
        if self.config.fetch.replicate.is_some() == (verdict == Verdict::Dismiss) {
            FetchNotes::ask_for_restart(&self.store)?;
        }
        self.notes.retry(&rejection.name)
    }

    fn erase_quotations(&self) -> Result<()> {
        rejection::erase_noted_quotations(&self.notes)
    }

    /// A rollback takes the table's progress back with its rows.
    fn undone(&self, _: &mut Table) -> Result<Vec<UndoneDrop>> {
        Ok(Vec::new())
    }

    fn release_undone(&self, _: &mut Table, _: &UndoneDrop, _: Verdict) -> Result<()> {
        Ok(())
    }

    fn check_source(&self, table: &mut Table) -> Result<()> {
        self.fetching.lock().fetcher.check(table)
    }

    fn lag(&self, table: &mut Table) -> Result<Option<u64>> {
        self.fetching.lock().fetcher.lag(table)
    }

    fn restart_if_lost(&self, table: &mut Table) -> Result<bool> {
        match self.lag(table) {
            Err(error) if error.is(Diagnosis::Gone) => {
                FetchNotes::ask_for_restart(&self.store).map(|()| true)
            }
            other => other.map(|_| false),
        }
    }

    fn subscribe(&self, _: Box<dyn Fn() + Send>) -> Result<Option<Subscription>> {
        Ok(None)
    }
}
