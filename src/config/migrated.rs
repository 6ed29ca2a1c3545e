//! How a table's settings follow its migrations.

use arrow::datatypes::DataType;

use super::migrations::{AddedKey, Migration, MigrationStep};
use super::table::TableConfig;
use crate::schema::ColumnName;

/// Gives the settings the names that hold after all migrations, and lets drops go on using the old ones. The error is about `key`.
pub fn follow_migrations(table: &mut TableConfig, migrations: Vec<Migration>) -> Result<(), String> {
    let steps: Vec<&MigrationStep> = migrations.iter().flat_map(|migration| &migration.steps).collect();
    for (at, step) in steps.iter().enumerate() {
        let returns = |name: &ColumnName| {
            steps[at + 1..]
                .iter()
                .any(|later| matches!(later, MigrationStep::Add(new, _) | MigrationStep::Rename(_, new) if new == name))
        };
        match step {
            MigrationStep::Rename(from, to) if !returns(from) => {
                table.rename_column(from, to);
                table.rename.push((from.clone(), to.clone()));
                table.retired.push(from.clone());
            }
            MigrationStep::Drop(name) if !returns(name) => {
                table.exclude.push(name.clone());
                table.retired.push(name.clone());
            }
            MigrationStep::AddKey(added) => table.added_keys.push(added.clone()),
            _ => {}
        }
    }
    // A key's hash goes by the order of its columns, and must stay as it was.
    for AddedKey { name, .. } in &table.added_keys {
        if table.key.len() <= table.added_keys.len() || !table.key.contains(name) {
            return Err(format!(
                "must list the columns that it had, and `{name}`, which a migration adds to it"
            ));
        }
        table.key.sort_by_key(|column| column == name);
    }
    table.migrations = migrations;
    Ok(())
}

/// The columns whose types the migrations settle, for a table that a first drop is about to create.
pub fn declared_columns(table: &TableConfig) -> Vec<(ColumnName, DataType)> {
    let mut declared: Vec<(ColumnName, DataType)> = Vec::new();
    for step in table.migrations.iter().flat_map(|migration| &migration.steps) {
        match step {
            MigrationStep::Add(name, to)
            | MigrationStep::Widen(name, to)
            | MigrationStep::Convert(name, to)
            | MigrationStep::AddKey(AddedKey { name, data_type: to, .. }) => {
                declared.retain(|(other, _)| other != name);
                declared.push((name.clone(), to.clone()));
            }
            MigrationStep::Rename(from, to) => {
                declared.iter_mut().filter(|(name, _)| name == from).for_each(|(name, _)| *name = to.clone());
            }
            MigrationStep::Drop(name) => declared.retain(|(other, _)| other != name),
        }
    }
    declared
}
