//! A configuration and the tables in it: the library's way in.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::actions::apply::{self, ApplyOptions, Arrived, Report};
use crate::actions::read::{self, ReadOptions, Rows};
use crate::config::{Config, TableConfig};
use crate::drops::Source;
use crate::error::{Error, Result};
use crate::storage::{Location, Store, StoreLayer};
use crate::table::{KeyMemory, Table, Tuning};
use crate::time::Clock;
use crate::worker;

/// The tables of one `annals.toml`.
#[derive(Clone)]
pub struct Project {
    pub(crate) config: Arc<Config>,
    pub(crate) clock: Clock,
    pub(crate) tuning: Tuning,
    layer: Option<StoreLayer>,
    /// By the table's name.
    key_memories: Arc<Mutex<HashMap<String, Arc<KeyMemory>>>>,
}

impl Project {
    /// Reads and checks a configuration file. It touches no table.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Self::of(Config::load(path.as_ref())?)
    }

    pub(crate) fn of(config: Config) -> Result<Self> {
        let tuning = Tuning::within(config.service.memory_limit)
            .with(&std::env::var("ANNALS_TUNING").unwrap_or_default())?;
        Ok(Self {
            config: Arc::new(config),
            clock: Clock::system(),
            tuning,
            layer: None,
            key_memories: Arc::default(),
        })
    }

    /// Applies one drop as one commit, and leaves the file where it is.
    ///
    /// A rejected drop is an error of the kind [`Rejected`](crate::ErrorKind::Rejected).
    pub fn apply(&self, table: &str, drop: impl AsRef<Path>, options: &ApplyOptions) -> Result<Report> {
        let (mut table, source) = (self.table(table)?, self.source(drop.as_ref())?);
        self.tuning.thread_pool()?.install(|| apply::apply(&mut table, &source, options, Arrived::Now))
    }

    /// Reads a table's rows, in no particular order.
    pub fn read(&self, table: &str, options: &ReadOptions) -> Result<Rows> {
        read::read(&mut self.table(table)?, options)
    }

    /// Applies and archives every drop that is ready in staging, and reports each, rejected or not.
    pub fn run_once(&self, report: impl Fn(&Report) + Sync) -> Result<()> {
        worker::run_once(self, &report)
    }

    /// For tests, and no promise. It takes what `$ANNALS_TUNING` does.
    #[doc(hidden)]
    pub fn with_tuning(self, sizes: &str) -> Result<Self> {
        Ok(Self { tuning: self.tuning.with(sizes)?, ..self })
    }

    /// For tests, and no promise.
    #[doc(hidden)]
    pub fn with_store_layer(self, layer: StoreLayer) -> Self {
        Self { layer: Some(layer), ..self }
    }

    pub(crate) fn table(&self, name: &str) -> Result<Table> {
        self.open(self.config.table(name)?)
    }

    pub(crate) fn open(&self, config: &Arc<TableConfig>) -> Result<Table> {
        let key_memory = self.key_memories.lock().entry(config.name.clone()).or_default().clone();
        Table::open(
            config.clone(),
            self.store(&config.location)?,
            self.clock.clone(),
            self.tuning,
            key_memory,
        )
    }

    /// A drop that the user named: a path, or an `s3://` URL.
    pub(crate) fn source(&self, path: &Path) -> Result<Source> {
        let url = path.to_str().filter(|text| text.contains("://")).map(|text| Location::parse(text, path));
        match url.transpose().map_err(Error::usage)? {
            Some(Location::S3 { bucket, prefix }) => {
                let store = self.store(&Location::S3 { bucket, prefix: String::new() })?;
                let found = [true, false]
                    .into_iter()
                    .find_map(|is_folder| Source::on_s3(&store, &prefix, is_folder).transpose());
                found.unwrap_or_else(|| {
                    Err(Error::usage(format!("{} does not exist. Check the path", path.display())))
                })
            }
            Some(Location::Disk(path)) => Source::named(&path),
            None => Source::named(path),
        }
    }

    pub(crate) fn store(&self, location: &Location) -> Result<Store> {
        Store::open(location, &self.config.storage, self.layer.as_ref())
    }
}
