//! A folder as a [`Backend`].

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use object_store::ObjectStore;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use rustix::fs::Access;

use super::durable::DurableDisk;
use crate::base::{Error, Result};
use crate::storage::backend::Backend;
use crate::storage::file_system::sync_folder;

pub struct DiskFolder {
    root: PathBuf,
    objects: Arc<dyn ObjectStore>,
}

impl DiskFolder {
    pub fn new(root: PathBuf) -> Result<Self> {
        let prefix = Path::from_absolute_path(&root).map_err(|error| {
            Error::config(format!("cannot use {}: {error}", root.display())).caused_by(error)
        })?;
        Ok(Self { root, objects: Arc::new(PrefixStore::new(DurableDisk::default(), prefix)) })
    }
}

impl Backend for DiskFolder {
    fn objects(&self) -> Arc<dyn ObjectStore> {
        self.objects.clone()
    }

    fn is_remote(&self) -> bool {
        false
    }

    fn remedy(&self) -> &'static str {
        "Check the disk's space, mount and permissions"
    }

    /// A folder that doesn't exist yet is fine, as long as it can be made.
    fn check_access(&self) -> Result<()> {
        let Some(existing) = self.root.ancestors().find(|path| path.exists()) else { return Ok(()) };
        let (root, shown) = (self.root.display(), existing.display());
        if !existing.is_dir() {
            return Err(Error::config(format!(
                "cannot use {root}: {shown} is a file, not a folder. Choose another path"
            )));
        }
        rustix::fs::access(existing, Access::WRITE_OK | Access::EXEC_OK).map_err(|error| {
            Error::unavailable(format!(
                "cannot write to {shown}: {error}. Check its permissions and its mount"
            ))
            .caused_by(error)
        })
    }

    fn sync(&self, path: &str) -> io::Result<()> {
        self.root.join(path).parent().map_or(Ok(()), sync_folder)
    }

    fn names_in(&self, folder: &str) -> Option<io::Result<Vec<String>>> {
        let name =
            |entry: io::Result<std::fs::DirEntry>| Ok(entry?.file_name().into_string().unwrap_or_default());
        Some(match std::fs::read_dir(self.root.join(folder)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            entries => entries.and_then(|entries| entries.map(name).collect()),
        })
    }

    /// This is only advice to the kernel, so a failure doesn't matter.
    #[cfg(target_os = "linux")]
    fn evict(&self, path: &Path) {
        if let Ok(file) = std::fs::File::open(self.root.join(path.as_ref())) {
            rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).ok();
        }
    }
}
