//! Records: the observations that the rows don't show, in Parquet segments sorted by key hash.
//!
//! Segments are only ever added or merged. Of a key's records at one time, those of the newest version
//! count, so a correction needs no rewrite.

mod former;
mod lookup;
mod segment;
mod write;

pub use former::{BareRecord, FormerRecords};
pub use lookup::{FoundRecord, FoundRecords, KeySelection, RecordReader};
pub use segment::{RecordHeader, RecordSegment};
pub use write::RecordWriter;
