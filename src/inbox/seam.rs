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

/// Whether a database is to be asked for drops.
#[derive(Clone, Copy, PartialEq)]
pub enum FetchDemand {
    /// Only if a time of the schedule was missed, or `retry` has asked for it.
    NotYet,
    Now,
    /// Now, and for a snapshot too.
    Snapshot,
}

pub trait Inbox: DropOpener + Send {
    /// For a place that has to be asked, while no drop is listed. Returns whether one is now.
    fn fetch(&self, _table: &mut Table, _demand: FetchDemand) -> Result<bool> {
        Ok(false)
    }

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

    /// Fails, with the remedy, if a database could give no drop.
    fn check_source(&self, _table: &mut Table) -> Result<()> {
        Ok(())
    }

    /// How many bytes of its log a database keeps for annals. It fails if the table needs some that are gone.
    fn lag(&self, _table: &mut Table) -> Result<Option<u64>> {
        Ok(None)
    }

    /// Has such a table go on from a new snapshot. Returns whether it needed that.
    fn restart_if_lost(&self, _table: &mut Table) -> Result<bool> {
        Ok(false)
    }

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
