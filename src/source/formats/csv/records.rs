//! Splits text into records. It is strict where CSV libraries forgive: they read a stray quote as the start
//! of a cell that swallows the following rows, and don't tell `""` from an empty cell.

use crate::base::{Error, Result, limits};

#[derive(Debug, Clone, Copy)]
pub struct CsvSyntax {
    pub separator: u8,
    pub quote: Option<u8>,
    pub escape: Option<u8>,
}

#[derive(Debug, Default)]
pub struct CsvRecord {
    /// The line on which it starts, from 1.
    pub line: usize,
    text: String,
    /// Where each cell ends, and whether it was quoted.
    cells: Vec<(usize, bool)>,
}

impl CsvRecord {
    pub fn len(&self) -> usize {
        self.cells.len()
    }

    /// Each cell's text, and whether it was quoted.
    pub fn cells(&self) -> impl Iterator<Item = (&str, bool)> {
        let mut start = 0;
        self.cells
            .iter()
            .map(move |&(end, is_quoted)| (&self.text[std::mem::replace(&mut start, end)..end], is_quoted))
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.cells().map(|(text, _)| text)
    }

    /// DOS ended files with Ctrl-Z.
    pub fn is_blank(&self) -> bool {
        self.text.chars().all(|character| character.is_whitespace() || character == '\x1a')
    }

    pub fn bytes(&self) -> usize {
        self.text.len()
    }
}

/// Text that is read as far as it has arrived.
pub struct CsvReader {
    pub syntax: CsvSyntax,
    text: String,
    at: usize,
    line: usize,
    is_whole: bool,
}

impl CsvReader {
    pub fn new(syntax: CsvSyntax, first_line: usize) -> Self {
        Self { syntax, text: String::new(), at: 0, line: first_line, is_whole: false }
    }

    /// Adds text; `None` says that there is no more.
    pub fn feed(&mut self, more: Option<&str>) {
        self.text.drain(..std::mem::take(&mut self.at));
        self.text.push_str(more.unwrap_or("\n"));
        self.is_whole = more.is_none();
    }

    /// Reads the next record, or says that the text so far holds no whole one.
    pub fn read(&mut self, record: &mut CsvRecord) -> Result<bool> {
        record.text.clear();
        record.cells.clear();
        record.line = self.line;
        let problem = |record: &CsvRecord, what: &str| {
            Error::rejected(format!("line {}, column {}: {what}", record.line, record.len() + 1))
        };
        let length = self.split(&self.text[self.at..], record).map_err(|what| problem(record, &what))?;
        match length {
            _ if record.bytes() > limits::TEXT_ROW_BYTES => Err(problem(
                record,
                &format!(
                    "the row is longer than {} MiB, the limit. Look for a stray quote",
                    limits::TEXT_ROW_BYTES >> 20
                ),
            )),
            None if self.is_whole && self.at < self.text.len() => Err(problem(
                record,
                "a quote is never closed. Deliver the whole file, or set `csv.quote = false`",
            )),
            None => Ok(false),
            Some(length) => {
                self.line +=
                    self.text.as_bytes()[self.at..][..length].iter().filter(|byte| **byte == b'\n').count();
                self.at += length;
                Ok(true)
            }
        }
    }

    /// Returns the record's length in `text`, if it ends there. All marks are ASCII, so slices stay UTF-8.
    fn split(&self, text: &str, record: &mut CsvRecord) -> Result<Option<usize>, String> {
        let (CsvSyntax { separator, quote, escape }, bytes) = (self.syntax, text.as_bytes());
        let past_spaces = |at: usize| {
            at + bytes[at..].iter().take_while(|byte| **byte == b' ' && separator != b' ').count()
        };
        let mut at = 0;
        loop {
            let is_quoted = quote.is_some() && bytes.get(past_spaces(at)).copied() == quote;
            at = if is_quoted { past_spaces(at) + 1 } else { at };
            let ends =
                |byte: u8| if is_quoted { Some(byte) == quote } else { byte == separator || byte == b'\n' };
            loop {
                let plain = bytes[at..].iter().position(|byte| ends(*byte) || Some(*byte) == escape);
                record.text.push_str(&text[at..plain.map_or(text.len(), |plain| at + plain)]);
                let Some(plain) = plain else { return Ok(None) };
                at += plain;
                let next = bytes.get(at + 1).copied();
                match next.filter(|next| ends(*next) || Some(*next) == escape || Some(*next) == quote) {
                    Some(next) if !ends(bytes[at]) || (is_quoted && Some(next) == quote) => {
                        record.text.push(next.into())
                    }
                    _ if ends(bytes[at]) => break,
                    // Before any other character the escape is itself, as in `\N`.
                    _ => {
                        record.text.push(bytes[at].into());
                        at += 1;
                        continue;
                    }
                }
                at += 2;
            }
            at = if is_quoted { past_spaces(at + 1) } else { at };
            match bytes.get(at) {
                None => return Ok(None),
                Some(byte) if *byte == separator || *byte == b'\n' => {
                    record.cells.push((record.text.len(), is_quoted))
                }
                Some(_) => {
                    let remedy = r#"Double the quotes within a cell, or set `csv.escape = '\'` or `csv.quote = false`"#;
                    return Err(format!("text follows a closing quote. {remedy}"));
                }
            }
            if record.len() > limits::COLUMNS {
                return Err(format!("there are more than {} columns, the limit", limits::COLUMNS));
            }
            at += 1;
            if bytes[at - 1] == b'\n' {
                return Ok(Some(at));
            }
        }
    }
}
