//! What the worker tells Prometheus, and whether it is ready.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use chrono::{DateTime, Utc};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use crate::base::Result;
use crate::ops::{Outcome, Report};
use crate::rules::Counts;

type Labels = Vec<(&'static str, String)>;
type Seconds = Gauge<f64, AtomicU64>;

/// Every table's figures. They outlast a reload, so counters don't start again.
pub struct Metrics {
    registry: Registry,
    drops: Family<Labels, Counter>,
    rows: Family<Labels, Counter>,
    seconds: Family<Labels, Histogram>,
    conflicts: Family<Labels, Counter>,
    errors: Family<Labels, Counter>,
    backlog: Family<Labels, Gauge>,
    backlog_age: Family<Labels, Seconds>,
    rejected: Family<Labels, Gauge>,
    held: Family<Labels, Gauge>,
    ready: Family<Labels, Gauge>,
    version: Family<Labels, Gauge>,
    last_success: Family<Labels, Seconds>,
    watched: Mutex<BTreeMap<String, Health>>,
    is_stopping: AtomicBool,
}

/// What only the worker knows of a table that it watches.
#[derive(Clone, Default)]
pub struct Health {
    /// The modification time of its oldest waiting drop.
    pub oldest_waiting: Option<DateTime<Utc>>,
    pub is_held: bool,
    /// The fault in which the last look at it ended.
    pub last_error: Option<String>,
}

fn labels(table: &str) -> Labels {
    vec![("table", table.to_owned())]
}

impl Metrics {
    pub fn new() -> Arc<Self> {
        let mut registry = Registry::with_prefix("annals");
        macro_rules! family {
            ($name:literal, $help:literal) => {
                family!($name, $help, Family::default())
            };
            ($name:literal, $help:literal, $family:expr) => {{
                let family = $family;
                registry.register($name, $help, Family::clone(&family));
                family
            }};
        }
        let histogram: fn() -> Histogram = || Histogram::new(exponential_buckets(0.005, 2.0, 18));
        Arc::new(Self {
            drops: family!("drops", "Drops processed, by outcome"),
            rows: family!("rows", "Observations and bad rows in applied drops, by outcome"),
            seconds: family!(
                "apply_seconds",
                "Time to apply a drop",
                Family::new_with_constructor(histogram)
            ),
            conflicts: family!("conflicts", "Commits redone because another writer committed first"),
            errors: family!("errors", "Faults after which the worker tried again"),
            backlog: family!("backlog_drops", "Drops in staging"),
            backlog_age: family!("backlog_age_seconds", "Age of the oldest drop in staging"),
            rejected: family!("rejected_drops", "Drops in _rejected/"),
            held: family!("held", "1 while later drops wait for _rejected/ to be emptied"),
            ready: family!("table_ready", "0 while the table has a fault, else 1"),
            version: family!("table_version", "The newest Delta version seen"),
            last_success: family!(
                "last_success_timestamp_seconds",
                "When the table last took a drop; 0 if never"
            ),
            registry,
            watched: Mutex::default(),
            is_stopping: AtomicBool::new(false),
        })
    }

    pub fn of_table(self: &Arc<Self>, table: &str) -> TableMetrics {
        TableMetrics { all: self.clone(), table: table.to_owned(), labels: labels(table) }
    }

    /// Starts the series of new tables at zero, and ends the gauges of tables that are no longer watched.
    pub fn watch_only(self: &Arc<Self>, tables: &[&str]) {
        let mut watched = self.watched.lock();
        for (gone, _) in watched.extract_if(.., |table, _| !tables.contains(&table.as_str())) {
            for gauge in [&self.backlog, &self.rejected, &self.held, &self.ready, &self.version] {
                gauge.remove(&labels(&gone));
            }
            for gauge in [&self.backlog_age, &self.last_success] {
                gauge.remove(&labels(&gone));
            }
        }
        for table in tables {
            watched.entry((*table).to_owned()).or_default();
            self.of_table(table).start();
        }
    }

    pub fn health(&self, table: &str) -> Health {
        self.watched.lock().get(table).cloned().unwrap_or_default()
    }

    pub fn set_stopping(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }

    /// Why the worker is not ready, if it isn't.
    pub fn unready(&self) -> Option<String> {
        let watched = self.watched.lock();
        let is_unready = |table: &&str| self.ready.get_or_create(&labels(table)).get() == 0;
        let names: Vec<&str> = watched.keys().map(String::as_str).filter(is_unready).collect();
        match self.is_stopping.load(Ordering::Relaxed) {
            true => Some("stopping".to_owned()),
            false => (!names.is_empty()).then(|| format!("not ready: {}", names.join(", "))),
        }
    }

    /// In the OpenMetrics text format. The backlog ages even while a long drop keeps the worker busy.
    pub fn render(&self, now: DateTime<Utc>) -> Result<String, std::fmt::Error> {
        for (table, health) in self.watched.lock().iter() {
            let age = health.oldest_waiting.map_or(0.0, |oldest| (now - oldest).as_seconds_f64().max(0.0));
            self.backlog_age.get_or_create(&labels(table)).set(age);
        }
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).map(|()| text)
    }
}

#[derive(Clone)]
pub struct TableMetrics {
    all: Arc<Metrics>,
    table: String,
    labels: Labels,
}

impl TableMetrics {
    fn with_outcome(&self, outcome: &str) -> Labels {
        [self.labels.clone(), vec![("outcome", outcome.to_owned())]].concat()
    }

    fn start(&self) {
        for outcome in [Outcome::Applied, Outcome::AlreadyApplied, Outcome::Rejected] {
            self.all.drops.get_or_create(&self.with_outcome(outcome.as_str())).inc_by(0);
        }
        self.count_rows(Counts::default());
        self.count_conflicts(0);
        self.all.errors.get_or_create(&self.labels).inc_by(0);
        self.all.last_success.get_or_create(&self.labels).inc_by(0.0);
        self.all.ready.get_or_create(&self.labels).inc_by(0);
        drop(self.all.seconds.get_or_create(&self.labels));
    }

    pub fn count(&self, report: &Report, now: DateTime<Utc>) {
        self.all.drops.get_or_create(&self.with_outcome(report.outcome.as_str())).inc();
        if let Some(version) = report.version.filter(|_| report.outcome == Outcome::Applied) {
            self.count_rows(report.counts);
            self.all.seconds.get_or_create(&self.labels).observe(report.seconds);
            self.set_version(version, now.timestamp_millis());
        }
    }

    fn count_rows(&self, counts: Counts) {
        let Counts { inserted, changed, deleted, unchanged, quarantined } = counts;
        for (outcome, rows) in [
            ("inserted", inserted),
            ("changed", changed),
            ("deleted", deleted),
            ("unchanged", unchanged),
            ("quarantined", quarantined),
        ] {
            self.all.rows.get_or_create(&self.with_outcome(outcome)).inc_by(rows);
        }
    }

    pub fn count_conflicts(&self, conflicts: u64) {
        self.all.conflicts.get_or_create(&self.labels).inc_by(conflicts);
    }

    pub fn count_error(&self) {
        self.all.errors.get_or_create(&self.labels).inc();
    }

    /// `delivered_at` is in milliseconds. It comes from the table, so it holds across restarts and workers.
    pub fn set_version(&self, version: u64, delivered_at: i64) {
        self.all.version.get_or_create(&self.labels).set(version.cast_signed());
        self.all.last_success.get_or_create(&self.labels).set(delivered_at as f64 / 1e3);
    }

    pub fn set_backlog(&self, drops: usize, oldest: Option<DateTime<Utc>>) {
        self.all.backlog.get_or_create(&self.labels).set(drops as i64);
        self.note(|health| health.oldest_waiting = oldest);
    }

    pub fn set_rejected(&self, drops: usize, is_held: bool) {
        self.all.rejected.get_or_create(&self.labels).set(drops as i64);
        self.all.held.get_or_create(&self.labels).set(is_held.into());
        self.note(|health| health.is_held = is_held);
    }

    pub fn set_last_error(&self, last_error: Option<String>) {
        self.all.ready.get_or_create(&self.labels).set(last_error.is_none().into());
        self.note(|health| health.last_error = last_error);
    }

    fn note(&self, change: impl FnOnce(&mut Health)) {
        self.all.watched.lock().entry(self.table.clone()).and_modify(change);
    }
}
