//! Finds a text file's separator and its header, below any title.

use super::records::{CsvReader, CsvRecord, CsvSyntax};
use crate::config::TableConfig;
use crate::schema::ColumnName;

const SEPARATORS: [u8; 4] = *b",\t;|";

/// How many lines a title may take, and how many rows are looked at below it.
const LINES: usize = 50;

pub struct HeaderPosition {
    pub syntax: CsvSyntax,
    /// The lines above the header, and their length.
    pub lines: usize,
    pub bytes: usize,
}

/// The header is the first line that names the key. Failing that, it is the one that most rows agree with.
pub fn find(text: &str, name: &str, config: &TableConfig) -> HeaderPosition {
    let settings = &config.csv;
    // Excel reads and writes this hint.
    let hinted = text.lines().next().and_then(|line| match line.trim_matches('"').as_bytes() {
        [b's', b'e', b'p', b'=', separator] => Some(*separator),
        _ => None,
    });
    let mut separators = settings.separator.or(hinted).map_or(SEPARATORS.to_vec(), |known| vec![known]);
    separators.sort_by_key(|separator| *separator != b'\t' || !name.to_lowercase().contains(".tsv"));
    let known_lines =
        settings.skip_lines.or((!settings.columns.is_empty()).then_some(hinted.is_some().into()));
    let offsets = [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1)).enumerate();
    let offsets =
        offsets.skip(known_lines.unwrap_or(hinted.is_some().into())).take(known_lines.map_or(LINES, |_| 1));
    let syntax = |separator| CsvSyntax {
        separator,
        quote: settings.quote.unwrap_or(Some(b'"')),
        escape: settings.escape,
    };
    let mut best = (HeaderPosition { syntax: syntax(separators[0]), lines: 0, bytes: 0 }, None);
    for (lines, bytes) in offsets {
        for separator in &separators {
            let score = score(&text[bytes..], syntax(*separator), config);
            if score > best.1 {
                best = (HeaderPosition { syntax: syntax(*separator), lines, bytes }, score);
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
fn score(text: &str, syntax: CsvSyntax, config: &TableConfig) -> Option<(bool, bool, usize)> {
    let (mut records, mut record) = (CsvReader::new(syntax, 1), CsvRecord::default());
    let end = text.match_indices('\n').nth(LINES).map_or(text.len(), |(at, _)| at);
    records.feed(Some(&text[..end]));
    records.feed(None);
    // A header that breaks off is still the header, and its fault is the one to report.
    (records.read(&mut record).unwrap_or(true) && !record.is_blank()).then_some(())?;
    let names: Vec<ColumnName> = record.texts().map(|name| config.renamed(ColumnName::new(name))).collect();
    let (mut rows, mut agreeing) = (0, 0);
    while matches!(records.read(&mut record), Ok(true)) {
        rows += usize::from(!record.is_blank());
        agreeing += usize::from(!record.is_blank() && record.len() == names.len());
    }
    let names_key = !config.key.is_empty() && config.key.iter().all(|key| names.contains(key));
    let named = names.iter().filter(|name| !name.as_str().is_empty()).count();
    // Any text at all is a table of one column, and the last line of a table is a header without rows.
    let is_agreed = 2 * agreeing > rows && (names_key || named > 1) || (rows == 0 && names_key);
    Some((names_key, is_agreed, if names_key || is_agreed { named } else { 0 }))
}
