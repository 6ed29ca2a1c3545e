//! Which files in staging, and in a folder drop, hold data.

use std::collections::HashSet;
use std::path::Path;

use super::formats::format;
use crate::config::TableConfig;
use crate::storage::{FOLDER_MARKER_SUFFIX, FileSet, FileStamp};

/// How the names end under which tools upload or write a file, before they rename it.
#[rustfmt::skip]
const UNFINISHED: [&str; 17] = [
    ".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".download", ".opdownload", ".uploading",
    ".inprogress", ".in-progress", ".incomplete", "._copying_", ".gstmp", ".aspera-ckpt", ".lftp-pget-status", ".!sync",
];

/// Where Hadoop and Spark keep a job's files until they commit them.
pub const TEMPORARY: &str = "_temporary";

pub fn is_unfinished(name: &str) -> bool {
    // The AWS command line adds eight random hexadecimal digits to the name of a download.
    let is_random = |ending: &str| {
        ending.len() == 8
            && ending.bytes().all(|byte| byte.is_ascii_hexdigit())
            && ending.contains(char::is_uppercase)
            && ending.contains(char::is_lowercase)
    };
    format::has_extension(name, &UNFINISHED)
        || name.rsplit_once('.').is_some_and(|(_, ending)| is_random(ending))
}

/// Names that are no drop, nor data in one. Excel's lock files begin with `~$`.
pub fn is_hidden(name: &str) -> bool {
    name.starts_with(['.', '_'])
        || name.starts_with("~$")
        || name.ends_with(FOLDER_MARKER_SUFFIX)
        || is_unfinished(name)
}

/// Whether a path in a folder is that of data, and not of a marker, a checksum or a temporary file.
pub fn is_data(path: &Path, config: &TableConfig) -> bool {
    let is_column = |name: &str| name.contains('=') && !name.starts_with('.') && !path.ends_with(name);
    config.staging.marker.as_deref().is_none_or(|marker| path != Path::new(marker))
        && path.iter().map(|name| name.to_string_lossy()).all(|name| !is_hidden(&name) || is_column(&name))
}

/// The files that may hold rows. They make up a drop's identity.
pub fn data_files<'a>(source: &'a FileSet, config: &TableConfig) -> Vec<&'a FileStamp> {
    // In an object store, some tools mark a folder with an empty object of the same name.
    let folders: HashSet<&Path> =
        source.files.iter().flat_map(|file| file.path.ancestors().skip(1)).collect();
    let is_file = |stamp: &&FileStamp| stamp.size > 0 || !folders.contains(stamp.path.as_path());
    source.files.iter().filter(is_file).filter(|stamp| is_data(&stamp.path, config)).collect()
}

/// Whether a job is still writing to the folder, or has failed to finish.
pub fn has_temporary(source: &FileSet) -> bool {
    let mut paths = source.files.iter().map(|file| &file.path).chain(&source.empty_folders);
    paths.any(|path| path.iter().any(|name| name == TEMPORARY))
}
