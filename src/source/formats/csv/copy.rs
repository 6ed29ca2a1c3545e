//! Copies a CSV file's cells, still as text, into batches, and profiles each column on the way.
//!
//! The cells get their types later, when the rows are read for the table.

use std::sync::Arc;

use arrow::array::{ArrayBuilder, RecordBatch, StringBuilder};
use arrow::datatypes::{DataType, Schema, SchemaRef};

use super::records::CsvRecord;
use crate::base::{Error, Result, counted};
use crate::config::{CsvSettings, TableConfig};
use crate::schema::{ColumnName, printable, types};
use crate::source::column::{ColumnOrigin, DropColumn};
use crate::source::formats::format::{DecodedFile, RowPlaces};
use crate::source::formats::spool::{SPOOLED_BATCH_BYTES, Spool};
use crate::source::text::{ColumnProfile, SOFT_NULLS};

/// NULL in any column, unless quoted in a file that quotes only where it must.
pub const NULLS: [&str; 4] = ["", "NULL", "null", "\\N"];

pub struct CsvCopier {
    settings: Arc<CsvSettings>,
    names: Vec<ColumnName>,
    /// Whether the writer quotes all text, so that quotes say nothing about NULL.
    quotes_all: bool,
    trims: bool,
    /// Whether a quote may be just text: databases write TSV without quoting, and spreadsheets with it.
    doubts_quotes: bool,
    profiles: Vec<ColumnProfile>,
    builders: Vec<StringBuilder>,
    /// The width of the first row, or of the header if that is wider.
    widest: Option<usize>,
    pending_bytes: usize,
    schema: SchemaRef,
    spool: Spool,
    rows: usize,
    lines: RowPlaces,
}

impl CsvCopier {
    pub fn new(first: &CsvRecord, separator: u8, config: &TableConfig) -> Result<Self> {
        let settings = &config.csv;
        let names: Vec<ColumnName> = if settings.columns.is_empty() {
            first.texts().map(ColumnName::new).collect()
        } else {
            settings.columns.clone()
        };
        let fields: Vec<_> =
            (0..names.len()).map(|at| types::field(&at.to_string(), DataType::Utf8)).collect();
        let schema = Arc::new(Schema::new(fields));

        let is_padded =
            first.len() > 1 && first.texts().skip(1).all(|name| name.starts_with(' ') || name.ends_with(' '));
        Ok(Self {
            settings: Arc::new(settings.clone()),
            quotes_all: first.cells().all(|(_, is_quoted)| is_quoted),
            trims: settings.trim.unwrap_or(is_padded),
            doubts_quotes: separator == b'\t' && settings.quote.is_none(),
            profiles: vec![ColumnProfile::new(); names.len()],
            builders: names.iter().map(|_| StringBuilder::with_capacity(0, 0)).collect(),
            widest: None,
            pending_bytes: 0,
            spool: Spool::new(schema.clone())?,
            schema,
            names,
            rows: 0,
            lines: RowPlaces::new("line"),
        })
    }

    pub fn add(&mut self, record: &CsvRecord) -> Result<()> {
        let width = self.names.len();
        let lacks_cells = self.names.iter().skip(record.len()).any(|name| !name.as_str().is_empty());
        // Some writers end every row with a separator, which is harmless. An extra one in only some rows
        // means that their cells have shifted.
        let is_uneven = *self.widest.get_or_insert(record.len().max(width)) != record.len().max(width);
        if lacks_cells || is_uneven || record.texts().skip(width).any(|text| !text.trim().is_empty()) {
            let remedy = "Quote cells that hold the separator and remove any footer, or set `csv.separator` or `csv.skip_lines`";
            let (line, cells) = self
                .widest
                .filter(|_| record.len() == width)
                .map_or((record.line, record.len()), |first| (self.lines.of(0), first));
            return Err(Error::rejected(format!(
                "line {line} has {}, but the header has {width}. {remedy}",
                counted(cells, "column")
            )));
        }
        if self.is_decoration(record)? {
            return Ok(());
        }
        let cells = record.cells().chain(std::iter::repeat(("", false)));
        for (((text, is_quoted), builder), profile) in cells.zip(&mut self.builders).zip(&mut self.profiles) {
            let text = if self.trims && !is_quoted { text.trim() } else { text };
            let is_null = match &self.settings.nulls {
                _ if is_quoted && !self.quotes_all => false,
                Some(words) => words.iter().any(|word| word == text),
                None => NULLS.contains(&text),
            };
            builder.append_option((!is_null).then_some(text));
            if !is_null {
                profile.add(text, record.line, &self.settings);
            }
        }
        self.lines.set(self.rows, record.line);
        self.rows += 1;
        self.pending_bytes += record.bytes() + 4 * width;
        if self.pending_bytes >= SPOOLED_BATCH_BYTES { self.flush() } else { Ok(()) }
    }

    /// Whether a record is no row: the line under a header, or the header of a file that was joined on.
    fn is_decoration(&self, record: &CsvRecord) -> Result<bool> {
        let line = record.line;
        let swallows_row = |text: &str| text.contains('\n') && text.contains('\t');
        if self.doubts_quotes && record.cells().any(|(text, is_quoted)| is_quoted && swallows_row(text)) {
            return Err(Error::rejected(format!(
                "line {line}: a quote here could start a cell of several lines, or be plain text. Set `csv.quote` to true or false"
            )));
        }
        let texts = || record.texts().map(|text| text.trim_start_matches('\u{feff}').trim());
        if self.names.len() > 1 && texts().all(|text| self.names.iter().any(|name| name.as_str() == text)) {
            let is_same = texts().zip(&self.names).all(|(text, name)| text == name.as_str());
            let is_header = self.names.iter().all(|name| texts().any(|text| text == name.as_str()));
            if is_header && !is_same {
                return Err(Error::rejected(format!(
                    "line {line} is a second header, with the columns in another order. Deliver each export as a file of its own"
                )));
            }
            return Ok(is_same);
        }
        Ok(self.rows == 0 && texts().all(|text| text.len() > 1 && text.bytes().all(|byte| byte == b'-')))
    }

    fn flush(&mut self) -> Result<()> {
        self.pending_bytes = 0;
        let batch = RecordBatch::try_new(
            self.schema.clone(),
            self.builders.iter_mut().map(ArrayBuilder::finish).collect(),
        )?;
        self.spool.add(&batch)
    }

    pub fn finish(mut self, separator: u8, config: &TableConfig) -> Result<DecodedFile> {
        fn agreed<T: PartialEq + Copy>(mut proofs: impl Iterator<Item = T>) -> Option<T> {
            proofs.next().filter(|first| proofs.all(|other| other == *first))
        }
        self.flush()?;
        let mark = agreed(self.profiles.iter().filter_map(ColumnProfile::proven_mark));
        let order = agreed(self.profiles.iter().filter_map(ColumnProfile::proven_order));
        let column = |(at, (name, profile)): (usize, (&ColumnName, &ColumnProfile))| {
            let spelling = profile.spelling(&self.settings, separator, mark, order);
            DropColumn {
                name: name.clone(),
                data_type: profile.data_type(&spelling),
                origin: ColumnOrigin::Text(at, spelling),
            }
        };
        let columns: Vec<DropColumn> =
            self.names.iter().zip(&self.profiles).enumerate().map(column).collect();
        check_nulls(&columns, &self.profiles, config)?;
        Ok(DecodedFile { batches: self.spool.finish()?, columns, places: self.lines })
    }
}

/// Rejects a word such as `NA` that is NULL in a typed column and also occurs in a text column, where it
/// could be either NULL or text.
fn check_nulls(columns: &[DropColumn], profiles: &[ColumnProfile], config: &TableConfig) -> Result<()> {
    for (at, word) in SOFT_NULLS.iter().enumerate() {
        let stored =
            columns.iter().zip(profiles).filter(|(column, _)| !config.exclude.contains(&column.name));
        let mut uses = stored.filter_map(|(column, profile)| Some((column, profile.soft_nulls[at]?)));
        let is_null = |column: &DropColumn| !matches!(column.data_type, DataType::Utf8 | DataType::Float64);
        let as_text = uses.clone().find(|(column, _)| column.data_type == DataType::Utf8);
        if let Some(((text, line), (typed, _))) = as_text.zip(uses.find(|(column, _)| is_null(column))) {
            return Err(Error::rejected(format!(
                "column `{}`, line {line}: `{word}` may be text, or NULL as it is in `{}`. List the spellings of NULL in \
                 `csv.nulls`, such as [\"\", \"{word}\"]",
                printable(text.name.as_str()),
                printable(typed.name.as_str())
            )));
        }
    }
    Ok(())
}
