//! The sizes at which the engine changes its way of working. Tests shrink them to reach every path.

use crate::error::{Error, Result};

#[derive(Debug, Clone, Copy)]
pub struct Tuning {
    /// A data file with this many rows gets a hash cache and is no longer merged with its neighbours.
    pub large_file_rows: usize,
    pub row_group_rows: usize,
    pub file_bytes: usize,
    pub shard_rows: usize,
    /// Small data files, or segments of records, are merged once there are this many.
    pub merge_at: usize,
    /// The memory that one drop may use to keep what it would otherwise spill or read again.
    pub spare_bytes: usize,
    /// The largest object that S3 copies by itself.
    pub largest_copy: usize,
}

impl Tuning {
    pub fn within(memory_limit: u64) -> Self {
        Self {
            large_file_rows: 16_384,
            row_group_rows: 131_072,
            file_bytes: 32 << 20,
            shard_rows: 16_384,
            merge_at: 8,
            spare_bytes: usize::try_from(memory_limit / 4 * 3).unwrap_or(usize::MAX),
            largest_copy: 5_000_000_000,
        }
    }

    /// With some sizes replaced, as in "shard_rows=2 merge_at=3".
    pub fn with(mut self, sizes: &str) -> Result<Self> {
        for size in sizes.split_whitespace() {
            let invalid =
                || Error::config(format!("$ANNALS_TUNING holds `{size}`. It is for tests: unset it"));
            let (name, value) = size.split_once('=').ok_or_else(invalid)?;
            *match name {
                "large_file_rows" => &mut self.large_file_rows,
                "row_group_rows" => &mut self.row_group_rows,
                "file_bytes" => &mut self.file_bytes,
                "shard_rows" => &mut self.shard_rows,
                "merge_at" => &mut self.merge_at,
                "spare_bytes" => &mut self.spare_bytes,
                "largest_copy" => &mut self.largest_copy,
                _ => return Err(invalid()),
            } = value.parse::<std::num::NonZeroUsize>().map_err(|_| invalid())?.get();
        }
        Ok(self)
    }
}
