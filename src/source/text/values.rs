//! Reads text as numbers, dates and booleans, and refuses what it would have to guess or round.

use std::ops::Deref;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, BooleanArray, PrimitiveArray, new_null_array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{
    ArrowPrimitiveType, DataType, Date32Type, Decimal128Type, DecimalType, Float32Type, Float64Type,
    Int8Type, Int16Type, Int32Type, Int64Type, TimestampMicrosecondType,
};
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use chrono::{NaiveDate, NaiveTime};

use super::cells::{self, TextBuilder};
use super::dates::{self, Moment};
use super::literals::{self, Scalar};
use super::numbers::{Number, PlainNumber, is_non_finite};
use super::profile::MARKS;
use super::spelling::{Notation, Spelling};
use super::words;
use crate::base::Result;
use crate::schema::{BadValue, TimeAxis, TimeType, WHICH_HOUR};

const TRUE: [&str; 5] = ["true", "t", "yes", "y", "1"];
const FALSE: [&str; 5] = ["false", "f", "no", "n", "0"];

const WHICH_MARK: &str = "The point or comma could be a decimal mark or a thousands separator: set `csv.decimal` to \".\" or \",\"";
const OTHER_MARK: &str = "The file's other numbers, or `csv.decimal`, have the other decimal mark. Write all numbers with the same one";
const WHICH_ORDER: &str =
    "Day and month could be either way round: set `csv.date_format`, such as \"%d/%m/%Y\"";
const WHICH_FORMAT: &str = "Correct it, or describe all of it in `csv.date_format`, such as \"%d/%m/%y %I:%M %p\". A zone's name needs `csv.zone`";
const WHICH_ZONE: &str = "It has no time zone: set `csv.zone`, such as \"UTC\"";
const WHICH_WORDS: &str = "Correct it, or list the spellings in `csv.true_values` and `csv.false_values`";
const LOST_DIGITS: &str = "A spreadsheet or a float has cut off its last digits. Export the column again with all its digits, as text if need be. If it holds measurements, `types` can make a new column a double";
const FAILED_FORMULA: &str =
    "It is a spreadsheet's error. Mend the formula, or list the error in `csv.nulls` to store NULL";
const MAY_BE_NO_DATA: &str =
    "The row may be a total or a note. Remove it, or if it is data, put it before an ordinary row";
const NO_TOTALS: &str = "Remove the rows of totals. If it is a value, `types` can make a new column a string";

/// The error is a remedy, if there is a particular one.
type Parsed<T> = Result<T, Option<&'static str>>;

/// Reads cells as a type that is not nested.
pub struct ScalarReader<'a>(pub &'a Spelling);

impl Deref for ScalarReader<'_> {
    type Target = Spelling;

    fn deref(&self) -> &Spelling {
        self.0
    }
}

impl ScalarReader<'_> {
    /// Text stays where it is in the file's bytes.
    pub fn read(&self, column: &ArrayRef, to: &DataType) -> Result<ArrayRef, BadValue> {
        let read = match to {
            DataType::Boolean => {
                let (values, nulls) =
                    self.cells(column, to, |text| self.plain_boolean(text), |cell| self.boolean(cell))?;
                Arc::new(BooleanArray::new(values.into(), nulls))
            }
            DataType::Int8 => self.integers::<Int8Type>(column, to)?,
            DataType::Int16 => self.integers::<Int16Type>(column, to)?,
            DataType::Int32 => self.integers::<Int32Type>(column, to)?,
            DataType::Int64 => self.integers::<Int64Type>(column, to)?,
            DataType::Float32 => {
                self.primitives::<Float32Type>(column, to, |_| None, |cell| self.float(cell))?
            }
            DataType::Float64 => self.primitives::<Float64Type>(
                column,
                to,
                |text| self.plain_double(text),
                |cell| self.float(cell),
            )?,
            DataType::Decimal128(precision, scale) => {
                let fits = |value: &i128| Decimal128Type::is_valid_decimal_precision(*value, *precision);
                let plain = |text: &str| {
                    let number = self.plain_number(text)?;
                    let zeros = 10i64.checked_pow((*scale as usize).checked_sub(number.places)? as u32)?;
                    Some(i128::from(number.value) * i128::from(zeros)).filter(fits)
                };
                self.primitives::<Decimal128Type>(column, to, plain, |cell| {
                    self.exact(cell)?.scaled(*scale).filter(fits).ok_or(None)
                })?
            }
            DataType::Date32 => self.primitives::<Date32Type>(
                column,
                to,
                |text| self.plain_date(text),
                |cell| self.date(cell),
            )?,
            DataType::Timestamp(_, zone) => self.primitives::<TimestampMicrosecondType>(
                column,
                to,
                |text| self.plain_timestamp(text, zone.is_some()),
                |cell| self.timestamp(cell, zone.is_some()),
            )?,
            DataType::Utf8 => self.texts(column)?,
            DataType::Binary if self.notation == Notation::Json => {
                let decode = |(row, literal): (usize, Option<&str>)| {
                    let refused =
                        || BadValue::of_type(column, row, to).with_remedy(Some("Write bytes in Base64"));
                    let text = literal.map(Scalar::of_literal).transpose().map_err(|_| refused())?.flatten();
                    text.map(|text| BASE64.decode(&*text.text).map_err(|_| refused())).transpose()
                };
                Arc::new(
                    column
                        .as_string_view()
                        .iter()
                        .enumerate()
                        .map(decode)
                        .collect::<Result<BinaryArray, _>>()?,
                )
            }

            _ => {
                let refuse =
                    |_: &Scalar| Err(Some("Text cannot hold this type: deliver Parquet, Avro or Arrow"));
                self.cells::<bool>(column, to, |_| None, refuse)?;
                new_null_array(to, column.len())
            }
        };
        Ok(read)
    }

    fn integers<T: ArrowPrimitiveType<Native: TryFrom<i128>>>(
        &self,
        column: &ArrayRef,
        to: &DataType,
    ) -> Result<ArrayRef, BadValue> {
        // A digit as the mark stands for none.
        let plain = |text: &str| i128::from(PlainNumber::read(text, b'0')?.value).try_into().ok();
        self.primitives::<T>(column, to, plain, |cell| self.integer(cell))
    }

    fn primitives<T: ArrowPrimitiveType>(
        &self,
        column: &ArrayRef,
        to: &DataType,
        plain: impl Fn(&str) -> Option<T::Native>,
        read: impl Fn(&Scalar) -> Parsed<T::Native>,
    ) -> Result<ArrayRef, BadValue> {
        let (values, nulls) = self.cells(column, to, plain, read)?;
        Ok(Arc::new(PrimitiveArray::<T>::new(values.into(), nulls).with_data_type(to.clone())))
    }

    /// `plain` is a quick reading of the usual spelling, and `read` gets the cells that it leaves.
    #[inline]
    fn cells<T: Default + Clone>(
        &self,
        column: &ArrayRef,
        to: &DataType,
        plain: impl Fn(&str) -> Option<T>,
        read: impl Fn(&Scalar) -> Parsed<T>,
    ) -> Result<(Vec<T>, Option<NullBuffer>), BadValue> {
        let (mut values, mut null_rows) = (vec![T::default(); column.len()], Vec::new());
        // CSV's own words for NULL are gone by now, but a quoted one may be a number such as -999.
        let has_null_words = self.settings.nulls.is_some();
        let cells = column.as_string_view();
        for (row, slot) in values.iter_mut().enumerate() {
            let text = cells.value(row);
            let value = match plain(text) {
                _ if cells.is_null(row) => None,
                Some(value) if !has_null_words || !words::is_null(text, &self.settings) => Some(value),
                _ => self
                    .cell(text, to, &read)
                    .map_err(|remedy| BadValue::of_type(column, row, to).with_remedy(remedy))?,
            };
            match value {
                Some(value) => *slot = value,
                None => null_rows.push(row as u32),
            }
        }
        Ok((values, cells::nulls_at(&null_rows, column.len())))
    }

    #[inline(never)]
    fn cell<T>(&self, text: &str, to: &DataType, read: &impl Fn(&Scalar) -> Parsed<T>) -> Parsed<Option<T>> {
        let Some(whole) = self.scalar(text)? else { return Ok(None) };
        let text = whole.text.trim();
        // Among floats NaN is a value, as every writer that tells it from NULL spells it.
        let is_soft_null = self.settings.nulls.is_none()
            && words::is_soft_null(text)
            && !(to.is_floating() && is_non_finite(text));
        match is_soft_null {
            // Only the whole file shows whether the word is also text somewhere.
            true if self.is_skimmed => Err(None),
            _ if is_soft_null || words::is_null(text, &self.settings) => Ok(None),
            _ if words::is_spreadsheet_error(text) => Err(Some(FAILED_FORMULA)),
            _ if self.is_guessed
                && !to.is_floating()
                && !(to.is_temporal()
                    && Moment::iso(text)
                        .is_some_and(|moment| moment.time.is_none() || *to != DataType::Date32)) =>
            {
                Err(None)
            }
            _ => read(&Scalar { text: text.into(), is_bare: whole.is_bare })
                .map(Some)
                .map_err(|remedy| if words::is_total(text) { Some(NO_TOTALS) } else { remedy }),
        }
    }

    #[inline]
    fn scalar<'a>(&self, text: &'a str) -> Parsed<Option<Scalar<'a>>> {
        match self.notation.has_literals() {
            true => Scalar::of_literal(text)
                .map_err(|_| Some("It has an escape that stands for no character. Correct it")),
            false => Ok(Some(Scalar::written(text))),
        }
    }

    fn texts(&self, column: &ArrayRef) -> Result<ArrayRef, BadValue> {
        let profile = &self.profile.scalars;
        let holds_identifiers =
            self.is_key || profile.is_identifier() || (self.is_skimmed && profile.is_empty());
        if self.notation != Notation::Json {
            self.check_is_data(column)?;
        }
        if !self.notation.has_literals() && !holds_identifiers {
            return Ok(column.clone());
        }
        let mut texts = TextBuilder::within(column.as_string_view());
        for (row, text) in column.as_string_view().iter().enumerate() {
            if let Some(plain) = text.and_then(literals::unquoted).filter(|_| !holds_identifiers) {
                texts.push(plain);
                continue;
            }
            let refused =
                |remedy| BadValue::at(column, row, "a value that can be stored").with_remedy(remedy);
            match text.map(|text| self.scalar(text)).transpose().map_err(refused)?.flatten() {
                Some(cell) if cell.is_bare && cell.text.starts_with(['{', '[']) => {
                    texts.push(&literals::compact(&cell.text))
                }
                Some(cell) if (holds_identifiers || cell.is_bare) && is_cut_identifier(&cell) => {
                    return Err(refused(Some(LOST_DIGITS)));
                }
                Some(cell)
                    if self.is_key
                        && self.notation != Notation::Json
                        && (words::is_surely_total(&cell.text)
                            || words::is_spreadsheet_error(&cell.text)) =>
                {
                    return Err(refused(Some(
                        "It is no key. Remove the rows of totals, and mend the formulas that fail",
                    )));
                }
                cell => texts.push_option(cell.as_ref().map(|cell| &*cell.text)),
            }
        }
        Ok(texts.finish())
    }

    /// Refuses a spreadsheet's errors, and the labels of rows that may be totals or notes.
    fn check_is_data(&self, column: &ArrayRef) -> Result<(), BadValue> {
        let cells = column.as_string_view();
        // A view has the text's first bytes after its length, and a workbook's text begins with a quote.
        let first_byte = if self.notation.has_literals() { 40 } else { 32 };
        let is_suspect = |view: u128| matches!((view >> first_byte) as u8, b'#' | b'E') && (view as u32) < 16;
        for (row, view) in cells.views().iter().enumerate() {
            if (!is_suspect(*view) && self.doubtful_labels.is_empty()) || cells.is_null(row) {
                continue;
            }
            let Ok(Some(cell)) = self.scalar(cells.value(row)) else { continue };
            let remedy = match cell.text.trim() {
                text if words::is_null(text, &self.settings) => continue,
                text if words::is_surely_spreadsheet_error(text) => FAILED_FORMULA,
                text if self.doubtful_labels.iter().any(|label| label == text) => MAY_BE_NO_DATA,
                _ => continue,
            };
            return Err(BadValue::at(column, row, "a value that can be stored").with_remedy(Some(remedy)));
        }
        Ok(())
    }

    #[inline]
    fn plain_boolean(&self, text: &str) -> Option<bool> {
        let is_usual = self.settings.true_values.is_none() && self.settings.false_values.is_none();
        (is_usual && (text == "true" || text == "false")).then_some(text.len() == 4)
    }

    fn boolean(&self, cell: &Scalar) -> Parsed<bool> {
        let is_among = |configured: &Option<Vec<String>>, usual: [&str; 5]| match configured {
            Some(words) => {
                words.iter().any(|word| *word == cell.text) || (cell.is_bare && cell.text == usual[0])
            }
            None => usual.iter().any(|word| word.eq_ignore_ascii_case(&cell.text)),
        };
        match (is_among(&self.settings.true_values, TRUE), is_among(&self.settings.false_values, FALSE)) {
            (is_true, is_false) if is_true != is_false => Ok(is_true),
            _ => Err(Some(WHICH_WORDS)),
        }
    }

    /// A literal without quotes is a bare number.
    #[inline]
    fn plain_number(&self, text: &str) -> Option<PlainNumber> {
        let mark = if self.notation.has_literals() { Some(MARKS[0]) } else { self.mark };
        PlainNumber::read(text, mark.unwrap_or(MARKS[0]))
            .filter(|number| mark.is_some() || number.places != 3)
    }

    fn number<'a>(&self, cell: &'a Scalar) -> Parsed<Number<'a>> {
        let text = &*cell.text;
        if cell.is_bare {
            return Number::read_bare(text).ok_or(None);
        }
        if let Some(mark) = self.mark.or((!text.contains(['.', ','])).then_some(MARKS[0])) {
            return Number::read(text, mark).ok_or_else(|| {
                MARKS.iter().find_map(|mark| Number::read(text, *mark)).and(Some(OTHER_MARK))
            });
        }
        match MARKS.map(|mark| Number::read(text, mark)) {
            [Some(_), Some(_)] => Err(Some(WHICH_MARK)),
            // Only the whole file shows whether the column has both marks.
            [point, comma] => point.or(comma.filter(|_| !self.is_skimmed)).ok_or(None),
        }
    }

    fn exact<'a>(&self, cell: &'a Scalar) -> Parsed<Number<'a>> {
        Some(self.number(cell)?).filter(|number| !number.is_rounded()).ok_or(Some(LOST_DIGITS))
    }

    /// Refuses leading zeros, since 007 would come out as 7, and a key such as 12E3, which is a code.
    fn integer<T: TryFrom<i128>>(&self, cell: &Scalar) -> Parsed<T> {
        let number = self.exact(cell)?;
        let is_code =
            number.is_padded && (cell.text.starts_with('0') || (self.is_key && number.exponent.is_some()));
        number.scaled(0).filter(|_| !is_code).and_then(|whole| whole.try_into().ok()).ok_or(None)
    }

    /// Both the digits and the power of ten are exact as doubles, so their quotient is rounded as it should be.
    #[inline]
    fn plain_double(&self, text: &str) -> Option<f64> {
        let number = self
            .plain_number(text)
            .filter(|number| (1..1 << f64::MANTISSA_DIGITS).contains(&number.value.abs()))?;
        Some(number.value as f64 / 10i64.pow(number.places as u32) as f64)
    }

    fn float<T: std::str::FromStr + Into<f64> + Copy>(&self, cell: &Scalar) -> Parsed<T> {
        if is_non_finite(&cell.text) {
            return cell.text.parse().map_err(|_| None);
        }
        let number = self.number(cell)?;
        // A fraction is rounded as any float is, but a whole number may be an identifier.
        let whole = number.scaled(0).filter(|_| number.fraction.is_empty() && number.exponent.is_none());
        let is_kept = |value: f64| value.is_finite() && whole.is_none_or(|whole| value as i128 == whole);
        let value = cell.text.parse().ok().filter(|_| cell.is_bare || self.mark == Some(MARKS[0]));
        value.or_else(|| number.plain().parse().ok()).filter(|value: &T| is_kept((*value).into())).ok_or(None)
    }

    fn moment(&self, cell: &Scalar) -> Parsed<(NaiveDate, Moment)> {
        let text = &*cell.text;
        let compact =
            || NaiveDate::parse_from_str(text, "%Y%m%d").ok().filter(|_| text.len() == 8).map(Moment::of);
        let bare = cell.is_bare.then(|| Moment::iso(text)).flatten();
        let moment =
            bare.or_else(|| Moment::read(text, &self.settings)).or_else(compact).ok_or(Some(WHICH_FORMAT))?;
        match (moment.dates, self.order) {
            (dates, Some(order)) => dates[order].ok_or(Some(WHICH_FORMAT)),
            ([Some(one), Some(other)], None) if one == other => Ok(one),
            _ => Err(Some(WHICH_ORDER)),
        }
        .map(|date| (date, moment))
    }

    #[inline]
    fn plain_date(&self, text: &str) -> Option<i32> {
        let date = match text.as_bytes() {
            _ if !self.settings.date_formats.is_empty() => return None,
            [b'"', date @ .., b'"'] if self.notation.has_literals() => date,
            date => date,
        };
        dates::iso_date(date).map(|date| date.to_epoch_days())
    }

    fn date(&self, cell: &Scalar) -> Parsed<i32> {
        if let Some(sign) = dates::infinity(&cell.text) {
            return Ok(sign * i32::MAX);
        }
        let (date, moment) = self.moment(cell)?;
        let is_midnight = moment.time.is_none_or(|time| time == NaiveTime::MIN)
            && moment.offset.is_none_or(|offset| offset.local_minus_utc() == 0);
        is_midnight.then(|| date.to_epoch_days()).ok_or(None)
    }

    #[inline]
    fn plain_timestamp(&self, text: &str, is_zoned: bool) -> Option<i64> {
        let quoted = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
        let text = quoted.filter(|_| self.notation.has_literals()).unwrap_or(text);
        let moment = Moment::iso(text).filter(|_| self.settings.date_formats.is_empty())?;
        self.micros(moment.dates[0]?, moment, is_zoned).ok()
    }

    fn timestamp(&self, cell: &Scalar, is_zoned: bool) -> Parsed<i64> {
        if let Some(sign) = dates::infinity(&cell.text) {
            return Ok(i64::from(sign) * i64::MAX);
        }
        let (date, moment) = self.moment(cell)?;
        self.micros(date, moment, is_zoned)
    }

    #[inline]
    fn micros(&self, date: NaiveDate, moment: Moment, is_zoned: bool) -> Parsed<i64> {
        let local = date.and_time(moment.time.unwrap_or(NaiveTime::MIN));
        match (moment.offset, is_zoned) {
            (Some(_), false) if !moment.is_named_utc => {
                Err(Some("The column holds times without a zone. Remove the zone from the value"))
            }
            (_, false) => Ok(local.and_utc().timestamp_micros()),
            (Some(offset), true) => {
                Ok(local.checked_sub_offset(offset).ok_or(None)?.and_utc().timestamp_micros())
            }
            (None, true) => {
                let axis = TimeAxis::new(TimeType::Timestamp, self.settings.zone.ok_or(Some(WHICH_ZONE))?);
                let clock_change = if moment.time.is_some() { self.clock_change } else { axis.clock_change };
                TimeAxis { clock_change, ..axis }.on_clock(local).ok_or(Some(WHICH_HOUR))
            }
        }
    }
}

/// Whether it is a long number that a spreadsheet has cut short, such as 4.00123E+15.
fn is_cut_identifier(cell: &Scalar) -> bool {
    let read =
        |mark| if cell.is_bare { Number::read_bare(&cell.text) } else { Number::read(&cell.text, mark) };
    matches!(cell.text.as_bytes(), [.., b'E' | b'e', b'+', _, _] | [.., b'.', b'0'])
        && MARKS.into_iter().filter_map(read).any(|number| number.is_cut_identifier())
}
