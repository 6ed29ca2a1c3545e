//! Parquet files, a row group at a time: reading chosen columns and rows, and writing files whose
//! columns are each either encoded or copied byte for byte from another file.

mod packed;
mod precheck;
mod reader;
mod row_group;
mod writer;

pub use packed::{can_unpack, is_packed, unpack};
pub use reader::{Context, ParquetFile, is_expected_panic};
pub use row_group::RowGroup;
pub use writer::{Column, FileWriter, Written, encode, rewrite};

/// Small enough that a batch's columns and hashes stay in the processor's cache.
pub const BATCH_ROWS: usize = 8192;
