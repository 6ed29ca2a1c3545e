//! Reads a column of text as a type, and refuses what it would have to guess or round.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, PrimitiveArray};
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type, Int64Type,
    TimestampMicrosecondType, *,
};
use chrono::{NaiveDate, NaiveTime};

use super::dates::Moment;
use super::numbers::{Number, is_non_finite};
use crate::base::Result;
use crate::config::CsvSettings;
use crate::schema::{BadValue, TimeAxis, TimeType};

pub const MARKS: [u8; 2] = *b".,";

/// NULL among numbers, dates and booleans, but text among text: NA is also Namibia.
pub const SOFT_NULLS: [&str; 9] = ["NA", "N/A", "n/a", "#N/A", "<NA>", "None", "nan", "NaN", "NaT"];

const TRUE: [&str; 5] = ["true", "t", "yes", "y", "1"];
const FALSE: [&str; 5] = ["false", "f", "no", "n", "0"];

const WHICH_MARK: &str = "The point or comma could be a decimal mark or a thousands separator: set `csv.decimal` to \".\" or \",\"";
const WHICH_ORDER: &str =
    "Day and month could be either way round: set `csv.date_format`, such as \"%d/%m/%Y\"";
const WHICH_FORMAT: &str = "Correct it, or describe it in `csv.date_format`, such as \"%d/%m/%y\"";
const WHICH_ZONE: &str = "It has no time zone: set `csv.zone`, such as \"UTC\"";
const WHICH_WORDS: &str = "Correct it, or list the spellings in `csv.true_values` and `csv.false_values`";

/// How one column of one file is written. What is `None` is unknown, and a cell that needs it is refused.
#[derive(Debug, Clone)]
pub struct Spelling {
    pub settings: Arc<CsvSettings>,
    pub mark: Option<u8>,
    /// A position in [`Moment::dates`].
    pub order: Option<usize>,
}

/// The error is a remedy, if there is a particular one.
type Parsed<T> = Result<T, Option<&'static str>>;

impl Spelling {
    pub fn read(&self, column: &ArrayRef, to: &DataType) -> Result<ArrayRef, BadValue> {
        match to {
            DataType::Boolean => {
                Ok(Arc::new(self.cells::<_, BooleanArray>(column, to, |text| self.boolean(text))?))
            }
            DataType::Int8 => self.primitives::<Int8Type>(column, to, |text| self.integer(text)),
            DataType::Int16 => self.primitives::<Int16Type>(column, to, |text| self.integer(text)),
            DataType::Int32 => self.primitives::<Int32Type>(column, to, |text| self.integer(text)),
            DataType::Int64 => self.primitives::<Int64Type>(column, to, |text| self.integer(text)),
            DataType::Float32 => self.primitives::<Float32Type>(column, to, |text| self.float(text)),
            DataType::Float64 => self.primitives::<Float64Type>(column, to, |text| self.float(text)),
            DataType::Decimal128(precision, scale) => self.primitives::<Decimal128Type>(column, to, |text| {
                let fits = |value: &i128| Decimal128Type::is_valid_decimal_precision(*value, *precision);
                self.number(text)?.scaled(*scale).filter(fits).ok_or(None)
            }),
            DataType::Date32 => self.primitives::<Date32Type>(column, to, |text| self.date(text)),
            DataType::Timestamp(_, zone) => self.primitives::<TimestampMicrosecondType>(column, to, |text| {
                self.timestamp(text, zone.is_some())
            }),
            DataType::Utf8 => Ok(column.clone()),
            _ => {
                self.cells::<bool, BooleanArray>(column, to, |_| {
                    Err(Some("Text cannot hold this type: deliver Parquet"))
                })?;
                Ok(arrow::array::new_null_array(to, column.len()))
            }
        }
    }

    fn primitives<T: ArrowPrimitiveType>(
        &self,
        column: &ArrayRef,
        to: &DataType,
        read: impl Fn(&str) -> Parsed<T::Native>,
    ) -> Result<ArrayRef, BadValue> {
        Ok(Arc::new(self.cells::<_, PrimitiveArray<T>>(column, to, read)?.with_data_type(to.clone())))
    }

    fn cells<T, A: FromIterator<Option<T>>>(
        &self,
        column: &ArrayRef,
        to: &DataType,
        read: impl Fn(&str) -> Parsed<T>,
    ) -> Result<A, BadValue> {
        // Among floats NaN is a value, as every writer that tells it from NULL spells it.
        let is_soft_null =
            |text: &str| SOFT_NULLS.contains(&text) && !(to.is_floating() && is_non_finite(text));
        let is_null = |text: &str| text.is_empty() || (self.settings.nulls.is_none() && is_soft_null(text));
        let cells = column.as_string::<i32>().iter().enumerate().map(|(row, text)| {
            let value = text.map(str::trim).filter(|text| !is_null(text)).map(&read).transpose();
            value.map_err(|remedy| BadValue::of_type(column, row, to).with_remedy(remedy))
        });
        cells.collect()
    }

    fn boolean(&self, text: &str) -> Parsed<bool> {
        let is_among = |configured: &Option<Vec<String>>, usual: [&str; 5]| match configured {
            Some(words) => words.iter().any(|word| word == text),
            None => usual.iter().any(|word| word.eq_ignore_ascii_case(text)),
        };
        match (is_among(&self.settings.true_values, TRUE), is_among(&self.settings.false_values, FALSE)) {
            (is_true, is_false) if is_true != is_false => Ok(is_true),
            _ => Err(Some(WHICH_WORDS)),
        }
    }

    fn number<'a>(&self, text: &'a str) -> Parsed<Number<'a>> {
        if let Some(mark) = self.mark.or((!text.contains(['.', ','])).then_some(MARKS[0])) {
            return Number::read(text, mark).ok_or(None);
        }
        match MARKS.map(|mark| Number::read(text, mark)) {
            [Some(_), Some(_)] => Err(Some(WHICH_MARK)),
            [point, comma] => point.or(comma).ok_or(None),
        }
    }

    /// Refuses leading zeros, since 007 would come out as 7.
    fn integer<T: TryFrom<i128>>(&self, text: &str) -> Parsed<T> {
        let number = self.number(text)?;
        let loses_zeros = number.is_padded && text.starts_with('0');
        number.scaled(0).filter(|_| !loses_zeros).and_then(|whole| whole.try_into().ok()).ok_or(None)
    }

    fn float<T: std::str::FromStr + Into<f64> + Copy>(&self, text: &str) -> Parsed<T> {
        if is_non_finite(text) {
            return text.parse().map_err(|_| None);
        }
        let number = self.number(text)?;
        // A fraction is rounded as any float is, but a whole number may be an identifier.
        let whole = number.scaled(0).filter(|_| number.fraction.is_empty() && number.exponent.is_none());
        let is_kept = |value: f64| value.is_finite() && whole.is_none_or(|whole| value as i128 == whole);
        number.plain().parse().ok().filter(|value: &T| is_kept((*value).into())).ok_or(None)
    }

    fn moment(&self, text: &str) -> Parsed<(NaiveDate, Moment)> {
        let compact = || {
            let date = NaiveDate::parse_from_str(text, "%Y%m%d").ok().filter(|_| text.len() == 8)?;
            Moment::read(&date.to_string(), &[])
        };
        let moment =
            Moment::read(text, &self.settings.date_formats).or_else(compact).ok_or(Some(WHICH_FORMAT))?;
        match (moment.dates, self.order) {
            (dates, Some(order)) => dates[order].ok_or(Some(WHICH_FORMAT)),
            ([Some(one), Some(other)], None) if one == other => Ok(one),
            _ => Err(Some(WHICH_ORDER)),
        }
        .map(|date| (date, moment))
    }

    fn date(&self, text: &str) -> Parsed<i32> {
        let (date, moment) = self.moment(text)?;
        let is_midnight = moment.time.is_none_or(|time| time == NaiveTime::MIN)
            && moment.offset.is_none_or(|offset| offset.local_minus_utc() == 0);
        is_midnight.then(|| Date32Type::from_naive_date(date)).ok_or(None)
    }

    fn timestamp(&self, text: &str, is_zoned: bool) -> Parsed<i64> {
        let (date, moment) = self.moment(text)?;
        let local = date.and_time(moment.time.unwrap_or(NaiveTime::MIN));
        match (moment.offset, is_zoned) {
            (None, false) => Ok(local.and_utc().timestamp_micros()),
            (Some(offset), true) => {
                Ok(local.checked_sub_offset(offset).ok_or(None)?.and_utc().timestamp_micros())
            }
            (None, true) => {
                let zone = self.settings.zone.ok_or(Some(WHICH_ZONE))?;
                TimeAxis { kind: TimeType::Timestamp, zone }.at_local(local).ok_or(None)
            }
            (Some(_), false) => {
                Err(Some("The column holds times without a zone. Remove the zone from the value"))
            }
        }
    }
}
