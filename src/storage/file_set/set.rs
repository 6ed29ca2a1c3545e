//! A drop's files as they were at one moment. Reading fails once any of them has changed, so a drop is
//! never a mixture of two.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chrono::{DateTime, Utc};
use object_store::ObjectMeta;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::disk_file::DiskFile;
use super::open_files;
use super::stamp::FileStamp;
use super::tagged_object::TaggedObject;
use crate::base::{Blob, Error, Result};
use crate::storage::backend::{UNREACHABLE, unreachable_key};
use crate::storage::location::{Cloud, Location};
use crate::storage::store::Store;

/// Far beyond any partitioning, and an end to a loop of symbolic links.
pub const DEEPEST: usize = 32;

#[derive(Clone)]
enum Origin {
    Disk(PathBuf),
    /// A store, and the set's path in it.
    Remote(Store, String),
}

/// One file, or all files in a folder.
#[derive(Clone)]
pub struct FileSet {
    pub name: String,
    origin: Origin,
    pub is_folder: bool,
    /// In order of path. A drop that is one file has one, with an empty path.
    pub files: Vec<FileStamp>,
    /// Those that hold no file. An object store has none.
    pub empty_folders: Vec<PathBuf>,
    /// That of its newest file.
    pub modified: DateTime<Utc>,
    /// When it last changed in this place. A folder can be growing by files that keep old modification times.
    pub changed: DateTime<Utc>,
    /// The same folder as a store, if the user has named it.
    pub store: Option<Store>,
    /// The size of its rows, if they are in none of its files.
    pub fetched_bytes: u64,
}

impl FileSet {
    /// `None` if nothing is there.
    pub fn on_disk(path: &Path) -> io::Result<Option<Self>> {
        let metadata = match fs::metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let root = FileStamp::on_disk(PathBuf::new(), &metadata);
        let (mut files, mut empty_folders, mut folders_changed) = (Vec::new(), Vec::new(), root.modified);
        match (metadata.is_dir(), metadata.is_file()) {
            (true, _) => walk(path, Path::new(""), &mut files, &mut empty_folders, &mut folders_changed)?,
            (_, true) => files.push(root.clone()),
            _ => return Err(io::Error::other("it is neither a file nor a folder")),
        }
        files.sort_by(|a, b| a.path.cmp(&b.path));
        let named = if path.file_name().is_some() { path.to_owned() } else { path.canonicalize()? };
        Ok(Some(Self {
            name: named.file_name().unwrap_or_default().to_string_lossy().into_owned(),
            origin: Origin::Disk(path.to_owned()),
            is_folder: metadata.is_dir(),
            modified: files.iter().map(|file| file.modified).max().unwrap_or(root.modified),
            changed: files
                .iter()
                .filter(|_| metadata.is_dir())
                .map(FileStamp::arrived)
                .fold(folders_changed, Ord::max),
            files,
            empty_folders,
            store: None,
            fetched_bytes: 0,
        }))
    }

    /// `None` if nothing is there. One path can be both an object and a prefix.
    pub fn in_store(store: &Store, path: &str, is_folder: bool) -> Result<Option<Self>> {
        if !is_folder {
            return store.head(path)?.map_or(Ok(None), |object| Self::of_object(store, &object));
        }
        let stamp = |object: &ObjectMeta| {
            let within = object.location.as_ref().strip_prefix(path)?.strip_prefix('/')?;
            FileStamp::in_store(store, object, within.into()).transpose()
        };
        let files = store.descendants(path)?.par_iter().filter_map(stamp).collect::<Result<_>>()?;
        Ok(Self::of_stamps(store, path, files, true))
    }

    pub fn of_object(store: &Store, object: &ObjectMeta) -> Result<Option<Self>> {
        let stamp = FileStamp::in_store(store, object, PathBuf::new())?;
        Ok(Self::of_stamps(store, object.location.as_ref(), stamp.into_iter().collect(), false))
    }

    fn of_stamps(store: &Store, path: &str, mut files: Vec<FileStamp>, is_folder: bool) -> Option<Self> {
        files.sort_by(|a, b| a.path.cmp(&b.path));
        let modified = files.iter().map(|file| file.modified).max()?;
        Some(Self {
            name: path.rsplit('/').next()?.to_owned(),
            origin: Origin::Remote(store.clone(), path.to_owned()),
            is_folder,
            modified,
            changed: modified,
            files,
            empty_folders: Vec::new(),
            store: None,
            fetched_bytes: 0,
        })
    }

    /// A drop whose rows come from elsewhere.
    pub fn without_files(name: String, modified: DateTime<Utc>) -> Self {
        let (origin, files, empty_folders) = (Origin::Disk(PathBuf::new()), Vec::new(), Vec::new());
        Self {
            name,
            origin,
            is_folder: false,
            files,
            empty_folders,
            modified,
            changed: modified,
            store: None,
            fetched_bytes: 0,
        }
    }

    pub(in crate::storage) fn location(&self) -> Result<Location> {
        Ok(match &self.origin {
            Origin::Disk(path) => Location::Disk(path.canonicalize().map_err(Error::failed_by)?),
            Origin::Remote(store, path) => store.location().join(path),
        })
    }

    pub fn bytes(&self) -> u64 {
        self.fetched_bytes + self.files.iter().map(|file| file.size).sum::<u64>()
    }

    /// That of a single file on disk.
    pub fn inode(&self) -> Option<u64> {
        self.path_on_disk().filter(|_| !self.is_folder).and(self.files.first()?.tag.parse().ok())
    }

    /// Whether a process is known to have one of its files open for writing.
    pub fn is_being_written(&self) -> bool {
        let is_written =
            |root| open_files::is_any_being_written(self.files.iter().map(|file| file.under(root)));
        self.path_on_disk().is_some_and(is_written)
    }

    /// Whether its storage shows a file with no bytes while that is being uploaded.
    pub fn shows_uploads_as_empty(&self) -> bool {
        matches!(&self.origin, Origin::Remote(store, _) if matches!(store.location(), Location::Cloud { bucket, .. } if bucket.cloud == Cloud::Azure))
    }

    /// When it was moved to where it is.
    pub fn moved_at(&self) -> DateTime<Utc> {
        let metadata = self.path_on_disk().and_then(|path| fs::symlink_metadata(path).ok());
        metadata.map_or(self.changed, |metadata| FileStamp::on_disk(PathBuf::new(), &metadata).arrived())
    }

    pub fn named(self, name: String) -> Self {
        Self { name, ..self }
    }

    /// Says why it cannot be read in full, if one of its objects has a key that no path can name.
    pub fn unreachable_part(&self) -> Option<String> {
        let key =
            self.files.iter().map(|file| file.object(&self.name)).find(|key| key.contains(UNREACHABLE))?;
        Some(unreachable_key(&key))
    }

    pub(in crate::storage) fn path_on_disk(&self) -> Option<&Path> {
        match &self.origin {
            Origin::Disk(path) => Some(path),
            Origin::Remote(..) => None,
        }
    }

    /// The set as another machine can open it.
    pub fn portable(&self) -> Result<PortableFileSet> {
        let Self { name, origin, is_folder, files, modified, .. } = self.clone();
        let (store, path, files) = match origin {
            Origin::Remote(store, path) => (Some(store.location().clone()), path.into(), files),
            Origin::Disk(path) => {
                let path =
                    std::path::absolute(path).map_err(|error| Error::usage(&error).caused_by(error))?;
                (None, path, files.into_iter().map(FileStamp::portable).collect())
            }
        };
        Ok(PortableFileSet { name, store, path, is_folder, files, modified })
    }

    /// Fails if one of these files has changed. On disk, other machines can check only its size and
    /// modification time, so this is asked once they have read it. An object store has checked each of their
    /// reads in full.
    pub fn check_unchanged(&self, files: &[&FileStamp]) -> Result<()> {
        files.iter().try_for_each(|stamp| self.blob(stamp).read(0..0).map(drop))
    }

    pub fn blob(&self, stamp: &FileStamp) -> Arc<dyn Blob> {
        match &self.origin {
            Origin::Disk(root) => Arc::new(DiskFile { path: stamp.under(root), stamp: stamp.clone() }),
            Origin::Remote(store, root) => Arc::new(TaggedObject {
                store: store.clone(),
                path: stamp.object(root),
                stamp: stamp.clone(),
            }),
        }
    }
}

/// `changed` becomes the newest modification time of any folder.
fn walk(
    root: &Path,
    folder: &Path,
    files: &mut Vec<FileStamp>,
    empty_folders: &mut Vec<PathBuf>,
    changed: &mut DateTime<Utc>,
) -> io::Result<()> {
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
            Ok(metadata) if metadata.is_dir() => {
                *changed = FileStamp::on_disk(PathBuf::new(), &metadata).modified.max(*changed);
                let found = files.len();
                walk(root, &path, files, empty_folders, changed)?;
                empty_folders.extend((files.len() == found).then_some(path));
            }
            Ok(metadata) if metadata.is_file() => files.push(FileStamp::on_disk(path, &metadata)),
            Err(error) if !is_gone(&error) => return Err(error),
            _ => {}
        }
    }
    Ok(())
}

/// A [`FileSet`] as one machine found it, so that others read the same bytes.
#[derive(Serialize, Deserialize)]
pub struct PortableFileSet {
    name: String,
    /// `None` for a file system that all machines mount.
    store: Option<Location>,
    path: PathBuf,
    is_folder: bool,
    files: Vec<FileStamp>,
    modified: DateTime<Utc>,
}

impl PortableFileSet {
    /// `open_store` is given the store's location, and the set's own.
    pub fn open(self, open_store: impl FnOnce(&Location, &Location) -> Result<Store>) -> Result<FileSet> {
        let Self { name, store, path, is_folder, files, modified } = self;
        let origin = match store {
            Some(location) => {
                let path = path.to_string_lossy().into_owned();
                Origin::Remote(open_store(&location, &location.join(&path))?, path)
            }
            None => Origin::Disk(path),
        };
        Ok(FileSet {
            name,
            origin,
            is_folder,
            files,
            empty_folders: Vec::new(),
            modified,
            changed: modified,
            store: None,
            fetched_bytes: 0,
        })
    }
}

/// A file or folder on disk that the user named.
pub fn find_local(path: &Path) -> Result<FileSet> {
    let shown = path.display();
    match FileSet::on_disk(path) {
        Ok(Some(found)) => Ok(found),
        Ok(None) => Err(Error::usage(format!("{shown} does not exist. Check the path"))),
        Err(error) => {
            Err(Error::usage(format!("{shown} cannot be read: {error}. Check the path and its permissions"))
                .caused_by(error))
        }
    }
}
