//! The types that files have and Delta lacks, and the values in which they are stored.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, StringArray, new_null_array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, IntervalMonthDayNanoType, IntervalUnit, TimeUnit};

use super::leaves::map_leaves;
use super::micros::{self, MICROS_PER_DAY};
use crate::base::Result;

/// The type that holds a value of `source`, if Delta lacks that one.
pub fn stand_in(source: &DataType) -> Option<DataType> {
    match source {
        DataType::Time32(_) | DataType::Time64(_) => Some(DataType::Utf8),
        DataType::Duration(_) | DataType::Interval(_) => Some(DataType::Int64),
        DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) => {
            let digits = i16::from(*precision) - i16::from(*scale.min(&0));
            match digits {
                39.. => Some(DataType::Utf8),
                _ => (*scale < 0).then_some(DataType::Decimal128(digits as u8, 0)),
            }
        }
        _ => None,
    }
}

/// The column in its [`stand_in`]. The error is the first row that does not fit, and any particular remedy.
pub fn stored(column: &ArrayRef, to: &DataType) -> Result<ArrayRef, (usize, Option<&'static str>)> {
    let micros = |unit: &TimeUnit| {
        let ticks = cast(column, &DataType::Int64).ok()?;
        Some(
            ticks
                .as_primitive::<Int64Type>()
                .unary_opt::<_, Int64Type>(|ticks| micros::in_microseconds(ticks, *unit)),
        )
    };
    let (stored, remedy): (Option<ArrayRef>, _) = match column.data_type() {
        DataType::Time32(unit) | DataType::Time64(unit) => {
            let texts = micros(unit).map(|micros| {
                micros.iter().map(|micros| micros::time_of_day(micros?)).collect::<StringArray>()
            });
            (texts.map(|texts| Arc::new(texts) as _), None)
        }
        DataType::Duration(unit) => (micros(unit).map(|micros| Arc::new(micros) as _), None),
        DataType::Interval(_) => (
            length_of(column).map(|micros| Arc::new(micros) as _),
            Some("A month has no fixed length. Write the interval in days, or as text"),
        ),
        _ => (cast(column, to).ok(), None),
    };
    let is_lost =
        |row: &usize| column.is_valid(*row) && stored.as_ref().is_none_or(|stored| stored.is_null(*row));
    match (0..column.len()).find(is_lost) {
        Some(row) => Err((row, remedy)),
        None => Ok(stored.unwrap_or_else(|| new_null_array(to, column.len()))),
    }
}

/// The column with its durations as the integers that the file has, in whatever unit.
pub fn as_raw_durations(column: &ArrayRef) -> ArrayRef {
    let raw = |leaf: &ArrayRef| match leaf.data_type() {
        DataType::Duration(_) => cast(leaf, &DataType::Int64).unwrap_or(leaf.clone()),
        _ => leaf.clone(),
    };
    map_leaves(column, &raw).unwrap_or(column.clone())
}

/// Intervals in microseconds. One with months becomes NULL.
fn length_of(intervals: &ArrayRef) -> Option<Int64Array> {
    let intervals = cast(intervals, &DataType::Interval(IntervalUnit::MonthDayNano)).ok()?;
    Some(intervals.as_primitive::<IntervalMonthDayNanoType>().unary_opt(|interval| {
        let days = i64::from(interval.days).checked_mul(MICROS_PER_DAY).filter(|_| interval.months == 0)?;
        days.checked_add(interval.nanoseconds.div_euclid(1_000))
    }))
}
