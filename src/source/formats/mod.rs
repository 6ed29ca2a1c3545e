//! The file formats that a drop may have.

mod csv;
mod format;
mod list;
mod parquet;
mod spool;

pub use csv::NULLS;
pub use format::{Completeness, DecodedFile, RowPlaces};
pub use list::format_of;
