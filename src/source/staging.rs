//! A table's staging folder, and where its drops go once they are applied: to `_applied/`, or nowhere.

use chrono::{DateTime, Utc};

use super::files::is_hidden;
use super::followed::FollowedTable;
use crate::base::{Error, Result};
use crate::config::{AfterApply, StagingSettings, TableConfig};
use crate::schema::printable;
use crate::state::StagingNotes;
use crate::storage::{Disposal, FileSet, LandingFolder, REASON_SUFFIX, Store, Subscription};

pub const APPLIED: &str = "_applied";
pub const REJECTED: &str = "_rejected";
pub const DISMISSED: &str = "_dismissed";

/// The folders in staging that hold drops which have been dealt with.
pub const ARCHIVES: [&str; 3] = [APPLIED, REJECTED, DISMISSED];

pub struct Staging {
    pub(super) folder: Box<dyn LandingFolder>,
    /// The same folder, for reading a rejection's reason.
    pub(super) store: Store,
    pub(super) settings: StagingSettings,
    /// For a folder that is only read.
    pub(super) notes: Option<StagingNotes>,
    /// For a folder that is a Delta table.
    followed: Option<FollowedTable>,
}

impl Staging {
    /// `table` is the table's store, and the others are the staging folder.
    pub fn new(
        folder: Box<dyn LandingFolder>,
        store: Store,
        config: &TableConfig,
        table: Store,
    ) -> Result<Self> {
        let settings = config.staging.clone();
        let followed =
            settings.source.map(|_| FollowedTable::new(store.clone(), config, table.clone())).transpose()?;
        let notes = (settings.after_apply == AfterApply::Keep).then(|| StagingNotes::new(table));
        Ok(Self { folder, store, settings, notes, followed })
    }

    pub fn followed(&self) -> Option<(&FollowedTable, &StagingNotes)> {
        self.followed.as_ref().zip(self.notes.as_ref())
    }

    /// A folder that is only read is not made, so a mistyped path would go unnoticed.
    pub fn warn_if_empty(&self, config: &TableConfig) -> Result<()> {
        if self.notes.is_some()
            && self.followed.is_none()
            && list_drops(&*self.folder, &self.settings)?.is_empty()
        {
            tracing::warn!(table = %config.name, "there is no drop at {}. If there should be, check `staging` and `files`", self.store.location());
        }
        Ok(())
    }

    /// A worker's upkeep. It makes the folder if that has to be made, unless it is someone else's.
    pub fn prepare(&self) -> Result<()> {
        self.followed().map_or(Ok(()), |(followed, notes)| followed.pass_idle(notes))?;
        if self.notes.is_some() { Ok(()) } else { self.folder.prepare() }
    }

    /// Every drop that is yet to be dealt with, ready or not, in no order. Of a Delta table, only the next.
    pub fn list(&self) -> Result<Vec<FileSet>> {
        if let Some((followed, notes)) = self.followed() {
            return followed.find_next(notes).map(Vec::from_iter);
        }
        let mut sources = list_drops(&*self.folder, &self.settings)?;
        self.notes.iter().try_for_each(|notes| notes.retain_new(&mut sources)).map(|()| sources)
    }

    /// Whether the drop is still there, just as it was listed.
    pub fn still_holds(&self, source: &FileSet) -> Result<bool> {
        if self.followed.is_some() { Ok(true) } else { self.folder.still_holds(source) }
    }

    /// The drops in one of [`ARCHIVES`], and the files that say why they are there. Each is named by its path from staging.
    pub(super) fn list_archive(&self, folder: &str) -> Result<Vec<FileSet>> {
        let is_visible = |name: &str| !name.starts_with('.');
        match self.settings.files {
            Some(_) => self.folder.list_files(folder, is_visible),
            None => self.folder.list(folder, is_visible),
        }
    }

    /// Deletes the drops that have been in `_applied/` for longer than `keep_applied`, and returns how many.
    pub fn prune(&self, now: DateTime<Utc>) -> Result<usize> {
        let Some(keep) = self.settings.keep_applied else { return Ok(0) };
        let is_old = |source: &&FileSet| (now - source.moved_at()).to_std().is_ok_and(|age| age >= keep);
        let applied = self.list_archive(APPLIED)?;
        applied
            .iter()
            .filter(is_old)
            .map(|source| self.folder.remove(source, Disposal::Delete).map(usize::from))
            .sum()
    }

    /// The drops that have been applied and are still there: in `_applied/`, or where they landed.
    pub(super) fn list_taken(&self) -> Result<Vec<FileSet>> {
        let Some(notes) = &self.notes else {
            let mut applied = self.list_archive(APPLIED)?;
            applied.retain(|source| !source.name.rsplit('/').next().is_some_and(is_hidden));
            return Ok(applied);
        };
        let mut sources = list_drops(&*self.folder, &self.settings)?;
        notes.retain_taken(&mut sources)?;
        Ok(sources)
    }

    /// Whether a drop that was lately archived has changed since.
    pub fn has_archived_drop_changed(&self) -> bool {
        self.folder.has_moved_file_changed()
    }

    /// Takes a drop or a reason out of one of [`ARCHIVES`].
    pub(super) fn take_out(&self, file: &FileSet, disposal: Disposal) -> Result<()> {
        match self.folder.remove(file, disposal)? {
            true => Ok(()),
            false => Err(Error::unavailable(format!(
                "{} has changed meanwhile. Try again",
                printable(&self.store.name_of(&file.name))
            ))),
        }
    }

    /// Takes an applied drop away. False if it was no longer there, or has been replaced.
    pub fn finish(&self, source: &FileSet) -> Result<bool> {
        if let Some((followed, notes)) = self.followed() {
            return followed.pass(notes, true).map(|()| true);
        }
        match (&self.notes, self.settings.after_apply) {
            (Some(notes), _) => notes.take(source).map(|()| true),
            (None, AfterApply::Delete) => self.folder.remove(source, Disposal::Delete),
            (None, _) => self
                .folder
                .remove(source, Disposal::MoveTo { folder: APPLIED, name: &source.name, reason: None }),
        }
    }

    /// See [`LandingFolder::subscribe`].
    pub fn subscribe(&self, on_change: impl Fn() + Send + 'static) -> Result<Option<Subscription>> {
        self.folder.subscribe(Box::new(on_change))
    }
}

/// All that counts as a drop in a folder, in no order.
pub fn list_drops(folder: &dyn LandingFolder, settings: &StagingSettings) -> Result<Vec<FileSet>> {
    let Some(pattern) = &settings.files else { return folder.list("", |name| !is_hidden(name)) };
    let mut sources = folder.list_files("", |name| !is_hidden(name))?;
    sources.retain(|source| pattern.is_match(&source.name));
    Ok(sources)
}

/// Whether a name in `_rejected/` is a drop's, and not that of the file that says why.
pub fn is_drop(name: &str) -> bool {
    !name.ends_with(REASON_SUFFIX)
}
