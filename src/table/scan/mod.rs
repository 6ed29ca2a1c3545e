//! Passes over a table's key and history columns, which reduce each row to hashes.

mod bloom;
mod current;
mod rows;

pub use bloom::{BloomCache, TableBlooms};
pub use rows::{ExactKeys, OpenFile, ScanRequest, TableRowDigest, TableScan};
