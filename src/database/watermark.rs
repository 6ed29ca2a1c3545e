//! Where the next query of changes begins.

use std::time::Duration;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::max;
use arrow::datatypes::{DataType, SchemaRef, TimeUnit};
use chrono::{DateTime, NaiveDate, TimeDelta, Utc};

use super::fetcher::{column_in_table, time_type};
use crate::config::TableConfig;
use crate::schema::{Hashing, Time, TimeAxis, TimeType, convert, read_leniently, types};
use crate::state::{TimeForm, Watermark};
use crate::table::Table;

/// Finds the newest time in a query's rows as they pass.
pub struct WatermarkSearch {
    position: usize,
    axis: TimeAxis,
    found: Watermark,
    /// A first load is never compared with the drop before it.
    hashes_rows: bool,
}

impl WatermarkSearch {
    /// `None` if the rows lack the time column, which rejects them later.
    pub fn new(table: &Table, schema: &SchemaRef, hashes_rows: bool) -> Option<Self> {
        let time = &table.config.time;
        let is_time = |name| Some(column_in_table(&table.config, name)) == time.column;
        let (position, field) =
            schema.fields().iter().enumerate().find(|(_, field)| is_time(field.name()))?;
        let form = match field.data_type() {
            DataType::Timestamp(_, Some(_)) => TimeForm::Zoned,
            DataType::Timestamp(_, None) => TimeForm::Local,
            DataType::Date32 | DataType::Date64 => TimeForm::Date,
            other if other.is_numeric() => TimeForm::Number,
            _ => TimeForm::Text,
        };
        let inferred = TimeType::of(field.data_type()).filter(|_| time.unit.is_none());
        let kind = time_type(table).or(inferred).unwrap_or(TimeType::Timestamp);
        let axis = TimeAxis { unit: time.unit, ..TimeAxis::new(kind, time.zone) };
        let found = Watermark { column: field.name().clone(), form, time: Time::MIN, rows: 0 };
        Some(Self { position, axis, found, hashes_rows })
    }

    pub fn add(&mut self, batch: &RecordBatch) {
        let times = read_leniently(batch.column(self.position), |times| self.axis.read(times));
        self.found.time =
            self.found.time.max(times.ok().and_then(|(times, _)| max(&times)).unwrap_or(Time::MIN));
        if self.hashes_rows {
            // A driver may give types that no table has.
            let stored =
                |column: &ArrayRef| convert(column, &types::for_delta(column.data_type()).ok()??).ok();
            let columns: Vec<ArrayRef> = batch.columns().iter().filter_map(stored).collect();
            let rows = Hashing::Weighted.positional(&columns, batch.num_rows());
            let mixed = rows.iter().map(|row| xxhash_rust::xxh3::xxh3_64(&row.to_le_bytes()));
            self.found.rows = mixed.fold(self.found.rows, u64::wrapping_add);
        }
    }

    /// `None` if no row has had a time. A row from the future must not make later queries skip the present.
    pub fn finish(self, now: DateTime<Utc>, previous: Option<&Watermark>) -> Option<Watermark> {
        let time = self.found.time.min(self.axis.at(now).unwrap_or(Time::MAX));
        let time = time.max(previous.map_or(Time::MIN, |previous| previous.time));
        (time > Time::MIN).then_some(Watermark { time, ..self.found })
    }
}

/// The least time that the next query asks for, as an SQL literal.
pub fn lower_bound(mark: &Watermark, kind: TimeType, config: &TableConfig) -> Option<String> {
    let zone = config.time.zone;
    let newest = match kind {
        TimeType::Integer => return Some(mark.time.to_string()),
        TimeType::Timestamp => mark.time,
        TimeType::Date => {
            let midnight = NaiveDate::from_epoch_days(mark.time.try_into().ok()?)?.into();
            TimeAxis::new(TimeType::Timestamp, zone).at_local(midnight)?
        }
    };
    let earlier = |by: Duration| {
        DateTime::from_timestamp_micros(newest)?.checked_sub_signed(TimeDelta::from_std(by).ok()?)
    };
    let from = earlier(config.fetch.lookback)?;
    Some(match mark.form {
        TimeForm::Zoned => from.format("'%F %T%.6f+00:00'").to_string(),
        TimeForm::Local => from.with_timezone(&zone).naive_local().format("'%F %T%.6f'").to_string(),
        TimeForm::Date => from.with_timezone(&zone).naive_local().format("'%F'").to_string(),
        // Text may have any separator and any offset, so only whole days compare.
        TimeForm::Text if config.time.unit.is_none() => {
            earlier(config.fetch.lookback + Duration::from_secs(86_400))?.format("'%F'").to_string()
        }
        TimeForm::Text => return None,
        TimeForm::Number => match config.time.unit? {
            TimeUnit::Second => from.timestamp(),
            TimeUnit::Millisecond => from.timestamp_millis(),
            TimeUnit::Microsecond => from.timestamp_micros(),
            TimeUnit::Nanosecond => from.timestamp_nanos_opt()?,
        }
        .to_string(),
    })
}
