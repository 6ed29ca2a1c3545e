//! Values as text, for output and messages.

use arrow::array::{Array, ArrayRef, RecordBatch};
use arrow::buffer::NullBuffer;
use arrow::util::display::{ArrayFormatter, FormatOptions};

const FORMAT: FormatOptions = FormatOptions::new().with_null("NULL");

/// How many characters of a value a message shows.
const BRIEF: usize = 60;

pub struct CellPrinter<'a> {
    formatter: Option<ArrayFormatter<'a>>,
    nulls: Option<NullBuffer>,
}

impl<'a> CellPrinter<'a> {
    pub fn new(column: &'a ArrayRef) -> Self {
        Self { formatter: ArrayFormatter::try_new(column, &FORMAT).ok(), nulls: column.logical_nulls() }
    }

    /// `None` for NULL.
    pub fn text(&self, row: usize) -> Option<String> {
        let is_null = self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
        (!is_null).then(|| self.formatter.as_ref().map_or("?".into(), |cells| cells.value(row).to_string()))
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

/// A row's key as `id=7` or `(region=north, id=7)`.
pub fn show_key(batch: &RecordBatch, key: &[usize], row: usize) -> String {
    let part = |at: &usize| {
        format!("{}={}", batch.schema_ref().field(*at).name(), CellPrinter::new(batch.column(*at)).brief(row))
    };
    let parts: Vec<String> = key.iter().map(part).collect();
    if parts.len() == 1 { parts.concat() } else { format!("({})", parts.join(", ")) }
}
