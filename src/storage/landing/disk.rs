//! A folder on a local or network file system as a [`LandingFolder`]. A move is a rename.

use std::collections::{HashSet, VecDeque};
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::events;
use super::folder::{Disposal, LandingFolder, REASON_SUFFIX, Subscription, candidate_names, path_in};
use crate::base::{Error, Result};
use crate::storage::file_set::{DEEPEST, FileSet, FileStamp};
use crate::storage::file_system::{create_folder, rename_new, sync_folder};

/// A drop is renamed to this before it is deleted, to be sure of what is being deleted.
const DELETING: &str = ".annals-deleting-";

/// How many moved files are watched for more bytes, and for how long.
const WATCHED_FILES: usize = 16;
const WATCHED_FOR: Duration = Duration::from_secs(3600);

pub struct DiskLanding {
    root: PathBuf,
    /// What cannot be read has been reported once.
    unreadable: Mutex<HashSet<PathBuf>>,
    /// The files that were last moved to a sub-folder, oldest first.
    moved: Mutex<VecDeque<MovedFile>>,
}

struct MovedFile {
    path: PathBuf,
    bytes: u64,
    time: Instant,
}

impl DiskLanding {
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), unreadable: Mutex::default(), moved: Mutex::default() }
    }

    fn fault(&self, doing: &str, error: io::Error) -> Error {
        let remedy = "Check the disk's space, mount and permissions";
        Error::unavailable(format!("cannot {doing} in {}: {error}. {remedy}", self.root.display()))
            .caused_by(error)
    }

    /// A folder that doesn't exist has nothing in it.
    fn entries(&self, folder: &Path) -> Result<Vec<(String, PathBuf)>> {
        let named = |entry: fs::DirEntry| (entry.file_name().to_string_lossy().into_owned(), entry.path());
        match fs::read_dir(folder).and_then(|entries| entries.map(|entry| entry.map(named)).collect()) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
            other => other.map_err(|error| self.fault("list files", error)),
        }
    }

    /// `None` for a drop that is gone, or that can never be read.
    fn look_at(&self, path: PathBuf) -> Result<Option<FileSet>> {
        FileSet::on_disk(&path).or_else(|error| {
            // An operating system error may be temporary, and skipping the drop would apply later ones before it.
            if error.kind() != ErrorKind::PermissionDenied
                && error.raw_os_error().is_some()
                && !path.is_symlink()
            {
                return Err(self.fault("look at a drop", error));
            }
            self.skip(&path, &error.to_string());
            Ok(None)
        })
    }

    fn skip(&self, path: &Path, why: &str) {
        if self.unreadable.lock().insert(path.to_owned()) {
            tracing::warn!("skipping {path:?}: {why}. Repair or remove it");
        }
    }

    /// Returns where the drop went.
    fn put_away(&self, path: &Path, disposal: Disposal) -> io::Result<PathBuf> {
        let (folder, name, reason) = match disposal {
            Disposal::MoveTo { folder, name, reason } => (self.root.join(folder), name, reason),
            Disposal::Restore { name, .. } => (self.root.clone(), name, None),
            Disposal::Delete => {
                return move_to(path, &self.root, &format!("{DELETING}{}", uuid::Uuid::new_v4()), None);
            }
        };
        let (above, name) = name.rsplit_once('/').unwrap_or(("", name));
        let folder = folder.join(above);
        create_folder(&folder)?;
        let moved = move_to(path, &folder, name, reason)?;
        sync_folder(&folder).map(|()| moved)
    }

    fn try_remove(&self, source: &FileSet, path: &Path, disposal: Disposal) -> io::Result<bool> {
        if let Disposal::Restore { modified, .. } = disposal {
            // A rename keeps the times, but a repair in place has changed them.
            for file in source.files.iter().filter(|file| file.modified > modified) {
                File::open(file.under(path))?.set_modified(modified.into())?;
            }
        }
        let moved = match self.put_away(path, disposal) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(false),
            other => other?,
        };
        // The drop may have been replaced just before the move, so compare it now that nothing can replace
        // it. A symbolic link that the move has broken has nothing to compare.
        let content = |stamp: &FileStamp| FileStamp { touched: None, ..stamp.clone() };
        let found = FileSet::on_disk(&moved)?;
        let is_same = matches!(disposal, Disposal::Restore { .. })
            || found.is_none_or(|found| found.files.iter().map(content).eq(source.files.iter().map(content)));
        match (is_same, disposal) {
            (true, Disposal::Delete) => delete(&moved)?,
            (true, Disposal::MoveTo { reason: None, .. }) if !source.is_folder => {
                let mut watched = self.moved.lock();
                if watched.len() == WATCHED_FILES {
                    watched.pop_front();
                }
                watched.push_back(MovedFile { path: moved, bytes: source.bytes(), time: Instant::now() });
            }
            (true, _) => {}
            (false, _) => {
                move_to(&moved, &self.root, &source.name, None)?;
                if matches!(disposal, Disposal::MoveTo { reason: Some(_), .. }) {
                    fs::remove_file(reason_path(&moved))?;
                }
            }
        }
        sync_folder(path.parent().unwrap_or(&self.root)).map(|()| is_same)
    }
}

impl LandingFolder for DiskLanding {
    fn prepare(&self) -> Result<()> {
        create_folder(&self.root).map_err(|error| self.fault("make the folder", error))?;
        for (_, path) in self.entries(&self.root)?.into_iter().filter(|(name, _)| name.starts_with(DELETING))
        {
            delete(&path).map_err(|error| self.fault("finish deleting a drop", error))?;
        }
        Ok(())
    }

    fn list(&self, folder: &str, is_wanted: fn(&str) -> bool) -> Result<Vec<FileSet>> {
        let wanted = self.entries(&self.root.join(folder))?.into_iter().filter(|(name, _)| is_wanted(name));
        let named = |(name, path): (String, PathBuf)| {
            Ok(self.look_at(path)?.map(|source| source.named(path_in(folder, &name))))
        };
        wanted.map(named).filter_map(Result::transpose).collect()
    }

    fn list_files(&self, folder: &str, is_wanted: fn(&str) -> bool) -> Result<Vec<FileSet>> {
        let (mut sources, mut folders) = (Vec::new(), vec![(path_in(folder, ""), self.root.join(folder))]);
        while let Some((above, folder)) = folders.pop() {
            for (name, path) in self.entries(&folder)?.into_iter().filter(|(name, _)| is_wanted(name)) {
                let name = format!("{above}{name}");
                match path.is_dir() {
                    true if name.matches('/').count() < DEEPEST => folders.push((name + "/", path)),
                    true => self.skip(&path, &format!("its folders nest more than {DEEPEST} deep")),
                    false => sources.extend(self.look_at(path)?.map(|source| source.named(name))),
                }
            }
        }
        Ok(sources)
    }

    fn still_holds(&self, source: &FileSet) -> Result<bool> {
        let Some(path) = source.path_on_disk() else { return Ok(false) };
        let found = FileSet::on_disk(path).map_err(|error| self.fault("look at a drop", error))?;
        Ok(found.is_some_and(|found| found.files == source.files))
    }

    fn names_in(&self, folder: &str) -> Result<Vec<String>> {
        let names = self.entries(&self.root.join(folder))?.into_iter().map(|(name, _)| name);
        Ok(names.filter(|name| !name.starts_with('.')).collect())
    }

    fn remove(&self, source: &FileSet, disposal: Disposal) -> Result<bool> {
        match source.path_on_disk() {
            Some(path) if self.still_holds(source)? => {
                self.try_remove(source, path, disposal).map_err(|error| self.fault("move a drop", error))
            }
            _ => Ok(false),
        }
    }

    fn overwrite(&self, file: &FileSet, bytes: Bytes) -> Result<()> {
        let write = |path| {
            let mut open = File::create(path)?;
            open.write_all(&bytes)?;
            // Rejections are listed in order of this time.
            open.set_modified(file.modified.into())?;
            open.sync_all()
        };
        file.path_on_disk().map_or(Ok(()), write).map_err(|error| self.fault("write a file", error))
    }

    fn has_moved_file_changed(&self) -> bool {
        let mut has_changed = false;
        self.moved.lock().retain_mut(|MovedFile { path, bytes, time }| {
            let Ok(file) = fs::metadata(path) else { return false };
            has_changed |= std::mem::replace(bytes, file.len()) != file.len();
            time.elapsed() < WATCHED_FOR
        });
        has_changed
    }

    fn subscribe(&self, on_change: Box<dyn Fn() + Send>) -> Result<Option<Subscription>> {
        events::subscribe(&self.root, on_change).map(Some)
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
        candidate_names(name).map(|name| folder.join(name)).map(|target| try_name(&target).map(|()| target));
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
