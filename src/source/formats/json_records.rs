//! Finds the array of records in JSON that wraps them in one object, as web services do.

use std::ops::Range;

use super::context::ReadContext;
use super::encoding::TextFile;
use crate::base::{Error, Result, limits};
use crate::schema::{ColumnName, printable};

const BLOCK_BYTES: u64 = 1 << 20;

/// A longer string is no name of a field that has the records.
const LONGEST_NAME: usize = 1024;

/// An array that only objects lie around.
struct WrappedArray {
    path: ColumnName,
    range: Range<u64>,
}

/// Where the records are, in a file that begins with an object. `None` if the objects are the records themselves.
pub fn find(file: &TextFile, context: &ReadContext) -> Result<Option<Range<u64>>> {
    let Some(wanted) = &context.config.json.records else {
        let likely = context.decoding.guesses.and_then(|_| likely(file, context));
        let reason = "the file is one object, and this field has the rows";
        return Ok(likely
            .filter(|found| context.guess("json.records", found.path.as_str(), reason))
            .map(|found| found.range));
    };
    match Outline::of(file, &|path| path == wanted)? {
        Outline { largest: None, .. } => Err(Error::rejected_plainly(format!(
            "it has no array at `{wanted}`, which `json.records` names. Correct that setting, or the file"
        ))),
        Outline { goes_on: true, .. } => Err(Error::rejected_plainly(
            "it has several objects, and `json.records` reads one. Put each page in a file of its own, and all in one folder",
        )),
        Outline { largest, .. } => Ok(largest.map(|found| found.range)),
    }
}

/// For a file that could not be read as records: a better rejection, if it wraps some.
pub fn rejection(file: &TextFile, context: &ReadContext) -> Option<Error> {
    let path = printable(likely(file, context)?.path.as_str());
    Some(Error::rejected(format!(
        "it is one object, whose field `{path}` holds the records. Set json.records = {}",
        toml::Value::from(path.as_str())
    )))
}

fn likely(file: &TextFile, context: &ReadContext) -> Option<WrappedArray> {
    let outline = Outline::of(file, &|path| !path.folded().starts_with("schema.")).ok()?;
    let WrappedArray { path, range } =
        outline.largest.filter(|_| !outline.goes_on && context.config.feed.is_none())?;
    let has_objects = file.lossy(range.start + 1..range.start + 1024).ok()?.trim_start().starts_with('{');
    // Deeper down, a small array is more likely part of a single record.
    let is_most = 2 * (range.end - range.start) > file.range.end - file.range.start;
    (has_objects && (is_most || !path.as_str().contains('.'))).then_some(WrappedArray { path, range })
}

/// What the brackets of a file's first object show. The records themselves are checked when they are read.
#[derive(Default)]
struct Outline {
    largest: Option<WrappedArray>,
    /// Whether anything follows the object.
    goes_on: bool,
}

impl Outline {
    fn of(file: &TextFile, is_wanted: &dyn Fn(&ColumnName) -> bool) -> Result<Self> {
        let (mut outline, mut walk) = (Self::default(), BracketWalk::default());
        for start in file.range.clone().step_by(BLOCK_BYTES as usize) {
            let block = file.blob.read(start..file.range.end.min(start + BLOCK_BYTES))?;
            for (byte, at) in block.iter().zip(start..) {
                if walk.has_ended && !byte.is_ascii_whitespace() {
                    return Ok(Self { goes_on: true, ..outline });
                }
                let Some(range) = walk.step(*byte, at) else { continue };
                let (path, length) =
                    (ColumnName::new(&walk.names.join(".")), |range: &Range<u64>| range.end - range.start);
                if is_wanted(&path)
                    && outline.largest.as_ref().is_none_or(|other| length(&other.range) < length(&range))
                {
                    outline.largest = Some(WrappedArray { path, range });
                }
            }
        }
        if walk.has_ended { Ok(outline) } else { Err(Error::cut_short("its JSON object")) }
    }
}

#[derive(Default)]
struct BracketWalk {
    /// For each open object outside arrays, the name of the field in hand.
    names: Vec<String>,
    /// The last string outside arrays, with its quotes.
    string: Vec<u8>,
    is_in_string: bool,
    is_escaped: bool,
    /// How many arrays are open, or objects too deep to have the records, and where the outermost begins if it is an array.
    skipped: (usize, Option<u64>),
    has_ended: bool,
}

impl BracketWalk {
    /// Returns the place of an outermost array that ends with this byte.
    #[inline]
    fn step(&mut self, byte: u8, at: u64) -> Option<Range<u64>> {
        let (depth, start) = &mut self.skipped;
        if self.is_in_string {
            self.is_in_string = self.is_escaped || byte != b'"';
            self.is_escaped = !self.is_escaped && byte == b'\\';
            if *depth == 0 && self.string.len() < LONGEST_NAME {
                self.string.push(byte);
            }
            return None;
        }
        match byte {
            b'"' => {
                self.is_in_string = true;
                self.string.clear();
                self.string.push(byte);
            }
            b'[' | b'{' if *depth > 0 => *depth += 1,
            b']' | b'}' if *depth > 0 => {
                *depth -= 1;
                return start.filter(|_| *depth == 0).map(|start| start..at + 1);
            }
            b'{' if self.names.len() < limits::NESTING => self.names.push(String::new()),
            b'[' | b'{' => self.skipped = (1, (byte == b'[').then_some(at)),
            b'}' => self.has_ended = self.names.pop().is_none() || self.names.is_empty(),
            b':' if *depth == 0 => {
                *self.names.last_mut()? = serde_json::from_slice(&self.string).unwrap_or_default()
            }
            _ => {}
        }
        None
    }
}
