//! Parquet files, a row group at a time: reading chosen columns and rows, and writing files whose
//! columns are each either encoded or copied byte for byte from another file.

mod damage;
mod packed;
mod precheck;
mod reader;
mod row_group;
mod writer;

pub use damage::{in_table_file, is_expected_panic};
pub use packed::{can_unpack, is_packed, unpack};
pub use reader::{Context, ParquetFile};
pub use row_group::RowGroup;
pub use writer::{Column, FileWriter, Written, encode, rewrite};

/// Small enough that a batch's columns and hashes stay in the processor's cache.
pub const BATCH_ROWS: usize = 8192;
