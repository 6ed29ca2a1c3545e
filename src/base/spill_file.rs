//! A temporary file for what doesn't fit in memory. It has no name, so not even a crash leaves it behind.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;

use super::blob::Blob;
use super::error::{BoxedError, Error, Result};

pub struct SpillFile {
    file: File,
    size: AtomicU64,
}

impl SpillFile {
    pub fn new() -> Result<Self> {
        Ok(Self { file: tempfile::tempfile().map_err(Self::fault)?, size: AtomicU64::new(0) })
    }

    pub fn fault(cause: impl Into<BoxedError>) -> Error {
        let cause = cause.into();
        let folder = std::env::temp_dir();
        Error::unavailable(format!(
            "cannot spill to {}: {cause}. Free space there, or set TMPDIR",
            folder.display()
        ))
        .caused_by(cause)
    }

    /// Returns where the bytes went. Any number of threads may append at once.
    pub fn append(&self, bytes: &[u8]) -> Result<u64> {
        let offset = self.size.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        self.file.write_all_at(bytes, offset).map(|()| offset).map_err(Self::fault)
    }

    /// Appends the bytes as something to read on its own.
    pub fn keep(self: &Arc<Self>, bytes: &[u8]) -> Result<Arc<dyn Blob>> {
        Ok(Arc::new(SpillFileSlice {
            file: self.clone(),
            offset: self.append(bytes)?,
            size: bytes.len() as u64,
        }))
    }

    pub fn read_into(&self, bytes: &mut [u8], offset: u64) -> Result<()> {
        self.file.read_exact_at(bytes, offset).map_err(Self::fault)
    }
}

impl Write for SpillFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file
            .write_all_at(bytes, self.size.fetch_add(bytes.len() as u64, Ordering::Relaxed))
            .map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Blob for SpillFile {
    fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.read_into(&mut bytes, range.start).map(|()| bytes.into())
    }
}

struct SpillFileSlice {
    file: Arc<SpillFile>,
    offset: u64,
    size: u64,
}

impl Blob for SpillFileSlice {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        self.file.read(self.offset + range.start..self.offset + range.end)
    }
}
