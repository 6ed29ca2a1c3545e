//! The file formats that a drop may have.

mod arrow_ipc;
mod avro;
mod avro_schema;
mod chunks;
mod compression;
mod context;
mod csv;
mod encoding;
mod format;
mod json;
mod json_records;
mod list;
mod not_records;
pub mod pandas;
mod parquet;
mod places;
mod rows;
mod spool;
mod typed;
mod xlsx;
mod zip;

pub use compression::Allowance;
pub use context::{DecodeOptions, Guess, ReadContext};
pub use format::{Completeness, DecodedFile, Format};
pub use list::{completeness_of, format_of};
pub use places::RowPlaces;
pub use rows::{FileGroup, FileRows};
pub use spool::kept_rows;
pub use zip::{Archive, ArchivedFile};
