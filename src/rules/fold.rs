//! Places a drop's observations of one key in that key's history.
//!
//! A key's history is its stored rows, and the records of whatever those rows don't show. [`KeyFold`] lays them
//! and the new observations on one timeline, fills NULLs, decides which points of the timeline start a
//! version, and returns only what differs from the stored rows. A late drop takes the same path as one in
//! time order, and only needs more of the history (see [`Rules::needs_records`]).

use std::collections::HashSet;

use super::among_changes::{MixedFold, SnapshotsAmongChanges};
use super::counts::Counts;
use super::history::{KeyHistory, RowVersion};
use super::implied::ImpliedObservations;
use super::journal::{self, JournalEntry, PointChange};
use super::log_order::Reordering;
use super::observation::{Coverage, DropTiming, Observation};
use super::point::TimePoint;
use super::record::NewRecord;
use super::retraction::Retraction;
use super::settings::{LogOrder, Mode, Repeats, Rules};
use super::span::DeletionStyle;
use super::timeline::Timeline;
use super::values::CellLookup;
use super::{corrections, fill, log_order, recording, roles, versions};
use crate::schema::Time;

/// What a drop does to one key.
#[derive(Debug, Default)]
pub struct KeyChanges {
    /// By position in [`KeyHistory::rows`]: what the row becomes, or `None` to remove it.
    pub edits: Vec<(usize, Option<RowVersion>)>,
    /// New rows, in time order.
    pub added: Vec<RowVersion>,
    pub new_records: Vec<NewRecord>,
    pub journal: Vec<NewRecord>,
    /// Those of the last drop that has observed the key.
    pub counts: Counts,
    /// Those of the drops before it, each with its number.
    pub earlier_counts: Vec<(u32, Counts)>,
    /// The times at which a new deletion overrides the start of a version, which then never held.
    pub erased: Vec<Time>,
    /// Whether a new observation overrides a different one of the same time.
    pub overrides: bool,
    /// The farthest that the log's order moves one of the key's changes in time.
    pub moved_by: Time,
}

/// A change to a key's past. Its corrections are in [`KeyHistory`], since every later drop has to respect them.
#[derive(Clone, Copy)]
pub enum KeyRepair<'a> {
    /// With the key's journal, in order of time and sequence.
    Retract(&'a Retraction, &'a [JournalEntry]),
    /// The rows were made in this style, and perhaps with another `first_start`.
    Restyle(DeletionStyle),
}

/// The scope values of a snapshot, as hashes.
#[derive(Clone, Copy)]
pub struct DropScopes<'a> {
    pub own: &'a HashSet<u128>,
    /// Those of the table's snapshots of the same time. Only there can it override one.
    pub of_peers: &'a HashSet<u128>,
}

pub struct KeyFold<'a, C> {
    pub rules: &'a Rules,
    pub cells: &'a C,
    pub past: KeyHistory<'a>,
    pub repair: Option<KeyRepair<'a>>,
    /// Whether the drop's observations go into the journal.
    pub is_journaled: bool,
    /// `None` in a table without `scope`.
    pub scopes: Option<DropScopes<'a>>,
    /// `None` in a table whose drops are all of one kind.
    pub snapshots: Option<&'a SnapshotsAmongChanges>,
}

/// A timeline that has a drop's observations, and the values at each point.
struct Resolved {
    timeline: Timeline,
    repeats: Repeats,
    counts: Counts,
    journal: Vec<NewRecord>,
    reordering: Reordering,
    ties: (Vec<Time>, bool),
}

/// [`KeyChanges::erased`] and [`KeyChanges::overrides`].
fn ties_in(timeline: &Timeline) -> (Vec<Time>, bool) {
    let erased = timeline.points.iter().filter(|point| point.loses_version()).map(|point| point.time);
    (erased.collect(), timeline.points.iter().any(TimePoint::is_overridden))
}

impl<'a, C: CellLookup> KeyFold<'a, C> {
    pub fn new(rules: &'a Rules, cells: &'a C, past: KeyHistory<'a>) -> Self {
        Self { rules, cells, past, repair: None, is_journaled: false, scopes: None, snapshots: None }
    }

    /// Places a drop's observations of the key, given in order of time and tiebreak, in its past. Those of several drops of
    /// changes may follow each other, and each drop is then counted as if the later ones had not come yet.
    pub fn place(&self, new: &[Observation], timing: DropTiming) -> KeyChanges {
        let (rules, cells, past) = (self.rules, self.cells, &self.past);
        let drop_ends = (1..new.len()).filter(|end| new[end - 1].drop != new[*end].drop);
        let earlier_counts =
            drop_ends.map(|end| (new[end - 1].drop, self.resolve(&new[..end], timing).counts)).collect();
        let Resolved { mut timeline, repeats, counts, journal, reordering, ties: (erased, overrides) } =
            self.resolve(new, timing);
        roles::decide(&mut timeline, past, repeats);
        corrections::overlay(&mut timeline, past, rules, cells);
        let (edits, added) = versions::reconcile(&timeline, past, rules, cells);
        let moved_by = reordering.distance;
        reordering.undo(&mut timeline);
        let new_records = recording::new_records(&timeline, past, rules, cells);
        KeyChanges { edits, added, new_records, journal, counts, earlier_counts, erased, overrides, moved_by }
    }

    fn resolve(&self, new: &[Observation], timing: DropTiming) -> Resolved {
        let (rules, cells, past) = (self.rules, self.cells, &self.past);
        let mut timeline = self.timeline();
        if rules.mode == Mode::Snapshot {
            self.implied().add(&mut timeline, timing);
        }
        let style = if let Some(KeyRepair::Restyle(former)) = self.repair { former } else { rules.style };
        log_order::mark_by(&mut timeline, past, style, rules, cells);
        // The rows may have been made before a restart of the log was known.
        if rules.log_order.as_ref().is_some_and(|order| !order.restarts.is_empty()) {
            log_order::mark(&mut timeline, past, style, &LogOrder::default(), cells);
        }
        let mixed = self
            .snapshots
            .map(|all| MixedFold::new(all, rules, cells, past, style).begin(&mut timeline, new));
        let repeats = timeline.observe(new, timing, self.rules_of_drop(), cells);
        let journal = match self.snapshots.and_then(|all| all.own) {
            Some((time, _)) if new.is_empty() && self.repair.is_none() => {
                let is_observed = timeline.find(time).is_some_and(TimePoint::is_observed);
                self.note_unobserved(&mut timeline, time, is_observed)
            }
            _ => self.attribute(&mut timeline),
        };
        let own_ties = mixed.as_ref().map(|_| ties_in(&timeline));
        let of_snapshot = mixed.and_then(|mixed| mixed.finish(&mut timeline));
        timeline.mark_corrected(past);
        let moves = log_order::mark_by(&mut timeline, past, style, rules, cells);
        let reordering = log_order::reorder(&mut timeline, &moves, cells);
        let counts = fill::resolve(&mut timeline, past, new.last().map_or(0, |last| last.drop), rules, cells);
        let has_news =
            !new.is_empty() || self.snapshots.is_some_and(SnapshotsAmongChanges::changes_truncations);
        let counts = if has_news { of_snapshot.unwrap_or(counts) } else { Counts::default() };
        let ties = own_ties.unwrap_or_else(|| ties_in(&timeline));
        Resolved { timeline, repeats, counts, journal, reordering, ties }
    }

    /// Those that hold between the drop and others of its kind.
    fn rules_of_drop(&self) -> &'a Rules {
        self.snapshots.filter(|all| all.own.is_some()).map_or(self.rules, |all| &all.rules)
    }

    /// What a snapshot at `time` does to a key that it does not observe. It leaves a record, so that a late snapshot holds
    /// past it, unless one that it `corrects` has observed the key.
    pub fn pass_over(&self, time: Time, corrects: Option<Coverage>) -> KeyChanges {
        let mut timeline = self.timeline();
        let is_observed =
            corrects.is_some_and(|coverage| self.implied().add_at(&mut timeline, time, coverage));
        let journal = self.note_unobserved(&mut timeline, time, is_observed);
        KeyChanges { new_records: recording::gaps(&timeline).collect(), journal, ..KeyChanges::default() }
    }

    /// `is_observed` says whether another snapshot of that time has observed the key. Returns the journal's new entries.
    fn note_unobserved(&self, timeline: &mut Timeline, time: Time, is_observed: bool) -> Vec<NewRecord> {
        let mut journal = Vec::new();
        if !is_observed {
            timeline.leave_unobserved(time);
        } else if self.is_journaled {
            let held = &timeline.point(time).observed(|_, _| true);
            let change = PointChange { time, drop: 0, held, said: Some(&[]), is_restated: false };
            change.write(self.rules_of_drop(), self.cells, &mut journal);
        }
        journal
    }

    fn implied(&self) -> ImpliedObservations<'_, C> {
        let peer_scopes = self.scopes.map(|scopes| scopes.of_peers);
        ImpliedObservations { rules: self.rules, cells: self.cells, past: &self.past, peer_scopes }
    }

    fn timeline(&self) -> Timeline {
        let in_style = |style| match self.snapshots {
            Some(snapshots) => snapshots.timeline(&self.past, style, self.cells),
            None => Timeline::of(&self.past, style),
        };
        let Some(KeyRepair::Restyle(former)) = self.repair else { return in_style(self.rules.style) };
        let mut timeline = in_style(former);
        timeline.is_restyled = true;
        timeline.renews_spans = true;
        if self.rules.style == DeletionStyle::Ignore && former != DeletionStyle::Ignore {
            timeline.retract_deletions();
        }
        timeline
    }

    /// Takes out the observations of a retracted drop, and returns the journal's new entries.
    fn attribute(&self, timeline: &mut Timeline) -> Vec<NewRecord> {
        let (rules, mut new_entries) = (self.rules_of_drop(), Vec::new());
        if let Some(KeyRepair::Retract(retraction, entries)) = self.repair {
            new_entries = match self.scopes {
                Some(scopes) => retraction.apply_in_scopes(timeline, entries, scopes.own, rules, self.cells),
                None => retraction.apply(timeline, entries, rules, self.cells),
            };
            new_entries.retain(|_| self.is_journaled);
        } else if self.is_journaled {
            let is_shared = |point: &&TimePoint| {
                self.scopes.is_none_or(|scopes| {
                    point.observations.iter().any(|(one, _)| one.is_within(scopes.of_peers, self.cells))
                })
            };
            timeline
                .points
                .iter()
                .filter(is_shared)
                .for_each(|point| journal::write_new(point, rules, self.cells, &mut new_entries));
        }
        new_entries
    }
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
        assert_eq!(counts, Counts { inserted: 2, changed: 1, deleted: 1, unchanged: 2, ..Counts::default() });
    }
}
