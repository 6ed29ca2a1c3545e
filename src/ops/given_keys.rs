//! The keys that a command is given: one as `--key` flags, or many in a file.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryArray, RecordBatch, new_null_array};
use arrow::compute::concat;
use arrow::datatypes::{DataType, FieldRef};

use crate::base::{Error, ErrorKind, Result};
use crate::config::{CsvSettings, TableConfig};
use crate::schema::{ColumnName, printable, show_key};
use crate::source::OpenDrop;
use crate::storage::FileSet;
use crate::table::{DataFiles, Layout, Table};

/// A value as `read` prints it, which for bytes is in hexadecimal digits. In a column of text, `NULL` is that text.
pub fn as_printed(layout: &Layout, text: &str, field: &FieldRef) -> Result<ArrayRef> {
    match field.data_type() {
        to if *to != DataType::Utf8 && may_be_null(layout, text, field) => Ok(new_null_array(to, 1)),
        DataType::Binary if let Some(bytes) = from_hex(text) => {
            Ok(Arc::new(BinaryArray::from_iter_values([bytes])))
        }
        _ => layout.parse_value(text, field),
    }
}

/// Whether the text is how a table or CSV shows a NULL in this column of the key.
pub fn may_be_null(layout: &Layout, text: &str, field: &FieldRef) -> bool {
    layout.null_keys
        && ["NULL", ""].contains(&text)
        && layout.subset(&layout.key).fields().as_ref().contains(field)
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    data_encoding::HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok()
}

/// The texts and values that `--key` gives, in the order of the key's columns.
pub fn whole_key<'a>(
    layout: &Layout,
    given: &'a [(String, String)],
    parse: fn(&Layout, &str, &FieldRef) -> Result<ArrayRef>,
) -> Result<Vec<(&'a str, ArrayRef)>> {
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
        Ok((text.as_str(), parse(layout, text, field)?))
    };
    if given.len() == layout.key.len() { fields.fields().iter().map(value).collect() } else { Err(misuse()) }
}

/// Shows the key's columns in a drop to `visit`, a row group at a time, for as long as that returns true.
pub fn scan_keys(
    source: &FileSet,
    config: &TableConfig,
    data: &DataFiles,
    visit: impl FnMut(&[ArrayRef], usize) -> Result<bool>,
) -> Result<()> {
    scan_with(&OpenDrop::new(source, config, data.tuning)?, data.layout, read_column, visit)
}

fn scan_with(
    drop: &OpenDrop,
    layout: &Layout,
    read: fn(&OpenDrop, u32, &ColumnName, &DataType) -> Result<ArrayRef>,
    mut visit: impl FnMut(&[ArrayRef], usize) -> Result<bool>,
) -> Result<()> {
    let fields = layout.subset(&layout.key);
    if let Some(field) = fields.fields().iter().find(|field| drop.type_of(&ColumnName::of(field)).is_none()) {
        return Err(Error::rejected(format!(
            "it has no column `{}`. Name the key's columns in its header",
            field.name()
        )));
    }
    for group_id in drop.group_ids().filter(|group_id| drop.rows_in(*group_id) > 0) {
        let column = |field: &FieldRef| read(drop, group_id, &ColumnName::of(field), field.data_type());
        let columns: Vec<ArrayRef> = fields.fields().iter().map(column).collect::<Result<_>>()?;
        if !visit(&columns, drop.rows_in(group_id))? {
            break;
        }
    }
    Ok(())
}

fn read_column(drop: &OpenDrop, group_id: u32, name: &ColumnName, to: &DataType) -> Result<ArrayRef> {
    let readable = |batch: Result<(ArrayRef, Option<_>)>| match batch? {
        (cells, None) => Ok(cells),
        (_, Some(bad_value)) => Err(Error::rejected(format!("column `{name}`: {bad_value}. Correct it"))),
    };
    let parts = drop.column(group_id, name, to)?.map(readable).collect::<Result<Vec<_>>>()?;
    Ok(concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
}

/// In a list, bytes may also be as `read` prints them.
fn read_listed(drop: &OpenDrop, group_id: u32, name: &ColumnName, to: &DataType) -> Result<ArrayRef> {
    let decoded = || {
        let texts = read_column(drop, group_id, name, &DataType::Utf8).ok()?;
        let cells = texts
            .as_string::<i32>()
            .iter()
            .map(|text| text.map_or(Some(None), |text| from_hex(text).map(Some)));
        Some(Arc::new(cells.collect::<Option<BinaryArray>>()?) as ArrayRef)
    };
    let is_printed = *to == DataType::Binary && drop.type_of(name) != Some(to);
    is_printed.then(decoded).flatten().map_or_else(|| read_column(drop, group_id, name, to), Ok)
}

/// Shows the keys in a plain list to `visit`, some at a time. It has the table's own names, however the drops look.
pub fn scan_list(
    source: &FileSet,
    table: &Table,
    layout: &Layout,
    mut visit: impl FnMut(&[ArrayRef]) -> Result<()>,
) -> Result<()> {
    let plain = TableConfig {
        feed: None,
        rename: Vec::new(),
        csv: CsvSettings::default(),
        json: Default::default(),
        xlsx: Default::default(),
        added_keys: Vec::new(),
        ..TableConfig::clone(&table.config).passing_hashes()
    };
    let gather = |columns: &[ArrayRef], _| {
        if !layout.null_keys && columns.iter().any(|column| column.null_count() > 0) {
            return Err(Error::rejected(
                "a key in it is empty or NULL. Remove the row, or put the text in quotes",
            ));
        }
        visit(columns).map(|()| true)
    };
    let scanned = OpenDrop::new(source, &plain, table.tuning)
        .and_then(|drop| scan_with(&drop, layout, read_listed, gather));
    scanned.map_err(|error| {
        if error.kind() == ErrorKind::Rejected { error.about(printable(&source.name)) } else { error }
    })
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
        let mut add = |columns: &[ArrayRef]| {
            let (batch, all) =
                (RecordBatch::try_new(fields.clone(), columns.to_vec())?, Vec::from_iter(0..columns.len()));
            let shown = (0..batch.num_rows()).map(|row| show_key(&batch, &all, row));
            keys.extend(layout.hash_keys(columns, batch.num_rows()).into_iter().zip(shown));
            Ok(())
        };
        match self {
            Self::One(given) => add(&Vec::from_iter(
                whole_key(layout, given, as_printed)?.into_iter().map(|(_, value)| value),
            ))?,
            Self::InFile(source) => scan_list(source, table, layout, add)?,
        }
        if keys.is_empty() {
            Err(Error::usage("the file holds no key. Give one row for each key, under a header"))
        } else {
            Ok(keys)
        }
    }
}
