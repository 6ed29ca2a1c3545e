//! What is wrong with a row, and the rejection that lists such rows.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::base::{Blob, Error, Result, counted};
use crate::config::CheckSettings;
use crate::schema::{BadValue, ColumnName, LIST_BREAK, printable};
use crate::state::{QuarantinedRow, RowOwner};

/// How many rows a rejection names.
pub const NAMED_ROWS: usize = 100;

/// How many of one row's faults are told.
const NAMED_FAULTS: usize = 5;

/// A fault in a batch of rows.
pub struct CellFault {
    /// Its position in the batch.
    pub row: usize,
    pub column: ColumnName,
    pub problem: String,
    pub remedy: String,
}

impl CellFault {
    pub fn new(row: usize, column: &ColumnName, problem: impl Into<String>, remedy: &str) -> Self {
        Self { row, column: column.clone(), problem: problem.into(), remedy: remedy.to_owned() }
    }

    /// `remedy` is used unless the value has a more specific one.
    pub fn of_value(column: &ColumnName, value: &BadValue, remedy: &str) -> Self {
        Self::new(value.row, column, value.to_string(), value.remedy.unwrap_or(remedy))
    }
}

/// A fault, placed so that the user can find it.
#[derive(Clone, Serialize, Deserialize)]
pub struct RowFault {
    pub column: Option<String>,
    /// Such as "line 13 of part-3.csv".
    pub place: String,
    pub problem: String,
    pub remedy: String,
}

impl RowFault {
    fn show(&self, with_remedy: bool) -> String {
        let remedy = if with_remedy { format!(". {}", self.remedy) } else { String::new() };
        printable(&format!("{}: {}{remedy}", self.location(), self.problem))
    }

    pub fn rejection(&self) -> Error {
        Error::rejected(self.show(true)).outlined(format!("it has a bad row: {}", self.location()))
    }

    /// Its column and place.
    fn location(&self) -> String {
        let column = self.column.as_ref().map(|name| format!("column `{name}`, ")).unwrap_or_default();
        printable(&format!("{column}{}", self.place))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct BadRow {
    /// The path in the drop's folder, or empty, and the line, record or row there.
    pub origin: (String, usize),
    pub faults: Vec<RowFault>,
    #[serde(skip)]
    pub owner: RowOwner,
}

impl BadRow {
    pub fn quarantined(self, text: String) -> QuarantinedRow {
        let (first, others) = (self.faults.first(), self.faults.iter().take(NAMED_FAULTS).skip(1));
        let reasons =
            first.map(|fault| fault.problem.clone()).into_iter().chain(others.map(|fault| {
                format!("in `{}`, {}", fault.column.as_deref().unwrap_or_default(), fault.problem)
            }));
        QuarantinedRow {
            column: first.and_then(|fault| fault.column.clone()),
            reason: reasons.collect::<Vec<_>>().join("; "),
            file: Some(self.origin.0).filter(|file| !file.is_empty()),
            place: self.origin.1,
            text,
            owner: self.owner,
        }
    }
}

/// A record of a text file that is no row, though it is clear where it ends.
#[derive(Clone)]
pub struct UnparsedRecord {
    /// Its line.
    pub place: usize,
    pub bytes: Range<u64>,
    pub problem: String,
    pub remedy: &'static str,
}

/// Those of one file.
#[derive(Clone)]
pub struct UnparsedRecords {
    /// The file's path in the drop's folder, or empty.
    pub label: String,
    pub text: Arc<dyn Blob>,
    pub records: Vec<UnparsedRecord>,
}

impl UnparsedRecords {
    pub fn bad_rows(&self) -> impl Iterator<Item = BadRow> {
        let of_file = if self.label.is_empty() { String::new() } else { format!(" of {}", self.label) };
        self.records.iter().map(move |UnparsedRecord { place, problem, remedy, .. }| {
            let (shown, remedy) = (format!("line {place}{of_file}"), (*remedy).to_owned());
            BadRow {
                origin: (self.label.clone(), *place),
                faults: vec![RowFault { column: None, place: shown, problem: problem.clone(), remedy }],
                owner: RowOwner::Anyone,
            }
        })
    }

    pub fn quarantined(&self, keeps_lines: bool) -> impl Iterator<Item = Result<QuarantinedRow>> {
        self.bad_rows().zip(&self.records).map(move |(row, record)| {
            if !keeps_lines {
                return Ok(row.quarantined(
                    "(not kept, since it may hold an excluded column or one that is hashed)".to_owned(),
                ));
            }
            let bytes = self.text.read(record.bytes.clone())?;
            Ok(row.quarantined(String::from_utf8_lossy(&bytes).trim_end_matches(['\r', '\n']).to_owned()))
        })
    }
}

/// A drop's first bad rows, and how many it has. The count may be too low once it is above what a rejection names.
#[derive(Default, Serialize, Deserialize)]
pub struct BadRowList {
    first: Vec<BadRow>,
    count: usize,
}

impl BadRowList {
    pub fn new(first: impl Iterator<Item = BadRow>, count: usize) -> Self {
        Self { first: first.take(NAMED_ROWS).collect(), count }
    }

    pub fn of_unparsed(files: &[UnparsedRecords]) -> Self {
        Self::new(
            files.iter().flat_map(UnparsedRecords::bad_rows),
            files.iter().map(|file| file.records.len()).sum(),
        )
    }

    pub fn and(mut self, other: Self) -> Self {
        self.first.extend(other.first);
        self.first.sort_by(|a, b| a.origin.cmp(&b.origin));
        Self::new(self.first.into_iter(), self.count + other.count)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Each fault has a line of its own, and each remedy stands once. `over_share` has the settings if the rows would
    /// have been quarantined, had they been fewer.
    pub fn rejection(&self, over_share: Option<&CheckSettings>) -> Error {
        let mut remedies = HashSet::new();
        let faults = self.first.iter().flat_map(|row| row.faults.iter().take(NAMED_FAULTS));
        let lines: Vec<String> = faults.map(|fault| fault.show(remedies.insert(&fault.remedy))).collect();
        let rows = match self.count {
            ..=NAMED_ROWS => counted(self.count, "bad row"),
            _ => format!("more than {NAMED_ROWS} bad rows"),
        };
        let share =
            over_share.map(|checks| format!(", over `checks.max_bad_share` ({})", checks.max_bad_share));
        let places =
            self.first.iter().filter_map(|row| row.faults.first()).take(NAMED_FAULTS).map(RowFault::location);
        let outline = format!("it has {rows}: {}", places.collect::<Vec<_>>().join("; "));
        Error::rejected(match (&lines[..], share) {
            ([only], None) => only.clone(),
            (_, share) => {
                format!("it has {rows}{}:{LIST_BREAK}{}", share.unwrap_or_default(), lines.join(LIST_BREAK))
            }
        })
        .outlined(outline)
    }
}
