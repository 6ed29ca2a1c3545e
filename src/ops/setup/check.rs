//! Checks that a table could take a drop, changing nothing.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;
use serde_json::json;

use crate::base::{Error, Result};
use crate::config::{FeedTime, TableConfig};
use crate::delta::{ProtocolReport, features};
use crate::inbox::undone;
use crate::ops::catalog::Catalog;
use crate::ops::takeover;
use crate::ops::upkeep::migrate;
use crate::schema::ColumnName;
use crate::table::{Layout, Table, TableState};

/// Whether a table could take a drop.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct CheckReport {
    /// The table's name in the configuration.
    pub table: String,
    /// Whether it could.
    pub ok: bool,
    /// Its Delta version, or `None` until the first drop.
    pub version: Option<u64>,
    /// What it asks of readers and writers, or `None` until the first drop.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protocol: Option<ProtocolReport>,
    /// Why it could not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    /// What may be a mistake, though it stops no drop.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// For a table with a `feed`, the settings that this may supply, as they are in force.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub settings: BTreeMap<&'static str, serde_json::Value>,
    /// The same as `error`, with its kind.
    #[serde(skip)]
    pub(crate) failure: Option<Error>,
}

impl CheckReport {
    pub(crate) fn of(catalog: &Catalog, config: &Arc<TableConfig>) -> Self {
        let mut warnings = Vec::new();
        let checked = catalog
            .open(config)
            .and_then(|mut table| check(catalog, &mut table).inspect(|_| warnings = table.warnings()));
        Self { warnings, ..Self::with(config, checked) }
    }

    /// By the settings and the migrations alone.
    pub(crate) fn offline(catalog: &Catalog, config: &TableConfig) -> Self {
        let checked =
            config.staging.check_schedule(catalog.clock.now()).and_then(|()| migrate::plan(config, None));
        Self::with(config, checked.map(|_| None))
    }

    fn with(config: &TableConfig, checked: Result<Option<Arc<TableState>>>) -> Self {
        let snapshot = checked.iter().flatten().next().map(|state| &state.snapshot);
        Self {
            table: config.name.clone(),
            ok: checked.is_ok(),
            version: snapshot.map(|snapshot| snapshot.version),
            protocol: snapshot.map(ProtocolReport::of),
            error: checked.as_ref().err().map(Error::to_string),
            warnings: Vec::new(),
            settings: settings_in_force(config),
            failure: checked.err(),
        }
    }
}

/// See [`CheckReport::settings`].
fn settings_in_force(config: &TableConfig) -> BTreeMap<&'static str, serde_json::Value> {
    let (TableConfig { time, deletes, .. }, Some(feed)) =
        (config, config.feed.filter(|_| config.fetch.replicate.is_none()))
    else {
        return BTreeMap::new();
    };
    let chosen_time =
        time.column.iter().filter(|name| feed.time == FeedTime::Chosen && config.excludes(name));
    let excluded = config
        .exclude
        .iter()
        .chain(chosen_time)
        .map(ColumnName::as_str)
        .chain(feed.own_columns.iter().copied());
    let all = [
        ("mode", json!(config.mode)),
        ("files", json!(config.staging.files.as_ref().map(|files| files.glob().glob()))),
        ("exclude", json!(excluded.collect::<Vec<_>>())),
        ("unchanged", json!(config.unchanged)),
        ("time.column", json!(time.column.as_ref().map(ColumnName::as_str))),
        ("time.unit", json!(time.unit_word())),
        ("time.tiebreak", json!(time.tiebreak.iter().map(ColumnName::as_str).collect::<Vec<_>>())),
        ("time.ties", json!(time.ties)),
        ("deletes.column", json!(deletes.column.as_ref().map(ColumnName::as_str))),
        ("deletes.values", json!(deletes.values)),
        ("deletes.skip", json!(deletes.skip)),
    ];
    all.into_iter().filter(|(_, value)| !value.is_null() && *value != json!([])).collect()
}

/// Returns the table's newest version.
fn check(catalog: &Catalog, table: &mut Table) -> Result<Option<Arc<TableState>>> {
    let config = &table.config.clone();
    for location in [Some(&config.location), config.staging.location.as_ref()].into_iter().flatten() {
        catalog.stores.open(location)?.check_access()?;
    }
    config.staging.check_schedule(catalog.clock.now())?;
    let staging = catalog.inbox(config)?;
    staging.iter().try_for_each(|staging| staging.list().map(drop))?;
    let state = takeover::base(table)?;
    staging.iter().try_for_each(|staging| staging.check_source(table))?;
    for pending in migrate::plan(config, state.as_deref())? {
        tracing::info!(table = %config.name, "the migration {} is pending", pending.name);
    }
    table.check_store()?;
    let Some(state) = state else {
        if let Some(staging) = &staging {
            undone::check_none_before_first_drop(&staging.undone(table)?, config)?;
            staging.warning_if_empty()?.into_iter().for_each(|warning| table.warn_once(warning));
        }
        return Ok(None);
    };
    let layout = table.layout(&state)?;
    table.applied_drops(&state)?;
    check_not_null_columns(config, &state, &layout)?;
    state
        .manifest
        .check_transforms(&config.after_migrations(state.manifest.migrations.len()), &layout.schema)?;
    let is_known = |name: &ColumnName| {
        name.position(layout.schema.fields()).is_some()
            || state.manifest.columns_since.contains_key(name.folded())
    };
    config
        .after_migrations(state.manifest.migrations.len())
        .unknown_columns(is_known)
        .into_iter()
        .chain(unheeded_settings(config, &state))
        .for_each(|warning| table.warn_once(warning));
    Ok(Some(state))
}

/// A warning for each setting of a new table that this one was not made with.
fn unheeded_settings(config: &TableConfig, state: &TableState) -> impl Iterator<Item = String> + use<> {
    let partitions = state.snapshot.metadata.partition_columns().iter().map(|name| ColumnName::new(name));
    let differing = [
        (
            "partition_by",
            !config.partition_by.is_empty() && !partitions.eq(config.partition_by.iter().cloned()),
        ),
        ("column_mapping", config.column_mapping && state.snapshot.mapping.is_none()),
    ];
    differing.into_iter().filter(|(_, differs)| *differs).map(|(setting, _)| {
        format!("`{setting}` counts only for a new table, and this one was made otherwise. To change it, `import` the table at another `location`")
    })
}

/// Fails if the table forbids NULL in a column that every new row would leave NULL.
pub fn check_not_null_columns(config: &TableConfig, state: &TableState, layout: &Layout) -> Result<()> {
    let config = config.after_migrations(state.manifest.migrations.len());
    for name in features::not_null_columns(&state.snapshot.delta_schema()?) {
        let column = ColumnName::new(name);
        let (why, remedy) = if column == config.columns.valid_to && layout.history.bounds.open_end.is_none() {
            ("an open version has no end", "Set `columns.open_end`")
        } else if !config.stores(&column) && !config.columns.contains(&column) {
            ("the settings leave it out", "Take it out of `exclude` and deliver its values")
        } else {
            continue;
        };
        return Err(Error::config(format!(
            "table `{}` declares `{name}` NOT NULL, and new rows would have NULL there, since {why}. {remedy}, drop that constraint, or `import` the rows",
            config.name
        )));
    }
    Ok(())
}
