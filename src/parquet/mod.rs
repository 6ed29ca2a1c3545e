//! Parquet files, a row group at a time: reading chosen columns and rows, and writing files whose
//! columns are each either encoded or copied byte for byte from another file.

mod damage;
mod footer;
mod packed;
mod precheck;
mod reader;
mod row_group;
mod writer;

pub use damage::is_expected_panic;
pub use footer::TableFileInfo;
pub use packed::{can_unpack, is_packed, unpack};
pub use reader::ParquetFile;
pub use row_group::{BATCH_ROWS, RowGroup};
pub use writer::{ColumnData, EncodedFile, ParquetWriter, encode, rewrite};
