//! Bytes that are read by range, wherever they lie.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use super::error::{Error, Result};

/// Something to read byte ranges from.
pub trait Blob: Send + Sync {
    fn size(&self) -> u64;
    fn read(&self, range: Range<u64>) -> Result<Bytes>;

    /// Several ranges, side by side where each is a request.
    fn read_ranges(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        ranges.iter().map(|range| self.read(range.clone())).collect()
    }

    /// Whether reading it again costs more than reading a temporary copy would.
    fn is_far(&self) -> bool {
        false
    }

    /// Its first bytes, or all if it has no more.
    fn head(&self, bytes: u64) -> Result<Bytes> {
        self.read(0..self.size().min(bytes))
    }

    /// Its last bytes, or all if it has no more.
    fn tail(&self, bytes: u64) -> Result<Bytes> {
        self.read(self.size().saturating_sub(bytes)..self.size())
    }
}

impl Blob for Bytes {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(self.slice(range.start as usize..range.end as usize))
    }
}

/// Remembers a storage fault, which a library that reads the blob would report as damage.
pub struct WatchedBlob {
    blob: Arc<dyn Blob>,
    fault: OnceLock<Error>,
    /// Its first bytes, at which several formats look.
    head: OnceLock<Bytes>,
}

const HEAD_BYTES: u64 = 1 << 10;

impl WatchedBlob {
    /// If storage failed while `read` ran, that is the outcome.
    pub fn with<T>(blob: Arc<dyn Blob>, read: impl FnOnce(Arc<dyn Blob>) -> Result<T>) -> Result<T> {
        let watched = Arc::new(Self { blob, fault: OnceLock::new(), head: OnceLock::new() });
        let outcome = read(watched.clone());
        watched.fault.get().cloned().map_or(outcome, Err)
    }
}

impl Blob for WatchedBlob {
    fn size(&self) -> u64 {
        self.blob.size()
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        self.blob.read(range).inspect_err(|fault| drop(self.fault.set(fault.clone())))
    }

    fn is_far(&self) -> bool {
        self.blob.is_far()
    }

    fn head(&self, bytes: u64) -> Result<Bytes> {
        let Some(head) = self.head.get().filter(|_| bytes <= HEAD_BYTES) else {
            let head = self.read(0..self.size().min(bytes.max(HEAD_BYTES)))?;
            self.head.set(head.clone()).ok();
            return Ok(head.slice(..head.len().min(bytes as usize)));
        };
        Ok(head.slice(..head.len().min(bytes as usize)))
    }
}

/// A blob as a file, for libraries. It reads further ahead the longer it is read in order.
#[derive(Clone)]
pub struct BlobReader {
    blob: Arc<dyn Blob>,
    at: u64,
    /// The bytes last fetched, and where they start.
    block: (u64, Bytes),
}

impl BlobReader {
    pub fn new(blob: Arc<dyn Blob>) -> Self {
        Self { blob, at: 0, block: Default::default() }
    }
}

impl Read for BlobReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let held = self.block.0..self.block.0 + self.block.1.len() as u64;
        if self.at >= self.blob.size() {
            return Ok(0);
        }
        if !held.contains(&self.at) {
            let ahead = if self.at == held.end { 4 * (held.end - held.start) } else { 0 };
            let end = self.blob.size().min(self.at + ahead.clamp(64 << 10, 4 << 20));
            self.block = (self.at, self.blob.read(self.at..end).map_err(io::Error::other)?);
        }
        let count = Read::read(&mut &self.block.1[(self.at - self.block.0) as usize..], buffer)?;
        self.at += count as u64;
        Ok(count)
    }
}

impl Seek for BlobReader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let at = match to {
            SeekFrom::Start(at) => Some(at),
            SeekFrom::End(by) => self.blob.size().checked_add_signed(by),
            SeekFrom::Current(by) => self.at.checked_add_signed(by),
        };
        self.at = at.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.at)
    }
}
