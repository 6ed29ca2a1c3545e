//! One pass over one table's staging folder.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use super::crash_loop::CrashLoop;
use super::health::{Activity, TableHealth};
use super::maintenance::Maintenance;
use super::metrics::TableMetrics;
use super::undone::UndoneWatch;
use super::waiting::{TRIES, WaitingDrops};
use crate::base::{Diagnosis, Error, ErrorKind, Result, backoff, catching_panics, counted};
use crate::config::OnReject;
use crate::delta::entry_path;
use crate::inbox::{FetchDemand, Inbox, RejectionCount, readiness, undone};
use crate::ops::upkeep::{migrate, sweep};
use crate::ops::{ApplyOptions, ArrivalClock, Batch, Catalog, Outcome, Report, is_final_rejection};
use crate::schema::printable;
use crate::source::OwnFiles;
use crate::storage::FileSet;
use crate::table::Table;

/// A backlog is listed afresh this often, so that a drop that belongs earlier is noticed.
const RELIST_AFTER: Duration = Duration::from_secs(2);

/// How often an idle worker makes sure that its table can be reached.
pub const CHECK_EVERY: Duration = Duration::from_secs(10);

/// How often an idle table's log is loaded as a new reader loads it. With many tables that is rarer, so that it stays cheap.
pub fn reload_every(catalog: &Catalog) -> Duration {
    CHECK_EVERY.max(Duration::from_millis(300) * catalog.config.tables.len() as u32)
}

pub struct TableWorker {
    table: Table,
    inbox: Box<dyn Inbox>,
    health: TableHealth,
    metrics: TableMetrics,
    maintenance: Maintenance,
    crash_loop: CrashLoop,
    waiting: WaitingDrops,
    is_held: bool,
    undone: UndoneWatch,
    reload_every: Duration,
    max_lag: u64,
    /// When the table was last checked. `None` at the start and after an error, when a crash or a failed
    /// attempt may have left files to sweep.
    checked: Option<Instant>,
    is_check_due: bool,
    /// Whether to sweep again after the next commit: an attempt at the next version is known to be dead only
    /// once another has taken that version.
    sweeps_after_commit: bool,
}

pub struct PassOutcome {
    /// Whether to look again at once.
    pub has_more: bool,
    /// Whether a folder that has its marker is being given time to settle.
    pub awaits_marked_folder: bool,
}

enum DropProgress {
    Done,
    Waits,
    /// It was rejected, and holds up all later drops.
    Holds,
    /// Staging is no longer as it was listed.
    Relist,
    /// Storage refuses to give or to move it, and later drops need not wait for that.
    Stuck(Error),
}

impl TableWorker {
    pub fn new(catalog: &Catalog, health: TableHealth, metrics: TableMetrics) -> Result<Self> {
        let config = &health.config;
        let table = catalog.open(config)?;
        Ok(Self {
            crash_loop: CrashLoop::new(table.store.clone()),
            table,
            inbox: catalog.inbox(config)?.ok_or_else(|| Error::bug("a watched table has no staging"))?,
            metrics,
            max_lag: catalog.max_lag(config),
            maintenance: Maintenance::default(),
            waiting: WaitingDrops::new(config.clone(), catalog.clock.clone()),
            health,
            is_held: false,
            undone: UndoneWatch::default(),
            reload_every: reload_every(catalog),
            checked: None,
            is_check_due: false,
            sweeps_after_commit: false,
        })
    }

    /// Lists staging and, if `applies_drops`, applies the drops that are ready. After an error the current
    /// drop is still in staging, and a later pass finds out whether it was committed.
    pub fn pass(
        &mut self,
        applies_drops: bool,
        stop: &AtomicBool,
        report: DropReporter,
    ) -> Result<PassOutcome> {
        let passed = catching_panics(|| self.try_pass(applies_drops, stop, report));
        self.metrics.count_conflicts(std::mem::take(&mut self.table.conflicts));
        self.health.lock().unready = self.waiting.unready();
        let has_more = passed.inspect_err(|_| self.checked = None)?;
        Ok(PassOutcome { has_more, awaits_marked_folder: !self.is_held && self.waiting.has_marked_folder() })
    }

    pub fn inbox(&self) -> &dyn Inbox {
        &*self.inbox
    }

    /// Makes the next pass read the table, however lately that was done.
    pub fn check_next_time(&mut self) {
        self.is_check_due = true;
    }

    /// Runs work on the table and these drops with the shared threads, and shows what that is until the next look.
    fn work<T: Send>(
        &mut self,
        activity: Activity,
        drops: &[&FileSet],
        work: impl FnOnce(&mut Table, &dyn Inbox) -> Result<T> + Send,
    ) -> Result<T> {
        self.health.begin(activity, self.table.clock.now());
        let bytes = drops.iter().map(|source| source.bytes()).sum();
        let done = self.table.on_shared_threads(bytes, |table| match drops.first() {
            Some(first) => self.crash_loop.guard(first, || work(table, &*self.inbox)),
            None => work(table, &*self.inbox),
        });
        // A file may have been damaged, and be restored under its name.
        done.inspect_err(|_| self.table.store.remember_pieces_anew())
    }

    /// Returns whether to look again at once.
    fn try_pass(&mut self, applies_drops: bool, stop: &AtomicBool, report: DropReporter) -> Result<bool> {
        let config = self.table.config.clone();
        // In this order, a drop that is put back from `_rejected/` is listed before any other is released.
        let (is_held, (drops, listed_twice)) = (self.is_held()?, self.list()?);
        let undone_before = self.undone.news();
        let has_checked = self.check()?;
        // No drop may pass an undone one, so a rollback must be seen before the next is taken.
        if config.staging.waits_for_undone() && self.waiting.has_news && !has_checked {
            self.table.newest()?;
        }
        self.count_undone(has_checked || self.waiting.has_news)?;
        // The listing is older than the count, and so may lack drops that `retry` has just put back.
        if config.staging.waits_for_undone() && self.undone.news() != undone_before {
            return Ok(true);
        }
        self.maintain(stop)?;
        if applies_drops && self.replace_grown_drop(report)? {
            return Ok(true);
        }
        if config.fetch.database.is_some()
            && self.fetch(has_checked, !is_held && drops.is_empty(), applies_drops)?
        {
            return Ok(true);
        }
        // A drop that has been fetched was due then.
        let applies_drops = applies_drops || config.fetch.database.is_some();
        let awaits_undone = config.staging.waits_for_undone() && !self.undone.drops.is_empty();
        if is_held || awaits_undone || !applies_drops {
            return Ok(false);
        }
        let (started, mut has_more, mut fault) = (Instant::now(), false, None);
        for (position, source) in drops.iter().enumerate() {
            if stop.load(Ordering::Relaxed) {
                return Ok(false);
            }
            if position >= listed_twice || (has_more && started.elapsed() > RELIST_AFTER) {
                return Ok(true);
            }
            if config.staging.batch && self.take_batch(&drops[position..listed_twice], stop, report)? {
                return Ok(true);
            }
            let step = match self.take(source, report) {
                Err(_) | Ok(DropProgress::Stuck(_))
                    if matches!(self.inbox.still_holds(source), Ok(false)) =>
                {
                    DropProgress::Relist
                }
                Err(error) if self.may_pass_over(source) => self.stuck(source, error),
                other => other?,
            };
            match step {
                DropProgress::Done => {
                    has_more = true;
                    self.maintain(stop)?;
                }
                DropProgress::Waits if config.is_clock_timed() => break,
                DropProgress::Waits => {}
                DropProgress::Holds => return Ok(true),
                DropProgress::Relist => match self.note_miss(source) {
                    Ok(()) => return Ok(true),
                    Err(error) if config.staging.on_reject == OnReject::Hold => return Err(error),
                    Err(error) => fault = fault.or(Some(error)),
                },
                DropProgress::Stuck(error) => fault = fault.or(Some(error)),
            }
        }
        fault.filter(|_| !has_more).map_or(Ok(has_more), Err)
    }

    /// Returns whether the database has given a drop.
    fn fetch(&mut self, measures_lag: bool, has_room: bool, is_due: bool) -> Result<bool> {
        self.health.begin(Activity::Fetching, self.table.clock.now());
        if measures_lag {
            let lag = self.inbox.lag(&mut self.table)?;
            self.health.lock().lag = lag.map(|bytes| (bytes, bytes > self.max_lag));
        }
        Ok(has_room
            && self
                .inbox
                .fetch(&mut self.table, if is_due { FetchDemand::Now } else { FetchDemand::NotYet })?)
    }

    /// Whether a drop has failed by a fault of its own, so that later ones may go first.
    fn may_pass_over(&mut self, source: &FileSet) -> bool {
        let is_unreadable = source.files.iter().any(|file| source.blob(file).head(1).is_err());
        let config = self.table.config.clone();
        // Where the order of arrival counts, the fault is first given time to pass.
        let needs_order = config.needs_drop_time() && !config.places_late_snapshots();
        is_unreadable
            && config.staging.on_reject != OnReject::Hold
            && (!needs_order || self.waiting.note_miss(source))
    }

    fn stuck(&mut self, source: &FileSet, error: Error) -> DropProgress {
        self.waiting.note_stuck(source);
        DropProgress::Stuck(error)
    }

    /// Fails if a drop is listed again and again, and is never there to be moved.
    fn note_miss(&mut self, source: &FileSet) -> Result<()> {
        if !self.waiting.note_miss(source) {
            return Ok(());
        }
        Err(Error::unavailable(format!(
            "cannot move {} out of staging: storage lists it, and then says that it has changed. Move it by hand",
            printable(&source.name)
        )))
    }

    fn maintain(&mut self, stop: &AtomicBool) -> Result<()> {
        if !stop.load(Ordering::Relaxed) && self.maintenance.is_due(&self.table) {
            let mut maintenance = std::mem::take(&mut self.maintenance);
            let done =
                self.work(Activity::Maintaining, &[], |table, staging| maintenance.run(table, staging));
            self.maintenance = maintenance.after(done, &self.table);
        }
        self.health.begin(Activity::Looking, self.table.clock.now());
        self.health.note_table(&self.table)
    }

    fn count_undone(&mut self, may_have_fewer: bool) -> Result<()> {
        self.undone.refresh(&mut self.table, &*self.inbox, may_have_fewer)?;
        self.health.lock().undone = self.undone.drops.len();
        Ok(())
    }

    /// Returns whether it has tried one. If the table cannot take it, the drop stays undone.
    fn replace_grown_drop(&mut self, report: DropReporter) -> Result<bool> {
        let now = self.table.clock.now();
        let Some((source, options)) = self.undone.next_grown(&self.table, now)? else { return Ok(false) };
        self.undone.expire();
        let applied = self.work(Activity::Applying(source.name.clone()), &[&source], |table, _| {
            Batch::new(&[&source], &OwnFiles, &options, ArrivalClock::WhenModified).apply_one(table)
        });
        match applied {
            Ok(outcome) => {
                self.metrics.count(&outcome);
                report(&outcome);
            }
            Err(error) if matches!(error.kind(), ErrorKind::Rejected | ErrorKind::Usage) => {
                tracing::warn!(table = %self.table.config.name, drop = ?source.name, "it grew after it was taken, and cannot replace its drop");
            }
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    /// Returns whether it was due.
    fn check(&mut self) -> Result<bool> {
        // A drop must not go into a log that readers cannot open.
        let reloads =
            self.table.reload_after(if self.waiting.is_empty() { self.reload_every } else { CHECK_EVERY });
        if !std::mem::take(&mut self.is_check_due)
            && !reloads
            && self.checked.is_some_and(|checked| checked.elapsed() < CHECK_EVERY)
        {
            return Ok(false);
        }
        self.inbox.prepare()?;
        let state = match self.checked {
            None => {
                self.table.store.remember_pieces_anew();
                // Reading it first keeps a table whose storage is away from taking any threads.
                let is_new = self.table.newest()?.is_none();
                self.health.note_table(&self.table)?;
                if is_new || !self.undone.drops.is_empty() {
                    self.undone.expire();
                    self.count_undone(true)?;
                }
                if self.table.last_seen().is_none() {
                    undone::check_none_before_first_drop(&self.undone.drops, &self.table.config)?;
                }
                self.work(Activity::Maintaining, &[], |table, _| migrate::up_to_date(table, false))?
            }
            Some(_) => self.table.writable()?,
        };
        if state.is_none() && self.checked.is_none() {
            self.inbox.warning_if_empty()?.into_iter().for_each(|warning| self.table.warn_once(warning));
        }
        if self.checked.is_none() {
            self.sweep()?;
            self.sweeps_after_commit = true;
            if state.is_some() && self.waiting.is_empty() {
                self.crash_loop.clear()?;
            }
        }
        self.checked = Some(Instant::now());
        Ok(true)
    }

    fn sweep(&mut self) -> Result<()> {
        let deleted = sweep::sweep(&mut self.table)?;
        if deleted > 0 {
            tracing::info!(table = %self.table.config.name, "deleted {} of attempts that never committed", counted(deleted, "file"));
        }
        Ok(())
    }

    /// The drops in order, and how many of the first may be taken.
    fn list(&mut self) -> Result<(Vec<FileSet>, usize)> {
        let drops = readiness::sort(self.inbox.list()?, &self.table.config);
        let listed_twice = self.waiting.note_listing(&drops);
        let mut health = self.health.lock();
        (health.waiting, health.oldest_waiting) =
            (drops.len(), drops.iter().map(|source| source.modified).min());
        Ok((drops, listed_twice))
    }

    fn is_held(&mut self) -> Result<bool> {
        let name = &self.table.config.name;
        let rejected = RejectionCount::of(&self.inbox.rejected_names()?, self.table.config.staging.on_reject);
        if rejected.holds_table && !self.is_held {
            tracing::warn!(table = %name, "later drops wait for a rejected one, as `on_reject` is \"hold\". Run `annals retry {name}` or `annals dismiss {name}`");
        }
        self.is_held = rejected.holds_table;
        self.health.lock().rejected = rejected;
        Ok(self.is_held)
    }

    /// Returns whether it has dealt with any. A drop that ends the batch with a fault is left for [`Self::take`].
    fn take_batch(&mut self, drops: &[FileSet], stop: &AtomicBool, report: DropReporter) -> Result<bool> {
        let (config, sources, started) =
            (self.table.config.clone(), self.waiting.ready_among(drops), Instant::now());
        if sources.len() < 2 || self.crash_loop.suspects(sources[0])? {
            return Ok(false);
        }
        let holds = config.staging.on_reject == OnReject::Hold;
        let goes_on = |was_rejected| !(stop.load(Ordering::Relaxed) || was_rejected && holds);
        let applied =
            self.work(Activity::Applying(counted(sources.len(), "drop")), &sources, |table, inbox| {
                Batch {
                    goes_on: &goes_on,
                    ..Batch::new(&sources, inbox, &ApplyOptions::default(), ArrivalClock::WhenModified)
                }
                .apply(table)
            });
        let applied = match applied {
            Err(error) if error.kind() == ErrorKind::Unavailable && self.inbox.still_holds(sources[0])? => {
                return Err(error);
            }
            Err(_) => {
                tracing::info!(table = %config.name, "the drops are taken one by one, since their batch failed");
                Vec::new()
            }
            Ok(applied) => applied,
        };
        let mut has_taken = false;
        for (source, applied) in sources.into_iter().zip(applied) {
            let step = match applied {
                Ok(outcome) => self.archive(source, &outcome, report)?,
                Err(error) if !is_final_rejection(&error) => break,
                Err(error) => self.reject(
                    source,
                    &Report::of_rejection(&config.name, &source.name, error, started)?,
                    report,
                )?,
            };
            if matches!(step, DropProgress::Relist) {
                self.note_miss(source)?;
            }
            has_taken = true;
        }
        Ok(has_taken)
    }

    fn take(&mut self, source: &FileSet, report: DropReporter) -> Result<DropProgress> {
        let started = Instant::now();
        let applied = match self.waiting.is_ready(source) {
            Ok(false) => return Ok(DropProgress::Waits),
            ready => ready.and_then(|_| self.apply(source)),
        };
        if applied.as_ref().is_err_and(|error| error.is(Diagnosis::CutShort))
            && self.waiting.note_cut_short(source)
        {
            return self.take(source, report);
        }
        let outcome = applied
            .or_else(|error| Report::of_rejection(&self.table.config.name, &source.name, error, started))?;
        if outcome.outcome == Outcome::Rejected {
            self.reject(source, &outcome, report)
        } else {
            self.archive(source, &outcome, report)
        }
    }

    /// A drop that keeps ending in an internal error is rejected, so that it holds up no other for ever.
    fn apply(&mut self, source: &FileSet) -> Result<Report> {
        let mut tries = 0;
        loop {
            tries += 1;
            let applied = self.work(Activity::Applying(source.name.clone()), &[source], |table, staging| {
                Batch::new(&[source], staging, &ApplyOptions::default(), ArrivalClock::WhenModified)
                    .apply_one(table)
            });
            match applied {
                Err(error) if error.is(Diagnosis::Internal) && tries < TRIES => {
                    tracing::warn!(table = %self.table.config.name, drop = ?source.name, "trying again after an internal error");
                    std::thread::sleep(backoff::pause_after(tries));
                }
                Err(error) if error.is(Diagnosis::Internal) => {
                    let outline = format!("{}: set aside after {TRIES} tries", printable(&source.name));
                    return Err(Error::rejected(format!("{outline}: {error}")).outlined(outline));
                }
                other => return other,
            }
        }
    }

    fn archive(&mut self, source: &FileSet, outcome: &Report, report: DropReporter) -> Result<DropProgress> {
        self.metrics.count(outcome);
        report(outcome);
        if let Some(version) = outcome.version.filter(|_| outcome.outcome == Outcome::AlreadyApplied) {
            // Whoever committed it may have died before the commit was synced.
            self.table.store.sync(&entry_path(version))?;
        }
        let was_there = match self.inbox.finish(source) {
            Err(error) if !source.files.is_empty() => return Ok(self.stuck(source, error)),
            other => other?,
        };
        if outcome.outcome == Outcome::Applied && std::mem::take(&mut self.sweeps_after_commit) {
            self.sweep()?;
        }
        Ok(if was_there { self.done(source) } else { DropProgress::Relist })
    }

    fn reject(&mut self, source: &FileSet, outcome: &Report, report: DropReporter) -> Result<DropProgress> {
        let mut reason = serde_json::json!(outcome);
        reason["time"] = serde_json::json!(self.table.clock.now());
        reason["modified"] = serde_json::json!(source.modified);
        reason["outline"] = serde_json::json!(outcome.outline);
        if let Some(flag) = outcome.needed_flag {
            reason["needed_flag"] = flag.into();
        }
        let holds = self.table.config.staging.on_reject == OnReject::Hold;
        match self.inbox.reject(source, reason) {
            Ok(true) => {}
            Ok(false) => return Ok(DropProgress::Relist),
            Err(error) if holds => return Err(error),
            Err(error) => return Ok(self.stuck(source, error)),
        }
        self.metrics.count(outcome);
        report(outcome);
        Ok(if holds { DropProgress::Holds } else { self.done(source) })
    }

    fn done(&mut self, source: &FileSet) -> DropProgress {
        self.waiting.remove(source);
        DropProgress::Done
    }
}

/// Told of each drop that has been dealt with.
pub type DropReporter<'a> = &'a (dyn Fn(&Report) + Sync);
