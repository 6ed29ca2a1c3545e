//! One folder or prefix, and the calls that every kind of storage answers.

use std::future::Future;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    GetOptions, GetResultPayload, ListResult, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutOptions,
};

use super::backend::Backend;
use super::file_system::read_range;
use super::location::Location;
use super::runtime::runtime;
use super::secrets::redact;
use super::seen;
use super::syncs::PendingSyncs;
use crate::base::{Blob, BoxedError, Diagnosis, Error, Result, thread_fault};

/// Larger files go to a server in parts of this size, several at a time.
pub const PART_BYTES: usize = 16 << 20;
const PARTS_AT_ONCE: usize = 4;

/// How many ranges of one file are requested at a time.
const RANGES_AT_ONCE: usize = 16;

/// Puts a layer, such as one that injects faults, around every store that is opened.
pub type StoreLayer = Arc<dyn Fn(Arc<dyn ObjectStore>) -> Arc<dyn ObjectStore> + Send + Sync>;

/// One folder or prefix. Paths are relative to it.
#[derive(Clone)]
pub struct Store {
    location: Location,
    backend: Arc<dyn Backend>,
    objects: Arc<dyn ObjectStore>,
    /// Whether conditional writes are known to work here.
    is_trusted: Arc<AtomicBool>,
    /// The number under which its blobs' pieces are [`seen`], or 0 if they are not remembered.
    seen_as: Arc<AtomicU64>,
}

impl Store {
    pub fn new(location: Location, backend: Arc<dyn Backend>, layer: Option<&StoreLayer>) -> Self {
        let objects = layer.map_or_else(|| backend.objects(), |layer| layer(backend.objects()));
        let is_trusted = Arc::new(AtomicBool::new(!backend.is_remote()));
        Self { location, objects, is_trusted, seen_as: Arc::default(), backend }
    }

    /// From now on, a small piece of a blob is fetched from a server only once. Those from before are forgotten.
    pub fn remember_pieces_anew(&self) {
        static LAST: AtomicU64 = AtomicU64::new(0);
        if self.backend.is_remote() {
            self.seen_as.store(LAST.fetch_add(1, Ordering::Relaxed) + 1, Ordering::Relaxed);
        }
    }

    /// A file's full name, for messages.
    pub fn name_of(&self, path: &str) -> String {
        format!("{}/{path}", self.location)
    }

    /// Fails if the place could plainly not be written to. It writes nothing.
    pub fn check_access(&self) -> Result<()> {
        self.backend.check_access()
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
        let done = if self.backend.is_remote() {
            runtime()?.block_on(call)
        } else {
            futures::executor::block_on(call)
        };
        match done {
            Ok(value) => Ok(Some(value)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(self.fault(verb, path, error)),
        }
    }

    /// The error for a call that storage did not answer.
    pub fn fault(&self, verb: &str, path: &str, cause: impl Into<BoxedError>) -> Error {
        let cause = cause.into();
        let full_text = with_root_cause(&*cause);
        let (safe_text, remedy) = (redact(&full_text), self.backend.remedy());
        let error = Error::unavailable(format!(
            "cannot {verb} {}: {safe_text}. {remedy}, then try again",
            self.name_of(path)
        ));
        // A caller may print the source, so it is kept only if it has nothing to hide.
        if safe_text == full_text { error.caused_by(cause) } else { error }
    }

    /// The error for a file that the table needs and lacks.
    pub fn missing(&self, path: &str) -> Error {
        let cause =
            "Another tool's VACUUM may have removed an old version's file; if not, restore it from a backup";
        Error::failed(format!("{} is missing. {cause}", self.name_of(path)))
            .naming(self.name_of(path))
            .diagnosed(Diagnosis::Gone)
    }

    /// The error for a file that is not as it was written.
    pub fn damaged(&self, path: &str) -> Error {
        let name = self.name_of(path);
        Error::failed(format!("{name} is damaged: its checksum is wrong. Restore it from a backup"))
            .naming(name)
    }

    /// The error for a call that found not even the place where its file should be.
    pub fn no_bucket(&self, verb: &str, path: &str) -> Error {
        self.fault(verb, path, "the bucket does not exist")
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

    /// `None` if anything is amiss, so that the caller finds out what.
    fn try_ranges(&self, path: &str, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        let object = store_path(path)?;
        let open = |range: &Range<u64>| {
            self.objects.get_opts(&object, GetOptions::new().with_range(Some(range.clone())))
        };
        let read = async {
            if self.backend.is_remote() {
                let read = |range| async move { open(range).await?.bytes().await };
                return futures::stream::iter(ranges)
                    .map(read)
                    .buffered(RANGES_AT_ONCE)
                    .try_collect()
                    .await
                    .map(Some);
            }
            let GetResultPayload::File(file, _) = open(&ranges[0]).await?.payload else { return Ok(None) };
            Ok(ranges.iter().map(|range| read_range(&file, range.clone()).ok().map(Bytes::from)).collect())
        };
        let is_whole = |pieces: &Vec<Bytes>| {
            pieces.iter().zip(ranges).all(|(piece, range)| piece.len() as u64 == range.end - range.start)
        };
        match self.call("read", path, read) {
            Ok(pieces) => Ok(pieces.flatten().filter(is_whole)),
            // A range beyond the end of a file that was cut short is an error too.
            Err(_)
                if self.head(path)?.is_none_or(|found| ranges.iter().any(|range| range.end > found.size)) =>
            {
                Ok(None)
            }
            Err(fault) => Err(fault),
        }
    }

    /// Runs `work`, whose parallel parts mostly wait for storage, on so many threads if that is a server.
    pub fn overlapping<T: Send>(&self, threads: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        if !self.backend.is_remote() || threads <= rayon::current_num_threads() {
            return work();
        }
        rayon::ThreadPoolBuilder::new().num_threads(threads).build().map_err(thread_fault)?.install(work)
    }

    pub fn head(&self, path: &str) -> Result<Option<ObjectMeta>> {
        let location = store_path(path)?;
        // Under a prefix, `object_store` answers with the path from the bucket's root.
        Ok(self
            .call("look up", path, self.objects.head(&location))?
            .map(|found| ObjectMeta { location, ..found }))
    }

    pub fn put(&self, path: &str, bytes: Bytes) -> Result<()> {
        let object = store_path(path)?;
        let is_large = self.backend.is_remote() && bytes.len() > PART_BYTES;
        let written = match is_large {
            true => self.call("write", path, self.put_in_parts(&object, bytes))?,
            false => self.call("write", path, self.objects.put(&object, bytes.into()))?.map(drop),
        };
        written.ok_or_else(|| self.no_bucket("write", path))
    }

    /// The file can be read at once, but is durable only after [`Self::wait_for`].
    pub fn put_unsynced(&self, path: &str, bytes: Bytes, syncs: &PendingSyncs) -> Result<()> {
        if self.backend.is_remote() {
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
                Err(object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. }) => {
                    Ok(false)
                }
                other => other.map(|_| true),
            }
        };
        self.call("write", path, create)?.ok_or_else(|| self.no_bucket("write", path))
    }

    /// Makes durable a file that is visible, but whose writer may have failed or died before syncing.
    pub fn sync(&self, path: &str) -> Result<()> {
        self.backend.sync(path).map_err(|error| self.fault("sync", path, error))
    }

    /// Frees the memory that caches a file which is unlikely to be read again.
    pub fn evict(&self, path: &str) {
        if let Ok(path) = store_path(path) {
            self.backend.evict(&path);
        }
    }

    pub fn delete(&self, path: &str) -> Result<()> {
        self.call("delete", path, self.objects.delete(&store_path(path)?)).map(drop)
    }

    /// The files directly in a folder; "" is the root.
    pub fn list(&self, folder: &str) -> Result<Vec<ObjectMeta>> {
        Ok(self.children(folder)?.map(|listing| listing.objects).unwrap_or_default())
    }

    /// The names in a folder that sort after `name`, in no order.
    pub fn names_after(&self, folder: &str, name: &str) -> Result<Vec<String>> {
        if let Some(names) = self.backend.names_in(folder) {
            let names = names.map_err(|error| self.fault("list", folder, error))?;
            return Ok(names.into_iter().filter(|other| other.as_str() > name).collect());
        }
        let (prefix, offset) = (store_path(folder)?, store_path(&format!("{folder}/{name}"))?);
        let files: Option<Vec<ObjectMeta>> =
            self.call("list", folder, self.objects.list_with_offset(Some(&prefix), &offset).try_collect())?;
        Ok(files.iter().flatten().filter_map(|file| file.location.filename()).map(str::to_owned).collect())
    }

    /// A file that never changes, of a known size.
    pub fn blob(&self, path: &str, size: u64) -> Arc<dyn Blob> {
        Arc::new(StoredBlob { store: self.clone(), path: path.to_owned(), size })
    }

    /// The files and folders directly in a folder; "" is the root.
    pub fn children(&self, folder: &str) -> Result<Option<ListResult>> {
        self.call("list", folder, self.objects.list_with_delimiter(Some(&store_path(folder)?)))
    }

    /// The files in a folder and all below it.
    pub fn descendants(&self, folder: &str) -> Result<Vec<ObjectMeta>> {
        let files = self.objects.list(Some(&store_path(folder)?)).try_collect();
        Ok(self.call("list", folder, files)?.unwrap_or_default())
    }

    /// Refuses a server that lets an existing file be created, since two writers would overwrite each other
    /// there. `existing` must be a file with exactly these bytes.
    pub fn check_conditional_writes(&self, existing: &str, its_bytes: Bytes) -> Result<()> {
        // A vacuum may have deleted the file just before, so one success proves nothing.
        let is_created_again = || self.create(existing, its_bytes.clone());
        if !self.is_trusted.load(Ordering::Relaxed)
            && is_created_again()?
            && is_created_again()?
            && is_created_again()?
        {
            return Err(Error::config(format!(
                "the store at {} ignores conditional writes (If-None-Match), so commits would not be safe. Upgrade \
                 the server, or use another",
                self.location
            )));
        }
        self.is_trusted.store(true, Ordering::Relaxed);
        Ok(())
    }

    /// Like [`Self::check_conditional_writes`], with a file that it writes at `unused_path` and then deletes.
    pub fn probe_conditional_writes(&self, unused_path: &str) -> Result<()> {
        if !self.backend.is_remote() {
            return Ok(());
        }
        let checked = self
            .put(unused_path, Bytes::new())
            .and_then(|()| self.check_conditional_writes(unused_path, Bytes::new()));
        checked.and(self.delete(unused_path))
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
    Path::parse(path).map_err(Error::failed_by)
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

    fn read_ranges(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let number = self.store.seen_as.load(Ordering::Relaxed);
        if number == 0 {
            return self.fetch_all(ranges);
        }
        let piece = |range: &Range<u64>| (number, self.path.clone(), range.clone());
        let known: Vec<Option<Bytes>> = ranges.iter().map(|range| seen::get(&piece(range))).collect();
        let unseen =
            ranges.iter().zip(&known).filter(|(_, known)| known.is_none()).map(|(range, _)| range.clone());
        let unseen = Vec::from_iter(unseen);
        let fetched = self.fetch_all(&unseen)?;
        unseen.iter().zip(&fetched).for_each(|(range, bytes)| seen::put(piece(range), bytes));
        let mut fetched = fetched.into_iter();
        Ok(known.into_iter().filter_map(|known| known.or_else(|| fetched.next())).collect())
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        Ok(self.read_ranges(&[range])?.remove(0))
    }
}

impl StoredBlob {
    fn fetch_all(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let pieces = if ranges.len() > 1 { self.store.try_ranges(&self.path, ranges)? } else { None };
        pieces.map_or_else(|| ranges.iter().map(|range| self.fetch(range.clone())).collect(), Ok)
    }

    fn fetch(&self, range: Range<u64>) -> Result<Bytes> {
        let Self { store, path, size } = self;
        let wanted = range.end - range.start;
        let read = store.read(path, GetOptions::new().with_range(Some(range)));
        if read.as_ref().is_ok_and(|bytes| bytes.as_ref().is_some_and(|bytes| bytes.len() as u64 == wanted)) {
            return read?.ok_or_else(|| store.missing(path));
        }
        match store.head(path)? {
            None => Err(store.missing(path)),
            Some(found) if found.size != *size => Err(Error::failed(format!(
                "{} has {} bytes instead of {size}. Restore it from a backup",
                store.name_of(path),
                found.size
            ))
            .naming(store.name_of(path))),
            Some(_) => {
                Err(read.err().unwrap_or_else(|| store.fault("read", path, "the reply was cut short")))
            }
        }
    }
}
