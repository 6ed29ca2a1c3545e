//! The keys that a command is given: one as `--key` flags, or many in a file.

use std::collections::HashMap;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::concat;
use arrow::datatypes::FieldRef;

use super::ingest::admission::with_drop_name;
use crate::base::{Error, Result};
use crate::config::{CsvSettings, TableConfig};
use crate::schema::{ColumnName, show_key};
use crate::source::OpenDrop;
use crate::storage::FileSet;
use crate::table::{DataFiles, Layout, Table};

/// The texts and values that `--key` gives, in the order of the key's columns.
pub fn whole_key<'a>(layout: &Layout, given: &'a [(String, String)]) -> Result<Vec<(&'a str, ArrayRef)>> {
    let fields = layout.subset(&layout.key);
    let misuse = || {
        let wanted: Vec<String> =
            fields.fields().iter().map(|field| format!("--key {}=VALUE", field.name())).collect();
        Error::usage(format!("this needs one whole key. Give exactly {}", wanted.join(" ")))
    };
    let value = |field: &FieldRef| {
        let (_, text) = given
            .iter()
            .find(|(name, _)| ColumnName::new(name) == ColumnName::of(field))
            .ok_or_else(misuse)?;
        Ok((text.as_str(), layout.parse_value(text, field)?))
    };
    if given.len() == layout.key.len() { fields.fields().iter().map(value).collect() } else { Err(misuse()) }
}

/// Shows the key's columns in a file to `visit`, a row group at a time, for as long as that returns true.
pub fn scan_keys(
    source: &FileSet,
    config: &TableConfig,
    data: &DataFiles,
    mut visit: impl FnMut(&[ArrayRef], usize) -> Result<bool>,
) -> Result<()> {
    let (drop, fields) = (OpenDrop::new(source, config, data.tuning)?, data.layout.subset(&data.layout.key));
    if let Some(field) = fields.fields().iter().find(|field| drop.type_of(&ColumnName::of(field)).is_none()) {
        return Err(Error::rejected(format!(
            "it has no column `{}`. Name the key's columns in its header",
            field.name()
        )));
    }
    for group_id in drop.group_ids() {
        let column = |field: &FieldRef| {
            let readable = |batch: Result<(ArrayRef, Option<_>)>| match batch? {
                (cells, None) => Ok(cells),
                (_, Some(bad_value)) => {
                    Err(Error::rejected(format!("column `{}`: {bad_value}. Correct it", field.name())))
                }
            };
            let parts = drop
                .column(group_id, &ColumnName::of(field), field.data_type())?
                .map(readable)
                .collect::<Result<Vec<_>>>()?;
            Ok(concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
        };
        let columns: Vec<ArrayRef> = fields.fields().iter().map(column).collect::<Result<_>>()?;
        if !visit(&columns, drop.rows_in(group_id))? {
            break;
        }
    }
    Ok(())
}

/// Each as `id=7`.
pub type KeysByHash = HashMap<u128, String>;

pub enum GivenKeys<'a> {
    One(&'a [(String, String)]),
    InFile(Box<FileSet>),
}

impl GivenKeys<'_> {
    pub fn read(&self, table: &Table, layout: &Layout) -> Result<KeysByHash> {
        let (mut keys, fields) = (KeysByHash::new(), layout.subset(&layout.key));
        let mut add = |columns: &[ArrayRef], rows| {
            let (batch, all) =
                (RecordBatch::try_new(fields.clone(), columns.to_vec())?, Vec::from_iter(0..columns.len()));
            keys.extend(
                layout
                    .hash_keys(columns, rows)
                    .into_iter()
                    .zip((0..rows).map(|row| show_key(&batch, &all, row))),
            );
            Ok::<_, Error>(())
        };
        match self {
            Self::One(given) => {
                add(&Vec::from_iter(whole_key(layout, given)?.into_iter().map(|(_, value)| value)), 1)?
            }
            Self::InFile(source) => {
                // It is a plain list under the table's own names, however the drops look.
                let plain = TableConfig {
                    feed: None,
                    rename: Vec::new(),
                    csv: CsvSettings::default(),
                    json: Default::default(),
                    xlsx: Default::default(),
                    added_keys: Vec::new(),
                    ..TableConfig::clone(&table.config).passing_hashes()
                };
                let gather = |columns: &[ArrayRef], rows| {
                    if !layout.null_keys && columns.iter().any(|column| column.null_count() > 0) {
                        return Err(Error::rejected(
                            "a key in it is empty or NULL. Remove the row, or put the text in quotes",
                        ));
                    }
                    add(columns, rows).map(|()| true)
                };
                scan_keys(source, &plain, &table.data(layout), gather).map_err(with_drop_name(source))?;
            }
        }
        if keys.is_empty() {
            Err(Error::usage("the file holds no key. Give one row for each key, under a header"))
        } else {
            Ok(keys)
        }
    }
}
