//! The limits on a drop. Each is far above real use, and keeps a hostile or broken file from taking the
//! worker's memory or stack. `docs/drops.md` lists them.

/// Fields of nested columns count too.
pub const COLUMNS: usize = 10_000;

/// Levels of a Parquet schema. A struct takes one, and a list or a map two.
pub const NESTING: usize = 32;

pub const FOOTER_BYTES: u64 = 256 << 20;

/// A Parquet page, unpacked. No cell is larger than its page.
pub const PAGE_BYTES: usize = 512 << 20;

/// A row of a text file, and so any of its cells.
pub const TEXT_ROW_BYTES: usize = 32 << 20;

/// How many times its size a gzipped file may unpack to, once that is more than [`GZIP_FREE_BYTES`].
pub const GZIP_RATIO: u64 = 250;
pub const GZIP_FREE_BYTES: u64 = 64 << 20;
