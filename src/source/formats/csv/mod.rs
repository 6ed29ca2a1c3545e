//! CSV and TSV.

mod header;
mod layout;
mod read;
mod records;
mod syntax;

pub use header::HEAD_LINES;
pub use read::Csv;
