//! `apply --split-by`: applies stacked snapshots, each as a drop of its own.

use arrow::datatypes::Fields;
use chrono::DateTime;

use super::admission::{fixed_columns, with_drop_name};
use super::options::ApplyOptions;
use crate::base::{Error, Result, catching_panics};
use crate::config::settings_for_drop;
use crate::ops::takeover;
use crate::ops::upkeep::migrate;
use crate::schema::{ColumnName, TimeAxis, TimeType};
use crate::source::{DecodeOptions, DropOpener, OpenDrop, Stack, stack, timing};
use crate::storage::FileSet;
use crate::table::Table;

pub struct SplitDrop {
    name: String,
    stack: Stack,
    kind: TimeType,
}

impl SplitDrop {
    pub fn new(table: &mut Table, source: &FileSet, column: &str, options: &ApplyOptions) -> Result<Self> {
        let config = settings_for_drop(&table.config, &source.name, options.snapshot);
        if !config.needs_drop_time() {
            return Err(Error::usage(
                "--split-by gives drops their times, but this table takes them from `time.column`. Leave it out, or add --snapshot",
            ));
        }
        let base = if options.dry_run { takeover::base(table) } else { migrate::up_to_date(table, false) }?;
        let open = || {
            let fixed: Fields = base.iter().flat_map(|base| fixed_columns(base)).collect();
            let decoding = DecodeOptions { fixed_columns: Some(&fixed), ..DecodeOptions::default() };
            let whole = OpenDrop::with_options(source, &config, table.tuning, decoding)?;
            let of_new_table =
                || timing::time_type(config.of_table(), &whole, config.of_table().time.column.as_ref());
            let kind = base.as_ref().map_or_else(of_new_table, |base| Ok(base.manifest.time_type))?;
            let stack = Stack::new(
                whole,
                config.renamed(ColumnName::new(column)),
                TimeAxis::new(kind, config.time.zone),
                table.tuning,
            )?;
            Ok(Self { name: source.name.clone(), stack, kind })
        };
        catching_panics(open).map_err(with_drop_name(source))
    }

    /// Oldest first.
    pub fn drops(&self) -> impl Iterator<Item = FileSet> {
        let named = |time| {
            FileSet::without_files(format!("{} at {}", self.name, self.kind.show(time)), DateTime::UNIX_EPOCH)
        };
        self.stack.times().map(named)
    }
}

impl DropOpener for SplitDrop {
    fn open(&self, source: &FileSet, _: &Table, _: DecodeOptions) -> Result<(OpenDrop, u128)> {
        let time = self
            .time_of(source)
            .and_then(|time| TimeAxis::utc(self.kind).parse(&time))
            .ok_or_else(|| Error::bug("a split drop has no time"))?;
        let drop = self.stack.drop_at(time);
        stack::content_of(&self.name, &drop).map(|content| (drop, content))
    }

    fn time_of(&self, source: &FileSet) -> Option<String> {
        source.name.strip_prefix(&self.name)?.strip_prefix(" at ").map(str::to_owned)
    }
}
