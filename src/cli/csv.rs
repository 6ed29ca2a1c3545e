//! CSV that is safe to open in a spreadsheet. NULL is an empty field, and the empty string is `""`.

use std::io::{self, Write};

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Schema};

use crate::schema::JsonCells;
use crate::source::NULLS;

pub struct CsvWriter<W> {
    out: W,
    is_raw: bool,
    has_warned: bool,
}

impl<W: Write> CsvWriter<W> {
    pub fn new(out: W, schema: &Schema, is_raw: bool) -> io::Result<Self> {
        let mut writer = Self { out, is_raw, has_warned: false };
        writer.line(schema.fields().iter().map(|field| (Some(field.name().clone()), true)))?;
        Ok(writer)
    }

    pub fn write(&mut self, batch: &RecordBatch) -> io::Result<()> {
        let columns: Vec<_> = batch
            .columns()
            .iter()
            .map(|column| (JsonCells::new(column), *column.data_type() == DataType::Utf8))
            .collect();
        (0..batch.num_rows())
            .try_for_each(|row| self.line(columns.iter().map(|(cells, is_text)| (cells.text(row), *is_text))))
    }

    /// Writes one line. Each field has a flag that is true for text, which a spreadsheet might run as a
    /// formula.
    fn line(&mut self, fields: impl Iterator<Item = (Option<String>, bool)>) -> io::Result<()> {
        for (at, (field, is_text)) in fields.enumerate() {
            self.out.write_all(if at == 0 { b"" } else { b"," })?;
            let Some(mut text) = field else { continue };
            if is_text && !self.is_raw && is_formula(&text) {
                text.insert(0, '\'');
                if !std::mem::replace(&mut self.has_warned, true) {
                    tracing::warn!(
                        "text that a spreadsheet would run as a formula got a leading apostrophe; --raw writes it exactly"
                    );
                }
            }
            // Some spreadsheets split at semicolons or tabs, which would start a new cell mid-text.
            if NULLS.contains(&text.as_str()) || text.contains([',', '"', '\n', '\r', ';', '\t']) {
                text = format!("\"{}\"", text.replace('"', "\"\""));
            }
            self.out.write_all(text.as_bytes())?;
        }
        self.out.write_all(b"\n")
    }
}

fn is_formula(text: &str) -> bool {
    let start = text.trim_start();
    let is_harmless = match start.strip_prefix(['+', '-']) {
        Some(rest) => is_phone_number_or_dashes(rest) || text.parse::<f64>().is_ok_and(f64::is_finite),
        None => !start.starts_with(['=', '@', '＝', '＋', '－', '＠']),
    };
    text.starts_with(['\t', '\r']) || !is_harmless
}

/// For the text after a sign. A space between two figures is no operator, so no spreadsheet can work the text out.
fn is_phone_number_or_dashes(text: &str) -> bool {
    let has_gap = text
        .as_bytes()
        .windows(3)
        .any(|three| matches!(three, [b'0'..=b'9' | b')', b' ', b'0'..=b'9' | b'(']));
    let is_phone_number =
        has_gap && text.bytes().all(|byte| byte.is_ascii_digit() || b" ().-/".contains(&byte));
    is_phone_number || text.bytes().all(|byte| byte == b'-')
}
