//! The three types of time, and how a time is read from text or a column in a table's zone.

use std::fmt;

use arrow::datatypes::{DataType, TimeUnit};
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Offset, TimeDelta, TimeZone, Utc};
use chrono_tz::Tz;
use serde::{Deserialize, Serialize};

/// Microseconds since 1970 in UTC, days since 1970, or a plain integer, by the table's [`TimeType`].
/// One tick is always 1.
pub type Time = i64;

pub const MICROS_PER_DAY: i64 = 86_400_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TimeType {
    Timestamp,
    Date,
    Integer,
}

impl TimeType {
    /// The type of time that a column of this type holds. Text is read as a timestamp.
    pub fn of(column: &DataType) -> Option<Self> {
        match column {
            DataType::Timestamp(..) | DataType::Utf8 => Some(Self::Timestamp),
            DataType::Date32 | DataType::Date64 => Some(Self::Date),
            DataType::Decimal128(_, 0) => Some(Self::Integer),
            other => other.is_integer().then_some(Self::Integer),
        }
    }

    pub fn data_type(self) -> DataType {
        match self {
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            Self::Date => DataType::Date32,
            Self::Integer => DataType::Int64,
        }
    }

    /// What a time of this type looks like, for a message.
    pub fn example(self) -> &'static str {
        match self {
            Self::Timestamp => "a time such as 2026-03-01 or 2026-03-01T18:30:00Z",
            Self::Date => "a date such as 2026-03-01",
            Self::Integer => "a whole number",
        }
    }

    pub fn show(self, time: Time) -> String {
        let moment = |micros| DateTime::from_timestamp_micros(micros);
        let text = match self {
            Self::Timestamp => moment(time).map(|at| at.to_rfc3339_opts(chrono::SecondsFormat::AutoSi, true)),
            Self::Date => moment(time.saturating_mul(MICROS_PER_DAY)).map(|at| at.date_naive().to_string()),
            Self::Integer => None,
        };
        text.unwrap_or_else(|| time.to_string())
    }
}

impl fmt::Display for TimeType {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Timestamp => "timestamp",
            Self::Date => "date",
            Self::Integer => "integer",
        })
    }
}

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
