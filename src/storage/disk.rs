//! Local disk with durable writes. `object_store`'s own never syncs.
//!
//! A file is written under a temporary name, synced, renamed, and then its folder is synced. So it is
//! whole or absent after a crash, and on disk before anything that refers to it is written.
//!
//! A write that comes with [`PendingSyncs`] is synced there, after the rename. Its caller must wait for those before it
//! commits the file, which a power cut may leave incomplete until then.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path as FilePath, PathBuf};
use std::{fmt, mem};

use async_trait::async_trait;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore, PutMode,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::syncs::PendingSyncs;

#[derive(Debug, Default)]
pub struct DurableDisk(LocalFileSystem);

impl fmt::Display for DurableDisk {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("disk")
    }
}

#[async_trait]
impl ObjectStore for DurableDisk {
    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        put(self.0.path_to_filesystem(location)?, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        _: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        Ok(Box::new(BufferedUpload { path: self.0.path_to_filesystem(location)?, parts: Vec::new() }))
    }

    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        self.0.get_opts(location, options).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.0.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        sorted(self.0.list(prefix))
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        sorted(self.0.list_with_offset(prefix, offset))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.0.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.0.copy_opts(from, to, options).await
    }
}

/// The Delta kernel takes it that a listing comes in order, as S3's does.
fn sorted(files: BoxStream<'static, Result<ObjectMeta>>) -> BoxStream<'static, Result<ObjectMeta>> {
    let in_order = stream::once(files.try_collect()).map_ok(|mut files: Vec<ObjectMeta>| {
        files.sort_unstable_by(|a, b| a.location.cmp(&b.location));
        stream::iter(files).map(Ok)
    });
    in_order.try_flatten().boxed()
}

/// Gathers the parts and writes them as one file. Only large checkpoints come this way.
#[derive(Debug)]
struct BufferedUpload {
    path: PathBuf,
    parts: Vec<PutPayload>,
}

#[async_trait]
impl MultipartUpload for BufferedUpload {
    fn put_part(&mut self, part: PutPayload) -> UploadPart {
        self.parts.push(part);
        Box::pin(async { Ok(()) })
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let whole = mem::take(&mut self.parts).into_iter().flatten().collect();
        put(self.path.clone(), whole, PutOptions::default()).await
    }

    async fn abort(&mut self) -> Result<()> {
        self.parts.clear();
        Ok(())
    }
}

async fn put(path: PathBuf, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
    let name = path.display().to_string();
    let write = move || write(&path, &payload, options.mode == PutMode::Overwrite, options.extensions.get());
    let written = match tokio::runtime::Handle::try_current() {
        Ok(runtime) => runtime.spawn_blocking(write).await?,
        Err(_) => write(),
    };
    match written {
        Ok(()) => Ok(PutResult { e_tag: None, version: None }),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            Err(Error::AlreadyExists { path: name, source: error.into() })
        }
        Err(error) => Err(Error::Generic { store: "disk", source: error.into() }),
    }
}

fn write(
    path: &FilePath,
    payload: &PutPayload,
    replaces: bool,
    later: Option<&PendingSyncs>,
) -> io::Result<()> {
    let (folder, name) = path.parent().zip(path.file_name()).ok_or(ErrorKind::InvalidInput)?;
    create_folder(folder)?;
    let temporary = folder.join(format!(".{}.{}.tmp", name.display(), uuid::Uuid::new_v4().simple()));
    let written = File::create_new(&temporary).and_then(|mut file| {
        payload.iter().try_for_each(|bytes| file.write_all(bytes))?;
        if later.is_none() {
            file.sync_all()?;
        }
        if replaces { fs::rename(&temporary, path) } else { rename_new(&temporary, path) }.map(|()| file)
    });
    if written.is_err() {
        fs::remove_file(&temporary).ok();
    }
    let (file, folder) = (written?, folder.to_owned());
    match later {
        Some(syncs) => syncs.start(move || file.sync_all().and_then(|()| sync_folder(&folder))),
        None => sync_folder(&folder),
    }
}

/// Fewer bytes if the file ends first. Unlike `object_store`, this doesn't clear the buffer before filling it.
pub fn read_range(mut file: &File, range: Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
    file.seek(SeekFrom::Start(range.start))?;
    file.take(range.end - range.start).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Has the kernel drop a file from its cache. It is only advice, so a failure doesn't matter.
pub fn evict(path: &FilePath) {
    #[cfg(target_os = "linux")]
    if let Ok(file) = File::open(path) {
        rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).ok();
    }
    #[cfg(not(target_os = "linux"))]
    let _ = path;
}

/// Makes a folder and its parents, so that they outlast a crash.
pub fn create_folder(folder: &FilePath) -> io::Result<()> {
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

pub fn sync_folder(folder: &FilePath) -> io::Result<()> {
    match File::open(folder)?.sync_all() {
        // Some network file systems have no such call, and make a rename durable by themselves.
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
        synced => synced,
    }
}

/// Renames a file or folder, failing with `AlreadyExists` rather than replace anything.
pub fn rename_new(from: &FilePath, to: &FilePath) -> io::Result<()> {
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
