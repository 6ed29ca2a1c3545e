//! Finds a text file's separator and its header, below any title.

use super::records::CsvReader;
use super::syntax::CsvSyntax;
use crate::source::formats::context::ReadContext;

const SEPARATORS: [u8; 4] = *b",\t;|";

/// How many lines a title may take, and how many rows are looked at below it.
pub const HEAD_LINES: usize = 50;

pub struct HeaderPosition {
    pub syntax: CsvSyntax,
    /// The lines above the header, and their length.
    pub lines: usize,
    pub bytes: usize,
}

/// Where each line starts.
fn line_starts(text: &str) -> impl Iterator<Item = usize> {
    let ends = text.match_indices(['\n', '\r']).filter(|(at, _)| !text[*at..].starts_with("\r\n"));
    [0].into_iter().chain(ends.map(|(at, _)| at + 1))
}

/// The header is the first line that names the key. Failing that, it is the one that most rows agree with.
pub fn find(text: &str, name: &str, context: &ReadContext) -> HeaderPosition {
    let settings = &context.config.csv;
    // Excel reads and writes this hint.
    let hinted = text.split(['\n', '\r']).next().and_then(|line| match line.trim_matches('"').as_bytes() {
        [b's', b'e', b'p', b'=', separator] => Some(*separator),
        _ => None,
    });
    let mut separators = settings.separator.or(hinted).map_or(SEPARATORS.to_vec(), |known| vec![known]);
    let likeliest = settings
        .dialect
        .map(CsvSyntax::usual_separator)
        .or(name.to_lowercase().contains(".tsv").then_some(b'\t'));
    separators.sort_by_key(|separator| Some(*separator) != likeliest);
    let known_lines =
        settings.skip_lines.or((!settings.columns.is_empty()).then_some(hinted.is_some().into()));
    let offsets = line_starts(text)
        .enumerate()
        .skip(known_lines.unwrap_or(hinted.is_some().into()))
        .take(known_lines.map_or(HEAD_LINES, |_| 1));
    let mut best =
        (HeaderPosition { syntax: CsvSyntax::new(separators[0], settings), lines: 0, bytes: 0 }, None);
    for (lines, bytes) in offsets {
        for syntax in separators.iter().map(|separator| CsvSyntax::new(*separator, settings)) {
            let score = score(&text[bytes..], syntax, context);
            if score > best.1 {
                best = (HeaderPosition { syntax, lines, bytes }, score);
            }
        }
        if best.1.is_some_and(|(names_key, is_agreed, _)| names_key && is_agreed) {
            break;
        }
    }
    best.0
}

/// For the first record as a header: whether it names the key, whether the rows have its width, and how many
/// names it has.
fn score(text: &str, syntax: CsvSyntax, context: &ReadContext) -> Option<(bool, bool, usize)> {
    let end = line_starts(text).nth(HEAD_LINES + 1).unwrap_or(text.len());
    let (mut record, configured) =
        (CsvReader::new(syntax, &text[..end], true, 0), &context.config.csv.columns);
    // A header that breaks off is still the header, and its fault is the one to report.
    (record.read().unwrap_or(true) && !record.is_blank()).then_some(())?;
    let (width, named) = (record.len(), record.texts().filter(|name| !name.trim().is_empty()).count());
    let names_key =
        if configured.is_empty() { context.names_key(record.texts()) } else { width == configured.len() };
    let (mut rows, mut agreeing) = (0, 0);
    while matches!(record.read(), Ok(true)) {
        rows += usize::from(!record.is_blank());
        agreeing += usize::from(!record.is_blank() && record.len() == width);
    }
    // Any text at all is a table of one column, and the last line of a table is a header without rows.
    let is_agreed = 2 * agreeing > rows && (names_key || named > 1) || (rows == 0 && names_key);
    Some((names_key, is_agreed, if names_key || is_agreed { named } else { 0 }))
}
