//! Splits text into records. It is strict where CSV libraries forgive: they read a stray quote as the start
//! of a cell that swallows the following rows, and don't tell `""` from an empty cell.

use super::marks;
use super::syntax::CsvSyntax;
use crate::base::{Error, Result, limits};
use crate::source::formats::chunks;

#[derive(Clone, Copy)]
struct Cell {
    start: u32,
    end: u32,
    /// Whether it had quotes or escapes, and so is text whatever it says.
    is_quoted: bool,
    /// Whether its range is in [`CsvReader::unescaped`], and not in the file.
    is_unescaped: bool,
}

/// Reads a text's records, and holds the one last read.
pub struct CsvReader<'a> {
    syntax: CsvSyntax,
    text: &'a str,
    /// Whether the end of the text ends a record.
    is_last: bool,
    /// Where the next record starts, and how many lines come before it.
    pub position: (usize, usize),
    /// The line on which the record starts, from 1.
    pub line: usize,
    cells: Vec<Cell>,
    unescaped: String,
    /// A block of 64 bytes by its start, with a bit for each of its marks.
    block: (usize, u64),
}

impl<'a> CsvReader<'a> {
    pub fn new(syntax: CsvSyntax, text: &'a str, is_last: bool, lines_before: usize) -> Self {
        let mut reader = Self {
            syntax,
            text,
            is_last,
            position: (0, lines_before),
            line: 0,
            cells: Vec::new(),
            unescaped: String::new(),
            block: (0, 0),
        };
        reader.block = reader.block_at(0);
        reader
    }

    pub fn len(&self) -> usize {
        self.cells.len()
    }

    /// Each cell's text, and whether it was quoted.
    pub fn cells(&self) -> impl Iterator<Item = (&str, bool)> {
        (0..self.len()).map(|at| self.cell(at))
    }

    /// A cell that the record lacks is empty.
    #[inline]
    pub fn cell(&self, at: usize) -> (&str, bool) {
        let Some(cell) = self.cells.get(at) else { return ("", false) };
        let source = if cell.is_unescaped { &self.unescaped } else { self.text };
        (&source[cell.start as usize..cell.end as usize], cell.is_quoted)
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.cells().map(|(text, _)| text)
    }

    /// DOS ended files with Ctrl-Z.
    pub fn is_blank(&self) -> bool {
        self.texts()
            .all(|text| text.chars().all(|character| character.is_whitespace() || character == '\x1a'))
    }

    #[inline]
    fn block_at(&self, start: usize) -> (usize, u64) {
        let CsvSyntax { separator, quote, escape, .. } = self.syntax;
        let marks = [separator, b'\n', b'\r', 0, quote.unwrap_or(0), escape.unwrap_or(0)];
        (start, marks::bits(&self.text.as_bytes()[start..], marks))
    }

    /// Where the first mark from `at` on is, or the text's end. `at` must not be before the last one found.
    #[inline]
    fn next_mark(&mut self, at: usize) -> usize {
        let mut bits = self.block.1 & u64::MAX.unbounded_shl(at.saturating_sub(self.block.0) as u32);
        while bits == 0 {
            let start = at.max(self.block.0 + 64);
            if start >= self.text.len() {
                return self.text.len();
            }
            self.block = self.block_at(start);
            bits = self.block.1;
        }
        self.block.0 + bits.trailing_zeros() as usize
    }

    /// Reads the next record, or says that the text holds no further whole one.
    pub fn read(&mut self) -> Result<bool> {
        let (bytes, (first, mut lines)) = (self.text.as_bytes(), self.position);
        self.cells.clear();
        self.unescaped.clear();
        self.line = lines + 1;
        if first == bytes.len() {
            return Ok(false);
        }
        let mut start = first;
        loop {
            let mut end = self.next_mark(start);
            match bytes.get(end) {
                Some(byte)
                    if *byte == self.syntax.separator
                        || *byte == b'\n'
                        || bytes[end..].starts_with(b"\r\n") =>
                {
                    self.cells.push(Cell {
                        start: start as u32,
                        end: end as u32,
                        is_quoted: false,
                        is_unescaped: false,
                    });
                }
                _ => match self
                    .read_marked_cell(start, end, &mut lines)
                    .map_err(|problem| self.fault(&problem))?
                {
                    Some(after) => end = after,
                    None if bytes.len() - first > limits::TEXT_ROW_BYTES => {
                        return Err(chunks::too_long(&format!("line {}", self.line)));
                    }
                    None => return Ok(false),
                },
            }
            if bytes.get(end) == Some(&self.syntax.separator) && self.len() <= limits::COLUMNS {
                start = end + 1;
                continue;
            }
            if self.len() > limits::COLUMNS {
                return Err(
                    self.fault(&format!("there are more than {} columns, the limit", limits::COLUMNS))
                );
            }
            if end - first > limits::TEXT_ROW_BYTES {
                return Err(chunks::too_long(&format!("line {}", self.line)));
            }
            self.position = (end + self.syntax.line_end(&bytes[end..]), lines + 1);
            return Ok(true);
        }
    }

    fn fault(&self, problem: &str) -> Error {
        Error::rejected(format!("line {}, column {}: {problem}", self.line, self.len() + 1))
    }

    /// Reads a cell whose first `mark` is no plain end, and returns where it ends. `None` if that is beyond the
    /// text. All marks are ASCII, so slices stay UTF-8.
    fn read_marked_cell(
        &mut self,
        start: usize,
        mark: usize,
        lines: &mut usize,
    ) -> Result<Option<usize>, String> {
        let (syntax, bytes) = (self.syntax, self.text.as_bytes());
        let past_spaces = |at: usize| {
            at + bytes[at..].iter().take_while(|byte| **byte == b' ' && syntax.separator != b' ').count()
        };
        let ends_cell = |at: usize| {
            bytes.get(at).is_none_or(|byte| *byte == syntax.separator) || syntax.line_end(&bytes[at..]) > 0
        };
        let is_quoted =
            syntax.quote.is_some() && bytes.get(mark).copied() == syntax.quote && past_spaces(start) == mark;
        let start = if is_quoted { mark + 1 } else { start };
        // What has been unescaped, and where the text begins that is not yet in it.
        let (mut own, mut pending) = (Vec::new(), start);
        let mut at = start.max(mark);
        let end = loop {
            at = self.next_mark(at);
            let Some(byte) = bytes.get(at).copied() else {
                match (self.is_last, is_quoted) {
                    (false, _) => return Ok(None),
                    (true, true) => {
                        return Err(
                            "a quote is never closed. Deliver the whole file, or set `csv.quote = false`"
                                .to_owned(),
                        );
                    }
                    (true, false) => break at,
                }
            };
            // The bytes that stand for another, by their length.
            let (meant, length) = match byte {
                _ if !is_quoted && ends_cell(at) => break at,
                _ if is_quoted && Some(byte) == syntax.quote => match bytes.get(at + 1) == Some(&byte) {
                    true => (Some(byte), 2),
                    false => break at,
                },
                // `\N` is a word, and no escaped N.
                _ if Some(byte) == syntax.escape && at == start && bytes.get(at + 1) == Some(&b'N') && ends_cell(at + 2) => (None, 0),
                _ if Some(byte) == syntax.escape => {
                    syntax.unescape(&bytes[at + 1..], is_quoted).map_or((None, 0), |(meant, length)| (Some(meant), length + 1))
                }
                b'\r' if syntax.dialect.is_none() => (Some(b'\n'), syntax.line_end(&bytes[at..])),
                // SQL Server's bcp writes the empty string so.
                0 if at == start && ends_cell(at + 1) && bytes.get(at + 1).is_some() => (None, 1),
                0 => return Err("it has a NUL character, which is no text. Remove it, or if the file is UTF-16 set `csv.encoding`".to_owned()),
                _ => (None, 0),
            };
            let last = at + length.max(1) - 1;
            *lines += usize::from(syntax.line_end(&bytes[last..]) == 1);
            if length > 0 {
                own.extend_from_slice(&bytes[pending..at]);
                own.extend(meant);
                pending = at + length;
            }
            at = last + 1;
        };
        let after = if is_quoted { past_spaces(end + 1) } else { end };
        if after == bytes.len() && !self.is_last {
            return Ok(None);
        }
        if !ends_cell(after) {
            return Err(r#"text follows a closing quote. Double the quotes within a cell, or set `csv.dialect`, `csv.escape = '\'` or `csv.quote = false`"#.to_owned());
        }
        let mut cell = Cell { start: start as u32, end: end as u32, is_quoted, is_unescaped: false };
        if pending > start {
            own.extend_from_slice(&bytes[pending..end]);
            let start = self.unescaped.len() as u32;
            self.unescaped
                .push_str(str::from_utf8(&own).map_err(|_| "its escapes make no UTF-8. Export it as UTF-8")?);
            cell = Cell { start, end: self.unescaped.len() as u32, is_quoted: true, is_unescaped: true };
        }
        self.cells.push(cell);
        Ok(Some(after))
    }
}
