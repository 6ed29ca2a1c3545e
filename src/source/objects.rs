//! Drops on S3: an object, or all objects under a prefix.

use std::ops::Range;
use std::path::PathBuf;

use bytes::Bytes;
use object_store::ObjectMeta;
use rayon::prelude::*;

use super::file_set::{FileSet, FileStamp, Origin};
use crate::base::{Blob, Error, Result};
use crate::storage::Store;

impl FileStamp {
    /// `None` if the object is gone. Some servers list no ETags, and have to be asked.
    fn of_object(store: &Store, object: &ObjectMeta, path: PathBuf) -> Result<Option<Self>> {
        let tag = match &object.e_tag {
            Some(tag) => Some(tag.clone()),
            None => store
                .head(object.location.as_ref())?
                .filter(|now| now.size == object.size)
                .and_then(|now| now.e_tag),
        };
        Ok(tag.map(|tag| Self {
            path,
            size: object.size,
            modified: object.last_modified,
            tag,
            touched: None,
        }))
    }

    /// The file's object, in a drop at `root`.
    pub fn object(&self, root: &str) -> String {
        self.under(root.as_ref()).to_string_lossy().into_owned()
    }
}

impl FileSet {
    /// `None` if nothing is there. One path can be both an object and a prefix.
    pub fn on_s3(store: &Store, path: &str, is_folder: bool) -> Result<Option<Self>> {
        if is_folder {
            return Self::of_prefix(store, path);
        }
        store.head(path)?.map_or(Ok(None), |object| Self::of_object(store, &object))
    }

    pub fn of_object(store: &Store, object: &ObjectMeta) -> Result<Option<Self>> {
        let stamp = FileStamp::of_object(store, object, PathBuf::new())?;
        Ok(Self::of_stamps(store, object.location.as_ref(), stamp.into_iter().collect(), false))
    }

    fn of_prefix(store: &Store, prefix: &str) -> Result<Option<Self>> {
        let stamp = |object: &ObjectMeta| {
            // Consoles make an empty object that stands for the folder itself.
            let path = object.location.as_ref().strip_prefix(prefix)?.strip_prefix('/')?;
            FileStamp::of_object(store, object, path.into()).transpose()
        };
        let files = store.descendants(prefix)?.par_iter().filter_map(stamp).collect::<Result<_>>()?;
        Ok(Self::of_stamps(store, prefix, files, true))
    }

    fn of_stamps(store: &Store, path: &str, mut files: Vec<FileStamp>, is_folder: bool) -> Option<Self> {
        files.sort_by(|a, b| a.path.cmp(&b.path));
        Some(Self {
            name: path.rsplit('/').next()?.to_owned(),
            origin: Origin::S3(store.clone(), path.to_owned()),
            is_folder,
            modified: files.iter().map(|file| file.modified).max()?,
            files,
        })
    }
}

pub struct Object {
    pub store: Store,
    pub path: String,
    pub stamp: FileStamp,
}

impl Blob for Object {
    fn size(&self) -> u64 {
        self.stamp.size
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let Self { store, path, stamp } = self;
        store.read_if(path, &stamp.tag, range)?.ok_or_else(|| {
            let location = store.location();
            Error::unavailable(format!(
                "cannot read {location}/{path}: it changed while it was being read. Try again"
            ))
        })
    }
}
