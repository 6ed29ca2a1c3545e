//! The checksums of a file under `_annals/`: one for each block, so that a part of it can be read and checked.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::base::{Blob, Error, Result};
use crate::storage::Store;

const BLOCK_BYTES: usize = 64 << 10;
const DIGITS: usize = 8;

/// The CRC-32 of each block, in hex. Empty for a file of format 1, which passes any check.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Checksums(String);

impl Checksums {
    pub fn of(bytes: &[u8]) -> Self {
        Self(bytes.chunks(BLOCK_BYTES).map(|block| format!("{:08x}", crc32fast::hash(block))).collect())
    }

    /// Reads a whole file, and checks it.
    pub fn read(&self, store: &Store, path: &str) -> Result<Bytes> {
        let bytes = store.get(path)?.ok_or_else(|| store.missing(path))?;
        if self.0.is_empty() || self.0 == Self::of(&bytes).0 { Ok(bytes) } else { Err(store.damaged(path)) }
    }

    /// A file whose every read is checked.
    pub fn blob(&self, store: &Store, path: &str, size: u64) -> Arc<dyn Blob> {
        let file = store.blob(path, size);
        if self.0.is_empty() {
            return file;
        }
        Arc::new(CheckedBlob { file, checksums: self.clone(), damage: store.damaged(path) })
    }
}

struct CheckedBlob {
    file: Arc<dyn Blob>,
    checksums: Checksums,
    damage: Error,
}

impl Blob for CheckedBlob {
    fn size(&self) -> u64 {
        self.file.size()
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let block = BLOCK_BYTES as u64;
        let start = range.start / block * block;
        let blocks = self.file.read(start..range.end.next_multiple_of(block).min(self.size()))?;
        let expected = self.checksums.0.get((start / block) as usize * DIGITS..).unwrap_or_default();
        if !expected.starts_with(&Checksums::of(&blocks).0) {
            return Err(self.damage.clone());
        }
        Ok(blocks.slice((range.start - start) as usize..(range.end - start) as usize))
    }
}
