//! One folder or prefix, and the calls that every kind of storage answers.

use std::future::Future;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{
    GetOptions, GetResultPayload, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutOptions,
};

use super::bucket::S3Client;
use super::disk::{self, DurableDisk, read_range, sync_folder};
use super::location::Location;
use super::s3::{self, S3Settings};
use super::syncs::PendingSyncs;
use crate::base::{Blob, Error, Result};

/// Larger files go to S3 in parts of this size, several at a time.
pub const PART_BYTES: usize = 16 << 20;
const PARTS_AT_ONCE: usize = 4;

const IDLE_THREAD: std::time::Duration = std::time::Duration::from_millis(100);

/// The runtime on which all storage calls, and the HTTP server, run.
pub fn runtime() -> Result<&'static tokio::runtime::Runtime> {
    static RUNTIME: OnceLock<std::io::Result<tokio::runtime::Runtime>> = OnceLock::new();
    // The Delta kernel reads a hundred log entries at once, each on a thread, and these must not linger.
    let start = || {
        tokio::runtime::Builder::new_multi_thread()
            .thread_name("annals-io")
            .thread_keep_alive(IDLE_THREAD)
            .enable_all()
            .build()
    };
    RUNTIME
        .get_or_init(start)
        .as_ref()
        .map_err(|error| Error::failed(format!("cannot start threads: {error}")))
}

/// Puts a layer, such as one that injects faults, around every store that is opened.
pub type StoreLayer = Arc<dyn Fn(Arc<dyn ObjectStore>) -> Arc<dyn ObjectStore> + Send + Sync>;

/// One folder or prefix. Paths are relative to it.
#[derive(Clone)]
pub struct Store {
    pub location: Location,
    pub objects: Arc<dyn ObjectStore>,
    pub bucket: Option<Arc<S3Client>>,
}

impl Store {
    pub fn open(location: &Location, settings: &S3Settings, layer: Option<&StoreLayer>) -> Result<Self> {
        let invalid =
            |error: object_store::path::Error| Error::config(format!("cannot use {location}: {error}"));
        let mut bucket = None;
        let objects: Arc<dyn ObjectStore> = match location {
            Location::Disk(folder) => Arc::new(PrefixStore::new(
                DurableDisk::default(),
                Path::from_absolute_path(folder).map_err(invalid)?,
            )),
            Location::S3 { bucket: name, prefix } => {
                let objects = bucket.insert(Arc::new(settings.connect(name)?)).objects.clone();
                Arc::new(PrefixStore::new(objects, Path::parse(prefix).map_err(invalid)?))
            }
        };
        Ok(Self {
            location: location.clone(),
            bucket,
            objects: layer.map_or(objects.clone(), |layer| layer(objects)),
        })
    }

    pub fn location(&self) -> &Location {
        &self.location
    }

    pub fn objects(&self) -> Arc<dyn ObjectStore> {
        self.objects.clone()
    }

    /// Runs one call. `None` says that the file does not exist.
    pub fn call<T>(
        &self,
        verb: &str,
        path: &str,
        call: impl Future<Output = object_store::Result<T>>,
    ) -> Result<Option<T>> {
        // Outside a runtime, the disk's calls run on this thread instead of being handed to another.
        let done =
            if self.bucket.is_some() { runtime()?.block_on(call) } else { futures::executor::block_on(call) };
        match done {
            Ok(value) => Ok(Some(value)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(self.fault(verb, path, error)),
        }
    }

    pub fn fault(
        &self,
        verb: &str,
        path: &str,
        cause: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Error {
        let remedy = match self.location {
            Location::Disk(_) => "Check the disk's space, mount and permissions, then try again",
            Location::S3 { .. } => "Check the endpoint, the bucket and the credentials, then try again",
        };
        Error::unavailable(format!(
            "cannot {verb} {}/{path}: {}. {remedy}",
            self.location,
            s3::redact(&with_root_cause(&*cause.into()))
        ))
    }

    pub fn missing(&self, path: &str) -> Error {
        let cause =
            "Another tool's VACUUM may have removed an old version's file; if not, restore it from a backup";
        Error::failed(format!("{}/{path} is missing. {cause}", self.location))
    }

    pub fn get(&self, path: &str) -> Result<Option<Bytes>> {
        self.read(path, GetOptions::new())
    }

    fn read(&self, path: &str, options: GetOptions) -> Result<Option<Bytes>> {
        let object = store_path(path)?;
        let read = async {
            let found = self.objects.get_opts(&object, options).await?;
            let GetResultPayload::File(file, _) = &found.payload else { return found.bytes().await };
            let fault =
                |error: std::io::Error| object_store::Error::Generic { store: "disk", source: error.into() };
            read_range(file, found.range).map(Bytes::from).map_err(fault)
        };
        self.call("read", path, read)
    }

    pub fn head(&self, path: &str) -> Result<Option<ObjectMeta>> {
        self.call("look up", path, self.objects.head(&store_path(path)?))
    }

    pub fn put(&self, path: &str, bytes: Bytes) -> Result<()> {
        let object = store_path(path)?;
        let is_large = matches!(self.location, Location::S3 { .. }) && bytes.len() > PART_BYTES;
        let written = match is_large {
            true => self.call("write", path, self.put_in_parts(&object, bytes))?,
            false => self.call("write", path, self.objects.put(&object, bytes.into()))?.map(drop),
        };
        written.ok_or_else(|| self.fault("write", path, "the bucket does not exist"))
    }

    /// The file can be read at once, but is durable only after [`Self::wait_for`].
    pub fn put_unsynced(&self, path: &str, bytes: Bytes, syncs: &PendingSyncs) -> Result<()> {
        if self.bucket.is_some() {
            return self.put(path, bytes);
        }
        let mut options = PutOptions::default();
        options.extensions.insert(syncs.clone());
        self.call("write", path, self.objects.put_opts(&store_path(path)?, bytes.into(), options)).map(drop)
    }

    pub fn wait_for(&self, syncs: &PendingSyncs) -> Result<()> {
        syncs.wait().map_err(|error| self.fault("sync the new files in", "", error))
    }

    async fn put_in_parts(&self, object: &Path, bytes: Bytes) -> object_store::Result<()> {
        let mut upload = self.objects.put_multipart(object).await?;
        let starts = (0..bytes.len()).step_by(PART_BYTES);
        let parts: Vec<_> = starts
            .map(|at| upload.put_part(bytes.slice(at..bytes.len().min(at + PART_BYTES)).into()))
            .collect();
        let sent = futures::stream::iter(parts).buffer_unordered(PARTS_AT_ONCE).try_collect::<()>().await;
        let completed = match sent {
            Ok(()) => upload.complete().await.map(drop),
            Err(error) => Err(error),
        };
        if completed.is_err() {
            // The first error is the one to report; parts that stay are invisible.
            upload.abort().await.ok();
        }
        completed
    }

    /// Writes a file unless it exists, atomically, and says whether it did.
    pub fn create(&self, path: &str, bytes: Bytes) -> Result<bool> {
        let object = store_path(path)?;
        let create = async {
            match self.objects.put_opts(&object, bytes.into(), PutMode::Create.into()).await {
                Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
                other => other.map(|_| true),
            }
        };
        self.call("write", path, create)?
            .ok_or_else(|| self.fault("write", path, "the bucket does not exist"))
    }

    /// Makes durable a file that is visible, but whose writer may have failed or died before syncing.
    pub fn sync(&self, path: &str) -> Result<()> {
        let Location::Disk(root) = &self.location else { return Ok(()) };
        root.join(path).parent().map_or(Ok(()), sync_folder).map_err(|error| self.fault("sync", path, error))
    }

    /// Frees the memory that caches a file which is unlikely to be read again.
    pub fn evict(&self, path: &str) {
        if let (Location::Disk(root), Ok(path)) = (&self.location, store_path(path)) {
            disk::evict(&root.join(path.as_ref()));
        }
    }

    pub fn delete(&self, path: &str) -> Result<()> {
        self.call("delete", path, self.objects.delete(&store_path(path)?)).map(drop)
    }

    /// The files directly in a folder; "" is the root.
    pub fn list(&self, folder: &str) -> Result<Vec<ObjectMeta>> {
        Ok(self.children(folder)?.map(|listing| listing.objects).unwrap_or_default())
    }

    /// A file that never changes, of a known size.
    pub fn blob(&self, path: &str, size: u64) -> Arc<dyn Blob> {
        Arc::new(StoredBlob { store: self.clone(), path: path.to_owned(), size })
    }
}

/// The HTTP client says only "error sending request", for a refused connection and a bad certificate alike.
fn with_root_cause(error: &dyn std::error::Error) -> String {
    let (message, root) =
        (error.to_string(), std::iter::successors(error.source(), |cause| cause.source()).last());
    match root.map(ToString::to_string).filter(|root| !message.contains(root)) {
        Some(root) => format!("{message}: {root}"),
        None => message,
    }
}

pub fn store_path(path: &str) -> Result<Path> {
    Path::parse(path).map_err(Error::failed)
}

struct StoredBlob {
    store: Store,
    path: String,
    size: u64,
}

impl Blob for StoredBlob {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let Self { store, path, size } = self;
        let wanted = range.end - range.start;
        let read = store.read(path, GetOptions::new().with_range(Some(range)));
        if read.as_ref().is_ok_and(|bytes| bytes.as_ref().is_some_and(|bytes| bytes.len() as u64 == wanted)) {
            return read?.ok_or_else(|| store.missing(path));
        }
        match store.head(path)? {
            None => Err(store.missing(path)),
            Some(found) if found.size != *size => Err(Error::failed(format!(
                "{}/{path} has {} bytes instead of {size}. Restore it from a backup",
                store.location, found.size
            ))),
            Some(_) => {
                Err(read.err().unwrap_or_else(|| store.fault("read", path, "the reply was cut short")))
            }
        }
    }
}
