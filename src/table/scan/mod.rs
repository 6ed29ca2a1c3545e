//! Passes over a table's key and history columns, which reduce each row to hashes.

mod bloom;
pub mod current;
mod digest;
mod key_filter;
mod open_file;
mod request;
mod rows;

pub use bloom::{BloomCache, TableBlooms};
pub use digest::TableRowDigest;
pub use key_filter::KeyFilter;
pub use open_file::OpenFile;
pub use request::{ExactKeys, ScanRequest, ScopeValues};
pub use rows::TableScan;
