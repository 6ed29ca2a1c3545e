//! `run --once`: drains every staging folder, and stops.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::metrics::Metrics;
use super::table_worker::{DropReporter, PassOutcome, TableWorker};
use crate::base::{Error, Result};
use crate::config::TableConfig;
use crate::ops::Catalog;

/// The tables that have a staging folder.
pub fn watched_tables(catalog: &Catalog) -> Result<Vec<&Arc<TableConfig>>> {
    let (watched, others): (Vec<_>, Vec<_>) =
        catalog.config.tables.iter().partition(|table| table.staging.location.is_some());
    if watched.is_empty() {
        let path = catalog.config.path.display();
        return Err(Error::config(format!(
            "{path}: `run` needs `staging`, the folder to watch, or `source`. Add staging = \"staging/NAME\" to a table"
        )));
    }
    others
        .iter()
        .for_each(|table| tracing::info!(table = %table.name, "not watched, as it has no `staging`"));
    Ok(watched)
}

/// Drains every table's staging folder, all at once, and fails with the first table's error if any did.
pub fn run_once(catalog: &Catalog, report: DropReporter) -> Result<()> {
    let (metrics, stop) = (Metrics::new(), AtomicBool::new(false));
    let drain = |config: &Arc<TableConfig>| {
        let mut worker = TableWorker::new(catalog, config, metrics.of_table(&config.name))?;
        loop {
            match worker.pass(true, &stop, report)? {
                PassOutcome { has_more: true, .. } => {}
                PassOutcome { awaits_marked_folder: true, .. } => {
                    std::thread::sleep(catalog.config.service.poll)
                }
                _ => return Ok(()),
            }
        }
    };
    let results: Vec<Result<()>> = std::thread::scope(|scope| {
        let threads: Vec<_> =
            watched_tables(catalog)?.into_iter().map(|config| scope.spawn(move || drain(config))).collect();
        Ok::<_, Error>(
            threads
                .into_iter()
                .map(|thread| thread.join().unwrap_or_else(|_| Err(Error::bug("a table's thread panicked"))))
                .collect(),
        )
    })?;
    let mut errors = results.into_iter().filter_map(Result::err);
    let first = errors.next();
    errors.for_each(|error| tracing::error!("{error}"));
    first.map_or(Ok(()), Err)
}
