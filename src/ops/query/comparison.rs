//! Compares any two versions of a table, across the migrations between them.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Fields, Schema};

use crate::base::{Error, Result};
use crate::config::MigrationStep;
use crate::rules::Span;
use crate::schema::ColumnName;
use crate::table::{ChangedRows, ComparedVersion, Layout, Table, TableState};

/// The rows whose values or spans differ, and the layout in whose columns they are read.
pub fn between(table: &Table, [from, to]: [&TableState; 2]) -> Result<(Layout, ChangedRows)> {
    let layout = shared_layout(table, [from, to])?;
    let side = |state: &TableState, other: &TableState| {
        let is_older = state.manifest.migrations.len() < other.manifest.migrations.len();
        let former_names = if is_older { layout.former_names.clone() } else { Vec::new() };
        let had = table.config.after_migrations(state.manifest.migrations.len()).added_keys.len();
        let former_constants = layout.added_keys.iter().skip(had).cloned().collect();
        ComparedVersion {
            files: state.snapshot.files_that_differ_from(&other.snapshot).into_iter().cloned().collect(),
            layout: Arc::new(Layout { former_names, former_constants, ..layout.clone() }),
        }
    };
    let schema = Arc::new(Schema::new([&layout.values.fields()[..], layout.history.spans.fields()].concat()));
    let changed = ChangedRows::between(&[side(from, to), side(to, from)], &schema, &table.log, table.tuning)?;
    Ok((layout, changed))
}

/// Takes some of the rows from [`between`] apart.
pub fn values_and_spans(rows: &RecordBatch, layout: &Layout) -> Result<(RecordBatch, Vec<Span>)> {
    let (values, spans) = rows.columns().split_at(layout.values.fields().len());
    Ok((RecordBatch::try_new(layout.values.clone(), values.to_vec())?, layout.history.read(spans)?))
}

/// The layout that holds the columns of both versions.
fn shared_layout(table: &Table, [from, to]: [&TableState; 2]) -> Result<Layout> {
    let age = |state: &TableState| (state.manifest.migrations.len(), state.snapshot.version);
    let [older, newer] = if age(from) < age(to) { [from, to] } else { [to, from] };
    let (old_fields, new_fields) = (older.snapshot.schema.fields(), newer.snapshot.schema.fields());
    let only_older = old_fields.iter().filter(|field| ColumnName::of(field).position(new_fields).is_none());
    let migrations = table
        .config
        .migrations
        .iter()
        .take(newer.manifest.migrations.len())
        .skip(older.manifest.migrations.len());
    let renamed: Vec<(ColumnName, ColumnName)> = (migrations.flat_map(|migration| &migration.steps))
        .filter_map(|step| {
            if let MigrationStep::Rename(old, new) = step { Some((old.clone(), new.clone())) } else { None }
        })
        .collect();
    let only_older = only_older.filter(|field| renamed.iter().all(|(old, _)| *old != ColumnName::of(field)));
    let fields: Fields = new_fields.iter().chain(only_older).cloned().collect();
    let config = newer.manifest.settings_within(&table.config);
    if !older.manifest.changed_settings(&config.after_migrations(older.manifest.migrations.len())).is_empty()
    {
        return Err(Error::usage(format!(
            "a rebuild lies between versions {} and {}. Compare the versions on either side of it, or use `annals changes`",
            older.snapshot.version, newer.snapshot.version
        )));
    }
    let layout = Layout::new(&config, Arc::new(Schema::new(fields)), &Fields::empty(), &newer.manifest)?;
    Ok(Layout { former_names: renamed, ..layout })
}
