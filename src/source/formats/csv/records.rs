//! Splits text into records. It is strict where CSV libraries forgive: they read a stray quote as the start
//! of a cell that swallows the following rows, and don't tell `""` from an empty cell.

use super::syntax::CsvSyntax;
use crate::base::{Error, Result, limits};
use crate::source::fault::UnparsedRecord;
use crate::source::formats::chunks;
use crate::source::text::marks;

/// A range of the file's text, or of [`CsvReader::unescaped`].
#[derive(Clone, Copy, Default)]
struct Cell {
    start: u32,
    /// With the two flags.
    end: u32,
}

/// It had quotes or escapes, and so is text whatever it says.
const QUOTED: u32 = 1 << 31;
const UNESCAPED: u32 = 1 << 30;

/// What is wrong with a cell, and the remedy.
type SyntaxFault = (&'static str, &'static str);

const NEVER_CLOSED: SyntaxFault =
    ("a quote is never closed", "Deliver the whole file, or set `csv.quote = false`");
const NUL: SyntaxFault =
    ("it has a NUL character, which is no text", "Remove it, or if the file is UTF-16 set `csv.encoding`");
const AFTER_QUOTE: SyntaxFault = (
    "text follows a closing quote",
    r"Double the quotes within a cell, or set `csv.dialect`, `csv.escape = '\'` or `csv.quote = false`",
);
const BAD_ESCAPES: SyntaxFault = ("its escapes make no UTF-8", "Export it as UTF-8");

/// Reads a text's records. It holds the one last read, and any before that which it was told to keep.
pub struct CsvReader<'a> {
    syntax: CsvSyntax,
    text: &'a str,
    /// Whether the end of the text ends a record.
    is_last: bool,
    /// Where the next record starts, and how many lines come before it.
    pub position: (usize, usize),
    /// The line on which the record starts, from 1.
    pub line: usize,
    /// Those of the kept records, and then those of the record.
    cells: Vec<Cell>,
    kept_cells: usize,
    unescaped: String,
    block: MarkedBlock,
    /// The fault at which reading has stopped, if it is in the record's first line.
    fault_in_line: Option<SyntaxFault>,
}

/// 64 bytes of the text.
#[derive(Clone, Copy, Default)]
struct MarkedBlock {
    start: usize,
    /// A bit for each separator, and for each line end, quote, escape or NUL.
    separators: u64,
    others: u64,
}

impl<'a> CsvReader<'a> {
    pub fn new(syntax: CsvSyntax, text: &'a str, is_last: bool, lines_before: usize) -> Self {
        let block = MarkedBlock::at(0, text, syntax);
        Self {
            syntax,
            text,
            is_last,
            position: (0, lines_before),
            line: 0,
            cells: Vec::new(),
            kept_cells: 0,
            unescaped: String::new(),
            block,
            fault_in_line: None,
        }
    }

    pub fn len(&self) -> usize {
        self.cells.len() - self.kept_cells
    }

    /// Each cell's text, and whether it was quoted.
    pub fn cells(&self) -> impl Iterator<Item = (&str, bool)> {
        self.cells[self.kept_cells..].iter().map(|cell| self.text_of(*cell))
    }

    #[inline(always)]
    fn text_of(&self, cell: Cell) -> (&str, bool) {
        let source = if cell.end & UNESCAPED != 0 { &self.unescaped } else { self.text };
        (&source[cell.start as usize..(cell.end % UNESCAPED) as usize], cell.end & QUOTED != 0)
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.cells().map(|(text, _)| text)
    }

    /// DOS ended files with Ctrl-Z.
    pub fn is_blank(&self) -> bool {
        self.texts()
            .all(|text| text.chars().all(|character| character.is_whitespace() || character == '\x1a'))
    }

    /// Keeps the record as a row of so many cells. Any that it lacks are empty.
    #[inline]
    pub fn keep(&mut self, width: usize) {
        self.kept_cells += width;
        self.cells.resize(self.kept_cells, Cell::default());
    }

    /// A column of the kept rows, as [`Self::cells`] gives a record.
    #[inline]
    pub fn kept_column(&self, at: usize, width: usize) -> impl Iterator<Item = (&str, bool)> {
        self.cells[..self.kept_cells].chunks_exact(width).map(move |row| self.text_of(row[at]))
    }

    pub fn forget_kept(&mut self) {
        self.kept_cells = 0;
        self.cells.clear();
        self.unescaped.clear();
    }

    /// Where the first mark from `at` on is, or the text's end.
    #[inline]
    fn next_mark(&mut self, mut at: usize) -> usize {
        while at < self.text.len() {
            let block = self.block_from(at);
            match block.separators | block.others {
                0 => at = block.start + 64,
                marks => return block.start + marks.trailing_zeros() as usize,
            }
        }
        self.text.len()
    }

    /// The block that holds `at`, without the marks before that.
    #[inline(always)]
    fn block_from(&mut self, at: usize) -> MarkedBlock {
        if at.wrapping_sub(self.block.start) >= 64 {
            self.block = MarkedBlock::at(at, self.text, self.syntax);
        }
        let (MarkedBlock { start, separators, others }, later) =
            (self.block, u64::MAX << (at - self.block.start));
        MarkedBlock { start, separators: separators & later, others: others & later }
    }

    /// Takes the cells from `start` on that a separator ends and that have no other mark. Returns where the next cell
    /// starts, and where its first mark or the text's end is.
    #[inline(always)]
    fn read_plain_cells(&mut self, mut start: usize) -> (usize, usize) {
        let mut at = start;
        while at < self.text.len() && self.len() <= limits::COLUMNS {
            let block = self.block_from(at);
            let mut ends = block.separators & block.others.wrapping_sub(1) & !block.others;
            self.cells.extend((0..ends.count_ones()).map(|_| {
                let end = block.start + ends.trailing_zeros() as usize;
                ends &= ends - 1;
                Cell { start: std::mem::replace(&mut start, end + 1) as u32, end: end as u32 }
            }));
            if block.others != 0 {
                return (start, block.start + block.others.trailing_zeros() as usize);
            }
            at = block.start + 64;
        }
        (start, self.text.len())
    }

    /// Reads the next record, or says that the text holds no further whole one.
    #[inline]
    pub fn read(&mut self) -> Result<bool> {
        let (bytes, (first, mut lines)) = (self.text.as_bytes(), self.position);
        self.cells.truncate(self.kept_cells);
        self.line = lines + 1;
        if first == bytes.len() {
            return Ok(false);
        }
        let mut next = first;
        loop {
            let (start, mark) = self.read_plain_cells(next);
            if self.len() >= limits::COLUMNS {
                return Err(
                    self.fault(&format!("there are more than {} columns, the limit", limits::COLUMNS))
                );
            }
            let end = if let [b'\n', ..] | [b'\r', b'\n', ..] = bytes[mark..] {
                self.cells.push(Cell { start: start as u32, end: mark as u32 });
                Some(mark)
            } else {
                self.read_marked_cell(start, mark, &mut lines).map_err(|fault| {
                    self.fault_in_line =
                        Some(fault).filter(|fault| *fault != NEVER_CLOSED && lines < self.line);
                    self.fault(&format!("{}. {}", fault.0, fault.1))
                })?
            };
            if end.unwrap_or(bytes.len()) - first > limits::TEXT_ROW_BYTES {
                return Err(chunks::too_long(&format!("line {}", self.line)));
            }
            let Some(end) = end else { return Ok(false) };
            if bytes.get(end) != Some(&self.syntax.separator) {
                self.position = (end + self.syntax.line_end(&bytes[end..]), lines + 1);
                return Ok(true);
            }
            next = end + 1;
        }
    }

    /// After a fault, goes on with the next line, and returns the problem and its remedy. `None` if the record has spread
    /// over several lines, since a stray quote may then have swallowed rows, and nothing tells where the next one starts.
    pub fn skip_faulty_line(&mut self) -> Option<(String, &'static str)> {
        let ((problem, remedy), bytes) = (self.fault_in_line.take()?, self.text.as_bytes());
        let line_end = |at: usize| Some(at + self.syntax.line_end(&bytes[at..])).filter(|end| *end > at);
        self.position = ((self.position.0..bytes.len()).find_map(line_end).unwrap_or(bytes.len()), self.line);
        Some((format!("in column {}, {problem}", self.len() + 1), remedy))
    }

    /// The record that began at `start`, as one that is no row.
    pub fn unparsed(&self, start: usize, problem: String, remedy: &'static str) -> UnparsedRecord {
        UnparsedRecord { place: self.line, bytes: start as u64..self.position.0 as u64, problem, remedy }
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
    ) -> Result<Option<usize>, SyntaxFault> {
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
                    (true, true) => return Err(NEVER_CLOSED),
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
                _ if Some(byte) == syntax.escape
                    && at == start
                    && bytes.get(at + 1) == Some(&b'N')
                    && ends_cell(at + 2) =>
                {
                    (None, 0)
                }
                _ if Some(byte) == syntax.escape => syntax
                    .unescape(&bytes[at + 1..], is_quoted)
                    .map_or((None, 0), |(meant, length)| (Some(meant), length + 1)),
                b'\r' if syntax.folds_line_ends => (Some(b'\n'), syntax.line_end(&bytes[at..])),
                // SQL Server's bcp writes the empty string so.
                0 if at == start && ends_cell(at + 1) && bytes.get(at + 1).is_some() => (None, 1),
                0 => return Err(NUL),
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
            return Err(AFTER_QUOTE);
        }
        let mut cell = Cell { start: start as u32, end: end as u32 | if is_quoted { QUOTED } else { 0 } };
        if pending > start {
            own.extend_from_slice(&bytes[pending..end]);
            let start = self.unescaped.len() as u32;
            self.unescaped.push_str(str::from_utf8(&own).map_err(|_| BAD_ESCAPES)?);
            cell = Cell { start, end: self.unescaped.len() as u32 | QUOTED | UNESCAPED };
        }
        self.cells.push(cell);
        Ok(Some(after))
    }
}

impl MarkedBlock {
    #[inline(always)]
    fn at(start: usize, text: &str, syntax: CsvSyntax) -> Self {
        let (bytes, others) = (
            &text.as_bytes()[start..],
            [b'\n', b'\r', 0, syntax.quote.unwrap_or(0), syntax.escape.unwrap_or(0)],
        );
        Self { start, separators: marks::bits(bytes, [syntax.separator]), others: marks::bits(bytes, others) }
    }
}
