//! A table's staging folder, and where its drops go: to `_applied/` and `_rejected/`, or nowhere.

use serde_json::Value;

use super::files::is_hidden;
use super::followed::FollowedTable;
use crate::base::{Result, counted};
use crate::config::{AfterApply, OnReject, StagingSettings, TableConfig};
use crate::state::{REJECTED_NOTES, StagingNotes};
use crate::storage::{Disposal, FileSet, LandingFolder, REASON_SUFFIX, Store, Subscription};

pub const APPLIED: &str = "_applied";
pub const REJECTED: &str = "_rejected";

pub struct Staging {
    folder: Box<dyn LandingFolder>,
    /// The same folder, for reading a rejection's reason.
    store: Store,
    settings: StagingSettings,
    /// For a folder that is only read.
    notes: Option<StagingNotes>,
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
    fn warn_if_empty(&self, config: &TableConfig) -> Result<()> {
        if self.followed.is_none() && list_drops(&*self.folder, &self.settings)?.is_empty() {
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

    /// The names of the rejected drops, and in `_rejected/` of the files that say why they are there.
    pub fn rejected(&self) -> Result<Vec<String>> {
        Ok(match (&self.notes, &self.settings.files) {
            (Some(notes), _) => notes
                .rejections()?
                .iter()
                .filter_map(|reason| Some(reason["drop"].as_str()?.to_owned()))
                .collect(),
            (None, Some(_)) => self
                .folder
                .list_files(REJECTED, |name| !name.starts_with('.'))?
                .into_iter()
                .map(|file| file.name)
                .collect(),
            (None, None) => self.folder.names_in(REJECTED)?,
        })
    }

    /// Why these drops were rejected, each as its report or as null.
    pub fn reasons(&self, names: &[String]) -> Result<Vec<Value>> {
        let noted = self.notes.as_ref().map(StagingNotes::rejections).transpose()?;
        let reason = |name: &String| match &noted {
            Some(noted) => noted.iter().find(|reason| reason["drop"] == *name).cloned(),
            None => {
                serde_json::from_slice(&self.store.get(&format!("{REJECTED}/{name}{REASON_SUFFIX}")).ok()??)
                    .ok()
            }
        };
        Ok(names.iter().map(|name| reason(name).unwrap_or_default()).collect())
    }

    /// The folder that has to be emptied to release a table that is held.
    pub fn rejections_folder(&self) -> &'static str {
        if self.notes.is_some() { REJECTED_NOTES } else { REJECTED }
    }

    /// For a table that is created. Drops that have been applied before, or none at all, suggest a wrong path.
    pub fn warn_of_wrong_place(&self, config: &TableConfig) -> Result<()> {
        if self.notes.is_some() {
            return self.warn_if_empty(config);
        }
        let applied = self.folder.names_in(APPLIED)?.len();
        if applied > 0 {
            tracing::warn!(table = %config.name, "the table at {} is new, but {APPLIED}/ in its staging folder already holds {}. If they went to another table, check `location`", config.location, counted(applied, "drop"));
        }
        Ok(())
    }

    /// Takes an applied drop away. False if it was no longer there, or has been replaced.
    pub fn finish(&self, source: &FileSet) -> Result<bool> {
        if let Some((followed, notes)) = self.followed() {
            return followed.pass(notes, true).map(|()| true);
        }
        match (&self.notes, self.settings.after_apply) {
            (Some(notes), _) => notes.take(source).map(|()| true),
            (None, AfterApply::Delete) => self.folder.remove(source, Disposal::Delete),
            (None, _) => self.folder.remove(source, Disposal::MoveTo { folder: APPLIED, reason: None }),
        }
    }

    /// Sets a drop aside, with `reason`. False if it was no longer there, or has been replaced.
    pub fn reject(&self, source: &FileSet, reason: Value) -> Result<bool> {
        match &self.notes {
            Some(notes) => {
                notes.reject(source, reason)?;
                let mut passed =
                    self.followed.iter().filter(|_| self.settings.on_reject == OnReject::Continue);
                passed.try_for_each(|followed| followed.pass(notes, false)).map(|()| true)
            }
            None => self.folder.remove(
                source,
                Disposal::MoveTo { folder: REJECTED, reason: Some(format!("{reason:#}\n").as_bytes()) },
            ),
        }
    }

    /// See [`LandingFolder::subscribe`].
    pub fn subscribe(&self, on_change: impl Fn() + Send + 'static) -> Result<Option<Subscription>> {
        self.folder.subscribe(Box::new(on_change))
    }
}

/// All that counts as a drop in a folder, in no order.
pub fn list_drops(folder: &dyn LandingFolder, settings: &StagingSettings) -> Result<Vec<FileSet>> {
    let Some(pattern) = &settings.files else { return folder.list(|name| !is_hidden(name)) };
    let mut sources = folder.list_files("", |name| !is_hidden(name))?;
    sources.retain(|source| pattern.is_match(&source.name));
    Ok(sources)
}

/// Whether a name in `_rejected/` is a drop's, and not that of the file that says why.
pub fn is_drop(name: &str) -> bool {
    !name.ends_with(REASON_SUFFIX)
}

pub fn count_drops(rejected: &[String]) -> usize {
    rejected.iter().filter(|name| is_drop(name)).count()
}
