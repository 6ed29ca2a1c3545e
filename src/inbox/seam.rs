//! What each kind of place that drops come from has to do.

use chrono::{DateTime, Utc};
use serde_json::Value;

use super::rejection::Rejection;
use super::undone::UndoneDrop;
use crate::base::Result;
use crate::source::DropOpener;
use crate::storage::{FileSet, Subscription};
use crate::table::Table;

/// What the user has decided about a rejected or an undone drop.
#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Retry,
    Dismiss,
}

pub trait Inbox: DropOpener + Send {
    /// Every drop that is yet to be dealt with, ready or not, in no order. It writes nothing.
    fn list(&self) -> Result<Vec<FileSet>>;

    /// Whether the drop is still there, just as it was listed.
    fn still_holds(&self, source: &FileSet) -> Result<bool>;

    /// Is done with an applied drop. False if it was no longer there, or has been replaced.
    fn finish(&self, source: &FileSet) -> Result<bool>;

    /// Sets a drop aside, with its report. False as for [`Self::finish`].
    fn reject(&self, source: &FileSet, reason: Value) -> Result<bool>;

    /// In no order.
    fn rejections(&self) -> Result<Vec<Rejection>>;

    /// The names of the rejected drops, and of the reasons that lie beside them.
    fn rejected_names(&self) -> Result<Vec<String>> {
        Ok(self.rejections()?.into_iter().map(|rejection| rejection.name).collect())
    }

    fn release_rejected(&self, rejection: &Rejection, verdict: Verdict) -> Result<()>;

    /// Cuts each stored reason down to what is known to quote no cell. Any of them may name a key of the table.
    fn erase_quotations(&self) -> Result<()>;

    /// The drops that were taken and are not in the table, oldest first.
    fn undone(&self, table: &mut Table) -> Result<Vec<UndoneDrop>>;

    fn release_undone(&self, table: &mut Table, drop: &UndoneDrop, verdict: Verdict) -> Result<()>;

    /// A worker's upkeep, at its start and now and then.
    fn prepare(&self) -> Result<()> {
        Ok(())
    }

    /// Deletes the applied drops that have been kept for long enough, and returns how many.
    fn prune(&self, _now: DateTime<Utc>) -> Result<usize> {
        Ok(0)
    }

    /// A warning of a place that may be mistyped, for a table that has had no drop.
    fn warning_if_empty(&self) -> Result<Option<String>> {
        Ok(None)
    }

    /// Whether a drop that was lately finished has changed since.
    fn has_finished_drop_changed(&self) -> bool {
        false
    }

    /// See [`LandingFolder::subscribe`](crate::storage::LandingFolder::subscribe).
    fn subscribe(&self, on_change: Box<dyn Fn() + Send>) -> Result<Option<Subscription>>;
}
