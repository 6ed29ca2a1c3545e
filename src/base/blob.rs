//! Bytes that are read by range, wherever they lie.

use std::ops::Range;

use bytes::Bytes;

use super::error::Result;

/// Something to read byte ranges from.
pub trait Blob: Send + Sync {
    fn size(&self) -> u64;
    fn read(&self, range: Range<u64>) -> Result<Bytes>;
}

impl Blob for Bytes {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(self.slice(range.start as usize..range.end as usize))
    }
}
