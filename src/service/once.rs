//! `run --once`: drains every staging folder, and stops.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

use super::alerts::TableAlerts;
use super::health::TableHealth;
use super::metrics::Metrics;
use super::scheduler::{Pause, Scheduler};
use super::table_worker::{DropReporter, PassOutcome, TableWorker};
use super::webhook::Webhook;
use crate::base::{Error, Result};
use crate::config::TableConfig;
use crate::ops::health::Vitals;
use crate::ops::{Catalog, Report};

/// The tables whose drops a worker takes.
pub fn watched_tables(catalog: &Catalog) -> Result<Vec<&Arc<TableConfig>>> {
    let (watched, others): (Vec<_>, Vec<_>) =
        catalog.config.tables.iter().partition(|table| table.is_watched());
    if watched.is_empty() {
        let path = catalog.config.path.display();
        return Err(Error::config(format!(
            "{path}: `run` needs `staging`, the folder to watch, or `source` or `database`. Add staging = \"staging/NAME\" to a table"
        )));
    }
    others
        .iter()
        .for_each(|table| tracing::info!(table = %table.name, "not watched, as it has no `staging`"));
    Ok(watched)
}

/// Drains every table's staging folder, side by side, and fails with the first table's error if any did.
pub fn run_once(catalog: &Catalog, report: DropReporter) -> Result<()> {
    let (metrics, webhook, stop) = (Metrics::new(), Webhook::start()?, AtomicBool::new(false));
    let (scheduler, errors, poll) =
        (Scheduler::new(), Mutex::new(BTreeMap::new()), catalog.config.service.poll);
    scheduler.replace_jobs(watched_tables(catalog)?.into_iter().map(|config| {
        let health = TableHealth::new(config.clone());
        (TableWorker::new(catalog, health.clone(), metrics.of_table(&config.name)), health)
    }));
    scheduler.close();
    scheduler.run(|id, (worker, health)| {
        let alerts = TableAlerts::new(catalog, &webhook, health.clone());
        let report = |outcome: &Report| {
            report(outcome);
            alerts.after_drop(outcome, catalog.clock.now());
        };
        let error = match worker
            .as_mut()
            .map_err(|error| error.clone())
            .and_then(|worker| worker.pass(true, &stop, &report))
        {
            Ok(PassOutcome { has_more: true, .. }) => return Some(Pause::default()),
            Ok(PassOutcome { awaits_marked_folder: true, .. }) => {
                return Some(Pause { at_least: poll, at_most: poll });
            }
            ended => ended.err(),
        };
        health.end_pass(error.as_ref(), catalog.clock.now());
        alerts.after_pass(&mut Vitals::default(), 1, catalog.clock.now());
        errors.lock().extend(error.map(|error| (id, error)));
        None
    });
    webhook.finish();
    let mut errors = errors.into_inner().into_values();
    let first = errors.next();
    errors.for_each(|error| tracing::error!("{error}"));
    first.map_or(Ok(()), Err)
}
