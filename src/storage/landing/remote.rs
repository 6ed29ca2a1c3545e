//! A prefix in an object store as a [`LandingFolder`]. A move is a copy and then a delete.
//!
//! A folder's objects cannot be deleted atomically, and a half-deleted folder would look like a smaller drop.
//! So their names are first written to a deletion list, and a listing that finds such a list finishes those
//! deletions and starts again.

use std::collections::BTreeMap;
use std::sync::Arc;

use rayon::prelude::*;

use super::folder::{Disposal, LandingFolder, REASON_SUFFIX, candidate_names};
use crate::base::{Error, Result};
use crate::storage::backend::ConditionalCalls;
use crate::storage::file_set::{FileSet, FileStamp, TaggedObject};
use crate::storage::store::Store;

const DELETION_LIST: &str = ".annals-deleting-";

/// Objects' paths with their ETags.
type DeletionList = BTreeMap<String, String>;

pub struct RemoteLanding {
    pub store: Store,
    pub calls: Arc<dyn ConditionalCalls>,
    /// The largest object that the server copies by itself.
    pub largest_copy: u64,
}

/// The names of the files and the folders directly in a folder.
fn names(listing: &object_store::ListResult) -> impl Iterator<Item = &str> {
    let paths = listing.objects.iter().map(|file| &file.location).chain(&listing.common_prefixes);
    paths.filter_map(|path| path.filename())
}

impl RemoteLanding {
    fn root(&self) -> Result<object_store::ListResult> {
        self.store.children("")?.ok_or_else(|| self.store.no_bucket("list", ""))
    }

    /// Deletes what any deletion lists name, and says whether there were any.
    fn finish_deletions(&self, root: &object_store::ListResult) -> Result<bool> {
        let lists: Vec<&str> = names(root).filter(|name| name.starts_with(DELETION_LIST)).collect();
        for list in &lists {
            let Some(bytes) = self.store.get(list)? else { continue };
            let objects = serde_json::from_slice(&bytes).map_err(|error| {
                Error::failed(format!("{}/{list} is damaged ({error}). Delete it", self.store.location()))
                    .caused_by(error)
            })?;
            self.finish(list, &objects)?;
        }
        Ok(!lists.is_empty())
    }

    fn finish(&self, list: &str, objects: &DeletionList) -> Result<()> {
        objects.par_iter().try_for_each(|(path, tag)| self.delete_if(path, tag).map(drop))?;
        self.store.delete(list)
    }

    /// Copies the drop into a folder under a free name, and returns that path. `None` if it has changed.
    fn copy(&self, source: &FileSet, folder: &str) -> Result<Option<String>> {
        for name in candidate_names(&source.name) {
            let target = format!("{folder}/{name}");
            // What is there may be this very drop, from a crashed move or another worker's.
            let there = FileSet::in_store(&self.store, &target, source.is_folder)?
                .map(|there| there.files)
                .unwrap_or_default();
            let is_same =
                |a: &FileStamp, b: &FileStamp| (&a.path, a.size, &a.tag) == (&b.path, b.size, &b.tag);
            if !there.iter().all(|there| source.files.iter().any(|file| is_same(file, there))) {
                continue;
            }
            let copy = |file: &FileStamp| match (file.object(&source.name), file.object(&target)) {
                _ if there.iter().any(|there| is_same(file, there)) => Ok(true),
                (from, to) if file.size > self.largest_copy => {
                    TaggedObject { store: self.store.clone(), path: from, stamp: file.clone() }.stream_to(&to)
                }
                (from, to) => self
                    .calls
                    .copy_if(&from, &file.tag, &to)
                    .map_err(|error| self.store.fault("copy", &from, error)),
            };
            let is_whole = source.files.par_iter().map(copy).try_reduce(|| true, |a, b| Ok(a && b))?;
            return Ok(is_whole.then_some(target));
        }
        Ok(None)
    }

    /// False if the object is gone or has another ETag.
    fn delete_if(&self, path: &str, tag: &str) -> Result<bool> {
        // Not every server heeds the condition, so it is also tested just before.
        if self.store.head(path)?.and_then(|found| found.e_tag).as_deref() != Some(tag) {
            return Ok(false);
        }
        self.calls.delete_if(path, tag).map_err(|error| self.store.fault("delete", path, error))
    }
}

impl LandingFolder for RemoteLanding {
    fn prepare(&self) -> Result<()> {
        Ok(())
    }

    fn list(&self, is_wanted: fn(&str) -> bool) -> Result<Vec<FileSet>> {
        loop {
            let root = self.root()?;
            let is_drop = |path: &object_store::path::Path| path.filename().is_some_and(is_wanted);
            let files = root.objects.par_iter().filter(|file| is_drop(&file.location));
            let folders: Vec<_> = root.common_prefixes.iter().filter(|path| is_drop(path)).collect();
            let sources = (files.map(|file| FileSet::of_object(&self.store, file)))
                .chain(folders.par_iter().map(|path| FileSet::in_store(&self.store, path.as_ref(), true)))
                .filter_map(Result::transpose)
                .collect::<Result<Vec<_>>>()?;
            // A deletion list is written before the first delete, so a folder seen in part has one by now.
            if !self.finish_deletions(&if folders.is_empty() { root } else { self.root()? })? {
                return Ok(sources);
            }
        }
    }

    fn still_holds(&self, source: &FileSet) -> Result<bool> {
        let tags = |source: &FileSet| {
            source.files.iter().map(|file| (file.path.clone(), file.tag.clone())).collect()
        };
        let found: Option<Vec<_>> =
            FileSet::in_store(&self.store, &source.name, source.is_folder)?.as_ref().map(tags);
        Ok(found == Some(tags(source)))
    }

    fn names_in(&self, folder: &str) -> Result<Vec<String>> {
        let listing = self.store.children(folder)?;
        let names = listing.iter().flat_map(names).filter(|name| !name.starts_with('.') && *name != folder);
        Ok(names.map(str::to_owned).collect())
    }

    fn remove(&self, source: &FileSet, disposal: Disposal) -> Result<bool> {
        if !self.still_holds(source)? {
            return Ok(false);
        }
        if let Disposal::MoveTo { folder, reason } = disposal {
            let Some(target) = self.copy(source, folder)? else { return Ok(false) };
            if let Some(reason) = reason {
                self.store.create(&format!("{target}{REASON_SUFFIX}"), reason.to_vec().into())?;
            }
        }
        if let [only] = &source.files[..] {
            return self.delete_if(&only.object(&source.name), &only.tag);
        }
        let objects: DeletionList =
            source.files.iter().map(|file| (file.object(&source.name), file.tag.clone())).collect();
        let list = format!("{DELETION_LIST}{}", uuid::Uuid::new_v4());
        self.store.put(&list, serde_json::to_vec(&objects).map_err(Error::bug_by)?.into())?;
        self.finish(&list, &objects).map(|()| true)
    }
}
