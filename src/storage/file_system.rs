//! File system calls that `std` lacks: durable folders, a rename that never replaces, and ranged reads.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

use rustix::fs::{CWD, RenameFlags, renameat_with};

/// Fewer bytes if the file ends first. Unlike `object_store`, this doesn't clear the buffer before filling
/// it.
pub fn read_range(mut file: &File, range: Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
    file.seek(SeekFrom::Start(range.start))?;
    file.take(range.end - range.start).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Makes a folder and its parents, so that they outlast a crash.
pub fn create_folder(folder: &Path) -> io::Result<()> {
    let Some(parent) = folder.parent().filter(|_| !folder.is_dir()) else { return Ok(()) };
    create_folder(parent)?;
    match fs::create_dir(folder) {
        Err(_) if folder.is_dir() => sync_folder(parent),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            Err(io::Error::new(ErrorKind::NotADirectory, format!("{} is not a folder", folder.display())))
        }
        made => made.and_then(|()| sync_folder(parent)),
    }
}

pub fn sync_folder(folder: &Path) -> io::Result<()> {
    match File::open(folder)?.sync_all() {
        // Some network file systems have no such call, and make a rename durable by themselves.
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
        synced => synced,
    }
}

/// Renames a file or folder, failing with `AlreadyExists` rather than replace anything.
pub fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    let renamed = renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE).map_err(io::Error::from);
    if !renamed
        .as_ref()
        .is_err_and(|error| matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported))
    {
        return renamed;
    }
    // NFS lacks that flag. A link never replaces either, and a rename replaces only an empty folder.
    if !fs::symlink_metadata(from)?.is_dir() {
        return fs::hard_link(from, to).and_then(|()| fs::remove_file(from));
    }
    if to.try_exists()? { Err(ErrorKind::AlreadyExists.into()) } else { fs::rename(from, to) }
}
