//! Snapshots in a table of changes. A truncation is an empty one that has a place in the log.
//!
//! A snapshot's observation comes before the changes of its time. It is stored only where it says something new, and is otherwise
//! implied by what held before it. A truncation's is never stored, since it is the same for every key.
//!
//! Where a time is shared, the rows cannot show who said what. The point is then recorded whole, and begins with the snapshot's
//! observation, or with the record that there was none.

use super::counts::Counts;
use super::history::KeyHistory;
use super::implied::as_repeat;
use super::observation::{Coverage, Observation};
use super::point::{PointRole, RecordLevel, TimePoint};
use super::settings::Rules;
use super::span::DeletionStyle;
use super::timeline::Timeline;
use super::values::{CellLookup, RowRef, RowValues};
use super::{fill, log_order, recording};
use crate::schema::Time;

/// A table's snapshots and truncations, and what the drop in hand does to them.
#[derive(Debug, Clone)]
pub struct SnapshotsAmongChanges {
    /// Those from before the drop: each time once, in order.
    pub times: Vec<(Time, Coverage)>,
    /// The time of the snapshot that is applied or retracted, and whether any is left there afterwards.
    pub own: Option<(Time, bool)>,
    /// In order of time. [`RowRef::of_truncation`] has each one's position in the log.
    pub truncations: Vec<(Time, TruncationState)>,
    /// See [`Rules::for_snapshots`].
    pub rules: Rules,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TruncationState {
    Known,
    New,
    /// It was known, and the drop in hand retracts it.
    Retracted,
}

impl SnapshotsAmongChanges {
    /// Whether observations from `earliest` on may meet any of them, and so need the key's whole history.
    pub fn reach(&self, earliest: Time) -> bool {
        let newest = self.times.last().map(|(time, _)| *time).max(self.truncations.last().map(|last| last.0));
        newest >= Some(earliest) || self.changes_truncations()
    }

    pub fn changes_truncations(&self) -> bool {
        self.truncations.iter().any(|(_, state)| *state != TruncationState::Known)
    }

    fn has_had_one_at(&self, time: Time) -> bool {
        self.times.binary_search_by_key(&time, |(time, _)| *time).is_ok()
    }

    fn will_have_one_at(&self, time: Time) -> bool {
        self.own
            .filter(|(own, _)| *own == time)
            .map_or_else(|| self.has_had_one_at(time), |(_, is_left)| is_left)
    }

    fn truncations_in(&self, states: &[TruncationState]) -> impl Iterator<Item = Observation> {
        let wanted = (0..).zip(&self.truncations).filter(|(_, (_, state))| states.contains(state));
        wanted.map(|(number, (time, _))| Observation::new(*time, None, RowRef::of_truncation(number)))
    }

    /// As [`Timeline::of`], with the truncations, and with the snapshots' stored observations told from the changes.
    pub(super) fn timeline(
        &self,
        past: &KeyHistory,
        style: DeletionStyle,
        cells: &impl CellLookup,
    ) -> Timeline {
        if past.records.is_none() {
            return Timeline::of(past, style);
        }
        let mut timeline = Timeline::of_records(past);
        self.tell_apart(&mut timeline);
        for truncation in self.truncations_in(&[TruncationState::Known, TruncationState::Retracted]) {
            timeline.point(truncation.time).add_truncation((truncation, false), cells);
        }
        timeline.complete(past, style);
        self.tell_apart(&mut timeline);
        timeline
    }

    fn tell_apart(&self, timeline: &mut Timeline) {
        for at in 0..timeline.points.len() {
            let time = timeline.points[at].time;
            let is_observed = self.has_had_one_at(time) && !timeline.is_unobserved(time);
            if let Some((first, _)) = timeline.points[at].observations.first_mut() {
                first.is_of_snapshot = is_observed && !first.is_truncation();
            }
        }
    }
}

/// One key's timeline while a drop is placed in it. From [`Self::begin`] to [`Self::finish`] the timeline has only the observations of
/// the drop's own kind. So ties, the journal and retractions work as in a table that has no other.
pub(super) struct MixedFold<'a, C> {
    snapshots: &'a SnapshotsAmongChanges,
    rules: &'a Rules,
    cells: &'a C,
    past: &'a KeyHistory<'a>,
    /// That in which the rows were made.
    style: DeletionStyle,
    set_aside: Vec<SetAside>,
    /// The times at which nothing is stored of a snapshot's observation.
    unstored: Vec<Time>,
    /// Those of snapshots that have deleted nothing, and did not have the key.
    passed_over: Vec<Time>,
    /// The key's values at the time of the drop's snapshot, before the drop.
    held: Option<RowValues>,
}

struct SetAside {
    time: Time,
    observations: Vec<(Observation, bool)>,
    /// Whether the point had any of the drop's kind.
    had_own: bool,
}

impl<'a, C: CellLookup> MixedFold<'a, C> {
    pub fn new(
        snapshots: &'a SnapshotsAmongChanges,
        rules: &'a Rules,
        cells: &'a C,
        past: &'a KeyHistory,
        style: DeletionStyle,
    ) -> Self {
        let (set_aside, unstored, passed_over) = Default::default();
        Self { snapshots, rules, cells, past, style, set_aside, unstored, passed_over, held: None }
    }

    pub fn begin(mut self, timeline: &mut Timeline, new: &[Observation]) -> Self {
        self.resolve(timeline);
        if let Some((time, _)) = self.snapshots.own {
            self.held = timeline.values_before(time.saturating_add(1)).cloned();
            if timeline.is_unobserved(time) {
                // Only a newer record takes the place of the one that says so.
                let point = timeline.point(time);
                point.recorded = point.recorded.max(RecordLevel::Tiebreak);
                timeline.sort();
            } else if timeline.find(time).is_none_or(|point| !point.is_observed()) {
                self.unstored.push(time);
            }
        }
        if self.past.records.is_some() {
            self.add_implied(timeline, new);
        }
        let is_snapshot = self.snapshots.own.is_some();
        let is_own =
            |(one, _): &(Observation, bool)| !one.is_truncation() && one.is_of_snapshot == is_snapshot;
        for point in timeline.points.iter_mut().filter(|point| !point.observations.iter().all(is_own)) {
            let observations = point.observations.extract_if(.., |one| !is_own(one)).collect();
            self.set_aside.push(SetAside { time: point.time, observations, had_own: point.is_observed() });
        }
        self
    }

    /// Returns the counts, if the drop is a snapshot.
    pub fn finish(mut self, timeline: &mut Timeline) -> Option<Counts> {
        self.put_back(timeline);
        self.change_truncations(timeline);
        timeline.mark_corrected(self.past);
        self.resolve(timeline);
        for &time in self.passed_over.iter().filter(|time| self.snapshots.will_have_one_at(**time)) {
            if timeline.values_before(time).is_some()
                && !timeline.find(time).is_some_and(TimePoint::has_snapshot)
            {
                timeline.leave_unobserved(time);
            }
        }
        self.remove_repeats(timeline);
        self.mark_shared(timeline);
        self.snapshots.own.map(|(time, _)| {
            let mut counts = Counts::default();
            counts.count(self.held.as_ref(), timeline.values_before(time.saturating_add(1)));
            counts
        })
    }

    /// Gives each point its values, and leaves the observations where they are.
    fn resolve(&self, timeline: &mut Timeline) {
        let Self { rules, cells, past, .. } = *self;
        let moves = log_order::mark_by(timeline, past, self.style, rules, cells);
        let reordering = log_order::reorder(timeline, &moves, cells);
        fill::resolve(timeline, past, 0, rules, cells);
        reordering.undo(timeline);
    }

    /// Between two observations only the first snapshot matters, since the others repeat it whatever the drop says.
    fn add_implied(&mut self, timeline: &mut Timeline, new: &[Observation]) {
        let SnapshotsAmongChanges { times, own, truncations, .. } = self.snapshots;
        let mut new: Vec<&Observation> = new.iter().collect();
        new.sort_by_key(|one| one.time);
        let mut starts: Vec<Time> = timeline.points.iter().map(|point| point.time).collect();
        starts.extend(new.iter().map(|one| one.time).chain(own.map(|(time, _)| time)));
        starts.extend(truncations.iter().map(|(time, _)| *time));
        starts.sort_unstable();
        starts.dedup();
        let mut implied = Vec::new();
        for (at, start) in starts.iter().enumerate() {
            let from = &times[times.partition_point(|(time, _)| time < start)..];
            let is_within = |(time, _): &&(Time, Coverage)| starts.get(at + 1).is_none_or(|end| time < end);
            for &(time, coverage) in from.iter().take_while(is_within) {
                let is_stored = |point: &TimePoint| point.has_snapshot() || point.is_retracted;
                if timeline.is_unobserved(time) || timeline.find(time).is_some_and(is_stored) {
                    continue;
                }
                let held = timeline.values_before(time);
                if held.is_none() && coverage == Coverage::NoDeletions {
                    self.passed_over.push(time);
                    continue;
                }
                let [from, to] =
                    [time, time.saturating_add(1)].map(|end| new.partition_point(|one| one.time < end));
                implied.push(self.repeat(time, held, &new[from..to]));
                if time > *start {
                    break;
                }
            }
        }
        for observation in implied {
            let point = timeline.point(observation.time);
            if !point.is_observed() {
                self.unstored.push(point.time);
            }
            let role = if observation.values.is_some() { PointRole::Repeat } else { PointRole::Gone };
            point.before.get_or_insert(role);
            point.observations.insert(0, (observation, false));
        }
        timeline.sort();
    }

    /// What a snapshot has said that left `held` as it was. Had its `overwrite` values differed, they would have been recorded. It also
    /// passes on the values that the `new` changes of its own time keep.
    fn repeat(&self, time: Time, held: Option<&RowValues>, new: &[&Observation]) -> Observation {
        let Self { rules, cells, .. } = *self;
        let mut repeat = as_repeat(Observation::new(time, held.cloned(), RowRef::UNREAD), rules, cells);
        if let Some((values, held)) = repeat.values.as_mut().zip(held) {
            let is_kept = |column: &&usize| {
                new.iter()
                    .flat_map(|one| &one.values)
                    .any(|sent| fill::needs_filling(sent, **column, rules, cells))
            };
            let known = rules.overwrite.iter().chain(rules.fill.iter().filter(is_kept));
            // Under `fill_nulls`, a NULL says the same as a cell that is left out.
            let is_lacked =
                |column: &usize| rules.kept.contains(column) && cells.lacks(held.source(*column), *column);
            for &column in known.filter(|column| !is_lacked(column)) {
                values.borrow(column, held.source(column));
            }
        }
        Observation { is_of_snapshot: true, ..repeat }
    }

    fn put_back(&mut self, timeline: &mut Timeline) {
        for point in timeline.points.iter_mut().filter(|_| self.snapshots.own.is_some()) {
            // A snapshot takes nothing from one that it overrides.
            point.observations.drain(..point.observations.len().saturating_sub(1));
            point.observations.iter_mut().for_each(|(winner, _)| winner.is_of_snapshot = true);
        }
        for SetAside { time, observations, had_own } in self.set_aside.drain(..) {
            let point = timeline.point(time);
            let has_lost = had_own && !point.is_observed();
            let (truncations, others): (Vec<_>, _) =
                observations.into_iter().partition(|(one, _)| one.is_truncation());
            point.observations.extend(others);
            point.observations.sort_by_key(|(one, _)| !one.is_of_snapshot);
            truncations.into_iter().for_each(|truncation| point.add_truncation(truncation, self.cells));
            point.is_retracted = false;
            if has_lost {
                point.renew();
            }
        }
    }

    fn change_truncations(&self, timeline: &mut Timeline) {
        for truncation in self.snapshots.truncations_in(&[TruncationState::Retracted]) {
            let point = timeline.point(truncation.time);
            point.observations.retain(|(one, _)| one.tiebreak != truncation.tiebreak);
            point.is_retracted = !point.is_observed();
            point.renew();
        }
        for truncation in self.snapshots.truncations_in(&[TruncationState::New]) {
            let point = timeline.point(truncation.time);
            point.is_retracted = false;
            point.add_truncation((truncation, true), self.cells);
        }
        timeline.sort();
    }

    /// Takes out the snapshots' observations that what comes before them implies.
    fn remove_repeats(&mut self, timeline: &mut Timeline) {
        let Self { rules, cells, .. } = *self;
        self.unstored.sort_unstable();
        let (mut held, mut removed): (Option<RowValues>, _) = (None, Vec::new());
        for point in &mut timeline.points {
            let repeats = |(held, said): (&RowValues, &RowValues)| {
                let is_same =
                    |at: &usize| cells.hash(held.source(*at), *at) == cells.hash(said.source(*at), *at);
                held.tracked == said.tracked
                    && rules.overwrite.iter().all(is_same)
                    && !recording::is_filled(point, rules, cells)
            };
            if point.is_snapshots_alone()
                && self.unstored.binary_search(&point.time).is_ok()
                && held.is_some() == point.values.is_some()
                && held.as_ref().zip(point.values.as_ref()).is_none_or(repeats)
            {
                point.observations.clear();
                removed.push(point.time);
            }
            held = point.lasting_values().cloned();
        }
        timeline.retain(|point| point.is_corrected || removed.binary_search(&point.time).is_err());
    }

    fn mark_shared(&self, timeline: &mut Timeline) {
        // Without the records, only the drop's own time can be a snapshot's.
        let is_read =
            |time| self.past.records.is_some() || self.snapshots.own.is_some_and(|(own, _)| own == time);
        for point in &mut timeline.points {
            let has_snapshots_time = is_read(point.time) && self.snapshots.will_have_one_at(point.time);
            let mut others = point.observations.iter().filter(|(one, _)| !one.is_of_snapshot);
            let has_change = others.clone().any(|(one, _)| !one.is_truncation());
            point.is_shared =
                (has_snapshots_time && has_change) || others.any(|(one, _)| one.is_truncation());
            let is_written =
                point.has_new() || point.is_retracted || (has_change && point.recorded < RecordLevel::Whole);
            if has_snapshots_time && !point.has_snapshot() && is_written {
                timeline.newly_unobserved.push(point.time);
            }
        }
        timeline.newly_unobserved.sort_unstable();
        timeline.newly_unobserved.dedup();
        // A point's records stand or fall together.
        for time in timeline.newly_unobserved.clone() {
            if timeline.find(time).is_some_and(|point| !point.has_new()) {
                timeline.point(time).renew();
            }
        }
    }
}
