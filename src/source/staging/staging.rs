//! A staging folder: finding drops, telling when they are ready, and moving them out of the way.

use std::path::Path;

use super::disk::DiskStaging;
use super::s3::S3Staging;
use crate::base::Result;
use crate::ops::Catalog;
use crate::source::file_set::FileSet;
use crate::storage::Location;

pub const APPLIED: &str = "_applied";
pub const REJECTED: &str = "_rejected";

pub const REASON_SUFFIX: &str = ".error.json";

/// With a number and the reason's suffix added, a name of this length still fits any file system.
const LONGEST_NAME: usize = 230;

/// Where a drop goes once it has been dealt with.
#[derive(Clone, Copy)]
pub enum Disposal<'a> {
    Archived,
    Deleted,
    /// With the JSON that says why.
    Rejected(&'a [u8]),
}

pub trait Staging: Send + Sync {
    /// Makes the folder if it has to be made.
    fn prepare(&self) -> Result<()>;

    /// Every drop, ready or not, in no order.
    fn list(&self) -> Result<Vec<FileSet>>;

    /// Whether the drop is still there, just as it was listed.
    fn still_holds(&self, source: &FileSet) -> Result<bool>;

    /// The names in `_rejected/`.
    fn rejected(&self) -> Result<Vec<String>>;

    /// Moves or deletes exactly the bytes that were listed, overwriting nothing. Returns false if they
    /// were no longer there: another worker took them, or they were replaced by a new drop.
    fn remove(&self, source: &FileSet, fate: Disposal) -> Result<bool>;
}

pub fn open(catalog: &Catalog, location: &Location) -> Result<Box<dyn Staging>> {
    Ok(match location {
        Location::Disk(folder) => Box::new(DiskStaging::new(folder)),
        Location::S3 { .. } => Box::new(S3Staging {
            store: catalog.store(location)?,
            largest_copy: catalog.tuning.largest_copy as u64,
        }),
    })
}

/// Whether a name in `_rejected/` is a drop's, and not that of the file that says why.
pub fn is_drop(name: &str) -> bool {
    !name.ends_with(REASON_SUFFIX)
}

pub fn count_drops(rejected: &[String]) -> usize {
    rejected.iter().filter(|name| is_drop(name)).count()
}

/// Names under which to keep a drop, best first: `a.parquet`, `a~2.parquet`, and so on.
pub fn spare_names(name: &str) -> impl Iterator<Item = String> {
    let extension = Path::new(name).extension().and_then(|text| text.to_str()).filter(|text| text.len() < 12);
    let extension = extension.map(|text| format!(".{text}")).unwrap_or_default();
    let stem = &name[..name.len() - extension.len()];
    let stem = stem[..stem.floor_char_boundary(LONGEST_NAME - extension.len())].to_owned();
    // A name that arrives every day must not be searched for from the start each time.
    let random = std::iter::repeat_with(|| format!("~{:08x}", uuid::Uuid::new_v4().as_fields().0));
    let numbers = [String::new()].into_iter().chain((2..10).map(|number| format!("~{number}"))).chain(random);
    numbers.map(move |number| format!("{stem}{number}{extension}"))
}
