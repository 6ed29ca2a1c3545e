//! Places a drop's observations of one key in that key's history.
//!
//! A key's history is its stored rows, and the records of whatever those rows don't show. [`fold`] lays them
//! and the new observations on one timeline, fills NULLs, decides which points of the timeline start a
//! version, and returns only what differs from the stored rows. A late drop takes the same path as one in
//! time order, and only needs more of the history (see [`Rules::needs_records`]).

use super::counts::Counts;
use super::history::{KeyHistory, RowVersion};
use super::observation::{Coverage, DropTiming, Observation};
use super::record::NewRecord;
use super::settings::Rules;
use super::timeline::Timeline;
use super::values::CellLookup;
use super::{fill, recording, roles, versions};
use crate::schema::Time;

/// What a drop does to one key.
#[derive(Debug, Default)]
pub struct KeyChanges {
    /// By position in [`KeyHistory::rows`]: what the row becomes, or `None` to remove it.
    pub edits: Vec<(usize, Option<RowVersion>)>,
    /// New rows, in time order.
    pub added: Vec<RowVersion>,
    pub new_records: Vec<NewRecord>,
    /// Those of the last drop that has observed the key.
    pub counts: Counts,
    /// Those of the drops before it, each with its number.
    pub earlier_counts: Vec<(u32, Counts)>,
}

/// Places a drop's observations of one key, given in order of time and tiebreak, in the key's past. Those of several drops of
/// changes may follow each other, and each drop is then counted as if the later ones had not come yet.
pub fn fold(
    rules: &Rules,
    cells: &impl CellLookup,
    past: &KeyHistory,
    new: &[Observation],
    timing: DropTiming,
) -> KeyChanges {
    let resolved = |new: &[Observation]| {
        let mut timeline = Timeline::of(past, rules.style);
        let repeats = timeline.observe(new, timing, rules, cells);
        let counts = fill::resolve(&mut timeline, past, new.last().map_or(0, |last| last.drop), rules, cells);
        (timeline, repeats, counts)
    };
    let drop_ends = (1..new.len()).filter(|end| new[end - 1].drop != new[*end].drop);
    let earlier_counts = drop_ends.map(|end| (new[end - 1].drop, resolved(&new[..end]).2)).collect();
    let (mut timeline, repeats, counts) = resolved(new);
    roles::decide(&mut timeline, past, repeats);
    let (edits, added) = versions::reconcile(&timeline, past, rules, cells);
    let new_records = recording::new_records(&timeline, past, rules, cells);
    KeyChanges { edits, added, new_records, counts, earlier_counts }
}

/// What a snapshot at `time` does to a key that it does not observe. It leaves a record, so that a late snapshot holds
/// past it, unless one that it `corrects` has observed the key.
pub fn pass_over(rules: &Rules, past: &KeyHistory, time: Time, corrects: Option<Coverage>) -> KeyChanges {
    let mut timeline = Timeline::of(past, rules.style);
    if !corrects.is_some_and(|coverage| timeline.add_implied_observation(time, coverage)) {
        timeline.leave_unobserved(time);
    }
    KeyChanges { new_records: recording::gaps(&timeline).collect(), ..KeyChanges::default() }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::testing::{self, TestKey};

    fn versions(drops: &[&str]) -> String {
        TestKey::after(testing::rules(), drops).versions()
    }

    #[test]
    fn a_change_ends_one_version_and_starts_the_next() {
        assert_eq!(versions(&["10 Oslo", "20 Bern"]), "Oslo 10-20, Bern 20-");
    }

    #[test]
    fn a_late_observation_splits_the_version_that_it_falls_in() {
        assert_eq!(versions(&["10 Oslo, 30 Oslo", "20 Bern"]), "Oslo 10-20, Bern 20-30, Oslo 30-");
    }

    #[test]
    fn every_order_of_arrival_gives_the_same_versions() {
        let drops = ["10 Oslo", "20 gone", "30 Oslo", "40 Oslo"];
        let orders = (0..256).map(|digits| [0, 2, 4, 6].map(|shift| drops[digits >> shift & 3]));
        for order in orders.filter(|order| drops.iter().all(|drop| order.contains(drop))) {
            assert_eq!(versions(&order), "Oslo 10-20 deleted, Oslo 30-", "{order:?}");
        }
    }

    #[test]
    fn each_observation_is_counted_by_what_came_just_before_it() {
        let drop = "10 Oslo, 20 Oslo, 30 Bern, 40 gone, 50 gone, 60 Rome";
        let counts = TestKey::new(testing::rules()).apply(drop, DropTiming::Changes).counts;
        assert_eq!(counts, Counts { inserted: 2, changed: 1, deleted: 1, unchanged: 2, quarantined: 0 });
    }
}
