//! Local disk as an `ObjectStore` whose writes are durable. `object_store`'s own never syncs.
//!
//! A file is written under a temporary name, synced and renamed, and then its folder is synced. After a crash
//! it is therefore whole or absent, and it is on disk before anything that refers to it is written.
//!
//! A write that comes with [`PendingSyncs`] is synced in the background, after the rename. A power cut can
//! leave such a file incomplete, so the caller must wait for the syncs before it commits the file.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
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

use crate::storage::file_system::{create_folder, rename_new, sync_folder};
use crate::storage::syncs::PendingSyncs;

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
        if replaces {
            // Hadoop keeps a checksum beside each file that it writes, and would take the new bytes for damage.
            fs::remove_file(folder.join(format!(".{}.crc", name.display()))).ok();
            fs::rename(&temporary, path)
        } else {
            rename_new(&temporary, path)
        }
        .map(|()| file)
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
