//! The keys that a command is given: one as `--key` flags, or many in a file.

use std::collections::HashSet;

use arrow::array::ArrayRef;
use arrow::compute::concat;
use arrow::datatypes::FieldRef;

use super::application::with_drop_name;
use super::read::parse_value;
use crate::base::{Error, Result};
use crate::schema::ColumnName;
use crate::source::OpenDrop;
use crate::storage::FileSet;
use crate::table::{Layout, Table};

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
        Ok((text.as_str(), parse_value(text, field, layout.axis)?))
    };
    if given.len() == layout.key.len() { fields.fields().iter().map(value).collect() } else { Err(misuse()) }
}

/// Shows the hashes of a file's keys to `visit`, a row group at a time, for as long as that returns true.
pub fn scan_keys(
    source: &FileSet,
    table: &Table,
    layout: &Layout,
    mut visit: impl FnMut(Vec<u128>) -> bool,
) -> Result<()> {
    let (drop, fields) = (OpenDrop::new(source, &table.config, table.tuning)?, layout.subset(&layout.key));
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
                _ => Err(Error::rejected(format!(
                    "a value of `{}` is not of that column's type. Correct it",
                    field.name()
                ))),
            };
            let parts = drop
                .column(group_id, &ColumnName::of(field), field.data_type())?
                .map(readable)
                .collect::<Result<Vec<_>>>()?;
            Ok(concat(&parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
        };
        let columns: Vec<ArrayRef> = fields.fields().iter().map(column).collect::<Result<_>>()?;
        if !visit(layout.hash_keys(&columns, drop.rows_in(group_id))) {
            break;
        }
    }
    Ok(())
}

pub enum GivenKeys<'a> {
    One(&'a [(String, String)]),
    InFile(&'a FileSet),
}

impl GivenKeys<'_> {
    pub fn hashes(&self, table: &Table, layout: &Layout) -> Result<HashSet<u128>> {
        let mut keys = HashSet::new();
        match self {
            Self::One(given) => {
                keys.extend(layout.hash_keys(whole_key(layout, given)?.iter().map(|(_, value)| value), 1))
            }
            Self::InFile(source) => {
                let gather = |found: Vec<u128>| {
                    keys.extend(found);
                    true
                };
                scan_keys(source, table, layout, gather).map_err(with_drop_name(source))?;
            }
        }
        if keys.is_empty() {
            Err(Error::usage("the file holds no key. Give one row for each key, under a header"))
        } else {
            Ok(keys)
        }
    }
}
