//! Parquet files, a row group at a time: reading chosen columns and rows, and writing files whose
//! columns are each either encoded or copied byte for byte from another file.

mod calendar;
mod durations;
mod encoding;
mod footer;
mod packed;
mod page_index;
mod precheck;
mod reader;
mod relabel;
mod row_group;
mod stream;
mod weight;
mod writer;

pub use calendar::LegacyCalendar;
pub use durations::DurationLeaves;
pub use encoding::Paging;
pub use footer::TableFileInfo;
pub use packed::{can_unpack, is_packed, unpack};
pub use page_index::PageBounds;
pub use precheck::{CHUNK_FOOTER_BYTES, check_footers_fit};
pub use reader::ParquetFile;
pub use relabel::{MappedField, with_stored_names, with_table_names};
pub use row_group::RowGroup;
pub use stream::write_stream;
pub use writer::{
    ColumnData, EncodedFile, ParquetWriter, as_named_before, encode, encode_together, rewrite, same_names,
};
