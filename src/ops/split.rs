//! `apply --split-by`: applies stacked snapshots, each as a drop of its own.

use arrow::datatypes::Fields;
use chrono::DateTime;

use super::application::{ApplyOptions, ArrivalClock, fixed_columns, with_drop_name};
use super::engine::OpenedBy;
use super::report::Report;
use super::{apply, migrate};
use crate::base::{Error, Result, catching_panics};
use crate::schema::{ColumnName, Time, TimeAxis, TimeType};
use crate::source::{OpenDrop, Stack, TableKnowledge, stack, timing};
use crate::storage::FileSet;
use crate::table::Table;

pub struct SplitDrop {
    name: String,
    stack: Stack,
    kind: TimeType,
}

impl SplitDrop {
    pub fn open(table: &mut Table, source: &FileSet, column: &str, options: &ApplyOptions) -> Result<Self> {
        let config = table.config.clone();
        if !config.needs_drop_time() {
            return Err(Error::usage(
                "--split-by gives drops their times, but this table takes them from `time.column`. Leave it out",
            ));
        }
        let base = migrate::up_to_date(table, options.dry_run)?;
        let open = || {
            let fixed: Fields = base.iter().flat_map(|base| fixed_columns(base)).collect();
            let knowledge = TableKnowledge { fixed_columns: Some(&fixed), ..TableKnowledge::default() };
            let whole = OpenDrop::knowing(source, &config, table.tuning, knowledge)?;
            let of_new_table = || timing::time_type(&config, &whole, config.time.column.as_ref());
            let kind = base.as_ref().map_or_else(of_new_table, |base| Ok(base.manifest.time_type))?;
            let stack = Stack::new(
                whole,
                config.renamed(ColumnName::new(column)),
                TimeAxis::new(kind, config.time.zone),
            )?;
            Ok(Self { name: source.name.clone(), stack, kind })
        };
        catching_panics(open).map_err(with_drop_name(source))
    }

    /// Oldest first, each with its name.
    pub fn drops(&self) -> impl Iterator<Item = (Time, FileSet)> {
        let named = |time| {
            FileSet::without_files(format!("{} at {}", self.name, self.kind.show(time)), DateTime::UNIX_EPOCH)
        };
        self.stack.times().map(move |time| (time, named(time)))
    }

    pub fn apply(
        &self,
        table: &mut Table,
        time: Time,
        named: &FileSet,
        options: &ApplyOptions,
    ) -> Result<Report> {
        let options = ApplyOptions { as_of: Some(self.kind.show(time)), ..options.clone() };
        let open = |_: &Table, _: TableKnowledge| {
            let drop = self.stack.drop_at(time);
            stack::content_of(&self.name, &drop).map(|content| (drop, content))
        };
        apply::apply_with(&OpenedBy(open), table, named, &options, ArrivalClock::Now)
    }
}
