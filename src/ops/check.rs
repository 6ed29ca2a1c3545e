//! Checks that a table could take a drop, changing nothing.

use serde::Serialize;

use super::catalog::Catalog;
use super::{migrate, takeover};
use crate::base::Result;
use crate::config::TableConfig;
use crate::schema::ColumnName;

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
        catalog.stores.open(location)?.check_access()?;
    }
    if let Some(location) = &config.staging.location {
        catalog.staging(location)?.list()?;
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
