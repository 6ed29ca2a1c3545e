//! `annals release`, which drops a database's replication slot.

use serde::Serialize;

use crate::base::Result;
use crate::ops::catalog::Catalog;

/// What `release` has done.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct SlotReleased {
    /// The database's name in the configuration.
    pub database: String,
    /// The slot's name.
    pub slot: String,
    /// How much log it held back, or `None` if there was no such slot.
    pub bytes: Option<u64>,
}

#[cfg(feature = "databases")]
pub fn release(catalog: &Catalog, name: &str) -> Result<SlotReleased> {
    let database = catalog.config.database(name)?;
    let bytes = crate::database::release_slot(database)?;
    Ok(SlotReleased { database: name.to_owned(), slot: database.slot.clone(), bytes })
}

#[cfg(not(feature = "databases"))]
pub fn release(_: &Catalog, _: &str) -> Result<SlotReleased> {
    Err(crate::config::databases_not_built())
}
