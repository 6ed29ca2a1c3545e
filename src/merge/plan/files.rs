//! A plan: what becomes of each data file, and which files are added.

use std::fmt;
use std::ops::Range;

/// What becomes of one of the table's data files.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileAction {
    Keep,
    /// A new file replaces it, or several if it is too large to hold as one. Columns that no edit changes are
    /// copied as bytes.
    Splice,
    /// It stays, and a deletion vector marks its edited rows. What those become goes into an appended file.
    Mark,
    /// All its rows, as edited, are written again in the first appended file.
    Rewrite,
}

/// How the new rows get their surrogates.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SurrogateOrder {
    /// The table has none.
    None,
    /// All new rows are numbered together, in order of key and time.
    Together,
    /// Their keys don't fit in memory together, so each copied file is numbered by itself, and then the other
    /// rows.
    ByFile,
}

/// A file whose rows are all encoded anew.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct AppendedFile {
    /// The positions of the rewritten and the marked files whose rows move into it.
    pub sources: Vec<usize>,
    /// Its range of the new versions.
    pub versions: Range<usize>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Plan {
    /// One for each file that the planner was given.
    pub files: Vec<FileAction>,
    /// For each file that is made of copied row groups, its range of those.
    pub copied: Vec<Range<usize>>,
    pub appended: Vec<AppendedFile>,
    pub surrogates: SurrogateOrder,
    /// Whether the new records may be merged with the table's newest segments.
    pub merges_records: bool,
}

impl fmt::Display for Plan {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        use FileAction::{Keep, Mark, Rewrite, Splice};
        let [keep, splice, mark, rewrite] = [Keep, Splice, Mark, Rewrite]
            .map(|action| self.files.iter().filter(|planned| **planned == action).count());
        let (copy, append) = (self.copied.len(), self.appended.len());
        write!(
            out,
            "keep {keep}, splice {splice}, mark {mark}, rewrite {rewrite}, copy {copy}, append {append}"
        )
    }
}
