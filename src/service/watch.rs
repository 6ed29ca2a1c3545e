//! Keeps one table's worker going: on file events, by polling, on schedule, and through faults.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};

use super::metrics::TableMetrics;
use super::table_worker::{DropReporter, TableWorker};
use crate::base::{Error, ErrorKind, Result};
use crate::config::TableConfig;
use crate::ops::Catalog;
use crate::storage::Subscription;

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(15);

/// The least time between two passes, because a file that is being written sends an event for every block.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);

/// Wakes a table's thread, and tells it to stop.
#[derive(Clone)]
pub struct WatchControl {
    stop: Arc<AtomicBool>,
    wake: SyncSender<()>,
}

impl WatchControl {
    pub fn new() -> (Self, Receiver<()>) {
        let (wake, woken) = sync_channel(1);
        (Self { stop: Arc::default(), wake }, woken)
    }

    fn wake(&self) {
        // A full channel is a wake-up that is already due.
        self.wake.try_send(()).ok();
    }

    /// Stops the thread once it has finished its current drop.
    pub fn stop(&self) {
        self.stop.store(true, Ordering::Relaxed);
        self.wake();
    }

    fn is_stopped(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }
}

pub struct Watch {
    pub catalog: Catalog,
    pub config: Arc<TableConfig>,
    pub worker: TableWorker,
    pub metrics: TableMetrics,
    pub control: WatchControl,
    pub woken: Receiver<()>,
    /// Whether a configuration that the table refuses at first contact ends the service.
    pub is_starting: bool,
}

impl Watch {
    /// Runs until stopped.
    pub fn run(mut self, report: DropReporter) -> Result<(), Error> {
        let (name, poll) = (self.config.name.clone(), self.catalog.config.service.poll);
        let mut events = None;
        let mut due = self.next_run();
        let mut last_error: Option<(String, Duration)> = None;
        while !self.control.is_stopped() {
            let is_due = due.is_none_or(|due| due <= self.catalog.clock.now());
            match self.worker.pass(is_due, &self.control.stop, report) {
                Ok(pass) => {
                    if last_error.take().is_some() {
                        tracing::info!(table = %name, "working again");
                    }
                    self.is_starting = false;
                    self.metrics.set_last_error(None);
                    // Only now is the folder sure to exist. What landed meanwhile needs another look.
                    let is_first = events.is_none();
                    events.get_or_insert_with(|| self.subscribe());
                    if pass.has_more || is_first {
                        continue;
                    }
                    due = if is_due { self.next_run() } else { due };
                    let until_due =
                        due.map(|due| (due - self.catalog.clock.now()).to_std().unwrap_or_default());
                    let waiting = Instant::now();
                    self.woken.recv_timeout(until_due.map_or(poll, |until_due| until_due.min(poll))).ok();
                    std::thread::sleep(SHORTEST_PAUSE.saturating_sub(waiting.elapsed()));
                }
                Err(error) if self.is_starting && error.kind() == ErrorKind::Config => return Err(error),
                Err(error) => {
                    let (logged, pause) = last_error.get_or_insert((String::new(), FIRST_RETRY / 2));
                    *pause = LONGEST_RETRY.min(*pause * 2);
                    if *logged != error.to_string() {
                        *logged = error.to_string();
                        tracing::error!(table = %name, "{error}. Drops stay in staging, and the worker keeps trying");
                    }
                    self.metrics.count_error();
                    self.metrics.set_last_error(Some(error.to_string()));
                    self.pause(*pause);
                }
            }
        }
        Ok(())
    }

    /// Waits for the whole duration, even if files arrive in staging. Only a stop ends it early.
    fn pause(&self, duration: Duration) {
        let started = Instant::now();
        while !self.control.is_stopped() && started.elapsed() < duration {
            self.woken.recv_timeout(duration.saturating_sub(started.elapsed())).ok();
        }
    }

    /// `None` without a schedule.
    fn next_run(&self) -> Option<DateTime<Utc>> {
        let next =
            self.config.staging.schedule.as_ref()?.find_next_occurrence(&self.catalog.clock.now(), false);
        Some(next.unwrap_or(DateTime::<Utc>::MAX_UTC))
    }

    /// `None` where there are no events, and polling alone finds the drops.
    fn subscribe(&self) -> Option<Subscription> {
        let (name, location) = (&self.config.name, self.config.staging.location.as_ref()?);
        tracing::info!(table = %name, "watching {location}");
        let control = self.control.clone();
        self.worker.staging().subscribe(move || control.wake()).unwrap_or_else(|error| {
            tracing::warn!(table = %name, "no file events ({error}); drops are found by polling");
            None
        })
    }
}
