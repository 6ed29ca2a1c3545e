//! A sheet's rows, with each cell as the [JSON literal](crate::source::text::literals) of what it shows.

use calamine::{DataRef, ExcelDateTime, XlsxCellFormulaMetadataRecord, XlsxCellReader};
use chrono::{Datelike, Days, NaiveTime};

use crate::base::{BlobReader, Error, Result, decoding, limits};
use crate::schema::{MICROS_PER_DAY, micros};
use crate::source::text::{Moment, Scalar};

pub const WORKBOOK: &str = "the workbook";

const NOT_CALCULATED: &str =
    "its formula has no stored result. Open the workbook in a spreadsheet program, and save it";

/// A workbook keeps no more digits of a number.
const DIGITS: usize = 15;

#[derive(Clone)]
pub enum SheetCell {
    Literal(String),
    /// What a formula that failed shows, such as `#DIV/0!`.
    Failed(String),
    /// Why it cannot be read, and the remedy.
    Unreadable(&'static str),
}

pub struct SheetRow {
    /// From 1.
    pub number: usize,
    /// Those that are not empty, each with its column from 0.
    pub cells: Vec<(usize, SheetCell)>,
}

impl SheetRow {
    pub fn bytes(&self) -> usize {
        let text = |cell: &SheetCell| if let SheetCell::Literal(literal) = cell { literal.len() } else { 0 };
        self.cells.iter().map(|(_, cell)| size_of::<(usize, SheetCell)>() + text(cell)).sum()
    }

    /// The row as a header, with an empty name for each gap.
    pub fn names(&self) -> Vec<String> {
        let mut names =
            vec![String::new(); self.cells.iter().map(|(column, _)| column + 1).max().unwrap_or(0)];
        for (column, cell) in &self.cells {
            if let SheetCell::Literal(literal) = cell {
                names[*column] = Scalar::of_literal(literal)
                    .ok()
                    .flatten()
                    .map(|name| name.text.trim().to_owned())
                    .unwrap_or_default();
            }
        }
        names
    }
}

pub struct SheetRows<'a> {
    reader: XlsxCellReader<'a, BlobReader>,
    /// The first cell of the next row.
    ahead: Option<(usize, usize, SheetCell)>,
    is_done: bool,
    /// Whether a formula's result of 0 may stand for none.
    pub doubts_zeros: bool,
}

impl<'a> SheetRows<'a> {
    pub fn new(reader: XlsxCellReader<'a, BlobReader>) -> Self {
        Self { reader, ahead: None, is_done: false, doubts_zeros: false }
    }

    /// The next row that has a cell.
    pub fn next_row(&mut self) -> Result<Option<SheetRow>> {
        let (mut row, mut bytes): (Option<SheetRow>, _) = (None, 0);
        while let Some((number, column, cell)) =
            self.ahead.take().map_or_else(|| self.next_cell(), |cell| Ok(Some(cell)))?
        {
            let row = row.get_or_insert_with(|| SheetRow { number, cells: Vec::new() });
            if number != row.number {
                self.ahead = Some((number, column, cell));
                break;
            }
            bytes += if let SheetCell::Literal(literal) = &cell { literal.len() } else { 1 };
            if column >= limits::COLUMNS || bytes > limits::TEXT_ROW_BYTES {
                let (columns, size) = (limits::COLUMNS, limits::TEXT_ROW_BYTES >> 20);
                return Err(Error::rejected(format!(
                    "row {number} has more than {columns} columns or {size} MiB, the limits. Remove its last cells"
                )));
            }
            if row.cells.last().is_some_and(|(before, _)| *before >= column) {
                return Err(Error::undecodable(format!(
                    "{WORKBOOK} is damaged (the cells of row {number} are out of order)"
                )));
            }
            row.cells.push((column, cell));
        }
        Ok(row)
    }

    fn next_cell(&mut self) -> Result<Option<(usize, usize, SheetCell)>> {
        while !self.is_done {
            let next =
                decoding(WORKBOOK, || self.reader.next_cell_with_formula_metadata().map_err(Error::failed))?;
            self.is_done = next.is_none();
            let Some(XlsxCellFormulaMetadataRecord { pos: (row, column), value, formula }) = next else {
                break;
            };
            let text = |text: &str| {
                serde_json::to_string(text).ok().filter(|_| !text.is_empty()).map(SheetCell::Literal)
            };
            let is_zero = match value {
                DataRef::Float(number) => number == 0.0,
                DataRef::DateTime(serial) => serial.as_f64() == 0.0,
                _ => value == DataRef::Int(0),
            };
            let cell = match value {
                _ if self.doubts_zeros && is_zero && formula.is_some() => {
                    Some(SheetCell::Unreadable(NOT_CALCULATED))
                }
                DataRef::Empty => formula.map(|_| SheetCell::Unreadable(NOT_CALCULATED)),
                DataRef::String(own) | DataRef::DurationIso(own) => text(&own),
                DataRef::SharedString(shared) => text(shared),
                DataRef::Int(number) => Some(SheetCell::Literal(number.to_string())),
                DataRef::Float(number) => Some(SheetCell::Literal(number_literal(number))),
                DataRef::Bool(flag) => Some(SheetCell::Literal(flag.to_string())),
                DataRef::DateTime(serial) => Some(time_literal(serial).map_or(
                    SheetCell::Unreadable("it is no date of the calendar. Correct it, or write it as text"),
                    SheetCell::Literal,
                )),
                DataRef::DateTimeIso(iso) if Moment::iso(&iso).is_some() => Some(SheetCell::Literal(iso)),
                DataRef::DateTimeIso(iso) => text(&iso),
                DataRef::Error(error) => Some(SheetCell::Failed(error.to_string())),
            };
            if let Some(cell) = cell {
                return Ok(Some((row as usize + 1, column as usize, cell)));
            }
        }
        Ok(None)
    }
}

fn number_literal(number: f64) -> String {
    let shortest = number.to_string();
    if shortest.len() <= DIGITS {
        return shortest;
    }
    let shown = format!("{number:.*E}", DIGITS - 1);
    let (digits, exponent) = shown.split_once('E').unwrap_or((&shown, "0"));
    match exponent.parse::<i32>().unwrap_or(0) {
        // With all the digits that are kept, so that it shows as a number that has lost the rest.
        exponent if exponent >= DIGITS as i32 => format!("{digits}E+{exponent}"),
        ..-20 => format!("{number:e}"),
        // A sum such as 0.1 + 0.2 is off in its 17th digit, which no spreadsheet shows.
        _ if digits.ends_with("000") => shown.parse().unwrap_or(number).to_string(),
        _ => shortest,
    }
}

/// A date or a timestamp in ISO 8601, a time of day as text, or a duration in microseconds. A workbook's times
/// are exact to the millisecond.
fn time_literal(serial: ExcelDateTime) -> Option<String> {
    let days = Some(serial.as_f64()).filter(|days| days.abs() < 3e6)?;
    let micros = (days * (MICROS_PER_DAY / 1_000) as f64).round() as i64 * 1_000;
    if serial.is_duration() {
        return Some(micros.to_string());
    }
    if -1.0 < days && days < 1.0 {
        return micros::time_of_day(micros).map(|time| format!("\"{time}\""));
    }
    let mut moment = serial.as_datetime()?;
    // The library makes up for Excel's 29 February 1900. Only programs that have no such day write earlier years.
    if days < 0.0 && moment.year() < 1900 {
        moment = moment.checked_sub_days(Days::new(1))?;
    }
    Some(if moment.time() == NaiveTime::MIN { moment.date().to_string() } else { format!("{moment:?}") })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_what_the_spreadsheet_shows() {
        let numbers = [0.1 + 0.2, 7.0, -12.5, 1.0 / 3.0, 999_999_999_999_999.0, 4_001_234_567_890_120.0];
        assert_eq!(
            numbers.map(number_literal),
            ["0.3", "7", "-12.5", "0.3333333333333333", "999999999999999", "4.00123456789012E+15"]
        );
    }
}
