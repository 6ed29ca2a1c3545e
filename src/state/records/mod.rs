//! Records: the observations that the rows don't show, in Parquet segments sorted by key hash.
//!
//! Segments are only ever added or merged. Of a key's records at one time, those of the newest version
//! count, so a correction needs no rewrite.

pub mod lookup;
mod write;

pub use lookup::{FoundRecord, FoundRecords, KeySelection, RecordHeader, RecordSegment};
