//! Which files on disk a process has open for writing, as far as Linux shows that to this process.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A look at all processes serves for this long, so that a backlog of files does not take one each.
const FRESH_FOR: Duration = Duration::from_millis(200);

pub fn is_any_being_written(paths: impl Iterator<Item = PathBuf>) -> bool {
    static LAST_LOOK: Mutex<Option<(Instant, HashSet<PathBuf>)>> = Mutex::new(None);
    let real_paths: Vec<PathBuf> = paths.filter_map(|path| path.canonicalize().ok()).collect();
    let mut last_look = LAST_LOOK.lock();
    last_look.take_if(|(time, _)| time.elapsed() > FRESH_FOR);
    let (_, written) = last_look.get_or_insert_with(|| (Instant::now(), open_for_writing()));
    real_paths.iter().any(|path| written.contains(path))
}

/// A descriptor's link has the permissions with which its file was opened. The links are not followed, since another
/// process's file may be on a mount that hangs.
fn open_for_writing() -> HashSet<PathBuf> {
    let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
    let descriptors = entries("/proc".into()).flat_map(|process| entries(process.path().join("fd")));
    let is_writable = |link: &fs::DirEntry| link.metadata().is_ok_and(|link| link.mode() & 0o200 != 0);
    descriptors.filter(is_writable).filter_map(|link| fs::read_link(link.path()).ok()).collect()
}
