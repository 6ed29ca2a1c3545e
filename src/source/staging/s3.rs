//! Staging under an S3 prefix, where a move is a copy and then a delete.
//!
//! A folder's objects cannot be deleted at once, and what a crash left of one would look like a smaller
//! drop. So their names are written down first, and every listing finishes such a note before it counts.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::staging::{APPLIED, Disposal, REASON_SUFFIX, REJECTED, Staging, spare_names};
use crate::base::{Error, Result};
use crate::source::file_set::{FileSet, FileStamp, is_hidden};
use crate::storage::Store;

const NOTE: &str = ".annals-deleting-";

/// Objects' paths with their ETags.
type Doomed = BTreeMap<String, String>;

pub struct S3Staging {
    pub store: Store,
    /// The largest object that the server copies by itself.
    pub largest_copy: u64,
}

/// The names of the files and the folders directly in a folder.
fn names(listing: &object_store::ListResult) -> impl Iterator<Item = &str> {
    let paths = listing.objects.iter().map(|file| &file.location).chain(&listing.common_prefixes);
    paths.filter_map(|path| path.filename())
}

impl S3Staging {
    fn root(&self) -> Result<object_store::ListResult> {
        self.store.children("")?.ok_or_else(|| self.store.fault("list", "", "the bucket does not exist"))
    }

    /// Says whether there were any.
    fn finish_notes(&self, root: &object_store::ListResult) -> Result<bool> {
        let notes: Vec<&str> = names(root).filter(|name| name.starts_with(NOTE)).collect();
        for note in &notes {
            let Some(bytes) = self.store.get(note)? else { continue };
            let doomed = serde_json::from_slice(&bytes).map_err(|error| {
                Error::failed(format!("{}/{note} is damaged ({error}). Delete it", self.store.location()))
            })?;
            self.finish(note, &doomed)?;
        }
        Ok(!notes.is_empty())
    }

    fn finish(&self, note: &str, doomed: &Doomed) -> Result<()> {
        doomed.par_iter().try_for_each(|(path, tag)| self.store.delete_if(path, tag).map(drop))?;
        self.store.delete(note)
    }

    /// Copies the drop into a folder under a free name, and returns that path. `None` if it has changed.
    fn copy(&self, source: &FileSet, folder: &str) -> Result<Option<String>> {
        for name in spare_names(&source.name) {
            let target = format!("{folder}/{name}");
            // What is there may be this very drop, from a crashed move or another worker's.
            let there = FileSet::on_s3(&self.store, &target, source.is_folder)?
                .map(|there| there.files)
                .unwrap_or_default();
            let is_same =
                |a: &FileStamp, b: &FileStamp| (&a.path, a.size, &a.tag) == (&b.path, b.size, &b.tag);
            if !there.iter().all(|there| source.files.iter().any(|own| is_same(own, there))) {
                continue;
            }
            let copy = |file: &FileStamp| match (file.object(&source.name), file.object(&target)) {
                _ if there.iter().any(|there| is_same(file, there)) => Ok(true),
                (from, to) if file.size > self.largest_copy => {
                    self.store.stream_if(&from, &file.tag, file.size, &to)
                }
                (from, to) => self.store.copy_if(&from, &file.tag, &to),
            };
            let is_whole = source.files.par_iter().map(copy).try_reduce(|| true, |a, b| Ok(a && b))?;
            return Ok(is_whole.then_some(target));
        }
        Ok(None)
    }
}

impl Staging for S3Staging {
    fn prepare(&self) -> Result<()> {
        Ok(())
    }

    fn list(&self) -> Result<Vec<FileSet>> {
        loop {
            let root = self.root()?;
            let is_drop =
                |path: &object_store::path::Path| path.filename().is_some_and(|name| !is_hidden(name));
            let files = root.objects.par_iter().filter(|file| is_drop(&file.location));
            let folders: Vec<_> = root.common_prefixes.iter().filter(|path| is_drop(path)).collect();
            let sources = (files.map(|file| FileSet::of_object(&self.store, file)))
                .chain(folders.par_iter().map(|path| FileSet::on_s3(&self.store, path.as_ref(), true)))
                .filter_map(Result::transpose)
                .collect::<Result<Vec<_>>>()?;
            // A note is written before the first delete, so a folder seen in part has one by now.
            if !self.finish_notes(&if folders.is_empty() { root } else { self.root()? })? {
                return Ok(sources);
            }
        }
    }

    fn still_holds(&self, source: &FileSet) -> Result<bool> {
        let tags = |source: &FileSet| {
            source.files.iter().map(|file| (file.path.clone(), file.tag.clone())).collect()
        };
        let found: Option<Vec<_>> =
            FileSet::on_s3(&self.store, &source.name, source.is_folder)?.as_ref().map(tags);
        Ok(found == Some(tags(source)))
    }

    fn rejected(&self) -> Result<Vec<String>> {
        let listing = self.store.children(REJECTED)?;
        let names = listing.iter().flat_map(names).filter(|name| !name.starts_with('.') && *name != REJECTED);
        Ok(names.map(str::to_owned).collect())
    }

    fn remove(&self, source: &FileSet, fate: Disposal) -> Result<bool> {
        if !self.still_holds(source)? {
            return Ok(false);
        }
        if !matches!(fate, Disposal::Deleted) {
            let folder = if matches!(fate, Disposal::Archived) { APPLIED } else { REJECTED };
            let Some(target) = self.copy(source, folder)? else { return Ok(false) };
            if let Disposal::Rejected(reason) = fate {
                self.store.create(&format!("{target}{REASON_SUFFIX}"), reason.to_vec().into())?;
            }
        }
        if let [only] = &source.files[..] {
            return self.store.delete_if(&only.object(&source.name), &only.tag);
        }
        let doomed: Doomed =
            source.files.iter().map(|file| (file.object(&source.name), file.tag.clone())).collect();
        let note = format!("{NOTE}{}", uuid::Uuid::new_v4());
        self.store.put(&note, serde_json::to_vec(&doomed).map_err(Error::bug)?.into())?;
        self.finish(&note, &doomed).map(|()| true)
    }
}
