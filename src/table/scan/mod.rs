//! Passes over a table's key and history columns, which reduce each row to hashes.

pub mod current;
mod digest;
mod file_scan;
mod key_filter;
mod lookup;
mod open_file;
mod request;
mod rows;

pub use digest::TableRowDigest;
pub use key_filter::KeyFilter;
pub use lookup::ValueLookup;
pub use open_file::OpenFile;
pub use request::{ExactKeys, ScanRequest, ScopeValues};
pub use rows::TableScan;
