//! One file of a drop, and the columns that it brings.

use std::sync::Arc;

use arrow::datatypes::DataType;

use super::column::{ColumnOrigin, DropColumn};
use super::formats::{DecodedFile, RowPlaces, format_of};
use super::text::common_type;
use crate::base::{Blob, Error, Result};
use crate::config::{CurrentValues, TableConfig};
use crate::parquet::ParquetFile;
use crate::schema::ColumnName;

/// What pandas calls an index that has no name, in Parquet and after a round trip through CSV.
const PANDAS_INDEX: [&str; 2] = ["__index_level_", "Unnamed: 0"];

pub struct DropFile {
    /// Its place among the data files of the drop.
    pub number: usize,
    /// Its path in a folder, for messages. Empty for a drop that is one file.
    pub label: String,
    pub file: ParquetFile,
    pub columns: Vec<DropColumn>,
    pub places: RowPlaces,
}

impl DropFile {
    /// `name` is the file's own, and `folders` the columns in its path.
    pub fn open(
        blob: Arc<dyn Blob>,
        name: &str,
        label: String,
        folders: Vec<DropColumn>,
        config: &TableConfig,
    ) -> Result<Self> {
        if blob.size() == 0 {
            return Err(Error::rejected("the file is empty (0 bytes). Write it again"));
        }
        let DecodedFile { batches, columns, places } = format_of(name, &*blob)?.read(blob, name, config)?;
        let mut part = Self { number: 0, label, file: batches, columns: Vec::new(), places };
        for (at, column) in columns.into_iter().enumerate() {
            part.add(at, as_configured(column, config), config)?;
        }
        for column in folders {
            if part.column(&column.name).is_none() {
                part.columns.push(column);
            }
        }
        Ok(part)
    }

    fn add(&mut self, at: usize, column: DropColumn, config: &TableConfig) -> Result<()> {
        let name = column.name.as_str();
        // pandas and R write row numbers under no name, and a spreadsheet adds empty columns.
        let is_filler = (at == 0 && column.data_type == DataType::Int64 && column.is_text())
            || column.data_type == DataType::Null;
        if PANDAS_INDEX.iter().any(|index| name.starts_with(index)) || (name.is_empty() && is_filler) {
            return Ok(());
        }
        if name.is_empty() {
            return Err(Error::rejected(format!(
                "column {} has no name. Name it, or leave it out of the drop",
                at + 1
            )));
        }
        if self.columns.iter().any(|earlier| earlier.name == column.name)
            && !config.exclude.contains(&column.name)
        {
            return Err(Error::rejected(format!(
                "two columns are named `{name}` (letter case and outer spaces don't count). Rename or remove one"
            )));
        }
        self.columns.push(column);
        Ok(())
    }

    pub fn column(&self, name: &ColumnName) -> Option<&DropColumn> {
        self.columns.iter().find(|column| column.name == *name)
    }

    /// Whether the file says, without being read, that a column of it holds no value.
    pub fn is_all_null(&self, column: &DropColumn) -> bool {
        match column.origin {
            ColumnOrigin::File(at) | ColumnOrigin::Text(at, _) => {
                let mut chunks = self.file.groups().flat_map(|group| self.file.chunks(group, at));
                chunks.all(|chunk| {
                    chunk.statistics().and_then(|stats| stats.null_count_opt())
                        == Some(chunk.num_values() as u64)
                })
            }
            ColumnOrigin::Folder(ref value) => value.is_none(),
        }
    }
}

/// A column under the name, and if it is text in the type, that the settings give it.
fn as_configured(column: DropColumn, config: &TableConfig) -> DropColumn {
    let name = config.renamed(column.name.clone());
    let data_type = match configured_type(&name, config) {
        _ if !column.is_text() => column.data_type,
        Some(configured) => configured,
        // A key that looks like a float is a long number that a spreadsheet has cut short.
        None if column.data_type == DataType::Float64 && config.key.contains(&name) => DataType::Int64,
        None => column.data_type,
    };
    DropColumn { name, data_type, origin: column.origin }
}

/// The type that the settings give a column of text.
fn configured_type(name: &ColumnName, config: &TableConfig) -> Option<DataType> {
    let is = |setting: &Option<ColumnName>| setting.as_ref() == Some(name);
    match config.columns.current_values {
        _ if is(&config.deletes.column) => Some(DataType::Utf8),
        _ if is(&config.columns.deleted) => Some(DataType::Boolean),
        CurrentValues::Boolean if is(&config.columns.current) => Some(DataType::Boolean),
        CurrentValues::Texts(..) if is(&config.columns.current) => Some(DataType::Utf8),
        _ => config.csv.types.iter().find(|(typed, _)| typed == name).map(|(_, data_type)| data_type.clone()),
    }
}

/// Gives a column of text one type in all the files of a folder.
pub fn agree_on_types(parts: &mut [DropFile]) {
    let mut common: std::collections::HashMap<String, DataType> = Default::default();
    for _ in 0..2 {
        let columns = parts.iter_mut().flat_map(|part| &mut part.columns);
        for column in columns.filter(|column| column.is_text()) {
            let known = common.entry(column.name.folded().to_owned()).or_insert(DataType::Null);
            *known = common_type(known, &column.data_type);
            column.data_type = known.clone();
        }
    }
}
