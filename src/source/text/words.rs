//! The words that stand for no value, or that label a row which is no data.

use crate::config::CsvSettings;

/// NULL in any column, unless it is quoted.
pub const NULLS: [&str; 4] = ["", "NULL", "null", "\\N"];

/// NULL among numbers, dates and booleans, but text among text: NA is also Namibia.
const MISSING: [&str; 8] = ["NA", "N/A", "n/a", "<NA>", "None", "nan", "NaN", "NaT"];

/// What spreadsheets show for a formula that failed, in English, German, French, Spanish, Italian, Portuguese, Dutch and the
/// Nordic languages. Among text only these count, since a hashtag may be shouted too.
#[rustfmt::skip]
const FORMULA_ERRORS: [&str; 49] = [
    "#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#SPILL!", "#CALC!", "#FIELD!", "#BLOCKED!",
    "#CONNECT!", "#BUSY!", "#UNKNOWN!", "#ERROR!", "#NV", "#BEZUG!", "#WERT!", "#ZAHL!", "#ÜBERLAUF!", "#NOM?", "#NUL!",
    "#NOMBRE!", "#VALEUR!", "#¡DIV/0!", "#N/D", "#¿NOMBRE?", "#¡NULO!", "#¡NUM!", "#¡REF!", "#¡VALOR!", "#NOME?", "#RIF!",
    "#VALORE!", "#VALOR!", "#NÚM!", "#DEEL/0!", "#N/B", "#NAAM?", "#GETAL!", "#VERW!", "#WAARDE!", "#I/T", "#NAVN?",
    "#VERDI!", "#NAMN?", "#SAKNAS!", "#REFERENS!", "#VÄRDEFEL!",
];

#[rustfmt::skip]
const TOTALS: [&str; 16] = [
    "total", "totals", "grand total", "subtotal", "sub total", "sum", "summe", "gesamt", "gesamtergebnis", "totaal",
    "totale", "totalt", "total général", "total general", "合計", "合计",
];

/// Whether the text is NULL in any column but one of text, unless `csv.nulls` is set.
pub fn is_soft_null(text: &str) -> bool {
    MISSING.contains(&text)
}

/// Whether the text is a spreadsheet's error even in a column of text.
pub fn is_surely_spreadsheet_error(text: &str) -> bool {
    FORMULA_ERRORS.contains(&text) || (text.starts_with("Err:") && is_spreadsheet_error(text))
}

/// What a spreadsheet shows for a formula that failed, in any language: `#DIV/0!`, `#NOM?`, `#NV`, `Err:502`.
pub fn is_spreadsheet_error(text: &str) -> bool {
    let is_shouted = |name: &str| {
        name.len() < 14
            && name.contains(char::is_uppercase)
            && !name.contains(|letter: char| letter.is_lowercase() || letter == ' ')
    };
    match (text.strip_prefix('#'), text.strip_prefix("Err:")) {
        (Some(name), _) => {
            FORMULA_ERRORS.contains(&text) || name.strip_suffix(['!', '?']).is_some_and(is_shouted)
        }
        (_, Some(number)) => number.len() == 3 && number.parse::<u16>().is_ok(),
        _ => false,
    }
}

/// What a spreadsheet shows for a number in a column that is too narrow for it.
pub fn is_overflow(text: &str) -> bool {
    text.len() > 2 && text.bytes().all(|byte| byte == b'#')
}

/// Such as "Total", "Sum:" or "Total (3 rows)".
pub fn is_total(text: &str) -> bool {
    let label = text.split([':', '(']).next().unwrap_or(text).trim();
    label.len() < 16 && TOTALS.contains(&label.to_lowercase().as_str())
}

/// A label that, unlike "Total", is nobody's name.
#[inline]
pub fn is_surely_total(text: &str) -> bool {
    ["subtotal", "grand total", "gesamtergebnis"].iter().any(|label| label.eq_ignore_ascii_case(text))
}

/// The line with which `psql` and `sqlcmd` end: "(3 rows)" or "(3 rows affected)".
pub fn is_row_count(text: &str) -> bool {
    let words = text.trim().strip_prefix('(').and_then(|text| text.strip_suffix(')')?.split_once(' '));
    words.is_some_and(|(count, noun)| {
        count.parse::<u64>().is_ok() && ["row", "rows"].contains(&noun.trim_end_matches(" affected"))
    })
}

/// Whether a cell is NULL in a column that is not text, even in quotes.
pub fn is_null(text: &str, settings: &CsvSettings) -> bool {
    match &settings.nulls {
        Some(words) => text.is_empty() || words.iter().any(|word| word == text),
        None => NULLS.contains(&text),
    }
}
