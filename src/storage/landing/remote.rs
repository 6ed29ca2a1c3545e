//! A prefix in an object store as a [`LandingFolder`]. A move is a copy and then a delete.
//!
//! A folder's objects cannot be deleted atomically, and a half-deleted folder would look like a smaller drop.
//! So their names are first written to a deletion list, and a listing that finds such a list finishes those
//! deletions and starts again.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use chrono::{DateTime, Utc};
use object_store::ObjectMeta;
use parking_lot::Mutex;
use rayon::prelude::*;

use super::folder::{Disposal, LandingFolder, REASON_SUFFIX, TEMPORARY, candidate_names, path_in};
use super::restored::{self, RestoredTimes};
use crate::base::{Error, Result, backoff};
use crate::storage::backend::{ConditionalCalls, FOLDER_MARKER_SUFFIX, UNREACHABLE, unreachable_key};
use crate::storage::file_set::{FileSet, FileStamp, TaggedObject, has_tag};
use crate::storage::store::{PART_BYTES, Store};

const DELETION_LIST: &str = ".annals-deleting-";

/// The file that makes a folder incomplete while it is copied back.
const RESTORING: &str = "annals-restoring";

/// How often staging is listed in a row while folders are being deleted from it.
const LISTINGS: u32 = 10;

/// Objects' paths with their ETags.
type DeletionList = BTreeMap<String, String>;

pub struct RemoteLanding {
    pub store: Store,
    pub calls: Arc<dyn ConditionalCalls>,
    /// The largest object that the server copies by itself.
    pub largest_copy: u64,
    /// What cannot be read has been reported once.
    pub reported: Mutex<HashSet<String>>,
    /// As the last listing had them.
    pub restored: Mutex<RestoredTimes>,
}

/// The names of the files and the folders directly in a folder.
fn names(listing: &object_store::ListResult) -> impl Iterator<Item = &str> {
    let paths = listing.objects.iter().map(|file| &file.location).chain(&listing.common_prefixes);
    paths.filter_map(|path| path.filename())
}

/// Whether each file of `copy` has the bytes of the same file in `source`. A copy has another ETag if its
/// source was uploaded in parts or is encrypted with KMS, so only equal ETags settle it.
fn is_part_of(copy: &FileSet, source: &FileSet) -> Result<bool> {
    for file in &copy.files {
        let found =
            source.files.binary_search_by(|other| other.path.cmp(&file.path)).map(|at| &source.files[at]);
        let Some(original) = found.ok().filter(|original| original.size == file.size) else {
            return Ok(false);
        };
        for start in (0..file.size).step_by(PART_BYTES).filter(|_| original.tag != file.tag) {
            let range = start..file.size.min(start + PART_BYTES as u64);
            if copy.blob(file).read(range.clone())? != source.blob(original).read(range)? {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

/// A drop's folder and those in it, each before any that it holds. A file has none.
fn folders_of(source: &FileSet) -> BTreeSet<String> {
    let folders = source.files.iter().flat_map(|file| file.path.ancestors().skip(1));
    folders
        .map(|within| format!("{}/{}", source.name, within.display()).trim_end_matches('/').to_owned())
        .collect()
}

impl RemoteLanding {
    fn report_once(&self, problem: String) {
        if self.reported.lock().insert(problem.clone()) {
            tracing::warn!("skipping a drop in {}: {problem}", self.store.location());
        }
    }

    /// The drops directly in a listed folder, but for those whose own name cannot be reached.
    fn drops_in(
        &self,
        folder: &str,
        listing: &object_store::ListResult,
        is_wanted: fn(&str) -> bool,
    ) -> Result<Vec<FileSet>> {
        let is_drop = |path: &object_store::path::Path| match path.filename() {
            Some(name) if name.contains(UNREACHABLE) => {
                self.report_once(unreachable_key(&format!("{}/{name}/", self.store.location())));
                false
            }
            name => name.is_some_and(is_wanted),
        };
        // Some tools mark a folder with an empty object of the same name.
        let is_marker =
            |file: &ObjectMeta| file.size == 0 && listing.common_prefixes.contains(&file.location);
        let files = listing.objects.par_iter().filter(|file| is_drop(&file.location) && !is_marker(file));
        let folders = listing.common_prefixes.par_iter().filter(|path| is_drop(path));
        let named = |source: FileSet| {
            let path = path_in(folder, &source.name);
            source.named(path)
        };
        (files.map(|file| FileSet::of_object(&self.store, file)))
            .chain(folders.map(|path| FileSet::in_store(&self.store, path.as_ref(), true)))
            .filter_map(Result::transpose)
            .map(|source| source.map(named))
            .collect()
    }

    /// Gives the drops that were put back their former times.
    fn backdated(&self, folder: &str, mut drops: Vec<FileSet>, top: RestoredTimes) -> Vec<FileSet> {
        drops.iter_mut().for_each(|source| top.backdate(source));
        if folder.is_empty() {
            *self.restored.lock() = top;
        }
        drops
    }

    /// Deletes the markers of a folder and of the folders in it. They are no data, and would outlast its files.
    fn delete_markers(&self, source: &FileSet) -> Result<()> {
        folders_of(source).par_iter().try_for_each(|folder| {
            self.calls.delete_markers(folder).map_err(|error| self.store.fault("delete", folder, error))
        })?;
        let is_marker = |file: &&ObjectMeta| file.size == 0 && file.location.as_ref() == source.name;
        match self.root()?.objects.iter().find(is_marker) {
            Some(marker) => self.store.delete(marker.location.as_ref()),
            None => Ok(()),
        }
    }

    fn root(&self) -> Result<object_store::ListResult> {
        self.store.children("")?.ok_or_else(|| self.store.no_bucket("list", ""))
    }

    fn children(&self, folder: &str) -> Result<Option<object_store::ListResult>> {
        if folder.is_empty() { self.root().map(Some) } else { self.store.children(folder) }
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

    /// The first path like `wanted` that is free, with what is there already. That may be all or a part of this very drop, from a
    /// crashed move or another worker's, if it `may_resume`.
    fn place_for(
        &self,
        source: &FileSet,
        wanted: &str,
        may_resume: bool,
    ) -> Result<(String, Vec<FileStamp>)> {
        for target in candidate_names(wanted) {
            let Some(mut there) = FileSet::in_store(&self.store, &target, source.is_folder)? else {
                return Ok((target, Vec::new()));
            };
            there.files.retain(|file| file.path != Path::new(TEMPORARY).join(RESTORING));
            if may_resume && is_part_of(&there, source)? {
                return Ok((target, there.files));
            }
        }
        Err(Error::bug("the names for a drop have run out"))
    }

    /// Copies the files that are not `there` yet. False if the drop has changed.
    fn copy(&self, source: &FileSet, target: &str, there: &[FileStamp]) -> Result<bool> {
        let copied: HashSet<&PathBuf> = there.iter().map(|file| &file.path).collect();
        let copy = |file: &FileStamp| match (file.object(&source.name), file.object(target)) {
            _ if copied.contains(&file.path) => Ok(true),
            (from, to) if file.size > self.largest_copy => {
                TaggedObject { store: self.store.clone(), path: from, stamp: file.clone() }.stream_to(&to)
            }
            (from, to) => self
                .calls
                .copy_if(&from, &file.tag, &to)
                .map_err(|error| self.store.fault("copy", &from, error)),
        };
        source.files.par_iter().map(copy).try_reduce(|| true, |a, b| Ok(a && b))
    }

    /// Copies a drop back to where workers look. Until a folder is whole, it looks like one that Spark is writing.
    fn copy_back(&self, source: &FileSet, name: &str, modified: DateTime<Utc>) -> Result<bool> {
        let (target, there) = self.place_for(source, name, true)?;
        let unfinished = source.is_folder.then(|| format!("{target}/{TEMPORARY}/{RESTORING}"));
        for path in unfinished.iter().chain([&restored::note_for(&target, source, modified)]) {
            self.store.put(path, Bytes::new())?;
        }
        let is_whole = self.copy(source, &target, &there)?;
        unfinished.filter(|_| is_whole).map_or(Ok(()), |path| self.store.delete(&path)).map(|()| is_whole)
    }

    /// False if it is one file, and that has changed.
    fn delete_files(&self, source: &FileSet) -> Result<bool> {
        if let [only] = &source.files[..] {
            return self.delete_if(&only.object(&source.name), &only.tag);
        }
        let objects: DeletionList =
            source.files.iter().map(|file| (file.object(&source.name), file.tag.clone())).collect();
        let list = format!("{DELETION_LIST}{}", uuid::Uuid::new_v4());
        self.store.put(&list, serde_json::to_vec(&objects).map_err(Error::bug_by)?.into())?;
        self.finish(&list, &objects).map(|()| true)
    }

    /// False if the object is gone or has another ETag.
    fn delete_if(&self, path: &str, tag: &str) -> Result<bool> {
        // Not every server heeds the condition, so it is also tested just before.
        if !self.store.head(path)?.is_some_and(|found| has_tag(&found, tag)) {
            return Ok(false);
        }
        self.calls.delete_if(path, tag).map_err(|error| self.store.fault("delete", path, error))
    }
}

impl LandingFolder for RemoteLanding {
    fn prepare(&self) -> Result<()> {
        Ok(())
    }

    fn list(&self, folder: &str, is_wanted: fn(&str) -> bool) -> Result<Vec<FileSet>> {
        for tries in 1..=LISTINGS {
            let Some(listing) = self.children(folder)? else { return Ok(Vec::new()) };
            let drops = self.drops_in(folder, &listing, is_wanted)?;
            let has_folders =
                listing.common_prefixes.iter().any(|path| path.filename().is_some_and(is_wanted));
            let root = if has_folders { self.root()? } else { listing };
            // A deletion list is written before the first delete, so a folder seen in part has one by now.
            if !self.finish_deletions(&root)? {
                return Ok(self.backdated(folder, drops, RestoredTimes::among(&root.objects)));
            }
            tracing::debug!(
                "a folder was being deleted from {}, which is listed again",
                self.store.location()
            );
            std::thread::sleep(backoff::pause_after(tries));
        }
        Err(self.store.fault(
            "list",
            "",
            format!("each listing shows a file {DELETION_LIST}…, although it has been deleted"),
        ))
    }

    fn list_files(&self, folder: &str, is_wanted: fn(&str) -> bool) -> Result<Vec<FileSet>> {
        let Some(object_store::ListResult { mut objects, common_prefixes }) = self.children(folder)? else {
            return Ok(Vec::new());
        };
        let restored = RestoredTimes::among(&objects);
        // One by one, so that an archive beside them is never listed.
        let wanted = common_prefixes.par_iter().filter(|path| path.filename().is_some_and(is_wanted));
        objects.extend(
            wanted
                .map(|path| self.store.descendants(path.as_ref()))
                .collect::<Result<Vec<_>>>()?
                .into_iter()
                .flatten(),
        );
        let paths = objects.iter().flat_map(|file| Path::new(file.location.as_ref()).ancestors().skip(1));
        let folders: HashSet<&str> = paths.filter_map(Path::to_str).collect();
        let as_drop = |file: &ObjectMeta| {
            let path = file.location.as_ref();
            let name = path.strip_prefix(folder)?.trim_start_matches('/');
            if name.contains(UNREACHABLE) {
                self.report_once(unreachable_key(&format!("{}/{path}", self.store.location())));
                return None;
            }
            // Some tools mark a folder with an empty object of the same name.
            (name.split('/').all(is_wanted) && (file.size > 0 || !folders.contains(path))).then_some(())?;
            FileSet::of_object(&self.store, file)
                .map(|source| Some(source?.named(path.to_owned())))
                .transpose()
        };
        Ok(self.backdated(folder, objects.par_iter().filter_map(as_drop).collect::<Result<_>>()?, restored))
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
        let names = listing
            .iter()
            .flat_map(names)
            .filter(|name| !name.starts_with('.') && !name.ends_with(FOLDER_MARKER_SUFFIX));
        Ok(names.map(str::to_owned).collect())
    }

    fn overwrite(&self, file: &FileSet, bytes: Bytes) -> Result<()> {
        self.store.put(&file.name, bytes)
    }

    fn remove(&self, source: &FileSet, disposal: Disposal) -> Result<bool> {
        if !self.still_holds(source)? {
            return Ok(false);
        }
        let notes: Vec<String> =
            self.restored.lock().of(source).iter().map(|(note, _)| note.location.to_string()).collect();
        match disposal {
            Disposal::MoveTo { folder, name, reason } => {
                // Whoever has put a drop back may be about to delete the copy that it came from.
                let (target, there) = self.place_for(source, &path_in(folder, name), notes.is_empty())?;
                if !self.copy(source, &target, &there)? {
                    return Ok(false);
                }
                if let Some(reason) = reason {
                    self.store.create(&format!("{target}{REASON_SUFFIX}"), reason.to_vec().into())?;
                }
            }
            Disposal::Restore { name, modified } if !self.copy_back(source, name, modified)? => {
                return Ok(false);
            }
            Disposal::Restore { .. } | Disposal::Delete => {}
        }
        if source.is_folder {
            self.delete_markers(source)?;
        }
        let is_removed = self.delete_files(source)?;
        notes.iter().try_for_each(|note| self.store.delete(note))?;
        for folder in folders_of(source).iter().rev() {
            self.calls.delete_directory(folder).map_err(|error| self.store.fault("delete", folder, error))?;
        }
        Ok(is_removed)
    }
}
