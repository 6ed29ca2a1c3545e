//! Which files in staging, and in a folder drop, hold data.

use std::collections::HashSet;
use std::path::Path;

use crate::config::TableConfig;
use crate::storage::{FOLDER_MARKER_SUFFIX, FileSet, FileStamp};

/// Names that are no drop, nor data in one.
pub fn is_hidden(name: &str) -> bool {
    name.starts_with(['.', '_'])
        || [".tmp", ".part", FOLDER_MARKER_SUFFIX].iter().any(|suffix| name.ends_with(suffix))
}

/// The files that hold rows: not markers, checksums or temporary files.
pub fn data_files<'a>(source: &'a FileSet, config: &TableConfig) -> Vec<&'a FileStamp> {
    let marker = config.staging.marker.as_deref();
    // In an object store, some tools mark a folder with an empty object of the same name.
    let folders: HashSet<&Path> =
        source.files.iter().flat_map(|file| file.path.ancestors().skip(1)).collect();
    let is_data = |stamp: &&FileStamp| {
        let mut names = stamp.path.iter().map(|name| name.to_string_lossy());
        let is_column =
            |name: &str| name.contains('=') && !name.starts_with('.') && !stamp.path.ends_with(name);
        (stamp.size > 0 || !folders.contains(stamp.path.as_path()))
            && marker.is_none_or(|marker| stamp.path != Path::new(marker))
            && names.all(|name| !is_hidden(&name) || is_column(&name))
    };
    source.files.iter().filter(is_data).collect()
}
