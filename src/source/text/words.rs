//! The words that stand for no value, or that label a row which is no data.

use crate::config::CsvSettings;

/// NULL in any column, unless it is quoted.
pub const NULLS: [&str; 4] = ["", "NULL", "null", "\\N"];

/// NULL among numbers, dates and booleans, but text among text: NA is also Namibia.
const MISSING: [&str; 9] = ["NA", "N/A", "n/a", "#N/A", "<NA>", "None", "nan", "NaN", "NaT"];

/// What a spreadsheet shows for a formula that failed. They count as [`MISSING`] does.
#[rustfmt::skip]
const ERRORS: [&str; 20] = [
    "#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#SPILL!", "#CALC!", "#FIELD!", "#BLOCKED!", "#ERROR!",
    "#NV", "#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", "#NOM?", "#NOMBRE!", "Err:502", "Err:508",
];

#[rustfmt::skip]
const TOTALS: [&str; 16] = [
    "total", "totals", "grand total", "subtotal", "sub total", "sum", "summe", "gesamt", "gesamtergebnis", "totaal",
    "totale", "totalt", "total général", "total general", "合計", "合计",
];

/// The word, if the text is NULL in any column but one of text.
#[inline]
pub fn soft_null(text: &str) -> Option<&'static str> {
    let may_be = text.len() < 10 && matches!(text.as_bytes(), [b'N' | b'n' | b'#' | b'<' | b'E', ..]);
    may_be.then(|| MISSING.iter().chain(&ERRORS).find(|word| **word == text).copied()).flatten()
}

pub fn is_spreadsheet_error(word: &str) -> bool {
    ERRORS.contains(&word)
}

pub fn is_total(text: &str) -> bool {
    text.len() < 20 && TOTALS.contains(&text.trim().trim_end_matches(':').to_lowercase().as_str())
}

/// Whether a cell is NULL in a column that is not text, even in quotes.
pub fn is_null(text: &str, settings: &CsvSettings) -> bool {
    match &settings.nulls {
        Some(words) => text.is_empty() || words.iter().any(|word| word == text),
        None => NULLS.contains(&text),
    }
}
