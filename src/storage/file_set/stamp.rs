//! What tells one state of a file from another.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use chrono::{DateTime, Utc};
use object_store::ObjectMeta;
use serde::{Deserialize, Serialize};

use crate::base::Result;
use crate::storage::backend::UNREACHABLE;
use crate::storage::store::Store;

/// A file of a [`FileSet`](super::FileSet), as it was when it was listed.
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
    pub fn on_disk(path: PathBuf, metadata: &Metadata) -> Self {
        let moment = |seconds, nanos: i64| DateTime::from_timestamp(seconds, nanos as u32);
        Self {
            path,
            size: metadata.len(),
            modified: moment(metadata.mtime(), metadata.mtime_nsec()).unwrap_or_default(),
            tag: metadata.ino().to_string(),
            touched: moment(metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    /// When it came to be as it is in this place, which a copy cannot backdate.
    pub fn arrived(&self) -> DateTime<Utc> {
        self.touched.unwrap_or(self.modified)
    }

    /// Without what differs between the machines that mount one file system.
    pub fn portable(self) -> Self {
        Self { tag: String::new(), touched: None, ..self }
    }

    /// Where the file is, in a drop at `root`.
    pub fn under(&self, root: &Path) -> PathBuf {
        if self.path.as_os_str().is_empty() { root.to_owned() } else { root.join(&self.path) }
    }

    /// The file's object, in a drop at `root`.
    pub fn object(&self, root: &str) -> String {
        self.under(root.as_ref()).to_string_lossy().into_owned()
    }

    /// `None` if the object is gone. Some servers list no ETags, and have to be asked.
    pub fn in_store(store: &Store, object: &ObjectMeta, path: PathBuf) -> Result<Option<Self>> {
        let tag = match &object.e_tag {
            Some(tag) => Some(tag.clone()),
            None if object.location.as_ref().contains(UNREACHABLE) => Some(String::new()),
            None => store
                .head(object.location.as_ref())?
                .filter(|now| now.size == object.size)
                .and_then(|now| now.e_tag),
        };
        Ok(tag.map(|tag| Self {
            path,
            size: object.size,
            modified: object.last_modified,
            tag: quoted(&tag),
            touched: None,
        }))
    }
}

/// Whether an object has this tag of a [`FileStamp`].
pub fn has_tag(object: &ObjectMeta, tag: &str) -> bool {
    object.e_tag.as_deref().is_some_and(|own| quoted(own) == tag)
}

/// An ETag is any text. Some servers put it in quotes in a header, and not in a listing.
fn quoted(tag: &str) -> String {
    if tag.ends_with('"') { tag.to_owned() } else { format!("\"{tag}\"") }
}
