//! Objects that their owner may replace at any time, as drops on S3. Each call is for one ETag.

use std::ops::Range;

use bytes::Bytes;
use futures::TryStreamExt;
use object_store::path::Path;
use object_store::{GetOptions, ListResult, ObjectMeta, ObjectStoreExt};

use super::bucket::S3Client;
use super::location::Location;
use super::store::{PART_BYTES, Store, runtime, store_path};
use crate::base::{Error, Result};

/// S3 takes no more parts than this in one upload.
const MOST_PARTS: u64 = 10_000;

impl Store {
    /// The files and folders directly in a folder; "" is the root.
    pub fn children(&self, folder: &str) -> Result<Option<ListResult>> {
        self.call("list", folder, self.objects.list_with_delimiter(Some(&store_path(folder)?)))
    }

    /// The files in a folder and all below it.
    pub fn descendants(&self, folder: &str) -> Result<Vec<ObjectMeta>> {
        let files = self.objects.list(Some(&store_path(folder)?)).try_collect();
        Ok(self.call("list", folder, files)?.unwrap_or_default())
    }

    pub fn tag(&self, path: &str) -> Result<Option<String>> {
        Ok(self.head(path)?.and_then(|found| found.e_tag))
    }

    /// `None` if the object is gone or has another ETag.
    pub fn read_if(&self, path: &str, tag: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        if range.is_empty() {
            return Ok(Some(Bytes::new()));
        }
        let (object, options) =
            (store_path(path)?, GetOptions::new().with_if_match(Some(tag)).with_range(Some(range)));
        let read = async {
            match self.objects.get_opts(&object, options).await {
                // Not every server heeds the condition.
                Ok(found) if found.meta.e_tag.as_deref() == Some(tag) => found.bytes().await.map(Some),
                Ok(_) | Err(object_store::Error::Precondition { .. }) => Ok(None),
                Err(error) => Err(error),
            }
        };
        Ok(self.call("read", path, read)?.flatten())
    }

    /// Copies within the server. False if `from` has another ETag by now, or `to` exists.
    pub fn copy_if(&self, from: &str, tag: &str, to: &str) -> Result<bool> {
        let (bucket, source) = self.in_bucket(from)?;
        let copied = runtime()?.block_on(bucket.copy_if(&source, tag, &self.in_bucket(to)?.1));
        copied.map_err(|error| self.fault("copy", from, error))
    }

    /// Copies through this process, for an object too large for the server's own copy.
    pub fn stream_if(&self, from: &str, tag: &str, size: u64, to: &str) -> Result<bool> {
        let missing = || self.fault("write", to, "the bucket does not exist");
        let mut upload =
            self.call("write", to, self.objects.put_multipart(&store_path(to)?))?.ok_or_else(missing)?;
        let part = size.div_ceil(MOST_PARTS).max(PART_BYTES as u64);
        let mut send = || {
            for start in (0..size).step_by(part as usize) {
                let Some(bytes) = self.read_if(from, tag, start..size.min(start + part))? else {
                    return Ok(false);
                };
                self.call("write", to, upload.put_part(bytes.into()))?.ok_or_else(missing)?;
            }
            self.call("write", to, upload.complete())?.map(|_| true).ok_or_else(missing)
        };
        let sent = send();
        if !matches!(sent, Ok(true)) {
            self.call("write", to, upload.abort()).ok();
        }
        sent
    }

    /// False if the object is gone or has another ETag.
    pub fn delete_if(&self, path: &str, tag: &str) -> Result<bool> {
        if self.tag(path)?.as_deref() != Some(tag) {
            return Ok(false);
        }
        let (bucket, object) = self.in_bucket(path)?;
        runtime()?.block_on(bucket.delete_if(&object, tag)).map_err(|error| self.fault("delete", path, error))
    }

    fn in_bucket(&self, path: &str) -> Result<(&S3Client, Path)> {
        match (&self.bucket, &self.location) {
            (Some(bucket), Location::S3 { prefix, .. }) => {
                Ok((bucket, store_path(&format!("{prefix}/{path}"))?))
            }
            _ => Err(Error::bug("a folder on disk was taken for a bucket")),
        }
    }
}
