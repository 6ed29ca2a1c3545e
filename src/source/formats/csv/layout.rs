//! What a CSV file's first lines say about all its rows: which records are rows, and which cells are NULL.

use std::sync::Arc;

use super::header::HEAD_LINES;
use super::records::CsvReader;
use super::syntax::CsvSyntax;
use crate::base::{Error, Result, counted, limits};
use crate::config::{CsvDialect, CsvSettings};
use crate::schema::ColumnName;
use crate::source::fault::UnparsedRecord;
use crate::source::text::{NULLS, words};

const WRONG_WIDTH: &str =
    "Quote cells that hold the separator and remove any footer, or set `csv.separator` or `csv.skip_lines`";

pub struct CsvLayout {
    pub syntax: CsvSyntax,
    pub settings: Arc<CsvSettings>,
    pub names: Vec<ColumnName>,
    /// For each byte, whether a record that starts with it may be no row.
    is_suspect: [bool; 256],
    nulls: Vec<String>,
    /// For each byte, whether a word for NULL starts with it. The empty word starts with 0.
    starts_null: [bool; 256],
    /// Whether the writer quotes all text, so that `""` is NULL too.
    quotes_text: bool,
    /// Whether it quotes every cell, so that quotes say nothing about the words in `csv.nulls` either.
    pub quotes_everything: bool,
    trims: bool,
    /// Whether a quote may be just text: databases write TSV without quoting, and spreadsheets with it.
    doubts_quotes: bool,
    /// The width of most of the first rows, or of the header if that is wider, and the line of such a row.
    usual_width: (usize, usize),
}

impl CsvLayout {
    /// `head` is at the file's first record, which is its header unless `csv.columns` is set.
    pub fn new(syntax: CsvSyntax, mut head: CsvReader, settings: &CsvSettings) -> Self {
        let has_header = settings.columns.is_empty();
        let names: Vec<ColumnName> =
            if has_header { head.texts().map(ColumnName::new).collect() } else { settings.columns.clone() };
        let is_all_quoted = |record: &CsvReader| record.cells().all(|(_, is_quoted)| is_quoted);
        let is_padded =
            head.len() > 1 && head.texts().skip(1).all(|name| name.starts_with(' ') || name.ends_with(' '));
        let quotes_all =
            syntax.dialect.map_or(is_all_quoted(&head), |dialect| dialect == CsvDialect::Redshift);
        let usual = syntax.dialect.map_or(NULLS.to_vec(), |dialect| vec![CsvSyntax::null_word(dialect)]);
        let nulls = settings.nulls.clone().unwrap_or_else(|| usual.into_iter().map(str::to_owned).collect());
        let mut is_suspect: [bool; 256] = std::array::from_fn(|byte| {
            !(byte as u8).is_ascii_graphic() || b"-=+_:.(".contains(&(byte as u8))
        });
        names
            .iter()
            .filter_map(|name| name.as_str().bytes().next())
            .for_each(|first| is_suspect[usize::from(first)] = true);
        let mut layout = Self {
            syntax,
            settings: Arc::new(settings.clone()),
            is_suspect,
            starts_null: std::array::from_fn(|byte| {
                nulls.iter().any(|word| usize::from(word.bytes().next().unwrap_or(0)) == byte)
            }),
            nulls,
            quotes_text: quotes_all,
            quotes_everything: quotes_all,
            trims: settings.trim.unwrap_or(is_padded && syntax.dialect.is_none()),
            doubts_quotes: syntax.separator == b'\t' && settings.quote.is_none() && syntax.dialect.is_none(),
            usual_width: (names.len(), 0),
            names,
        };
        let mut widths = Vec::new();
        for number in 0..HEAD_LINES {
            if (has_header || number > 0) && !matches!(head.read(), Ok(true)) {
                break;
            }
            if !layout.is_decoration(&head).unwrap_or(true) {
                layout.quotes_everything &= is_all_quoted(&head);
                widths.extend(
                    layout.fits_header(&head).then_some((head.len().max(layout.names.len()), head.line)),
                );
            }
        }
        let rarity = |(width, _): &(usize, usize)| widths.iter().filter(|(other, _)| other != width).count();
        layout.usual_width = widths.iter().copied().min_by_key(rarity).unwrap_or(layout.usual_width);
        layout
    }

    /// Reads and keeps up to so many rows, in place of those kept before, and gives `note` the line of each. The records
    /// among them that are faulty go to `unparsed`.
    #[inline]
    pub fn read_rows(
        &self,
        record: &mut CsvReader,
        most: usize,
        mut note: impl FnMut(usize),
        unparsed: &mut Vec<UnparsedRecord>,
    ) -> Result<usize> {
        let mut rows = 0;
        record.forget_kept();
        // With more unparsed records the file is rejected, and each of them takes memory.
        while rows < most && unparsed.len() <= limits::UNPARSED_RECORDS {
            let start = record.position.0;
            match record.read() {
                Ok(true) => {}
                Ok(false) => break,
                Err(error) => {
                    let (problem, remedy) = record.skip_faulty_line().ok_or(error)?;
                    unparsed.push(record.unparsed(start, problem, remedy));
                    continue;
                }
            }
            let first = record.texts().next().and_then(|text| text.bytes().next()).unwrap_or(0);
            if self.is_suspect[usize::from(first)] && self.is_decoration(record)? {
                continue;
            }
            if self.doubts_quotes {
                check_quotes(record)?;
            }
            if (record.len() != self.names.len() || record.len() != self.usual_width.0)
                && let Some(problem) = self.width_problem(record)
            {
                unparsed.push(record.unparsed(start, problem, WRONG_WIDTH));
                continue;
            }
            record.keep(self.names.len());
            note(record.line);
            rows += 1;
        }
        Ok(rows)
    }

    /// A column of those rows: each cell's text and whether it was quoted, or `None` for NULL.
    #[inline]
    pub fn column<'a>(
        &self,
        record: &'a CsvReader,
        at: usize,
    ) -> impl Iterator<Item = Option<(&'a str, bool)>> {
        record.kept_column(at, self.names.len()).map(|(text, is_quoted)| self.cell(text, is_quoted))
    }

    #[inline(always)]
    fn cell<'a>(&self, text: &'a str, is_quoted: bool) -> Option<(&'a str, bool)> {
        let text = if self.trims && !is_quoted { text.trim() } else { text };
        let may_be_null = || {
            !is_quoted
                || if text.is_empty() {
                    self.quotes_text
                } else {
                    self.quotes_everything && self.settings.nulls.is_some()
                }
        };
        let is_null = self.starts_null[usize::from(text.bytes().next().unwrap_or(0))]
            && may_be_null()
            && self.nulls.iter().any(|word| word == text);
        (!is_null).then_some((text, is_quoted))
    }

    /// Whether a record has a cell for each name, and nothing after those.
    fn fits_header(&self, record: &CsvReader) -> bool {
        self.names.iter().skip(record.len()).all(|name| name.as_str().is_empty())
            && record.texts().skip(self.names.len()).all(|text| text.trim().is_empty())
    }

    fn width_problem(&self, record: &CsvReader) -> Option<String> {
        let (width, (usual, line)) = (self.names.len(), self.usual_width);
        // Some writers end every row with a separator, which is harmless. An extra one in only some rows
        // means that their cells have shifted.
        if self.fits_header(record) && record.len().max(width) == usual {
            return None;
        }
        let other = match record.len() == width {
            true => format!("line {line} has {usual}"),
            false => format!("the header has {width}"),
        };
        Some(format!("it has {}, but {other}", counted(record.len(), "column")))
    }

    /// Whether a record is no row: it is blank, a rule, a count of the rows, or the header of a file that was joined on.
    fn is_decoration(&self, record: &CsvReader) -> Result<bool> {
        // `pg_dump` ends a table's rows with `\.`.
        let is_end = self.syntax.dialect == Some(CsvDialect::Postgres) && record.cells().eq([(".", true)]);
        let is_count = record.len() == 1
            && record.cells().all(|(text, is_quoted)| !is_quoted && words::is_row_count(text));
        if is_end || is_count || record.is_blank() || self.is_rule(record) {
            return Ok(true);
        }
        let texts = || record.texts().map(|text| text.trim_start_matches('\u{feff}').trim());
        if self.names.len() == 1
            || record.len() < self.names.len()
            || !texts().all(|text| self.names.iter().any(|name| name.as_str() == text))
        {
            return Ok(false);
        }
        let is_same = texts().zip(&self.names).all(|(text, name)| text == name.as_str());
        if !is_same && self.names.iter().all(|name| texts().any(|text| text == name.as_str())) {
            return Err(Error::rejected(format!(
                "line {} is a second header, with the columns in another order. Deliver each export as a file of its own",
                record.line
            )));
        }
        Ok(is_same)
    }

    /// A lone dash in every cell is a row of unknown values, unless each column's name is that short.
    fn is_rule(&self, record: &CsvReader) -> bool {
        let is_line = |(text, is_quoted): (&str, bool)| {
            (!is_quoted || self.quotes_text) && text.bytes().all(|byte| b"-=+_: ".contains(&byte))
        };
        let underlines = |(text, name): (&str, &ColumnName)| text.trim().len() >= name.as_str().len().min(2);
        record.cells().all(is_line)
            && record.texts().zip(&self.names).all(underlines)
            && record.texts().any(|text| text.contains(['-', '=', '_']))
    }
}

/// Rejects a quoted cell of TSV that may well be several rows.
fn check_quotes(record: &CsvReader) -> Result<()> {
    match record.cells().any(|(text, is_quoted)| is_quoted && text.contains('\n') && text.contains('\t')) {
        true => Err(Error::rejected(format!(
            "line {}: a quote here could start a cell of several lines, or be plain text. Set `csv.quote` to true or false",
            record.line
        ))),
        false => Ok(()),
    }
}
