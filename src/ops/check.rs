//! Checks that a table could take a drop, changing nothing.

use serde::Serialize;

use super::catalog::Catalog;
use super::{migrate, takeover};
use crate::base::{Error, Result};
use crate::config::TableConfig;
use crate::schema::ColumnName;
use crate::source::staging::staging;
use crate::storage::Location;

#[derive(Debug, Serialize)]
pub struct CheckReport {
    pub table: String,
    pub ok: bool,
    /// `None` until the first drop.
    pub version: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// Returns the table's version.
pub fn check(catalog: &Catalog, config: &std::sync::Arc<TableConfig>) -> Result<Option<u64>> {
    for location in [Some(&config.location), config.staging.location.as_ref()].into_iter().flatten() {
        check_folder(location)?;
    }
    if let Some(location) = &config.staging.location {
        staging::open(catalog, location)?.list()?;
    }
    let mut table = catalog.open(config)?;
    let state = takeover::base(&mut table)?;
    for pending in migrate::plan(config, state.as_deref())? {
        tracing::info!(table = %config.name, "the migration {} is pending", pending.name);
    }
    table.check_store()?;
    let Some(state) = state else { return Ok(None) };
    let layout = table.layout(&state)?;
    let is_known = |name: &ColumnName| {
        name.position(layout.schema.fields()).is_some()
            || state.manifest.columns_since.contains_key(name.folded())
    };
    config
        .after_migrations(state.manifest.migrations.len())
        .unknown_columns(is_known)
        .into_iter()
        .for_each(|warning| table.warn_once(warning));
    Ok(Some(state.snapshot.version))
}

/// A folder that doesn't exist yet is fine, as long as it can be made.
fn check_folder(location: &Location) -> Result<()> {
    let Location::Disk(folder) = location else { return Ok(()) };
    let Some(existing) = folder.ancestors().find(|path| path.exists()) else { return Ok(()) };
    if !existing.is_dir() {
        return Err(Error::config(format!(
            "cannot use {location}: {} is a file, not a folder. Choose another path",
            existing.display()
        )));
    }
    rustix::fs::access(existing, rustix::fs::Access::WRITE_OK | rustix::fs::Access::EXEC_OK).map_err(
        |error| {
            Error::unavailable(format!(
                "cannot write to {}: {error}. Check its permissions and its mount",
                existing.display()
            ))
        },
    )
}
