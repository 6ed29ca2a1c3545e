//! The tables of one configuration, and how their stores and staging folders are opened.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::{Clock, Error, Result, Tuning};
use crate::config::{Config, TableConfig};
use crate::source::FileSet;
use crate::storage::{Location, Store, StoreLayer};
use crate::table::{BloomCache, Table};

/// The tables of one `annals.toml`.
#[derive(Clone)]
pub struct Catalog {
    pub config: Arc<Config>,
    pub clock: Clock,
    pub tuning: Tuning,
    pub layer: Option<StoreLayer>,
    /// By the table's name.
    key_memories: Arc<Mutex<HashMap<String, Arc<BloomCache>>>>,
}

impl Catalog {
    /// Reads and checks a configuration file. It touches no table.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Self::of(Config::load(path.as_ref())?)
    }

    pub fn of(config: Config) -> Result<Self> {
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

    pub fn table(&self, name: &str) -> Result<Table> {
        self.open(self.config.table(name)?)
    }

    pub fn open(&self, config: &Arc<TableConfig>) -> Result<Table> {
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
    pub fn source(&self, path: &Path) -> Result<FileSet> {
        let url = path.to_str().filter(|text| text.contains("://")).map(|text| Location::parse(text, path));
        match url.transpose().map_err(Error::usage)? {
            Some(Location::S3 { bucket, prefix }) => {
                let store = self.store(&Location::S3 { bucket, prefix: String::new() })?;
                let found = [true, false]
                    .into_iter()
                    .find_map(|is_folder| FileSet::on_s3(&store, &prefix, is_folder).transpose());
                found.unwrap_or_else(|| {
                    Err(Error::usage(format!("{} does not exist. Check the path", path.display())))
                })
            }
            Some(Location::Disk(path)) => FileSet::named(&path),
            None => FileSet::named(path),
        }
    }

    pub fn store(&self, location: &Location) -> Result<Store> {
        Store::open(location, &self.config.storage, self.layer.as_ref())
    }
}
