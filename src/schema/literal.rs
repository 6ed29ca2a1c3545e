//! Reads one value that a person has typed, in a flag or a setting.

use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, TimeUnit};

use super::convert::convert;
use super::time::{TimeAxis, TimeType};

/// As a column of one row. `None` if the text is no value of the type.
pub fn value_of_type(text: &str, data_type: &DataType, axis: TimeAxis) -> Option<ArrayRef> {
    let column: ArrayRef = Arc::new(StringArray::from(vec![text]));
    match data_type {
        DataType::Timestamp(_, zone) => {
            let axis = if zone.is_some() {
                TimeAxis::new(TimeType::Timestamp, axis.zone)
            } else {
                TimeAxis::utc(TimeType::Timestamp)
            };
            let micros = arrow::array::TimestampMicrosecondArray::from(vec![axis.parse(text)?]);
            Some(Arc::new(micros.with_data_type(DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))))
        }
        // A cast would round, and find a key that was not asked for.
        DataType::Decimal128(..) => {
            let digits = text.split_once('.').map_or(0, |(_, fraction)| fraction.len().min(38)) as i8;
            convert(&cast_exactly(&column, &DataType::Decimal128(38, digits))?, data_type).ok()
        }
        _ => cast_exactly(&column, data_type),
    }
}

fn cast_exactly(column: &ArrayRef, to: &DataType) -> Option<ArrayRef> {
    cast_with_options(column, to, &CastOptions { safe: false, ..CastOptions::default() }).ok()
}
