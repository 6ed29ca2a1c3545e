//! Values as text, for output and messages.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Date32Type, TimeUnit, TimestampMicrosecondType};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use chrono::Datelike;

use super::micros::{self, MICROS_PER_DAY};

const FORMAT: FormatOptions = FormatOptions::new().with_null("NULL");

/// How many characters of a value a message shows.
const BRIEF: usize = 60;

pub struct CellPrinter<'a> {
    column: &'a ArrayRef,
    formatter: Option<ArrayFormatter<'a>>,
    nulls: Option<NullBuffer>,
}

impl<'a> CellPrinter<'a> {
    pub fn new(column: &'a ArrayRef) -> Self {
        Self {
            column,
            formatter: ArrayFormatter::try_new(column, &FORMAT).ok(),
            nulls: column.logical_nulls(),
        }
    }

    /// `None` for NULL.
    pub fn text(&self, row: usize) -> Option<String> {
        let is_null = self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
        let usual = || self.formatter.as_ref().and_then(|cells| cells.value(row).try_to_string().ok());
        (!is_null).then(|| usual().or_else(|| self.far_time(row)).unwrap_or_else(|| "?".into()))
    }

    /// A date or timestamp that is too far away for the usual formatter. The greatest stands for infinity.
    fn far_time(&self, row: usize) -> Option<String> {
        /// The calendar repeats itself every 400 years.
        const CYCLE_DAYS: i64 = 146_097;
        let (day, time, is_infinite) = match self.column.data_type() {
            DataType::Date32 => {
                let day = self.column.as_primitive::<Date32Type>().value(row);
                (i64::from(day), String::new(), day.saturating_abs() == i32::MAX)
            }
            DataType::Timestamp(TimeUnit::Microsecond, zone) => {
                let micros = self.column.as_primitive::<TimestampMicrosecondType>().value(row);
                let time = micros::time_of_day(micros.rem_euclid(MICROS_PER_DAY))?;
                let zone = if zone.is_some() { "Z" } else { "" };
                (
                    micros.div_euclid(MICROS_PER_DAY),
                    format!("T{time}{zone}"),
                    micros.saturating_abs() == i64::MAX,
                )
            }
            _ => return None,
        };
        if is_infinite {
            return Some(if day < 0 { "-infinity" } else { "infinity" }.to_owned());
        }
        let date = Date32Type::to_naive_date_opt(day.rem_euclid(CYCLE_DAYS) as i32)?;
        let year = i64::from(date.year()) + 400 * day.div_euclid(CYCLE_DAYS);
        Some(format!("{year:+}-{}{time}", date.format("%m-%d")))
    }

    /// The value on one line and cut short.
    pub fn brief(&self, row: usize) -> String {
        let text = self.text(row).unwrap_or_else(|| "NULL".into());
        match text.char_indices().nth(BRIEF) {
            Some((end, _)) => printable(&text[..end]) + "…",
            None => printable(&text),
        }
    }
}

/// Text with its control characters escaped, so that it can't break a line or steer a terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() { shown.extend(character.escape_default()) } else { shown.push(character) }
    }
    shown
}

/// What comes before each item of a list in a message.
pub const LIST_BREAK: &str = "\n  ";

/// As [`printable`], for a message that may end in a list.
pub fn printable_list(message: &str) -> String {
    message.split(LIST_BREAK).map(printable).collect::<Vec<_>>().join(LIST_BREAK)
}

/// A row's key as `id=7` or `(region=north, id=7)`.
pub fn show_key(batch: &RecordBatch, key: &[usize], row: usize) -> String {
    let part = |at: &usize| {
        format!("{}={}", batch.schema_ref().field(*at).name(), CellPrinter::new(batch.column(*at)).brief(row))
    };
    let parts: Vec<String> = key.iter().map(part).collect();
    if parts.len() == 1 { parts.concat() } else { format!("({})", parts.join(", ")) }
}
