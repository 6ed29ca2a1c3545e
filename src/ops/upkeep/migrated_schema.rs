//! Works out what a migration makes of a table's columns and its manifest. It touches no file.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Schema};

use crate::base::{Error, Result, nearest};
use crate::config::{AddedKey, Migration, MigrationStep, TableConfig};
use crate::schema::{ColumnName, Time, TimeType, type_names, types};
use crate::state::Manifest;
use crate::table::{CorrectedKeys, HistoryColumns, Layout, MISSING, TableState};

pub struct BeforeMigration {
    pub schema: Arc<Schema>,
    pub manifest: Manifest,
    pub partitions: Vec<ColumnName>,
}

impl BeforeMigration {
    pub fn of(state: &TableState) -> Self {
        let partitions =
            state.snapshot.metadata.partition_columns().iter().map(|name| ColumnName::new(name)).collect();
        Self { schema: state.snapshot.schema.clone(), manifest: state.manifest.clone(), partitions }
    }
}

/// The table after one migration.
pub struct AfterMigration {
    pub layout: Layout,
    /// For each column, its name before, if it had one.
    pub sources: Vec<Option<ColumnName>>,
    pub manifest: Manifest,
    pub partitions: Vec<ColumnName>,
}

impl AfterMigration {
    pub fn by(migration: &Migration, config: &TableConfig, before: Option<BeforeMigration>) -> Result<Self> {
        let applied = before.as_ref().map_or(0, |before| before.manifest.migrations.len());
        let (earlier, later) = (config.after_migrations(applied), config.after_migrations(applied + 1));
        let invalid = |problem: String| Error::config(format!("{}: {problem}", migration.path.display()));
        let is_new = before.is_none();
        let BeforeMigration { schema, mut manifest, partitions } = match before {
            Some(before) => before,
            None => {
                let manifest = Manifest::new(&earlier, time_type(migration, &later).map_err(invalid)?);
                BeforeMigration { schema: Arc::new(Schema::empty()), manifest, partitions: Vec::new() }
            }
        };
        let columns =
            schema.fields().iter().map(|field| (field.clone(), Some(ColumnName::of(field)))).collect();
        let mut editor = SchemaEditor {
            columns,
            manifest: &mut manifest,
            config: &earlier,
            added_keys: later.key[earlier.key.len()..].to_vec(),
            partitions: &partitions,
            is_new,
        };
        for (at, step) in migration.steps.iter().enumerate() {
            editor.apply(step).map_err(|problem| invalid(format!("step {}: {problem}", at + 1)))?;
        }
        // Records list the columns that a drop lacked by the names that they had then.
        if ColumnName::new(MISSING).position(&editor.manifest.hidden_fields()?).is_some()
            && let Some(name) = reused_name(config, applied)
        {
            return Err(invalid(format!(
                "`{name}` was another column's name, and cannot be reused with `missing_columns = \"keep\"`. Choose another name"
            )));
        }
        let (mut fields, sources): (Vec<FieldRef>, _) = editor.columns.into_iter().unzip();
        let schema = if is_new {
            fields.retain(|field| !later.columns.contains(&ColumnName::of(field)));
            HistoryColumns::new(&later.columns, manifest.time_type)?.schema_with(fields)
        } else {
            Arc::new(Schema::new(fields))
        };
        manifest.record_migration(migration, &later);
        let transforms = later.lasting_transforms().into_iter();
        let added_keys = &later.key[earlier.key.len()..];
        manifest
            .transforms
            .extend(transforms.filter(|(name, _)| added_keys.contains(&ColumnName::new(name))));
        let layout = Layout::new(&later, schema, &manifest.hidden_fields()?, &manifest)
            .and_then(|layout| CorrectedKeys::new(&layout, &manifest.corrections).map(|_| layout));
        Ok(Self {
            layout: layout.map_err(|error| error.about(migration.path.display()))?,
            sources,
            manifest,
            partitions,
        })
    }
}

/// A column name that the next migration, after the first `applied`, reuses although an earlier step renamed
/// a column away from it.
fn reused_name(config: &TableConfig, applied: usize) -> Option<&ColumnName> {
    let mut former: Vec<&ColumnName> = Vec::new();
    for (at, migration) in config.migrations.iter().enumerate().take(applied + 1) {
        for step in &migration.steps {
            match step {
                MigrationStep::Add(name, _) | MigrationStep::Rename(_, name)
                    if at == applied && former.contains(&name) =>
                {
                    return Some(name);
                }
                MigrationStep::Rename(name, _) => former.push(name),
                _ => {}
            }
        }
    }
    None
}

/// The type of time for a table that a migration creates.
fn time_type(migration: &Migration, config: &TableConfig) -> Result<TimeType, String> {
    let Some(column) = config.time.column.as_ref().filter(|_| config.time.kind.is_none()) else {
        return Ok(config.time.kind.unwrap_or(TimeType::Timestamp));
    };
    let added = migration.steps.iter().find_map(|step| match step {
        MigrationStep::Add(name, data_type) if name == column => TimeType::of(data_type),
        _ => None,
    });
    added.ok_or_else(|| {
        format!("it creates the table, but doesn't add the time column `{column}` as a timestamp, date or integer. Set `time.type`")
    })
}

struct SchemaEditor<'a> {
    /// Each with its name before the migration.
    columns: Vec<(FieldRef, Option<ColumnName>)>,
    manifest: &'a mut Manifest,
    /// In the names from before the migration.
    config: &'a TableConfig,
    /// The columns that the migration adds to the key, in the names after it.
    added_keys: Vec<ColumnName>,
    partitions: &'a [ColumnName],
    is_new: bool,
}

impl SchemaEditor<'_> {
    fn find(&self, name: &ColumnName) -> Option<usize> {
        self.columns.iter().position(|(field, _)| ColumnName::of(field) == *name)
    }

    fn existing(&self, name: &ColumnName) -> Result<usize, String> {
        if self.partitions.contains(name) {
            return Err(format!(
                "the table is partitioned by `{name}`, which cannot be changed. Remove the step"
            ));
        }
        let known = self.columns.iter().map(|(field, _)| field.name().as_str());
        self.find(name)
            .ok_or_else(|| format!("the table has no column `{name}`{}", nearest(name.as_str(), known)))
    }

    fn is_essential(&self, at: usize) -> bool {
        let is_in_row_key =
            self.manifest.row_key.iter().any(|name| name == ColumnName::of(&self.columns[at].0).folded());
        is_in_row_key
            || self.added_keys.contains(&ColumnName::of(&self.columns[at].0))
            || self.columns[at].1.as_ref().is_some_and(|name| self.config.identifies_versions(name))
    }

    /// A column's position in the key, unless it is the scope's too.
    fn only_in_key(&self, at: usize) -> Option<usize> {
        let (field, former_name) = &self.columns[at];
        let in_row_key = self.manifest.row_key.iter().position(|name| name == ColumnName::of(field).folded());
        let former_name = former_name.as_ref().filter(|name| !self.config.scope.contains(name))?;
        in_row_key.or_else(|| self.config.key.iter().position(|name| name == former_name))
    }

    fn apply(&mut self, step: &MigrationStep) -> Result<(), String> {
        match step {
            MigrationStep::Add(name, to) => match self.find(name).map(|at| self.columns[at].0.data_type()) {
                // A drop may have brought it first.
                Some(present) if present == to => self.settle(name),
                Some(present) => {
                    return Err(format!(
                        "the table already has `{name}`, as {}. `widen` it instead",
                        type_names::show(present)
                    ));
                }
                None => {
                    // A drop may lack the new column until some drop has had it. If this migration creates
                    // the table, every drop needs it.
                    self.manifest
                        .columns_since
                        .insert(name.folded().to_owned(), if self.is_new { Time::MIN } else { Time::MAX });
                    self.columns.push((types::field(name.as_str(), to.clone()), None));
                }
            },
            MigrationStep::Rename(name, to) => {
                let at = self.existing(name)?;
                if self.find(to).is_some_and(|other| other != at) {
                    return Err(format!(
                        "the table already has a column `{to}`. Drop or rename that one first"
                    ));
                }
                if let Some(raw) = &mut self.manifest.raw_durations
                    && raw.remove(name.folded())
                {
                    raw.insert(to.folded().to_owned());
                }
                self.manifest
                    .row_key
                    .iter_mut()
                    .filter(|column| *column == name.folded())
                    .for_each(|column| *column = to.folded().to_owned());
                self.manifest.corrections.iter_mut().for_each(|correction| correction.rename(name, Some(to)));
                let steps = self.manifest.transforms.remove(name.folded());
                self.manifest.transforms.extend(steps.map(|steps| (to.folded().to_owned(), steps)));
                let since = self.manifest.columns_since.remove(name.folded());
                self.manifest.columns_since.extend(since.map(|since| (to.folded().to_owned(), since)));
                self.settle(name);
                self.columns[at].0 = types::field(to.as_str(), self.columns[at].0.data_type().clone());
            }
            MigrationStep::Widen(name, to) => {
                let from = self.columns[self.existing(name)?].0.data_type();
                if !types::is_wider(from, to) && !self.manifest.empty_columns.contains(name.folded()) {
                    let [from, to] = [from, to].map(type_names::show);
                    return Err(format!(
                        "`{name}` is {from}, and {to} does not hold all of its values. Choose a wider type, or `convert` it if those that \
                         the table has fit"
                    ));
                }
                self.convert(name, to)?
            }
            MigrationStep::Convert(name, to) => self.convert(name, to)?,
            MigrationStep::AddKey(added) => self.add_key(added)?,
            MigrationStep::Drop(name) => {
                let at = self.existing(name)?;
                if self.is_essential(at) || self.config.track.iter().flatten().any(|tracked| tracked == name)
                {
                    return Err(format!(
                        "`{name}` is a history column, or `key`, `scope`, `time` or `track` names it, so it cannot be dropped. Remove the step"
                    ));
                }
                self.columns.remove(at);
                self.manifest.corrections.iter_mut().for_each(|correction| correction.rename(name, None));
                self.manifest.columns_since.remove(name.folded());
                self.manifest.transforms.remove(name.folded());
                self.settle(name);
            }
        }
        Ok(())
    }

    /// Each stored value is checked as it is written again.
    fn convert(&mut self, name: &ColumnName, to: &DataType) -> Result<(), String> {
        let at = self.existing(name)?;
        let column = self.columns[at].0.clone();
        // Records know a key only by the hash of its value.
        if self.is_essential(at) && !types::hashes_alike(column.data_type(), to) {
            let position = self.only_in_key(at);
            let first = position.and_then(|position| self.manifest.former_key_types.get(&position));
            let first = first.map(|name| type_names::parse(name)).transpose()?;
            let returns = first.as_ref().is_some_and(|first| types::hashes_alike(first, to));
            let is_of_text = first.is_none() && [column.data_type(), to].contains(&&DataType::Utf8);
            match position {
                Some(position) if returns => drop(self.manifest.former_key_types.remove(&position)),
                Some(position) if is_of_text => {
                    self.manifest.former_key_types.insert(position, type_names::show(column.data_type()));
                    self.manifest.forgotten.widen();
                }
                _ => {
                    return Err(format!(
                        "`{name}` is a key, scope, time, tiebreak or history column, so it can gain digits but not become {}. Only a key column can \
                         become text, or cease to be. For anything else, `read` the table into a file, convert the column, and `import` it at another \
                         `location`",
                        type_names::show(to)
                    ));
                }
            }
        }
        self.columns[at].0 = types::field(column.name(), to.clone());
        self.settle(name);
        Ok(())
    }

    fn add_key(&mut self, AddedKey { name, data_type, value }: &AddedKey) -> Result<(), String> {
        if self.find(name).is_none() {
            let data_type = if self.config.hashes(name) { DataType::Utf8 } else { data_type.clone() };
            self.apply(&MigrationStep::Add(name.clone(), data_type))?;
        }
        self.existing(name)?;
        self.settle(name);
        let value =
            self.config.transform_of(name).and_then(|own| own.of_typed(value)).unwrap_or(value.clone());
        for correction in self.manifest.corrections.iter_mut() {
            correction.rename(name, None);
            correction.key.push(value.clone());
        }
        Ok(())
    }

    /// Fixes the column's type, so that a drop can no longer change it even if the column is all NULL.
    fn settle(&mut self, name: &ColumnName) {
        self.manifest.empty_columns.remove(name.folded());
    }
}
