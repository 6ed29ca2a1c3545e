//! The limits on a drop. Each is far above real use, and keeps a hostile or broken file from taking the
//! worker's memory or stack. `docs/reference/formats.md` lists them.

/// Fields of nested columns count too.
pub const COLUMNS: usize = 10_000;

/// Levels of a schema. A struct takes one, and a list or a map two.
pub const NESTING: usize = 32;

pub const FOOTER_BYTES: u64 = 256 << 20;

/// A Parquet page, unpacked. No cell is larger than its page.
pub const PAGE_BYTES: usize = 512 << 20;

/// A row of CSV or a JSON record, and so any of its values.
pub const TEXT_ROW_BYTES: usize = 32 << 20;

/// The records that cannot be parsed, of one file that is applied all the same.
pub const UNPARSED_RECORDS: usize = 100_000;

/// The files in a ZIP archive or a workbook.
pub const ARCHIVE_FILES: usize = 10_000;

/// How many times its size a compressed file may unpack to, once that is more than [`FREELY_UNPACKED_BYTES`].
pub const EXPANSION: u64 = 250;
pub const FREELY_UNPACKED_BYTES: u64 = 64 << 20;
