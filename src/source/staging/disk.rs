//! Staging on a local or network file system.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::staging::{APPLIED, Disposal, REASON_SUFFIX, REJECTED, Staging, spare_names};
use crate::base::{Error, Result};
use crate::source::file_set::{FileSet, FileStamp, Origin, is_hidden};
use crate::storage::{create_folder, rename_new, sync_folder};

/// A drop is renamed to this before it is deleted, to be sure of what is being deleted.
const DELETING: &str = ".annals-deleting-";

pub struct DiskStaging {
    root: PathBuf,
    /// What cannot be read has been reported once.
    unreadable: Mutex<HashSet<PathBuf>>,
}

impl DiskStaging {
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), unreadable: Mutex::default() }
    }

    fn fault(&self, doing: &str, error: &io::Error) -> Error {
        let remedy = "Check the disk's space, mount and permissions";
        Error::unavailable(format!("cannot {doing} in {}: {error}. {remedy}", self.root.display()))
    }

    /// A folder that doesn't exist has nothing in it.
    fn entries(&self, folder: &Path) -> Result<Vec<(String, PathBuf)>> {
        let named = |entry: fs::DirEntry| (entry.file_name().to_string_lossy().into_owned(), entry.path());
        match fs::read_dir(folder).and_then(|entries| entries.map(|entry| entry.map(named)).collect()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            other => other.map_err(|error| self.fault("list files", &error)),
        }
    }

    /// Returns where the drop went.
    fn put_away(&self, path: &Path, name: &str, fate: Disposal) -> io::Result<PathBuf> {
        let (folder, reason) = match fate {
            Disposal::Archived => (self.root.join(APPLIED), None),
            Disposal::Rejected(reason) => (self.root.join(REJECTED), Some(reason)),
            Disposal::Deleted => {
                return move_to(path, &self.root, &format!("{DELETING}{}", uuid::Uuid::new_v4()), None);
            }
        };
        create_folder(&folder)?;
        let moved = move_to(path, &folder, name, reason)?;
        sync_folder(&folder).map(|()| moved)
    }

    fn try_remove(&self, source: &FileSet, path: &Path, fate: Disposal) -> io::Result<bool> {
        let moved = match self.put_away(path, &source.name, fate) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            other => other?,
        };
        // The file may have been replaced since the last look, but now nothing can replace it. A link
        // that points nowhere from its new place has nothing to compare.
        let content = |stamp: &FileStamp| FileStamp { touched: None, ..stamp.clone() };
        let found = FileSet::on_disk(&moved)?;
        let is_same =
            found.is_none_or(|found| found.files.iter().map(content).eq(source.files.iter().map(content)));
        match (is_same, fate) {
            (true, Disposal::Deleted) => delete(&moved)?,
            (true, _) => {}
            (false, _) => {
                move_to(&moved, &self.root, &source.name, None)?;
                if matches!(fate, Disposal::Rejected(_)) {
                    fs::remove_file(reason_path(&moved))?;
                }
            }
        }
        sync_folder(&self.root).map(|()| is_same)
    }
}

impl Staging for DiskStaging {
    fn prepare(&self) -> Result<()> {
        create_folder(&self.root).map_err(|error| self.fault("make the folder", &error))?;
        for (_, path) in self.entries(&self.root)?.into_iter().filter(|(name, _)| name.starts_with(DELETING))
        {
            delete(&path).map_err(|error| self.fault("finish deleting a drop", &error))?;
        }
        Ok(())
    }

    fn list(&self) -> Result<Vec<FileSet>> {
        let mut sources = Vec::new();
        for (_, path) in self.entries(&self.root)?.into_iter().filter(|(name, _)| !is_hidden(name)) {
            match FileSet::on_disk(&path) {
                Ok(source) => sources.extend(source),
                // The system's own errors may pass, and to skip the drop would put later ones before it.
                Err(error)
                    if error.kind() != ErrorKind::PermissionDenied
                        && error.raw_os_error().is_some()
                        && !path.is_symlink() =>
                {
                    return Err(self.fault("look at a drop", &error));
                }
                Err(error) if self.unreadable.lock().insert(path.clone()) => {
                    tracing::warn!("skipping {path:?}: {error}. Repair or remove it");
                }
                Err(_) => {}
            }
        }
        Ok(sources)
    }

    fn still_holds(&self, source: &FileSet) -> Result<bool> {
        let Origin::Disk(path) = &source.origin else { return Ok(false) };
        let found = FileSet::on_disk(path).map_err(|error| self.fault("look at a drop", &error))?;
        Ok(found.is_some_and(|found| found.files == source.files))
    }

    fn rejected(&self) -> Result<Vec<String>> {
        let names = self.entries(&self.root.join(REJECTED))?.into_iter().map(|(name, _)| name);
        Ok(names.filter(|name| !name.starts_with('.')).collect())
    }

    fn remove(&self, source: &FileSet, fate: Disposal) -> Result<bool> {
        match &source.origin {
            Origin::Disk(path) if self.still_holds(source)? => {
                self.try_remove(source, path, fate).map_err(|error| self.fault("move a drop", &error))
            }
            _ => Ok(false),
        }
    }
}

/// Moves `path` into `folder` under the first free name, after writing any reason beside that name.
fn move_to(path: &Path, folder: &Path, name: &str, reason: Option<&[u8]>) -> io::Result<PathBuf> {
    let try_name = |target: &Path| {
        let Some(reason) = reason else { return rename_new(path, target) };
        let mut file = File::create_new(reason_path(target))?;
        let moved =
            file.write_all(reason).and_then(|()| file.sync_all()).and_then(|()| rename_new(path, target));
        moved.inspect_err(|_| drop(fs::remove_file(reason_path(target))))
    };
    let is_taken = |moved: &io::Result<PathBuf>| {
        moved.as_ref().is_err_and(|error| error.kind() == ErrorKind::AlreadyExists)
    };
    let mut tries =
        spare_names(name).map(|name| folder.join(name)).map(|target| try_name(&target).map(|()| target));
    tries.find(|moved| !is_taken(moved)).unwrap_or_else(|| Err(ErrorKind::AlreadyExists.into()))
}

fn reason_path(drop: &Path) -> PathBuf {
    let mut path = drop.as_os_str().to_owned();
    path.push(REASON_SUFFIX);
    path.into()
}

fn delete(path: &Path) -> io::Result<()> {
    let deleted =
        if path.is_dir() && !path.is_symlink() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    deleted.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
