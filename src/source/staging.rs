//! A table's staging folder, with its `_applied/` and `_rejected/`.

use super::files::is_hidden;
use crate::base::{Result, counted};
use crate::config::{AfterApply, TableConfig};
use crate::storage::{Disposal, FileSet, LandingFolder, REASON_SUFFIX, Subscription};

pub const APPLIED: &str = "_applied";
pub const REJECTED: &str = "_rejected";

pub struct Staging(Box<dyn LandingFolder>);

impl Staging {
    pub fn new(folder: Box<dyn LandingFolder>) -> Self {
        Self(folder)
    }

    /// Makes the folder if it has to be made.
    pub fn prepare(&self) -> Result<()> {
        self.0.prepare()
    }

    /// Every drop, ready or not, in no order.
    pub fn list(&self) -> Result<Vec<FileSet>> {
        self.0.list(|name| !is_hidden(name))
    }

    /// Whether the drop is still there, just as it was listed.
    pub fn still_holds(&self, source: &FileSet) -> Result<bool> {
        self.0.still_holds(source)
    }

    /// The names in `_rejected/`: those of drops, and of the files that say why they are there.
    pub fn rejected(&self) -> Result<Vec<String>> {
        self.0.names_in(REJECTED)
    }

    /// For a table that is created. Drops that have been applied before suggest that it is in the wrong place.
    pub fn warn_of_applied_drops(&self, config: &TableConfig) -> Result<()> {
        let applied = self.0.names_in(APPLIED)?.len();
        if applied > 0 {
            tracing::warn!(table = %config.name, "the table at {} is new, but {APPLIED}/ in its staging folder already holds {}. If they went to another table, check `location`", config.location, counted(applied, "drop"));
        }
        Ok(())
    }

    /// Takes an applied drop away. False if it was no longer there, or has been replaced.
    pub fn finish(&self, source: &FileSet, after_apply: AfterApply) -> Result<bool> {
        let disposal = match after_apply {
            AfterApply::Archive => Disposal::MoveTo { folder: APPLIED, reason: None },
            AfterApply::Delete => Disposal::Delete,
        };
        self.0.remove(source, disposal)
    }

    /// Moves a drop to `_rejected/`, beside `reason`. False if it was no longer there, or has been replaced.
    pub fn reject(&self, source: &FileSet, reason: &str) -> Result<bool> {
        self.0.remove(source, Disposal::MoveTo { folder: REJECTED, reason: Some(reason.as_bytes()) })
    }

    /// See [`LandingFolder::subscribe`].
    pub fn subscribe(&self, on_change: impl Fn() + Send + 'static) -> Result<Option<Subscription>> {
        self.0.subscribe(Box::new(on_change))
    }
}

/// Whether a name in `_rejected/` is a drop's, and not that of the file that says why.
pub fn is_drop(name: &str) -> bool {
    !name.ends_with(REASON_SUFFIX)
}

pub fn count_drops(rejected: &[String]) -> usize {
    rejected.iter().filter(|name| is_drop(name)).count()
}
