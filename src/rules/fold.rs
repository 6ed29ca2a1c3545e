//! Places a drop's observations of one key in that key's history.
//!
//! A key's history is its stored rows, and the records of whatever those rows don't show. [`fold`] lays them and
//! the new observations on one timeline, fills NULLs, decides which points of the timeline start a version, and
//! returns only what differs from the stored rows. A late drop takes the same path as one in time order, and only
//! needs more of the history (see [`Rules::needs_records`]).

use super::counts::Counts;
use super::history::{KeyHistory, RowVersion};
use super::observation::{DropTiming, Observation};
use super::record::NewRecord;
use super::settings::Rules;
use super::timeline::Timeline;
use super::values::CellLookup;
use super::{fill, recording, roles, versions};

/// What a drop does to one key.
#[derive(Debug, Default)]
pub struct KeyChanges {
    /// By position in [`KeyHistory::rows`]: what the row becomes, or `None` to remove it.
    pub edits: Vec<(usize, Option<RowVersion>)>,
    /// New rows, in time order.
    pub added: Vec<RowVersion>,
    pub new_records: Vec<NewRecord>,
    pub counts: Counts,
}

/// Places a drop's observations of one key, given in order of time and tiebreak, in the key's past.
pub fn fold(
    rules: &Rules,
    cells: &impl CellLookup,
    past: &KeyHistory,
    new: &[Observation],
    timing: DropTiming,
) -> KeyChanges {
    let mut timeline = Timeline::of(past, rules.style);
    let repeats = timeline.observe(new, timing, rules, cells);
    let counts = fill::resolve(&mut timeline, past, rules, cells);
    roles::decide(&mut timeline, past, repeats);
    let (edits, added) = versions::reconcile(&timeline, past, rules, cells);
    KeyChanges { edits, added, new_records: recording::new_records(&timeline, past, rules, cells), counts }
}
