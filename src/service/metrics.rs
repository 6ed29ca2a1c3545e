//! What the worker tells Prometheus. Counters are kept here, and gauges are read off the tables' health.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use chrono::{DateTime, Utc};
use prometheus_client::encoding::text::{encode_eof, encode_registry};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::health::{Health, TableHealth};
use crate::config::TableConfig;
use crate::ops::{Outcome, Report};
use crate::rules::Counts;

type Labels = Vec<(&'static str, String)>;

/// Every table's counters. They outlast a reload, and so don't start again.
pub struct Metrics {
    registry: Registry,
    drops: Family<Labels, Counter>,
    rows: Family<Labels, Counter>,
    seconds: Family<Labels, Histogram>,
    conflicts: Family<Labels, Counter>,
    errors: Family<Labels, Counter>,
}

/// A name, its help, and its value for a table that has one.
type TableGauge<T> = (&'static str, &'static str, fn(&TableConfig, &Health, DateTime<Utc>) -> Option<T>);

const COUNTS: [TableGauge<i64>; 10] = [
    ("table_well", "1 while the table is in no trouble", |config, health, now| {
        health.has_looked.then(|| health.vitals(config, now).troubles().is_empty().into())
    }),
    ("undone_drops", "Drops that were taken but are not in the table", |_, health, _| {
        Some(health.undone as i64)
    }),
    ("backlog_drops", "Drops in staging", |_, health, _| Some(health.waiting as i64)),
    ("rejected_drops", "Drops in _rejected/", |_, health, _| Some(health.rejected.drops as i64)),
    ("held", "1 while later drops wait for a rejected or undone one", |config, health, now| {
        Some(health.vitals(config, now).is_held.into())
    }),
    ("overdue", "1 once expect_every has passed without a drop", |config, health, now| {
        config.expect_every.map(|_| health.is_overdue(config, now).into())
    }),
    ("database_lag_bytes", "Log that the table's database keeps for annals", |_, health, _| {
        Some(health.lag?.0.cast_signed())
    }),
    ("behind", "1 while that is more than max_lag", |config, health, now| {
        Some(health.vitals(config, now).is_behind.into())
    }),
    ("table_ready", "0 while the table has a fault, else 1", |config, health, now| {
        Some((health.has_looked && !health.vitals(config, now).is_faulty).into())
    }),
    ("table_version", "The newest Delta version seen", |_, health, _| {
        Some(health.table.as_ref()?.version?.cast_signed())
    }),
];

const SECONDS: [TableGauge<f64>; 2] = [
    ("backlog_age_seconds", "Age of the oldest drop in staging", |_, health, now| {
        Some(health.oldest_waiting.map_or(0.0, |oldest| (now - oldest).as_seconds_f64().max(0.0)))
    }),
    ("last_success_timestamp_seconds", "When the table last took a drop; 0 if never", |_, health, _| {
        let last = health.table.as_ref().and_then(|table| table.last_drop_at);
        Some(last.map_or(0.0, |last| last.timestamp_millis() as f64 / 1e3))
    }),
];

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
            registry,
        })
    }

    /// Its series start at zero.
    pub fn of_table(self: &Arc<Self>, table: &str) -> TableMetrics {
        let metrics = TableMetrics { all: self.clone(), labels: labels(table) };
        metrics.start();
        metrics
    }

    /// In the OpenMetrics text format.
    pub fn render(&self, tables: &[TableHealth], now: DateTime<Utc>) -> Result<String, std::fmt::Error> {
        let mut gauges = Registry::with_prefix("annals");
        macro_rules! register {
            ($list:expr, $gauge:ty) => {
                for (name, help, value) in $list {
                    let family = Family::<Labels, $gauge>::default();
                    for table in tables {
                        value(&table.config, &table.lock(), now)
                            .map(|value| family.get_or_create(&labels(&table.config.name)).set(value));
                    }
                    gauges.register(name, help, family);
                }
            };
        }
        register!(COUNTS, Gauge);
        register!(SECONDS, Gauge<f64, AtomicU64>);
        let mut text = String::new();
        [&self.registry, &gauges]
            .into_iter()
            .try_for_each(|registry| encode_registry(&mut text, registry))?;
        encode_eof(&mut text).map(|()| text)
    }
}

#[derive(Clone)]
pub struct TableMetrics {
    all: Arc<Metrics>,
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
        drop(self.all.seconds.get_or_create(&self.labels));
    }

    pub fn count(&self, report: &Report) {
        self.all.drops.get_or_create(&self.with_outcome(report.outcome.as_str())).inc();
        if report.outcome == Outcome::Applied {
            self.count_rows(report.counts);
            self.all.seconds.get_or_create(&self.labels).observe(report.seconds);
        }
    }

    fn count_rows(&self, counts: Counts) {
        let Counts { inserted, changed, deleted, unchanged, quarantined, skipped } = counts;
        for (outcome, rows) in [
            ("inserted", inserted),
            ("changed", changed),
            ("deleted", deleted),
            ("unchanged", unchanged),
            ("quarantined", quarantined),
            ("skipped", skipped),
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
}
