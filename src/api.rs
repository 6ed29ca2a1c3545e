//! The Rust library's entry point.

use std::path::Path;

use crate::base::Result;
use crate::ops::{ApplyOptions, ArrivalClock, Catalog, ReadOptions, Report, Rows, apply, read};
use crate::service::run_once;
use crate::storage::StoreLayer;

/// The tables of one `annals.toml`.
#[derive(Clone)]
pub struct Project {
    catalog: Catalog,
}

impl Project {
    /// Reads and checks a configuration file. It touches no table.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self { catalog: Catalog::load(path)? })
    }

    /// Applies one drop as one commit, and leaves the file where it is.
    ///
    /// A rejected drop is an error of the kind [`Rejected`](crate::ErrorKind::Rejected).
    pub fn apply(&self, table: &str, drop: impl AsRef<Path>, options: &ApplyOptions) -> Result<Report> {
        let mut table = self.catalog.table(table)?;
        let source = self.catalog.find_drop(&table.config, drop.as_ref())?;
        self.catalog
            .tuning
            .thread_pool()?
            .install(|| apply::apply(&mut table, &source, options, ArrivalClock::Now))
    }

    /// Reads a table's rows, in no particular order.
    pub fn read(&self, table: &str, options: &ReadOptions) -> Result<Rows> {
        read::read(&mut self.catalog.table(table)?, options)
    }

    /// Applies and archives every drop that is ready in staging, and reports each, rejected or not.
    pub fn run_once(&self, report: impl Fn(&Report) + Sync) -> Result<()> {
        run_once(&self.catalog, &report)
    }

    /// For tests only, and not a stable API. `sizes` has the syntax of `$ANNALS_TUNING`.
    #[doc(hidden)]
    pub fn with_tuning(mut self, sizes: &str) -> Result<Self> {
        self.catalog.tuning = self.catalog.tuning.with(sizes)?;
        Ok(self)
    }

    /// For tests, and no promise.
    #[doc(hidden)]
    pub fn with_store_layer(mut self, layer: StoreLayer) -> Self {
        self.catalog.stores.layer = Some(layer);
        self
    }
}
