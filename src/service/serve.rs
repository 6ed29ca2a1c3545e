//! The long-running service: its threads, its HTTP server and its signals.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::thread::JoinHandle;

use parking_lot::RwLock;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::http;
use super::metrics::Metrics;
use super::once::watched_tables;
use super::table_worker::TableWorker;
use super::watch::{Watch, WatchControl};
use crate::base::{Error, ErrorKind, Result};
use crate::config::TableConfig;
use crate::ops::{Catalog, Report, migrate};

type SharedReporter = Arc<dyn Fn(&Report) + Send + Sync>;

enum Event {
    Stop,
    Reload,
    Refused(Error),
}

struct RunningTable {
    control: WatchControl,
    thread: JoinHandle<()>,
}

struct Service {
    metrics: Arc<Metrics>,
    report: SharedReporter,
    events: Sender<Event>,
    tables: HashMap<String, RunningTable>,
}

/// Runs until SIGTERM or SIGINT.
pub fn serve(catalog: Catalog, report: impl Fn(&Report) + Send + Sync + 'static) -> Result<()> {
    let (events, inbox) = channel();
    forward_signals(events.clone())?;
    let mut service =
        Service { metrics: Metrics::new(), report: Arc::new(report), events, tables: HashMap::new() };
    let watches = service.prepare(&catalog, true)?;
    service.announce(&watches);
    let catalog = Arc::new(RwLock::new(catalog));
    http::start(&catalog, service.metrics.clone())?;
    service.start(watches);
    let mut outcome = Ok(());
    for event in inbox {
        match event {
            Event::Stop => {
                tracing::info!("stopping after the drops in hand; a second signal quits at once")
            }
            Event::Refused(error) => outcome = Err(error),
            Event::Reload => {
                let old = catalog.read().clone();
                match service.reload(&old) {
                    Ok(reloaded) => *catalog.write() = reloaded,
                    Err(error) => tracing::error!("keeping the old configuration: {error}"),
                }
                continue;
            }
        }
        break;
    }
    service.metrics.set_stopping();
    service.tables.values().for_each(|table| table.control.stop());
    service.tables.into_values().for_each(|table| drop(table.thread.join()));
    outcome
}

fn forward_signals(events: Sender<Event>) -> Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT, SIGHUP])
        .map_err(|error| Error::failed(format!("cannot handle signals: {error}")).caused_by(error))?;
    std::thread::spawn(move || {
        let mut is_stopping = false;
        for signal in &mut signals {
            // Dying at any point is safe: a commit is whole or absent, and the drop stays in staging.
            if signal != SIGHUP && std::mem::replace(&mut is_stopping, true) {
                std::process::exit(128 + signal);
            }
            events.send(if signal == SIGHUP { Event::Reload } else { Event::Stop }).ok();
        }
    });
    Ok(())
}

impl Service {
    /// Builds each table's watch. Everything that can fail happens here, before any thread is started or
    /// stopped.
    fn prepare(&self, catalog: &Catalog, is_starting: bool) -> Result<Vec<Watch>> {
        let watch = |config: &Arc<TableConfig>| {
            config.staging.check_schedule(catalog.clock.now())?;
            let ((control, woken), metrics) = (WatchControl::new(), self.metrics.of_table(&config.name));
            let worker = TableWorker::new(catalog, config, metrics.clone())?;
            Ok(Watch {
                catalog: catalog.clone(),
                config: config.clone(),
                worker,
                metrics,
                control,
                woken,
                is_starting,
            })
        };
        watched_tables(catalog)?.into_iter().map(watch).collect()
    }

    fn announce(&self, watches: &[Watch]) {
        self.metrics.watch_only(&watches.iter().map(|watch| watch.config.name.as_str()).collect::<Vec<_>>());
    }

    /// A table's new thread waits for its old one, and for no other table's.
    fn start(&mut self, watches: Vec<Watch>) {
        self.tables.values().for_each(|table| table.control.stop());
        for watch in watches {
            let (name, control) = (watch.config.name.clone(), watch.control.clone());
            let (previous, report, events) =
                (self.tables.remove(&name), self.report.clone(), self.events.clone());
            let thread = std::thread::spawn(move || {
                previous.map(|previous| previous.thread.join());
                if let Err(error) = watch.run(&*report) {
                    events.send(Event::Refused(error)).ok();
                }
            });
            self.tables.insert(name, RunningTable { control, thread });
        }
    }

    fn reload(&mut self, old: &Catalog) -> Result<Catalog> {
        let catalog = Catalog::load(&old.config.path)?;
        for config in &catalog.config.tables {
            // Only a configuration error stops the reload. Unreachable storage says nothing about the
            // configuration.
            if let Err(error) =
                catalog.open(config).and_then(|mut table| migrate::plan(config, table.newest()?.as_deref()))
                && error.kind() == ErrorKind::Config
            {
                return Err(error);
            }
        }
        if catalog.config.service.listen != old.config.service.listen {
            tracing::warn!("`service.listen` changes only with a restart");
        }
        let watches = self.prepare(&catalog, false)?;
        self.announce(&watches);
        self.start(watches);
        tracing::info!("reloaded {}", catalog.config.path.display());
        Ok(catalog)
    }
}
