//! The long-running service: its tables' watches, its HTTP server, reloading and stopping.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::JoinHandle;

use parking_lot::RwLock;

use super::alerts::TableAlerts;
use super::health::HealthBoard;
use super::metrics::Metrics;
use super::once::watched_tables;
use super::scheduler::Scheduler;
use super::table_worker::DropReporter;
use super::watch::{Succession, Watch, WatchTerms};
use super::webhook::Webhook;
use crate::base::{Error, ErrorKind, Result};
use crate::config::{Config, TableConfig};
use crate::ops::upkeep::migrate;
use crate::ops::{Catalog, Report};

pub enum WorkerEvent {
    Stop,
    Reload,
    Refused(Error),
}

struct Service {
    metrics: Arc<Metrics>,
    board: Arc<HealthBoard>,
    webhook: Webhook,
    scheduler: Arc<Scheduler<Watch>>,
    /// By the table's name.
    successions: HashMap<String, Succession>,
    /// That of the watches which are running.
    stop: Arc<AtomicBool>,
}

/// Applies the drops that land in staging, on threads of its own, until it is stopped or dropped.
pub struct Worker {
    events: Sender<WorkerEvent>,
    thread: Option<JoinHandle<Result<()>>>,
}

impl Worker {
    pub(crate) fn start(catalog: Catalog, report: impl Fn(&Report) + Send + Sync + 'static) -> Result<Self> {
        let (events, inbox) = channel();
        let mut service = Service {
            metrics: Metrics::new(),
            board: Arc::default(),
            webhook: Webhook::start()?,
            scheduler: Arc::new(Scheduler::new()),
            successions: HashMap::new(),
            stop: Arc::default(),
        };
        service.watch(&catalog, true)?;
        let (catalog, refusals) = (Arc::new(RwLock::new(catalog)), events.clone());
        #[cfg(feature = "http")]
        let server = super::http::start(&catalog, service.metrics.clone(), service.board.clone())?;
        let thread = std::thread::spawn(move || {
            let outcome = service.run(&catalog, &report, inbox, &refusals);
            #[cfg(feature = "http")]
            server.inspect(tokio::task::JoinHandle::abort);
            outcome
        });
        Ok(Self { events, thread: Some(thread) })
    }

    pub(crate) fn events(&self) -> Sender<WorkerEvent> {
        self.events.clone()
    }

    /// Reads the configuration file again. If that is wrong, the worker logs why and keeps the old settings.
    pub fn reload(&self) {
        self.events.send(WorkerEvent::Reload).ok();
    }

    /// Stops after the drops in hand, and waits for that.
    pub fn stop(self) -> Result<()> {
        self.events.send(WorkerEvent::Stop).ok();
        self.wait()
    }

    /// Waits until it ends by itself, which it does only if a table refuses the configuration.
    pub fn wait(mut self) -> Result<()> {
        let ended = self.thread.take().map(JoinHandle::join).transpose();
        ended.map_err(|_| Error::bug("the worker's thread panicked"))?.unwrap_or(Ok(()))
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.events.send(WorkerEvent::Stop).ok();
        self.thread.take().map(JoinHandle::join);
    }
}

impl Service {
    fn run(
        mut self,
        catalog: &RwLock<Catalog>,
        report: DropReporter,
        inbox: Receiver<WorkerEvent>,
        refusals: &Sender<WorkerEvent>,
    ) -> Result<()> {
        let scheduler = self.scheduler.clone();
        let step = |id, watch: &mut Watch| {
            let waker = Arc::downgrade(&scheduler);
            let stepped =
                watch.step(report, move || waker.upgrade().iter().for_each(|scheduler| scheduler.wake(id)));
            stepped.map_err(|error| refusals.send(WorkerEvent::Refused(error))).ok()
        };
        let outcome = std::thread::scope(|scope| {
            scope.spawn(|| scheduler.run(step));
            let outcome = self.obey(catalog, inbox);
            self.board.set_stopping();
            self.stop.store(true, Ordering::Relaxed);
            scheduler.replace_jobs([]);
            scheduler.close();
            outcome
        });
        self.webhook.finish();
        outcome
    }

    /// Returns when the service is to end.
    fn obey(&mut self, catalog: &RwLock<Catalog>, inbox: Receiver<WorkerEvent>) -> Result<()> {
        loop {
            match inbox.recv().unwrap_or(WorkerEvent::Stop) {
                WorkerEvent::Stop => return Ok(()),
                WorkerEvent::Refused(error) => return Err(error),
                WorkerEvent::Reload => {
                    let old = catalog.read().clone();
                    match self.reload(&old) {
                        Ok(reloaded) => *catalog.write() = reloaded,
                        Err(error) => tracing::error!("keeping the old configuration: {error}"),
                    }
                }
            }
        }
    }

    /// Replaces all watches. Everything that can fail happens before any is stopped.
    fn watch(&mut self, catalog: &Catalog, is_starting: bool) -> Result<()> {
        watched_tables(catalog)?;
        let stop = Arc::<AtomicBool>::default();
        let watch = |config: &Arc<TableConfig>| {
            let health = self.board.continued(config);
            let terms = WatchTerms {
                metrics: self.metrics.of_table(&config.name),
                alerts: TableAlerts::new(catalog, &self.webhook, health.clone()),
                succession: self.successions.entry(config.name.clone()).or_default().clone(),
                stop: stop.clone(),
                is_starting,
            };
            Watch::new(catalog, health, terms)
        };
        let watches: Vec<Watch> = catalog.config.tables.iter().map(watch).collect::<Result<_>>()?;
        std::mem::replace(&mut self.stop, stop).store(true, Ordering::Relaxed);
        self.board.set_tables(watches.iter().map(|watch| watch.health.clone()).collect());
        self.scheduler.replace_jobs(watches);
        Ok(())
    }

    fn reload(&mut self, old: &Catalog) -> Result<Catalog> {
        let catalog = Catalog::of(Config::load(&old.config.path)?.only(&old.config.chosen)?)?;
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
        self.watch(&catalog, false)?;
        tracing::info!("reloaded {}", catalog.config.path.display());
        Ok(catalog)
    }
}
