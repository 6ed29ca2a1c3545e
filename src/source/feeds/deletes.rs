//! Reads `deletes.column`: which rows are deletions, and which are left out.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;

use crate::base::Result;
use crate::config::DeleteSettings;
use crate::rules::DeletionStyle;
use crate::schema::{BadValue, MICROS_PER_DAY, Time, TimeAxis, TimeType, convert};

const DELETED: [&str; 9] = ["true", "t", "1", "1.0", "y", "yes", "d", "delete", "deleted"];

/// These mean nothing else, whereas `true` may mark the rows that are active.
const DELETION_WORDS: [&str; 3] = ["d", "delete", "deleted"];

#[rustfmt::skip]
const NOT_DELETED: [&str; 22] = [
    "false", "f", "0", "0.0", "n", "no", "", "i", "insert", "inserted", "c", "create", "r", "read", "u", "update",
    "updated", "upsert", "update_postimage", "load", "0000-00-00", "0000-00-00 00:00:00",
];

/// What a row of a drop says about its key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RowMeaning {
    /// The key had these values.
    Values,
    /// The key was deleted, with the time if the mark is one.
    Gone(Option<Time>),
    /// Nothing: the row is left out.
    Skipped,
    /// It is no row, and says that every key was deleted.
    Truncation,
}

pub fn read(
    column: &ArrayRef,
    settings: &DeleteSettings,
    axis: TimeAxis,
) -> Result<Vec<RowMeaning>, BadValue> {
    let gone = |time| {
        if settings.style == DeletionStyle::Ignore { RowMeaning::Skipped } else { RowMeaning::Gone(time) }
    };
    // With integers for times, a mark only says that the key is gone.
    let calendar = TimeAxis {
        kind: if axis.kind == TimeType::Integer { TimeType::Timestamp } else { axis.kind },
        ..axis
    };
    let gone_at = |time| match is_placeholder(time, calendar.kind) {
        true => RowMeaning::Values,
        false => gone((axis.kind != TimeType::Integer).then_some(time)),
    };
    if settings.values.is_none() && column.data_type().is_temporal() {
        return Ok(calendar
            .read_unbounded(column)?
            .iter()
            .map(|time| time.map_or(RowMeaning::Values, gone_at))
            .collect());
    }
    let unknown = |row| BadValue::at(column, row, "a usual spelling of deleted or of not deleted");
    // pandas writes a column of 1, 0 and NULL as floats.
    let whole = column.data_type().is_floating().then(|| convert(column, &DataType::Int64).ok()).flatten();
    let texts = cast(whole.as_ref().unwrap_or(column), &DataType::Utf8).map_err(|_| unknown(0))?;
    let meaning = |row: usize, written: &str| {
        let text = written.trim().to_lowercase();
        let is_deleted = match &settings.values {
            _ if settings.skip.contains(&text) => return Ok(RowMeaning::Skipped),
            _ if settings.truncation == Some(text.as_str()) => {
                let is_ignored = settings.style == DeletionStyle::Ignore;
                return Ok(if is_ignored { RowMeaning::Skipped } else { RowMeaning::Truncation });
            }
            Some(values) if values.contains(&text) => true,
            Some(_) if DELETION_WORDS.contains(&text.as_str()) => {
                return Err(BadValue::at(
                    column,
                    row,
                    "in `deletes.values`, though it reads like a deletion",
                ));
            }
            Some(_) => false,
            _ if DELETED.contains(&text.as_str()) => true,
            _ if NOT_DELETED.contains(&text.as_str()) => false,
            _ => return calendar.parse(written).map(gone_at).ok_or_else(|| unknown(row)),
        };
        Ok(if is_deleted { gone(None) } else { RowMeaning::Values })
    };
    let mut known: HashMap<&str, RowMeaning> = HashMap::new();
    let rows = texts.as_string::<i32>().iter().enumerate().map(|(row, text)| {
        match text.map(|text| known.entry(text)) {
            None => Ok(RowMeaning::Values),
            Some(Entry::Occupied(known)) => Ok(*known.get()),
            Some(Entry::Vacant(new)) => meaning(row, new.key()).map(|found| *new.insert(found)),
        }
    });
    rows.collect()
}

/// Whether a mark is what a `NOT NULL` column holds for "not deleted": 1970-01-01, or a time in the year 1 or 9999.
/// Each reaches a day further, since it may have been written in any zone.
fn is_placeholder(mark: Time, kind: TimeType) -> bool {
    const START_OF_YEAR_2: i64 = -718_797;
    const END_OF_YEAR_9998: i64 = 2_932_531;
    let day = if kind == TimeType::Date { mark } else { mark.div_euclid(MICROS_PER_DAY) };
    matches!(day, i64::MIN..=START_OF_YEAR_2 | -1..=1 | END_OF_YEAR_9998..)
}
