//! Profiles a text column's cells, to infer its type, its decimal mark and its order of day and month.

use std::sync::Arc;

use arrow::datatypes::{DataType, TimeUnit};

use super::dates::Moment;
use super::numbers::{Number, is_non_finite};
use super::values::{MARKS, SOFT_NULLS, Spelling};
use crate::config::CsvSettings;

/// A double tells apart all numbers of this many digits, and its own shortest spelling has up to two more.
const DOUBLE_DIGITS: usize = 15;

/// More places than money has. Such numbers are measurements, whose places vary from drop to drop.
const MEASURED_PLACES: usize = 9;

/// The size of a column's numbers under one decimal mark.
#[derive(Debug, Clone, Copy, Default)]
struct NumberProfile {
    whole_digits: usize,
    places: usize,
    significant_digits: usize,
    is_float: bool,
    is_grouped: bool,
    is_padded: bool,
    exceeds_long: bool,
}

#[derive(Debug, Clone, Copy, Default)]
struct DateProfile {
    /// For the day first and the month first, whether some date rules it out.
    excludes: [bool; 2],
    has_time: bool,
    has_zone: bool,
    is_configured: bool,
}

/// Each field is `None`, or false, once a cell has ruled it out.
#[derive(Debug, Clone)]
pub struct ColumnProfile {
    has_values: bool,
    is_boolean: bool,
    numbers: [Option<NumberProfile>; 2],
    calendar: Option<DateProfile>,
    /// For each of [`SOFT_NULLS`], the first line that has it.
    pub soft_nulls: [Option<usize>; SOFT_NULLS.len()],
}

impl ColumnProfile {
    pub fn new() -> Self {
        let (numbers, calendar) = ([Some(NumberProfile::default()); 2], Some(DateProfile::default()));
        Self { has_values: false, is_boolean: true, numbers, calendar, soft_nulls: Default::default() }
    }

    pub fn add(&mut self, text: &str, line: usize, settings: &CsvSettings) {
        let text = text.trim();
        if text.is_empty() {
            return;
        }
        if let Some(at) =
            SOFT_NULLS.iter().position(|word| *word == text).filter(|_| settings.nulls.is_none())
        {
            self.soft_nulls[at].get_or_insert(line);
            return;
        }
        self.has_values = true;
        let mut configured = settings.true_values.iter().chain(&settings.false_values).flatten();
        self.is_boolean = self.is_boolean
            && (["true", "false"].iter().any(|word| word.eq_ignore_ascii_case(text))
                || configured.any(|word| word == text));
        for (profile, mark) in self.numbers.iter_mut().zip(MARKS) {
            *profile = profile.and_then(|profile| profile.with(text, mark));
        }
        self.calendar =
            self.calendar.and_then(|calendar| calendar.with(Moment::read(text, &settings.date_formats)?));
    }

    /// The decimal mark that the column proves, by a fraction that the other mark cannot read.
    pub fn proven_mark(&self) -> Option<u8> {
        match self.numbers {
            [Some(profile), None] if profile.places > 0 => Some(MARKS[0]),
            [None, Some(profile)] if profile.places > 0 => Some(MARKS[1]),
            _ => None,
        }
    }

    /// The order of day and month that the column proves, as a position in [`Moment::dates`].
    pub fn proven_order(&self) -> Option<usize> {
        self.calendar?.excludes.iter().position(|is_excluded| *is_excluded).map(|excluded| 1 - excluded)
    }

    /// `mark` and `order` are what the file's columns prove, if they agree.
    pub fn spelling(
        &self,
        settings: &Arc<CsvSettings>,
        separator: u8,
        mark: Option<u8>,
        order: Option<usize>,
    ) -> Spelling {
        // In a file separated by semicolons, the point in 1.234 is as likely to group thousands as to be a
        // decimal mark.
        let has_points = self.numbers[0].is_some_and(|profile| profile.places > 0);
        let usual = (has_points && separator != b';').then_some(MARKS[0]);
        Spelling {
            settings: settings.clone(),
            mark: settings.decimal.or(self.proven_mark()).or(usual).or(mark),
            order: self.proven_order().or(order),
        }
    }

    pub fn data_type(&self, spelling: &Spelling) -> DataType {
        let calendar = self.calendar.map(DateProfile::data_type);
        let fitting = self
            .numbers
            .iter()
            .zip(MARKS)
            .filter(|(_, mark)| spelling.mark.is_none_or(|chosen| chosen == *mark));
        let number = fitting
            .filter_map(|(profile, _)| *profile)
            .max_by_key(|profile| profile.places)
            .and_then(|profile| {
                // 192.168.100.200 and 555 123 456 are no numbers.
                let is_code =
                    profile.is_grouped && profile.places == 0 && self.numbers.iter().any(Option::is_none);
                profile.data_type().filter(|_| !is_code || spelling.settings.decimal.is_some())
            });
        match calendar {
            _ if !self.has_values && self.soft_nulls.iter().all(Option::is_none) => DataType::Null,
            _ if !self.has_values => DataType::Utf8,
            _ if self.is_boolean => DataType::Boolean,
            Some(calendar) if self.calendar.is_some_and(|of_column| of_column.is_configured) => calendar,
            _ => number.or(calendar).unwrap_or(DataType::Utf8),
        }
    }
}

impl NumberProfile {
    fn with(self, text: &str, mark: u8) -> Option<Self> {
        let Some(number) = Number::read(text, mark) else {
            return is_non_finite(text).then_some(Self { is_float: true, ..self });
        };
        let is_long = || number.scaled(0).is_some_and(|whole| i64::try_from(whole).is_ok());
        Some(Self {
            whole_digits: self.whole_digits.max(number.whole_digits()),
            places: self.places.max(number.fraction.len()),
            significant_digits: self.significant_digits.max(number.significant_digits()),
            is_float: self.is_float || number.exponent.is_some(),
            is_grouped: self.is_grouped || number.is_grouped,
            is_padded: self.is_padded || number.is_padded,
            exceeds_long: self.exceeds_long || (number.whole_digits() > 18 && !is_long()),
        })
    }

    /// `None` if only text keeps all that was written.
    fn data_type(self) -> Option<DataType> {
        let is_measured = self.is_float || self.places >= MEASURED_PLACES;
        let places = self.places.max(2);
        match self.places {
            _ if self.is_padded => None,
            _ if is_measured
                && self.significant_digits <= DOUBLE_DIGITS + 2
                && (self.is_float || self.significant_digits > DOUBLE_DIGITS - 2) =>
            {
                Some(DataType::Float64)
            }
            _ if self.is_float || self.whole_digits + places > 38 => None,
            0 => (!self.exceeds_long).then_some(DataType::Int64),
            _ => Some(DataType::Decimal128(38, places as i8)),
        }
    }
}

impl DateProfile {
    fn with(self, moment: Moment) -> Option<Self> {
        let excludes = [0, 1].map(|order| self.excludes[order] || moment.dates[order].is_none());
        excludes.contains(&false).then_some(Self {
            excludes,
            has_time: self.has_time || moment.time.is_some(),
            has_zone: self.has_zone || moment.offset.is_some(),
            is_configured: self.is_configured || moment.is_configured,
        })
    }

    fn data_type(self) -> DataType {
        match self.has_time {
            true => DataType::Timestamp(TimeUnit::Microsecond, self.has_zone.then(|| "UTC".into())),
            false => DataType::Date32,
        }
    }
}

/// The type for a column that was inferred as one type in one file, and as another in the next.
pub fn common_type(a: &DataType, b: &DataType) -> DataType {
    use DataType::*;
    match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (Decimal128(_, a), Decimal128(_, b)) => Decimal128(38, *a.max(b)),
        (Int64, wider @ (Decimal128(..) | Float64)) | (wider @ (Decimal128(..) | Float64), Int64) => {
            wider.clone()
        }
        (Decimal128(..), Float64) | (Float64, Decimal128(..)) => Float64,
        (Date32, time @ Timestamp(..)) | (time @ Timestamp(..), Date32) => time.clone(),
        _ => Utf8,
    }
}
