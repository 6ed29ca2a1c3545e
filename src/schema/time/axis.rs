//! Reads times from text and from columns, in a table's time zone.

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::datatypes::{DataType, Date32Type, Int64Type, TimeUnit, TimestampMicrosecondType};
use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, Offset, TimeDelta, TimeZone, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::kind::{Time, TimeType};
use super::zone::Zone;
use crate::base::Result;
use crate::schema::convert::{BadValue, convert};
use crate::schema::leaves::map_leaves;
use crate::schema::micros::{self, MICROS_PER_DAY};

/// A type of time, with the zone of times that name none.
#[derive(Debug, Clone, Copy)]
pub struct TimeAxis {
    pub kind: TimeType,
    pub zone: Zone,
    pub clock_change: ClockChange,
    /// In which integers count from 1970, if they are times.
    pub unit: Option<TimeUnit>,
}

/// How a row's time is read in an hour that the zone repeats or skips.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ClockChange {
    Reject,
    /// By the offset from before the change.
    Earlier,
    /// As the moment of the change, so that the tiebreak alone orders the rows of that hour.
    Tiebreak,
}

pub const WHICH_HOUR: &str =
    "The zone's clocks repeat or skip that hour. Write the time with its offset, or set `time.clock_change`";

impl TimeAxis {
    pub fn utc(kind: TimeType) -> Self {
        Self::new(kind, Zone::UTC)
    }

    pub fn new(kind: TimeType, zone: Zone) -> Self {
        Self { kind, zone, clock_change: ClockChange::Earlier, unit: None }
    }

    /// For times that the table already holds, which are never refused.
    pub fn lenient(self) -> Self {
        if self.clock_change == ClockChange::Reject {
            Self { clock_change: ClockChange::Earlier, ..self }
        } else {
            self
        }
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

    /// As [`Self::at_local`], but by [`Self::clock_change`].
    pub fn on_clock(&self, local: NaiveDateTime) -> Option<Time> {
        let earlier = self.at_local(local)?;
        let is_clear =
            self.kind == TimeType::Date || self.zone.from_local_datetime(&local).single().is_some();
        match self.clock_change {
            _ if is_clear => Some(earlier),
            ClockChange::Reject => None,
            ClockChange::Earlier => Some(earlier),
            ClockChange::Tiebreak => self.change_near(earlier),
        }
    }

    /// The moment within a day of `time` at which the zone's offset changes.
    fn change_near(&self, time: Time) -> Option<Time> {
        let offset = |time| {
            Some(
                self.zone.offset_from_utc_datetime(&DateTime::from_timestamp_micros(time)?.naive_utc()).fix(),
            )
        };
        let (mut before, mut after) = (time - MICROS_PER_DAY, time + MICROS_PER_DAY);
        while after - before > 1 {
            let middle = before.midpoint(after);
            if offset(middle)? == offset(before)? { before = middle } else { after = middle }
        }
        Some(after)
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
            "" => self.on_clock(local),
            "UTC" => self.at(local.and_utc()),
            offset => {
                let epoch_there =
                    DateTime::parse_from_str(&format!("1970-01-01 0:0 {offset}"), "%F %H:%M %#z");
                self.at(local.checked_sub_offset(*epoch_there.ok()?.offset())?.and_utc())
            }
        }
    }

    /// For a person: a timestamp as the zone's clocks show it, with its offset.
    pub fn show_local(&self, time: Time) -> String {
        let moment = DateTime::from_timestamp_micros(time).filter(|_| self.kind == TimeType::Timestamp);
        let Some(local) = moment.map(|moment| moment.with_timezone(&self.zone).fixed_offset()) else {
            return self.kind.show(time);
        };
        local.format(if self.zone == Zone::UTC { "%F %T%.f UTC" } else { "%F %T%.f %:z" }).to_string()
    }

    fn since_1970(&self, ticks: i64) -> Option<Time> {
        self.at(DateTime::from_timestamp_micros(micros::in_microseconds(ticks, self.unit?)?)?)
    }

    /// The column with each timestamp that lacks a zone read in this one.
    pub fn place_zoneless(&self, column: &ArrayRef) -> Result<ArrayRef, BadValue> {
        let place = |leaf: &ArrayRef| match leaf.data_type() {
            DataType::Timestamp(_, None) => self.read(leaf).map(|times| TimeType::Timestamp.column(times)),
            _ => Ok(leaf.clone()),
        };
        if !column.data_type().is_nested() {
            return place(column);
        }
        // A leaf that cannot be read keeps its type, and is refused when it is converted.
        Ok(map_leaves(column, &|leaf| place(leaf).unwrap_or(leaf.clone())).unwrap_or(column.clone()))
    }

    /// Reads a column of any type that can say a time on this axis. NULLs stay NULL.
    pub fn read(&self, column: &ArrayRef) -> Result<Int64Array, BadValue> {
        self.read_within(column, |time| self.kind.is_in_calendar(time))
    }

    /// As [`Self::read`], but it takes times before the year 1 and after 9999 too.
    pub fn read_unbounded(&self, column: &ArrayRef) -> Result<Int64Array, BadValue> {
        self.read_within(column, |_| true)
    }

    fn read_within(
        &self,
        column: &ArrayRef,
        is_allowed: impl Fn(Time) -> bool,
    ) -> Result<Int64Array, BadValue> {
        if column.logical_null_count() == column.len() {
            return Ok(Int64Array::new_null(column.len()));
        }
        let bad_value = |row| match self.clock_change == ClockChange::Reject
            && self.lenient().read(&column.slice(row, 1)).is_ok()
        {
            true => BadValue::at(column, row, format!("one moment in {}", self.zone))
                .with_remedy(Some(WHICH_HOUR)),
            false => BadValue::at(column, row, self.kind.example()),
        };
        let times: Int64Array = match (column.data_type(), self.kind) {
            (DataType::Utf8, _) => {
                let counted = |text: &str| self.since_1970(text.trim().parse().ok()?);
                column
                    .as_string::<i32>()
                    .iter()
                    .map(|text| self.parse(text?).or_else(|| counted(text?)))
                    .collect()
            }
            (_, TimeType::Integer) => convert(column, &DataType::Int64)?.as_primitive().clone(),
            (counts, _) if counts.is_numeric() && self.unit.is_some() => convert(column, &DataType::Int64)?
                .as_primitive::<Int64Type>()
                .unary_opt(|ticks| self.since_1970(ticks)),
            (DataType::Date32, _) => {
                let days = column.as_primitive::<Date32Type>();
                days.unary_opt(|day| self.at_local(Date32Type::to_naive_date_opt(day)?.into()))
            }
            (DataType::Timestamp(_, zone), _) => {
                let micros = convert(column, &DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))?;
                let micros = micros.as_primitive::<TimestampMicrosecondType>();
                match (zone.is_some() || self.zone == Zone::UTC, self.kind) {
                    (true, TimeType::Timestamp) => micros.reinterpret_cast(),
                    _ if zone.is_some() => {
                        micros.unary_opt(|at| self.at(DateTime::from_timestamp_micros(at)?))
                    }
                    _ => {
                        micros.unary_opt(|at| self.on_clock(DateTime::from_timestamp_micros(at)?.naive_utc()))
                    }
                }
            }
            _ => Int64Array::new_null(column.len()),
        };
        let is_sound = |row: usize| times.is_valid(row) && is_allowed(times.value(row));
        match (0..column.len()).find(|row| column.is_valid(*row) && !is_sound(*row)) {
            Some(row) => Err(bad_value(row)),
            None => Ok(times),
        }
    }
}

fn days(date: NaiveDate) -> Time {
    NaiveDateTime::from(date).and_utc().timestamp().div_euclid(86_400)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(kind: TimeType, zone: Zone, text: &str) -> Option<String> {
        TimeAxis::new(kind, zone).parse(text).map(|time| kind.show(time))
    }

    #[test]
    fn a_time_without_a_zone_is_in_the_configured_one() {
        let berlin = |text| read(TimeType::Timestamp, "Europe/Berlin".parse().unwrap(), text).unwrap();
        assert_eq!(berlin("2026-01-01"), "2025-12-31T23:00:00Z");
        assert_eq!(berlin("2026-07-01 12:00"), "2026-07-01T10:00:00Z");
        assert_eq!(berlin("2026-07-01T12:00:00.25Z"), "2026-07-01T12:00:00.250Z");
        assert_eq!(berlin("2026-07-01 12:00:00-05"), "2026-07-01T17:00:00Z");
        assert_eq!(berlin("2026-03-29 02:30"), "2026-03-29T01:30:00Z");
        assert_eq!(berlin("2026-10-25 02:30"), "2026-10-25T00:30:00Z");
    }

    #[test]
    fn an_hour_that_the_zone_repeats_or_skips_is_refused_or_left_to_the_tiebreak() {
        let berlin = |clock_change, text| {
            let axis = TimeAxis {
                clock_change,
                ..TimeAxis::new(TimeType::Timestamp, "Europe/Berlin".parse().unwrap())
            };
            axis.parse(text).map(|time| axis.kind.show(time))
        };
        for (text, change) in [
            ("2026-03-29 02:30", "2026-03-29T01:00:00Z"),
            ("2026-10-25 02:00", "2026-10-25T01:00:00Z"),
            ("2026-10-25 02:59", "2026-10-25T01:00:00Z"),
        ] {
            assert_eq!(berlin(ClockChange::Reject, text), None);
            assert_eq!(berlin(ClockChange::Tiebreak, text).unwrap(), change);
        }
        assert_eq!(berlin(ClockChange::Reject, "2026-10-25 03:00").unwrap(), "2026-10-25T02:00:00Z");
    }

    #[test]
    fn a_moment_falls_on_the_date_of_the_zone() {
        assert_eq!(
            read(TimeType::Date, "Asia/Tokyo".parse().unwrap(), "2026-01-01T20:00:00Z").unwrap(),
            "2026-01-02"
        );
    }

    #[test]
    fn day_and_month_are_never_guessed() {
        for text in ["01-02-03", "1/2/2026", "20260102", "2026-02-30", "2026-01-01 noon", ""] {
            assert_eq!(read(TimeType::Timestamp, Zone::UTC, text), None, "{text}");
        }
    }
}
