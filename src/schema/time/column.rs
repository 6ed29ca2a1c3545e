//! Columns of times.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Date32Array, Int64Array};
use arrow::datatypes::{DataType, Date32Type, Int64Type, TimeUnit, TimestampMicrosecondType};
use chrono::DateTime;
use chrono_tz::Tz;

use super::axis::{MICROS_PER_DAY, Time, TimeAxis, TimeType};
use crate::base::Result;
use crate::schema::convert::{BadValue, convert};

/// The years 1 to 9999, which every Delta reader can hold.
const CALENDAR_DAYS: std::ops::Range<i64> = -719_162..2_932_897;

impl TimeAxis {
    /// Reads a column of any type that can say a time on this axis. NULLs stay NULL.
    pub fn read(&self, column: &ArrayRef) -> Result<Int64Array, BadValue> {
        if column.logical_null_count() == column.len() {
            return Ok(Int64Array::new_null(column.len()));
        }
        let misfit = |row| BadValue::at(column, row, self.kind.example());
        let times: Int64Array = match (column.data_type(), self.kind) {
            (DataType::Utf8, _) => column.as_string::<i32>().iter().map(|text| self.parse(text?)).collect(),
            (_, TimeType::Integer) => convert(column, &DataType::Int64)?.as_primitive().clone(),
            (DataType::Date32, _) => {
                let days = column.as_primitive::<Date32Type>();
                days.unary_opt(|day| self.at_local_micros(i64::from(day).checked_mul(MICROS_PER_DAY)?))
            }
            (DataType::Timestamp(_, zone), _) => {
                let micros = convert(column, &DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))?;
                let micros = micros.as_primitive::<TimestampMicrosecondType>();
                match (zone.is_some() || self.zone == Tz::UTC, self.kind) {
                    (true, TimeType::Timestamp) => micros.reinterpret_cast(),
                    _ if zone.is_some() => {
                        micros.unary_opt(|at| self.at(DateTime::from_timestamp_micros(at)?))
                    }
                    _ => micros.unary_opt(|at| self.at_local_micros(at)),
                }
            }
            _ => Int64Array::new_null(column.len()),
        };
        let is_sound = |row: usize| times.is_valid(row) && self.kind.is_in_calendar(times.value(row));
        match (0..column.len()).find(|row| column.is_valid(*row) && !is_sound(*row)) {
            Some(row) => Err(misfit(row)),
            None => Ok(times),
        }
    }

    fn at_local_micros(&self, micros: i64) -> Option<Time> {
        self.at_local(DateTime::from_timestamp_micros(micros)?.naive_utc())
    }
}

impl TimeType {
    fn is_in_calendar(self, time: Time) -> bool {
        match self {
            Self::Timestamp => CALENDAR_DAYS.contains(&time.div_euclid(MICROS_PER_DAY)),
            Self::Date => CALENDAR_DAYS.contains(&time),
            Self::Integer => true,
        }
    }

    /// Times as a column of this type.
    pub fn column(self, times: Int64Array) -> ArrayRef {
        match self {
            Self::Timestamp => {
                Arc::new(times.reinterpret_cast::<TimestampMicrosecondType>().with_timezone("UTC"))
            }
            Self::Date => Arc::new(times.unary::<_, Date32Type>(|day| day as i32) as Date32Array),
            Self::Integer => Arc::new(times),
        }
    }

    /// The times in a column of this type.
    pub fn times(self, column: &dyn Array) -> Option<Int64Array> {
        Some(match self {
            Self::Timestamp => column.as_primitive_opt::<TimestampMicrosecondType>()?.reinterpret_cast(),
            Self::Date => column.as_primitive_opt::<Date32Type>()?.unary(i64::from),
            Self::Integer => column.as_primitive_opt::<Int64Type>()?.clone(),
        })
    }
}
