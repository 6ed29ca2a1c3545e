//! Reads of an object that its owner may replace at any time. Each is for one ETag.

use std::ops::Range;

use bytes::Bytes;
use object_store::{GetOptions, ObjectStoreExt};

use super::stamp::{FileStamp, has_tag};
use crate::base::{Blob, Error, Result};
use crate::storage::store::{PART_BYTES, Store, store_path};

/// S3 takes no more parts than this in one upload.
const MOST_PARTS: u64 = 10_000;

/// An object as it was when it was listed. Reading it fails once it has been replaced.
pub struct TaggedObject {
    pub store: Store,
    pub path: String,
    pub stamp: FileStamp,
}

impl TaggedObject {
    /// `None` if the object is gone or has another ETag.
    fn try_read(&self, range: Range<u64>) -> Result<Option<Bytes>> {
        if range.is_empty() {
            return Ok(Some(Bytes::new()));
        }
        let (object, tag) = (store_path(&self.path)?, self.stamp.tag.as_str());
        let options = GetOptions::new().with_if_match(Some(tag)).with_range(Some(range));
        let read = async {
            match self.store.objects().get_opts(&object, options).await {
                // Not every server heeds the condition.
                Ok(found) if has_tag(&found.meta, tag) => found.bytes().await.map(Some),
                Ok(_) | Err(object_store::Error::Precondition { .. }) => Ok(None),
                Err(error) => Err(error),
            }
        };
        Ok(self.store.call("read", &self.path, read)?.flatten())
    }

    /// Copies it through this process, for when it is too large for the server's own copy. False if it has
    /// changed.
    pub fn stream_to(&self, to: &str) -> Result<bool> {
        let (store, size) = (&self.store, self.stamp.size);
        let no_bucket = || store.no_bucket("write", to);
        let mut upload = store
            .call("write", to, store.objects().put_multipart(&store_path(to)?))?
            .ok_or_else(no_bucket)?;
        let part = size.div_ceil(MOST_PARTS).max(PART_BYTES as u64);
        let mut send = || {
            for start in (0..size).step_by(part as usize) {
                let Some(bytes) = self.try_read(start..size.min(start + part))? else { return Ok(false) };
                store.call("write", to, upload.put_part(bytes.into()))?.ok_or_else(no_bucket)?;
            }
            store.call("write", to, upload.complete())?.map(|_| true).ok_or_else(no_bucket)
        };
        let sent = send();
        if !matches!(sent, Ok(true)) {
            store.call("write", to, upload.abort()).ok();
        }
        sent
    }
}

impl Blob for TaggedObject {
    fn is_far(&self) -> bool {
        true
    }

    fn size(&self) -> u64 {
        self.stamp.size
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        self.try_read(range)?.ok_or_else(|| {
            let name = self.store.name_of(&self.path);
            Error::unavailable(format!("cannot read {name}: it changed while it was being read. Try again"))
        })
    }
}
