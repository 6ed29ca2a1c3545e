//! A drop's files as they were at one moment. Reading fails once any of them has changed, so a drop is
//! never a mixture of two.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};

use super::objects::Object;
use crate::base::{Blob, Error, Result};
use crate::storage::{Store, read_range};

/// Far beyond any partitioning, and an end to a loop of symbolic links.
const DEEPEST: usize = 32;

#[derive(Clone)]
pub enum Origin {
    Disk(PathBuf),
    /// A store, and the drop's path in it.
    S3(Store, String),
}

#[derive(Clone)]
pub struct FileSet {
    pub name: String,
    pub origin: Origin,
    pub is_folder: bool,
    /// In order of path. A drop that is one file has one, with an empty path.
    pub files: Vec<FileStamp>,
    /// That of its newest file.
    pub modified: DateTime<Utc>,
}

/// What tells one state of a file from another.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileStamp {
    pub path: PathBuf,
    pub size: u64,
    pub modified: DateTime<Utc>,
    /// The inode, or the ETag.
    pub tag: String,
    /// When the inode last changed. A copy that keeps the modification time still moves this, but so
    /// does a rename.
    pub touched: Option<DateTime<Utc>>,
}

impl FileStamp {
    fn new(path: PathBuf, metadata: &Metadata) -> Self {
        let moment = |seconds, nanos: i64| DateTime::from_timestamp(seconds, nanos as u32);
        Self {
            path,
            size: metadata.len(),
            modified: moment(metadata.mtime(), metadata.mtime_nsec()).unwrap_or_default(),
            tag: metadata.ino().to_string(),
            touched: moment(metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    /// Without what differs between the machines that mount one file system.
    pub fn portable(self) -> Self {
        Self { tag: String::new(), touched: None, ..self }
    }

    /// Where the file is, in a drop at `root`.
    pub fn under(&self, root: &Path) -> PathBuf {
        if self.path.as_os_str().is_empty() { root.to_owned() } else { root.join(&self.path) }
    }
}

/// Names that are no drop, nor data in one.
pub fn is_hidden(name: &str) -> bool {
    name.starts_with(['.', '_']) || name.ends_with(".tmp") || name.ends_with(".part")
}

impl FileSet {
    /// `None` if nothing is there.
    pub fn on_disk(path: &Path) -> io::Result<Option<Self>> {
        let metadata = match fs::metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let own = FileStamp::new(PathBuf::new(), &metadata);
        let mut files = Vec::new();
        match (metadata.is_dir(), metadata.is_file()) {
            (true, _) => walk(path, Path::new(""), &mut files)?,
            (_, true) => files.push(own.clone()),
            _ => return Err(io::Error::other("it is neither a file nor a folder")),
        }
        files.sort_by(|a, b| a.path.cmp(&b.path));
        let named = if path.file_name().is_some() { path.to_owned() } else { path.canonicalize()? };
        Ok(Some(Self {
            name: named.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            origin: Origin::Disk(path.to_owned()),
            is_folder: metadata.is_dir(),
            modified: files.iter().map(|file| file.modified).max().unwrap_or(own.modified),
            files,
        }))
    }

    /// A drop on disk that the user named.
    pub fn named(path: &Path) -> Result<Self> {
        let problem = match Self::on_disk(path) {
            Ok(Some(source)) => return Ok(source),
            Ok(None) => "does not exist. Check the path".to_owned(),
            Err(error) => format!("cannot be read: {error}. Check the path and its permissions"),
        };
        Err(Error::usage(format!("{} {problem}", path.display())))
    }

    /// The files that hold rows: not markers, checksums or temporary files.
    pub fn data_files(&self, marker: Option<&str>) -> Vec<&FileStamp> {
        let is_data = |stamp: &&FileStamp| {
            let mut names = stamp.path.iter().map(|name| name.to_string_lossy());
            let is_column =
                |name: &str| name.contains('=') && !name.starts_with('.') && !stamp.path.ends_with(name);
            marker.is_none_or(|marker| stamp.path != Path::new(marker))
                && names.all(|name| !is_hidden(&name) || is_column(&name))
        };
        self.files.iter().filter(is_data).collect()
    }

    /// For after other machines have read it, which go by [`FileStamp::portable`]. S3 checks every read by itself.
    pub fn check_unchanged(&self) -> Result<()> {
        let mut on_disk =
            self.data_files(None).into_iter().filter(|_| matches!(self.origin, Origin::Disk(_)));
        on_disk.try_for_each(|stamp| self.blob(stamp).read(0..0).map(drop))
    }

    pub fn blob(&self, stamp: &FileStamp) -> Arc<dyn Blob> {
        match &self.origin {
            Origin::Disk(root) => Arc::new(DiskFile { path: stamp.under(root), stamp: stamp.clone() }),
            Origin::S3(store, root) => {
                Arc::new(Object { store: store.clone(), path: stamp.object(root), stamp: stamp.clone() })
            }
        }
    }
}

fn walk(root: &Path, folder: &Path, files: &mut Vec<FileStamp>) -> io::Result<()> {
    if folder.iter().count() > DEEPEST {
        return Err(io::Error::other(format!("its folders nest more than {DEEPEST} deep")));
    }
    // A writer may still be moving its temporary files about.
    let is_gone = |error: &io::Error| error.kind() == ErrorKind::NotFound;
    let entries = match fs::read_dir(root.join(folder)) {
        Err(error) if is_gone(&error) => return Ok(()),
        other => other?,
    };
    for entry in entries {
        let path = folder.join(entry?.file_name());
        match fs::metadata(root.join(&path)) {
            Ok(metadata) if metadata.is_dir() => walk(root, &path, files)?,
            Ok(metadata) if metadata.is_file() => files.push(FileStamp::new(path, &metadata)),
            Err(error) if !is_gone(&error) => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

/// Opened for each read, since a folder may hold more files than a process may keep open.
struct DiskFile {
    path: PathBuf,
    stamp: FileStamp,
}

impl Blob for DiskFile {
    fn size(&self) -> u64 {
        self.stamp.size
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let read = || {
            let file = File::open(&self.path)?;
            let bytes = read_range(&file, range.clone())?;
            let now = FileStamp::new(self.stamp.path.clone(), &file.metadata()?);
            match now == self.stamp || now.portable() == self.stamp {
                true if bytes.len() as u64 == range.end - range.start => Ok(bytes.into()),
                _ => Err(io::Error::other("it changed while it was being read")),
            }
        };
        read().map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => Error::rejected("annals may not read it. Change its permissions"),
            _ => Error::unavailable(format!("cannot read {}: {error}. Try again", self.path.display())),
        })
    }
}
