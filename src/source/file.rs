//! One file of a drop, and the columns that it brings.

use std::sync::Arc;

use arrow::datatypes::DataType;
use parquet::basic::LogicalType;

use super::formats::csv::copy;
use super::formats::{Lines, TextColumn};
use super::text::{Spelling, common_type};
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
    /// For a text file, where its rows are.
    pub lines: Option<Lines>,
}

pub struct DropColumn {
    /// After `rename`.
    pub name: ColumnName,
    pub data_type: DataType,
    pub origin: ColumnOrigin,
}

pub enum ColumnOrigin {
    File(usize),
    /// The file holds it as text, and its type is inferred.
    Text(usize, Spelling),
    /// A `name=value` folder. `None` is NULL.
    Folder(Option<String>),
}

/// Whether a file is meant to be Parquet, whole or not.
pub fn is_parquet(name: &str, blob: &dyn Blob) -> Result<bool> {
    let by_content = || {
        blob.read(0..blob.size().min(5)).map(|start| start.starts_with(b"PAR1") && start.last() < Some(&b' '))
    };
    Ok([".parquet", ".pq"].iter().any(|extension| name.to_lowercase().ends_with(extension)) || by_content()?)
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
        let (file, found, lines) = if is_parquet(name, &*blob)? {
            let file = ParquetFile::open(blob)?;
            let columns = parquet_columns(&file, config);
            (file, columns, None)
        } else {
            let text = copy::read(blob, name, config)?;
            let column = |(at, own): (usize, TextColumn)| {
                let name = config.renamed(own.name);
                // A key that looks like a float is a long number that a spreadsheet has cut short.
                let is_cut = own.inferred == DataType::Float64 && config.key.contains(&name);
                let data_type = configured_type(&name, config).unwrap_or(if is_cut {
                    DataType::Int64
                } else {
                    own.inferred
                });
                DropColumn { name, data_type, origin: ColumnOrigin::Text(at, own.spelling) }
            };
            (text.cells, text.columns.into_iter().enumerate().map(column).collect(), Some(text.lines))
        };
        let mut part = Self { number: 0, label, file, columns: Vec::new(), lines };
        found.into_iter().enumerate().try_for_each(|(at, column)| part.add(at, column, config))?;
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
        let is_filler = (at == 0 && column.data_type == DataType::Int64 && self.lines.is_some())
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
                    chunk.statistics().and_then(|own| own.null_count_opt()) == Some(chunk.num_values() as u64)
                })
            }
            ColumnOrigin::Folder(ref value) => value.is_none(),
        }
    }
}

/// A UUID is stored as its text, which is what the same column is in a CSV file or in Spark.
fn parquet_columns(file: &ParquetFile, config: &TableConfig) -> Vec<DropColumn> {
    let stored = file.metadata().file_metadata().schema().get_fields();
    let columns = file.schema().fields().iter().zip(stored).enumerate().map(|(at, (field, stored))| {
        let is_uuid = stored.get_basic_info().logical_type_ref() == Some(&LogicalType::Uuid);
        let data_type = if is_uuid { DataType::Utf8 } else { field.data_type().clone() };
        DropColumn { name: config.renamed(ColumnName::of(field)), data_type, origin: ColumnOrigin::File(at) }
    });
    columns.collect()
}

/// The type that the settings give a column of text.
fn configured_type(name: &ColumnName, config: &TableConfig) -> Option<DataType> {
    let is = |setting: &Option<ColumnName>| setting.as_ref() == Some(name);
    match config.columns.current_values {
        _ if is(&config.deletes.column) => Some(DataType::Utf8),
        _ if is(&config.columns.deleted) => Some(DataType::Boolean),
        CurrentValues::Boolean if is(&config.columns.current) => Some(DataType::Boolean),
        CurrentValues::Texts(..) if is(&config.columns.current) => Some(DataType::Utf8),
        _ => config.csv.types.iter().find(|(own, _)| own == name).map(|(_, data_type)| data_type.clone()),
    }
}

/// Gives a column of text one type in all the files of a folder.
pub fn agree_on_types(parts: &mut [DropFile]) {
    let mut common: std::collections::HashMap<String, DataType> = Default::default();
    for _ in 0..2 {
        let columns = parts.iter_mut().flat_map(|part| &mut part.columns);
        for column in columns.filter(|column| matches!(column.origin, ColumnOrigin::Text(..))) {
            let known = common.entry(column.name.folded().to_owned()).or_insert(DataType::Null);
            *known = common_type(known, &column.data_type);
            column.data_type = known.clone();
        }
    }
}
