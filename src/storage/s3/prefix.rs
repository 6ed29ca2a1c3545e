//! A prefix in a bucket as a [`Backend`].

use std::sync::Arc;

use object_store::ObjectStore;
use object_store::path::Path;
use object_store::prefix::PrefixStore;

use super::client::S3Client;
use super::connect::S3Settings;
use crate::base::{BoxedError, Result};
use crate::storage::backend::{Backend, ConditionalCalls};
use crate::storage::runtime::runtime;
use crate::storage::store::store_path;

pub struct S3Prefix {
    client: S3Client,
    prefix: Path,
}

impl S3Prefix {
    pub fn connect(settings: &S3Settings, bucket: &str, prefix: &str) -> Result<Self> {
        Ok(Self { client: settings.connect(bucket)?, prefix: store_path(prefix)? })
    }

    fn in_bucket(&self, path: &str) -> Result<Path> {
        store_path(&format!("{}/{path}", self.prefix))
    }
}

impl Backend for S3Prefix {
    fn objects(&self) -> Arc<dyn ObjectStore> {
        Arc::new(PrefixStore::new(self.client.objects.clone(), self.prefix.clone()))
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn remedy(&self) -> &'static str {
        "Check the endpoint, the bucket and the credentials"
    }
}

impl ConditionalCalls for S3Prefix {
    fn copy_if(&self, from: &str, tag: &str, to: &str) -> Result<bool, BoxedError> {
        runtime()?.block_on(self.client.copy_if(&self.in_bucket(from)?, tag, &self.in_bucket(to)?))
    }

    fn delete_if(&self, path: &str, tag: &str) -> Result<bool, BoxedError> {
        runtime()?.block_on(self.client.delete_if(&self.in_bucket(path)?, tag))
    }

    fn delete_markers(&self, folder: &str) -> Result<(), BoxedError> {
        runtime()?.block_on(self.client.delete_markers(&self.in_bucket(folder)?))
    }

    /// A key that the customer provides is known only to `object_store`.
    fn can_copy(&self) -> bool {
        self.client.encryption.iter().all(|(_, value)| value != "sse-c")
    }
}
