//! The trait behind a staging folder: listing the files that others put there, and moving or deleting them
//! safely.

use std::path::Path;

use bytes::Bytes;
use chrono::{DateTime, Utc};

use crate::base::Result;
use crate::storage::file_set::FileSet;

/// Ends the name of the file that says why a drop was moved.
pub const REASON_SUFFIX: &str = ".error.json";

/// Where Hadoop and Spark keep a job's files until they commit them. A folder that has it is not complete.
pub const TEMPORARY: &str = "_temporary";

/// With a number and the reason's suffix added, a name of this length still fits any file system.
const LONGEST_NAME: usize = 230;

/// What is done with a drop once it has been dealt with.
#[derive(Clone, Copy)]
pub enum Disposal<'a> {
    Delete,
    /// Moves it to a sub-folder under this name or a free one like it, and writes any `reason` in a file beside it.
    MoveTo {
        folder: &'a str,
        name: &'a str,
        reason: Option<&'a [u8]>,
    },
    /// Moves it out of a sub-folder, so that it is listed with the modification time that it once had.
    Restore {
        name: &'a str,
        modified: DateTime<Utc>,
    },
}

/// Reports changes to a folder until it is dropped.
pub type Subscription = Box<dyn Send>;

pub trait LandingFolder: Send + Sync {
    /// Makes the folder if it has to be made, and finishes what a crash interrupted.
    fn prepare(&self) -> Result<()>;

    /// The files and folders directly in a sub-folder, or in itself for "", whose names are wanted. They come in no order, each
    /// named by its path from the top.
    fn list(&self, folder: &str, is_wanted: fn(&str) -> bool) -> Result<Vec<FileSet>>;

    /// The same for the files at any depth. A file or a folder whose own name is not wanted is passed over.
    fn list_files(&self, folder: &str, is_wanted: fn(&str) -> bool) -> Result<Vec<FileSet>>;

    /// Whether the drop is still there, just as it was listed.
    fn still_holds(&self, source: &FileSet) -> Result<bool>;

    /// The names in a sub-folder, but for those that begin with a dot.
    fn names_in(&self, folder: &str) -> Result<Vec<String>>;

    /// Moves or deletes exactly the bytes that were listed, overwriting nothing. Returns false if they
    /// were no longer there: another worker took them, or they were replaced by a new drop.
    fn remove(&self, source: &FileSet, disposal: Disposal) -> Result<bool>;

    /// Gives a listed file other bytes.
    fn overwrite(&self, file: &FileSet, bytes: Bytes) -> Result<()>;

    /// Whether a file that was lately moved has changed since, as it does if its writer still had it open.
    fn has_moved_file_changed(&self) -> bool {
        false
    }

    /// Calls `on_change` when something lands. `None` if this storage has no events, so that it must be
    /// polled.
    fn subscribe(&self, _on_change: Box<dyn Fn() + Send>) -> Result<Option<Subscription>> {
        Ok(None)
    }
}

/// The path of a name in a folder, which may be "".
pub fn path_in(folder: &str, name: &str) -> String {
    if folder.is_empty() { name.to_owned() } else { format!("{folder}/{name}") }
}

/// Names under which to keep a drop, best first: `a.parquet`, `a~2.parquet`, and so on.
pub fn candidate_names(path: &str) -> impl Iterator<Item = String> {
    let (folders, name) = path.split_at(path.rfind('/').map_or(0, |at| at + 1));
    let extension = Path::new(name).extension().and_then(|text| text.to_str()).filter(|text| text.len() < 12);
    let extension = extension.map(|text| format!(".{text}")).unwrap_or_default();
    let stem = &name[..name.len() - extension.len()];
    let stem = stem[..stem.floor_char_boundary(LONGEST_NAME - extension.len())].to_owned();
    // After `~9` the suffix is random, so that a name that arrives every day does not need ever more tries.
    let random = std::iter::repeat_with(|| format!("~{:08x}", uuid::Uuid::new_v4().as_fields().0));
    let numbers = [String::new()].into_iter().chain((2..10).map(|number| format!("~{number}"))).chain(random);
    numbers.map(move |number| format!("{folders}{stem}{number}{extension}"))
}

/// What a drop's name and all its [`candidate_names`] have in common, which is the first of those.
pub fn name_without_suffix(path: &str) -> String {
    let is_suffix = |text: &str| {
        matches!(text.as_bytes(), [b'2'..=b'9'])
            || (text.len() == 8 && text.bytes().all(|byte| byte.is_ascii_hexdigit()))
    };
    let without = path.rsplit_once('~').and_then(|(stem, rest)| {
        let (suffix, extension) = rest.split_at(rest.find('.').unwrap_or(rest.len()));
        (is_suffix(suffix) && !extension.contains('/')).then(|| format!("{stem}{extension}"))
    });
    match without {
        Some(shorter) => name_without_suffix(&shorter),
        None => candidate_names(path).next().unwrap_or_default(),
    }
}
