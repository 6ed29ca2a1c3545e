//! What a format is told about the table that a file is read for.

use std::sync::atomic::AtomicBool;

use arrow::datatypes::{DataType, Fields};
use parking_lot::Mutex;

use crate::base::{SpillBudget, Tuning};
use crate::config::TableConfig;
use crate::schema::{ColumnName, FieldChanges, types};
use crate::source::column::DropColumn;

pub struct ReadContext<'a> {
    pub config: &'a TableConfig,
    pub tuning: Tuning,
    pub knowledge: TableKnowledge<'a>,
    /// Whether the drop is a folder.
    pub is_part: bool,
    /// For what has to be unpacked or decoded before it can be read by row group.
    pub spill: &'a SpillBudget,
}

/// What is known of the table beside its settings.
#[derive(Clone, Copy, Default)]
pub struct TableKnowledge<'a> {
    /// The columns whose types no drop can change.
    pub fixed_columns: Option<&'a Fields>,
    /// With this, a large text file is skimmed if the table fixes its types: only its first and last rows are
    /// looked at before it is read. The flag is then set. Should the other rows turn out otherwise, the drop is
    /// rejected, and has to be opened again without this.
    pub skims: Option<&'a AtomicBool>,
    /// For `init`. Where a format would ask for a setting, it guesses, and notes its guess here.
    pub guesses: Option<&'a Mutex<Vec<Guess>>>,
}

/// A setting that `init` proposes.
#[derive(Clone)]
pub struct Guess {
    /// Such as `csv.encoding`.
    pub setting: &'static str,
    pub value: toml::Value,
    pub reason: String,
}

impl Guess {
    pub fn new(setting: &'static str, value: impl Into<toml::Value>, reason: impl Into<String>) -> Self {
        Self { setting, value: value.into(), reason: reason.into() }
    }
}

impl ReadContext<'_> {
    /// The type that the table has fixed for a column.
    pub fn fixed_type(&self, name: &ColumnName) -> Option<&DataType> {
        self.knowledge.fixed_columns.and_then(|fields| Some(fields[name.position(fields)?].data_type()))
    }

    fn is_stored(&self, name: &ColumnName) -> bool {
        let name = self.config.renamed(name.clone());
        !self.config.exclude.contains(&name) && self.config.deletes.column != Some(name)
    }

    /// Whether the fields within a column's values make no difference to the table's columns.
    pub fn is_opaque(&self, name: &ColumnName) -> bool {
        let renamed = self.config.renamed(name.clone());
        let is_whole = matches!(
            self.fixed_type(&renamed).or(self.config.type_for(&renamed, true)),
            Some(DataType::Utf8 | DataType::Map(..))
        );
        (is_whole || !self.is_stored(name)) && !self.config.lifts_from(name)
    }

    /// Whether a file may be skimmed, given the columns of its first and last rows.
    pub fn may_skim(&self, columns: &[DropColumn]) -> bool {
        let is_fixed = |column: &DropColumn| {
            let Some(fixed) = self.fixed_type(&self.config.renamed(column.name.clone())) else {
                return !self.is_stored(&column.name);
            };
            let has_soft_nulls =
                column.spelling().is_some_and(|spelling| !spelling.profile.scalars.soft_nulls.is_empty());
            let arriving = types::for_delta(&column.data_type).ok().flatten().unwrap_or(DataType::Null);
            (*fixed == DataType::Utf8 || !has_soft_nulls)
                && types::extend(fixed, &arriving, "", &mut FieldChanges::default()) == *fixed
        };
        columns.iter().all(|column| is_fixed(column) && !self.config.lifts_from(&column.name))
    }

    /// Returns false if guessing is not allowed.
    pub fn guess(
        &self,
        setting: &'static str,
        value: impl Into<toml::Value>,
        reason: impl Into<String>,
    ) -> bool {
        self.knowledge
            .guesses
            .inspect(|guesses| guesses.lock().push(Guess::new(setting, value, reason)))
            .is_some()
    }

    /// Whether a header has the key's columns.
    pub fn names_key<'n>(&self, header: impl Iterator<Item = &'n str>) -> bool {
        let names: Vec<ColumnName> = header.map(|name| self.config.renamed(ColumnName::new(name))).collect();
        !self.config.key.is_empty() && self.config.key.iter().all(|key| names.contains(key))
    }
}
