//! Keeps one table going: on file events, by polling, on schedule, and through faults.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use parking_lot::Mutex;

use super::alerts::{FAULTY_AFTER, TableAlerts};
use super::health::{Activity, TableHealth};
use super::metrics::TableMetrics;
use super::scheduler::Pause;
use super::table_worker::{CHECK_EVERY, DropReporter, TableWorker, reload_every};
use crate::base::{Diagnosis, Error, ErrorKind, Result, backoff, catching_panics};
use crate::ops::health::Vitals;
use crate::ops::{Catalog, Report};
use crate::storage::Subscription;
use crate::table::Table;

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(15);

/// The least time between two passes, because a file that is being written sends an event for every block.
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);

/// What a table's watches hand on at a reload. Each holds it during a step, so the new one waits for the old.
pub type Succession = Arc<Mutex<Vitals>>;

pub struct Watch {
    catalog: Catalog,
    pub health: TableHealth,
    metrics: TableMetrics,
    alerts: TableAlerts,
    duty: WatchDuty,
    succession: Succession,
    /// Ends a pass after its current drop.
    stop: Arc<AtomicBool>,
    /// Whether a configuration that the table refuses at first contact ends the service.
    is_starting: bool,
    /// Whether another worker has the database's slot.
    stands_by: bool,
    next_run: Option<DateTime<Utc>>,
    /// When staging last had a drop.
    idle_since: Instant,
    /// `Some(None)` where there are no events, and polling alone finds the drops.
    events: Option<Option<Subscription>>,
}

enum WatchDuty {
    TakesDrops(Box<TableWorker>),
    /// The table has no staging, and others apply its drops.
    Observes(Option<Box<Table>>),
}

/// What the service gives each of its watches.
pub struct WatchTerms {
    pub metrics: TableMetrics,
    pub alerts: TableAlerts,
    pub succession: Succession,
    pub stop: Arc<AtomicBool>,
    pub is_starting: bool,
}

impl Watch {
    pub fn new(catalog: &Catalog, health: TableHealth, terms: WatchTerms) -> Result<Self> {
        let (WatchTerms { metrics, alerts, succession, stop, is_starting }, staging) =
            (terms, &health.config.staging);
        let duty = match health.config.is_watched() {
            true => {
                staging.check_schedule(catalog.clock.now())?;
                WatchDuty::TakesDrops(Box::new(TableWorker::new(catalog, health.clone(), metrics.clone())?))
            }
            false => WatchDuty::Observes(None),
        };
        Ok(Self {
            catalog: catalog.clone(),
            is_starting: is_starting && health.config.is_watched(),
            next_run: staging.next_run(catalog.clock.now()),
            idle_since: Instant::now(),
            stands_by: false,
            events: None,
            health,
            metrics,
            alerts,
            duty,
            succession,
            stop,
        })
    }

    /// Makes one pass. An error ends the service. `wake` shortens the pause.
    pub fn step(&mut self, report: DropReporter, wake: impl Fn() + Send + 'static) -> Result<Pause> {
        let succession = self.succession.clone();
        let (mut announced, now) = (succession.lock(), self.catalog.clock.now());
        // Another process may have applied a drop since the table was last read.
        let seems_overdue = !announced.is_overdue && self.health.lock().is_overdue(&self.health.config, now);
        let is_due = self.next_run.is_none_or(|next| next <= now);
        self.health.begin(Activity::Looking, now);
        let passed = self.pass(is_due, seems_overdue, report);
        let former = self.health.lock().fault.as_ref().map(|fault| fault.error.to_string());
        self.health.end_pass(passed.as_ref().err(), now);
        let pause = match passed {
            Err(error) if self.is_starting && error.kind() == ErrorKind::Config => return Err(error),
            Err(error) => self.after_fault(&error, former),
            Ok(has_more) => {
                former.inspect(|_| tracing::info!(table = %self.health.config.name, "working again"));
                self.is_starting = false;
                // Only now is the folder sure to exist. What landed meanwhile needs another look.
                let is_first = self.events.is_none();
                if is_first {
                    self.events = Some(self.subscribe(wake));
                }
                if has_more {
                    self.idle_since = Instant::now();
                }
                if has_more || is_first { Pause::default() } else { self.rest(is_due) }
            }
        };
        self.alerts.after_pass(&mut announced, FAULTY_AFTER, now);
        Ok(pause)
    }

    /// Returns whether to look again at once.
    fn pass(&mut self, is_due: bool, must_read_table: bool, report: DropReporter) -> Result<bool> {
        match &mut self.duty {
            WatchDuty::TakesDrops(worker) => {
                let report = |outcome: &Report| {
                    report(outcome);
                    self.alerts.after_drop(outcome, self.catalog.clock.now());
                };
                if must_read_table {
                    worker.check_next_time();
                }
                let passed = worker.pass(is_due, &self.stop, &report);
                let standby = passed.as_ref().err().filter(|error| error.is(Diagnosis::Standby));
                if !std::mem::replace(&mut self.stands_by, standby.is_some())
                    && let Some(why) = standby
                {
                    tracing::info!(table = %self.health.config.name, "standing by, since {why}");
                }
                Ok(!self.stands_by && passed?.has_more)
            }
            WatchDuty::Observes(opened) => catching_panics(|| {
                let table = match opened {
                    Some(table) => table,
                    None => opened.insert(Box::new(self.catalog.open(&self.health.config)?)),
                };
                table.reload_after(reload_every(&self.catalog));
                table.writable()?;
                self.health.note_table(table).map(|()| false)
            }),
        }
    }

    /// Files that arrive don't shorten this pause.
    fn after_fault(&self, error: &Error, former: Option<String>) -> Pause {
        if former != Some(error.to_string()) {
            let drops = if self.health.config.staging.location.is_some() {
                "Drops stay in staging, and the"
            } else {
                "The"
            };
            tracing::error!(table = %self.health.config.name, "{error}. {drops} worker keeps trying");
        }
        self.metrics.count_error();
        let passes = self.health.lock().fault.as_ref().map_or(1, |fault| fault.passes);
        let pause = backoff::doubling(FIRST_RETRY, LONGEST_RETRY, passes);
        Pause { at_least: pause, at_most: pause }
    }

    fn rest(&mut self, was_due: bool) -> Pause {
        let (config, now) = (&self.health.config, self.catalog.clock.now());
        if was_due {
            self.next_run = config.staging.next_run(now);
        }
        let mut health = self.health.lock();
        health.next_run = self.next_run;
        let overdue = health.table.as_ref().and_then(|table| config.overdue_from(table.last_drop_at));
        let moments = self.next_run.into_iter().chain(overdue.filter(|from| *from > now));
        if health.waiting > 0 {
            self.idle_since = Instant::now();
        }
        let service = &self.catalog.config.service;
        let poll = match &config.staging.location {
            None if !config.is_watched() => CHECK_EVERY,
            Some(staging) if service.is_default_poll && staging.cloud().is_some() => {
                slowed(service.poll, self.idle_since.elapsed())
            }
            _ => service.poll,
        };
        let waits = moments.map(|moment| (moment - now).to_std().unwrap_or_default());
        Pause { at_least: SHORTEST_PAUSE, at_most: waits.fold(until_next_beat(poll), Duration::min) }
    }

    fn subscribe(&self, wake: impl Fn() + Send + 'static) -> Option<Subscription> {
        let (name, WatchDuty::TakesDrops(worker)) = (&self.health.config.name, &self.duty) else {
            return None;
        };
        let events = worker.inbox().subscribe(Box::new(wake)).unwrap_or_else(|error| {
            tracing::warn!(table = %name, "no file events ({error}); drops are found by polling");
            None
        });
        let config = &self.health.config;
        let database = config.fetch.database.as_ref().map(|database| format!("database `{database}`"));
        tracing::info!(table = %name, "watching {}", config.staging.location.as_ref().map(ToString::to_string).or(database)?);
        events
    }
}

/// A cloud charges for each listing. So the pause doubles with the time without a drop, and stays within a tenth of that.
fn slowed(poll: Duration, idle: Duration) -> Duration {
    const MOST_DOUBLINGS: u32 = 5;
    let fitting = (idle.div_duration_f32(poll) / 10.0) as u32;
    poll * (1 << fitting.max(1).ilog2().min(MOST_DOUBLINGS))
}

/// All tables poll on the same beat, so that a thread wakes once for all of them.
fn until_next_beat(poll: Duration) -> Duration {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    poll - Duration::from_nanos((START.elapsed().as_nanos() % poll.as_nanos()) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_idle_table_is_listed_less_and_less_often() {
        let pause = |idle| slowed(Duration::from_secs(1), Duration::from_secs(idle)).as_secs();
        assert_eq!([0, 19, 20, 100, 320, 86_400].map(pause), [1, 1, 2, 8, 32, 32]);
    }
}
