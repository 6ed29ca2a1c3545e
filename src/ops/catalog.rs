//! The tables of one configuration, and how their stores and staging folders are opened.

use std::path::Path;
use std::sync::Arc;

use crate::base::{Clock, Result, Tuning, memory};
use crate::config::{AfterApply, Config, TableConfig};
#[cfg(feature = "databases")]
use crate::database::{Fetcher, QueryFetcher, Replica, SlotReaders};
use crate::inbox::{ARCHIVES, FollowedTable, Inbox, KeptFolder, MovedFolder};
use crate::state::StagingNotes;
use crate::storage::{FileSet, LandingFolder, Location, Stores};
use crate::table::Table;

/// The tables of one `annals.toml`.
#[derive(Clone)]
pub struct Catalog {
    pub config: Arc<Config>,
    pub clock: Clock,
    pub tuning: Tuning,
    pub stores: Stores,
    #[cfg(feature = "databases")]
    slots: SlotReaders,
}

impl Catalog {
    /// Reads and checks a configuration file. It touches no table.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Self::of(Config::load(path.as_ref())?)
    }

    pub fn of(config: Config) -> Result<Self> {
        memory::set_limit(config.service.memory_limit);
        let tuning = Tuning::within(config.service.memory_limit)
            .with(&std::env::var("ANNALS_TUNING").unwrap_or_default())?;
        Ok(Self {
            stores: Stores::new(config.storage.clone()),
            config: Arc::new(config),
            clock: Clock(chrono::TimeDelta::try_hours(tuning.hours_ahead as i64).unwrap_or_default()),
            tuning,
            #[cfg(feature = "databases")]
            slots: SlotReaders::default(),
        })
    }

    pub fn table(&self, name: &str) -> Result<Table> {
        self.open(self.config.table(name)?)
    }

    pub fn open(&self, config: &Arc<TableConfig>) -> Result<Table> {
        let mut table = Table::open(
            config.clone(),
            self.stores.open(&config.location)?,
            self.clock.clone(),
            self.tuning,
        )?;
        if config.awaits_key() {
            // The table has its key. Any fault shows again when it is used.
            table.newest_as_stored().ok();
        }
        Ok(table)
    }

    /// `None` for a table that no worker watches.
    pub fn inbox(&self, config: &TableConfig) -> Result<Option<Box<dyn Inbox>>> {
        if let Some(database) = &config.fetch.database {
            return self.database_inbox(database, config).map(Some);
        }
        let settings = config.staging.clone();
        let Some(location) = settings.location.clone() else { return Ok(None) };
        let folder = self.landing(&location)?;
        let table = self.stores.open(&config.location)?;
        Ok(Some(match settings.after_apply {
            _ if settings.source.is_some() => {
                Box::new(FollowedTable::new(folder, self.stores.open(&location)?, config, table)?)
            }
            AfterApply::Keep => {
                Box::new(KeptFolder { folder, location, settings, notes: StagingNotes::new(table) })
            }
            AfterApply::Archive | AfterApply::Delete => Box::new(MovedFolder { folder, location, settings }),
        }))
    }

    #[cfg(feature = "databases")]
    fn database_inbox(&self, database: &str, config: &TableConfig) -> Result<Box<dyn Inbox>> {
        let database = self.config.database(database)?;
        let fetcher: Box<dyn Fetcher> = if config.fetch.replicate.is_some() {
            let has_all = database.replicated.iter().all(|table| self.config.table(&table.name).is_ok());
            let catalog = self.clone();
            Box::new(Replica::new(
                database,
                &self.slots,
                has_all,
                Box::new(move |config| catalog.open(config)),
            ))
        } else {
            Box::new(QueryFetcher { database: database.clone() })
        };
        Ok(Box::new(crate::inbox::DatabaseInbox::new(
            fetcher,
            Arc::new(config.clone()),
            self.stores.open(&config.location)?,
        )))
    }

    #[cfg(not(feature = "databases"))]
    fn database_inbox(&self, _: &str, _: &TableConfig) -> Result<Box<dyn Inbox>> {
        Err(crate::config::databases_not_built())
    }

    /// How much log a table's database may keep for it.
    pub fn max_lag(&self, config: &TableConfig) -> u64 {
        let database = config.fetch.database.as_ref().and_then(|name| self.config.database(name).ok());
        database.map_or(u64::MAX, |database| database.max_lag)
    }

    /// A drop that the user has named. Under `files`, one in staging gets the name that the worker would give it.
    pub fn find_drop(&self, config: &TableConfig, path: &Path) -> Result<FileSet> {
        let (source, settings) = (self.stores.find(path)?, &config.staging);
        let root = settings.location.as_ref().filter(|_| settings.files.is_some() && !source.is_folder);
        let within = root.and_then(|root| {
            Location::parse(path.to_str()?, &std::env::current_dir().ok()?).ok()?.within(root)
        });
        let Some(within) = within else { return Ok(source) };
        let name = ARCHIVES.iter().find_map(|folder| within.strip_prefix(folder)?.strip_prefix('/'));
        Ok(source.named(name.unwrap_or(&within).to_owned()))
    }

    pub fn landing(&self, location: &Location) -> Result<Box<dyn LandingFolder>> {
        self.stores.open_landing(location, self.tuning.largest_copy as u64)
    }
}
