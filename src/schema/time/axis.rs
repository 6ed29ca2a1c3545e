//! Reads times from text and from columns, in a table's time zone.

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::datatypes::{DataType, Date32Type, TimeUnit, TimestampMicrosecondType};
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Offset, TimeDelta, TimeZone, Utc};
use chrono_tz::Tz;

use super::kind::{MICROS_PER_DAY, Time, TimeType};
use crate::base::Result;
use crate::schema::convert::{BadValue, convert};

/// A type of time, with the zone of times that name none.
#[derive(Debug, Clone, Copy)]
pub struct TimeAxis {
    pub kind: TimeType,
    pub zone: Tz,
}

impl TimeAxis {
    pub fn utc(kind: TimeType) -> Self {
        Self { kind, zone: Tz::UTC }
    }

    /// `None` for integer time, which has no clock.
    pub fn at(&self, moment: DateTime<Utc>) -> Option<Time> {
        match self.kind {
            TimeType::Timestamp => Some(moment.timestamp_micros()),
            TimeType::Date => Some(days(moment.with_timezone(&self.zone).date_naive())),
            TimeType::Integer => None,
        }
    }

    /// A wall-clock time. In the hour that occurs twice it is the earlier; in the hour that is skipped
    /// it is read by the offset from before the change.
    pub fn at_local(&self, local: NaiveDateTime) -> Option<Time> {
        if self.kind == TimeType::Date {
            return Some(days(local.date()));
        }
        let moment = match self.zone.from_local_datetime(&local).earliest() {
            Some(moment) => moment.to_utc(),
            None => {
                let day_before = local.checked_sub_signed(TimeDelta::days(1))?;
                local.checked_sub_offset(self.zone.offset_from_utc_datetime(&day_before).fix())?.and_utc()
            }
        };
        self.at(moment)
    }

    /// Reads ISO 8601, with or without a time of day and an offset, or an integer for integer time.
    pub fn parse(&self, text: &str) -> Option<Time> {
        let text = text.trim();
        if self.kind == TimeType::Integer {
            return text.parse().ok();
        }
        let (day, rest) = NaiveDate::parse_and_remainder(text, "%Y-%m-%d").ok()?;
        if !text.bytes().take(4).all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        if rest.is_empty() {
            return self.at_local(day.into());
        }
        let rest = rest.strip_prefix(['T', 't', ' '])?;
        let (time, zone) = ["%H:%M:%S%.f", "%H:%M"]
            .into_iter()
            .find_map(|format| NaiveTime::parse_and_remainder(rest, format).ok())?;
        let local = day.and_time(time);
        match zone.trim() {
            "" => self.at_local(local),
            "UTC" => self.at(local.and_utc()),
            offset => {
                let epoch_there =
                    DateTime::parse_from_str(&format!("1970-01-01 0:0 {offset}"), "%F %H:%M %#z");
                self.at(local.checked_sub_offset(*epoch_there.ok()?.offset())?.and_utc())
            }
        }
    }

    /// Reads a column of any type that can say a time on this axis. NULLs stay NULL.
    pub fn read(&self, column: &ArrayRef) -> Result<Int64Array, BadValue> {
        if column.logical_null_count() == column.len() {
            return Ok(Int64Array::new_null(column.len()));
        }
        let bad_value = |row| BadValue::at(column, row, self.kind.example());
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
            Some(row) => Err(bad_value(row)),
            None => Ok(times),
        }
    }

    fn at_local_micros(&self, micros: i64) -> Option<Time> {
        self.at_local(DateTime::from_timestamp_micros(micros)?.naive_utc())
    }
}

fn days(date: NaiveDate) -> Time {
    NaiveDateTime::from(date).and_utc().timestamp().div_euclid(86_400)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(kind: TimeType, zone: Tz, text: &str) -> Option<String> {
        TimeAxis { kind, zone }.parse(text).map(|time| kind.show(time))
    }

    #[test]
    fn a_time_without_a_zone_is_in_the_configured_one() {
        let berlin = |text| read(TimeType::Timestamp, Tz::Europe__Berlin, text).unwrap();
        assert_eq!(berlin("2026-01-01"), "2025-12-31T23:00:00Z");
        assert_eq!(berlin("2026-07-01 12:00"), "2026-07-01T10:00:00Z");
        assert_eq!(berlin("2026-07-01T12:00:00.25Z"), "2026-07-01T12:00:00.250Z");
        assert_eq!(berlin("2026-07-01 12:00:00-05"), "2026-07-01T17:00:00Z");
        assert_eq!(berlin("2026-03-29 02:30"), "2026-03-29T01:30:00Z");
        assert_eq!(berlin("2026-10-25 02:30"), "2026-10-25T00:30:00Z");
    }

    #[test]
    fn a_moment_falls_on_the_date_of_the_zone() {
        assert_eq!(read(TimeType::Date, Tz::Asia__Tokyo, "2026-01-01T20:00:00Z").unwrap(), "2026-01-02");
    }

    #[test]
    fn day_and_month_are_never_guessed() {
        for text in ["01-02-03", "1/2/2026", "20260102", "2026-02-30", "2026-01-01 noon", ""] {
            assert_eq!(read(TimeType::Timestamp, Tz::UTC, text), None, "{text}");
        }
    }
}
