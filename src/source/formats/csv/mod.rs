//! CSV and TSV.

mod copy;
mod header;
mod read;
mod records;

pub use copy::NULLS;
pub use read::Csv;
