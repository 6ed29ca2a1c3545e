//! Reads `deletes.column`: which rows are deletions, and which are left out.

use std::collections::HashMap;

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;

use crate::base::Result;
use crate::config::DeleteSettings;
use crate::rules::DeletionStyle;
use crate::schema::{BadValue, convert};

const DELETED: [&str; 9] = ["true", "t", "1", "1.0", "y", "yes", "d", "delete", "deleted"];

#[rustfmt::skip]
const NOT_DELETED: [&str; 20] = [
    "false", "f", "0", "0.0", "n", "no", "", "i", "insert", "inserted", "c", "create", "r", "read", "u", "update",
    "updated", "upsert", "update_postimage", "load",
];

/// What a row of a drop says about its key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RowMeaning {
    /// The key had these values.
    Values,
    /// The key was deleted.
    Gone,
    /// Nothing: the row is left out.
    Skipped,
}

pub fn read(column: &ArrayRef, settings: &DeleteSettings) -> Result<Vec<RowMeaning>, BadValue> {
    let unknown = |row| BadValue::at(column, row, "a usual spelling of deleted or of not deleted");
    // pandas writes a column of 1, 0 and NULL as floats.
    let whole = column.data_type().is_floating().then(|| convert(column, &DataType::Int64).ok()).flatten();
    let texts = cast(whole.as_ref().unwrap_or(column), &DataType::Utf8).map_err(|_| unknown(0))?;
    let mut known: HashMap<&str, Option<RowMeaning>> = HashMap::new();
    let rows = texts.as_string::<i32>().iter().enumerate().map(|(row, text)| match text {
        None => Ok(RowMeaning::Values),
        Some(text) => {
            known.entry(text).or_insert_with(|| meaning(text, settings)).ok_or_else(|| unknown(row))
        }
    });
    rows.collect()
}

fn meaning(text: &str, settings: &DeleteSettings) -> Option<RowMeaning> {
    let text = text.trim().to_lowercase();
    let is_deleted = match &settings.values {
        _ if settings.skip.contains(&text) => return Some(RowMeaning::Skipped),
        Some(values) => values.contains(&text),
        None if DELETED.contains(&text.as_str()) => true,
        None if NOT_DELETED.contains(&text.as_str()) => false,
        None => return None,
    };
    Some(match (is_deleted, settings.style) {
        (false, _) => RowMeaning::Values,
        (true, DeletionStyle::Ignore) => RowMeaning::Skipped,
        (true, _) => RowMeaning::Gone,
    })
}
