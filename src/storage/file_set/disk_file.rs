//! A file that its owner may replace at any time. Reading it fails once it has changed.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;

use super::stamp::FileStamp;
use crate::base::{Blob, Error, Result};
use crate::storage::file_system::read_range;

/// Opened for each read, since a folder may hold more files than a process may keep open.
pub struct DiskFile {
    pub path: PathBuf,
    pub stamp: FileStamp,
}

impl Blob for DiskFile {
    fn size(&self) -> u64 {
        self.stamp.size
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let read = || {
            let file = File::open(&self.path)?;
            let bytes = read_range(&file, range.clone())?;
            let now = FileStamp::on_disk(self.stamp.path.clone(), &file.metadata()?);
            match now == self.stamp || now.portable() == self.stamp {
                true if bytes.len() as u64 == range.end - range.start => Ok(bytes.into()),
                _ => Err(io::Error::other("it changed while it was being read")),
            }
        };
        read().map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => {
                Error::rejected("annals may not read it. Change its permissions").caused_by(error)
            }
            _ => Error::unavailable(format!("cannot read {}: {error}. Try again", self.path.display()))
                .caused_by(error),
        })
    }
}
