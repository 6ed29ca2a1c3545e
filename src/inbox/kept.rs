//! A staging folder that is only read. What became of each drop is noted under the table's folder.

use serde_json::Value;

use super::moved::list_drops;
use super::rejection::{self, Rejection};
use super::seam::{Inbox, Verdict};
use super::undone::{self, UndoneDrop};
use crate::base::Result;
use crate::config::StagingSettings;
use crate::source::DropOpener;
use crate::state::StagingNotes;
use crate::storage::{FileSet, LandingFolder, Location, Subscription};
use crate::table::Table;

pub struct KeptFolder {
    pub folder: Box<dyn LandingFolder>,
    pub location: Location,
    pub settings: StagingSettings,
    pub notes: StagingNotes,
}

impl DropOpener for KeptFolder {}

impl Inbox for KeptFolder {
    fn list(&self) -> Result<Vec<FileSet>> {
        let mut sources = list_drops(&*self.folder, &self.settings)?;
        self.notes.retain_new(&mut sources)?;
        Ok(sources)
    }

    fn still_holds(&self, source: &FileSet) -> Result<bool> {
        self.folder.still_holds(source)
    }

    fn finish(&self, source: &FileSet) -> Result<bool> {
        self.notes.take(source).map(|()| true)
    }

    fn reject(&self, source: &FileSet, reason: Value) -> Result<bool> {
        self.notes.reject(source, reason).map(|()| true)
    }

    fn rejections(&self) -> Result<Vec<Rejection>> {
        let with_place = |rejection: Rejection| Rejection {
            place: Some(self.location.join(&rejection.name).to_string()),
            ..rejection
        };
        Ok(rejection::noted(&self.notes)?.into_iter().map(with_place).collect())
    }

    fn release_rejected(&self, rejection: &Rejection, verdict: Verdict) -> Result<()> {
        match verdict {
            Verdict::Retry => self.notes.retry(&rejection.name),
            Verdict::Dismiss => self.notes.dismiss(&rejection.name, &rejection.reason()?),
        }
    }

    fn erase_quotations(&self) -> Result<()> {
        rejection::erase_noted_quotations(&self.notes)
    }

    fn undone(&self, table: &mut Table) -> Result<Vec<UndoneDrop>> {
        let mut sources = list_drops(&*self.folder, &self.settings)?;
        self.notes.retain_taken(&mut sources)?;
        undone::among(sources, None, table)
    }

    fn release_undone(&self, _: &mut Table, drop: &UndoneDrop, verdict: Verdict) -> Result<()> {
        let Some(files) = &drop.files else { return Ok(()) };
        match verdict {
            Verdict::Retry => self.notes.untake(files),
            Verdict::Dismiss => self.notes.dismiss_taken(files),
        }
    }

    /// The folder is someone else's and is not made, so a mistyped path would go unnoticed.
    fn warning_if_empty(&self) -> Result<Option<String>> {
        let warning = || {
            format!("there is no drop at {}. If there should be, check `staging` and `files`", self.location)
        };
        Ok(list_drops(&*self.folder, &self.settings)?.is_empty().then(warning))
    }

    fn subscribe(&self, on_change: Box<dyn Fn() + Send>) -> Result<Option<Subscription>> {
        self.folder.subscribe(on_change)
    }
}
