//! ZIP archives, each of which counts as a folder.

use std::path::PathBuf;
use std::sync::Arc;

use ::zip::ZipArchive;
use ::zip::result::ZipError;

use super::compression::Allowance;
use super::context::ReadContext;
use super::format::{self, Completeness, DecodedFile, Format};
use crate::base::{Blob, BlobReader, Error, Result, decoding, limits};

const ZIP_FILE: &str = "the ZIP archive";

/// An archive ends with a record of 22 bytes, and then a comment of up to 64 KiB.
const END_BYTES: usize = 22;

pub struct Zip;

impl Format for Zip {
    fn recognises(&self, name: &str, blob: &Arc<dyn Blob>) -> Result<bool> {
        Ok(Archive::starts(&**blob)? || format::has_extension(name, &[".zip"]))
    }

    fn completeness(&self, blob: &Arc<dyn Blob>) -> Result<Completeness> {
        Ok(if Archive::has_end(&**blob)? {
            Completeness::Whole
        } else {
            Completeness::Lacks("the end of its ZIP directory")
        })
    }

    fn is_folder(&self) -> bool {
        true
    }

    fn read(&self, _: Arc<dyn Blob>, _: &str, _: &ReadContext) -> Result<DecodedFile> {
        Err(Error::rejected("it is a ZIP archive within another. Unpack the outer one"))
    }
}

pub struct Archive {
    zip: ZipArchive<BlobReader>,
    allowance: Allowance,
}

pub struct ArchivedFile {
    number: usize,
    pub path: PathBuf,
    /// Unpacked.
    pub size: u64,
}

fn damage(cause: ZipError) -> Error {
    match cause {
        ZipError::UnsupportedArchive(_)
        | ZipError::CompressionMethodNotSupported(_)
        | ZipError::InvalidPassword => Error::rejected(format!(
            "{ZIP_FILE} cannot be read ({cause}). Make it with Deflate, and without a password"
        )),
        _ => Error::undecodable(format!("{ZIP_FILE} is damaged ({cause})")).caused_by(cause),
    }
}

impl Archive {
    pub fn starts(blob: &dyn Blob) -> Result<bool> {
        Ok(matches!(blob.head(4)?[..], [b'P', b'K', 3, 4] | [b'P', b'K', 5, 6]))
    }

    /// How many files the record at the archive's end lists, if that record is there.
    fn listed(blob: &dyn Blob) -> Result<Option<usize>> {
        let tail = blob.tail((END_BYTES + usize::from(u16::MAX)) as u64)?;
        let count = |at: usize| {
            let (record, comment) = tail[at..].split_first_chunk::<END_BYTES>()?;
            let number = |at: usize| usize::from(u16::from_le_bytes([record[at], record[at + 1]]));
            (number(20) == comment.len()).then(|| number(10))
        };
        Ok(memchr::memmem::rfind_iter(&tail, b"PK\x05\x06").find_map(count))
    }

    pub fn has_end(blob: &dyn Blob) -> Result<bool> {
        Ok(Self::listed(blob)?.is_some())
    }

    /// The archive and its files, if the sizes that it lists are within the limits.
    pub fn open(blob: Arc<dyn Blob>) -> Result<(Self, Vec<ArchivedFile>)> {
        let listed = Self::listed(&*blob)?.ok_or_else(|| Error::cut_short("its ZIP data"))?;
        let too_many = || {
            Error::rejected(format!(
                "it holds more than {} files, the limit. Deliver them as a folder",
                limits::ARCHIVE_FILES
            ))
        };
        // The greatest number says that the count is in another record.
        let is_counted = listed < usize::from(u16::MAX);
        if is_counted && listed > limits::ARCHIVE_FILES {
            return Err(too_many());
        }
        let (allowance, mut files) = (Allowance::of_files([blob.size()]), Vec::new());
        let mut zip = decoding(ZIP_FILE, || Ok(ZipArchive::new(BlobReader::new(blob))))?.map_err(damage)?;
        if zip.len() > limits::ARCHIVE_FILES {
            return Err(too_many());
        }
        if is_counted && zip.len() < listed {
            return Err(Error::rejected("two of its files have the same name. Rename or remove one"));
        }
        for number in 0..zip.len() {
            let file = zip.by_index_raw(number).map_err(damage)?;
            allowance.take(file.size())?;
            if !file.is_dir() {
                let name = file.name().map_err(damage)?;
                let path = name.split(['/', '\\']).filter(|part| !["", ".", ".."].contains(part)).collect();
                files.push(ArchivedFile { number, path, size: file.size() });
            }
        }
        files.sort_by(|a, b| a.path.cmp(&b.path));
        Ok((Self { allowance: Allowance::of_bytes(files.iter().map(|file| file.size).sum()), zip }, files))
    }

    /// Gives `read` a function for the file's next block. A file that is larger than its entry says is refused.
    pub fn unpack<T>(
        &self,
        file: &ArchivedFile,
        read: impl FnOnce(&mut dyn FnMut() -> Result<Option<Vec<u8>>>) -> Result<T>,
    ) -> Result<T> {
        let mut zip = self.zip.clone();
        let mut stream = zip.by_index(file.number).map_err(damage)?;
        read(&mut || self.allowance.next_block(&mut stream, ZIP_FILE))
    }
}
