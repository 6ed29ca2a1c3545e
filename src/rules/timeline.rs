//! One key's timeline: its observations, grouped into points of equal time, and rebuilt from its rows and
//! records.

use super::history::{KeyCorrection, KeyHistory};
use super::observation::{DropTiming, Observation};
use super::point::{PointRole, RecordLevel, TimePoint};
use super::record::RecordKind;
use super::settings::{Repeats, Rules};
use super::span::DeletionStyle;
use super::values::{CellLookup, RowRef, RowValues};
use crate::schema::Time;

#[derive(Debug)]
pub struct Timeline {
    pub points: Vec<TimePoint>,
    /// How many points are in their places. Newer ones follow them, in order among themselves, until
    /// [`Self::sort`]: inserting each would move all later points.
    placed: usize,
    /// The times of snapshots that are recorded not to have observed the key.
    unobserved: Vec<Time>,
    /// More of them, which this drop has to record.
    pub newly_unobserved: Vec<Time>,
    /// Whether the rows were made under another deletion style or `first_start`.
    pub is_restyled: bool,
    /// Whether the points' former roles do not explain the rows' spans, so that those are all worked out anew.
    pub renews_spans: bool,
}

impl Timeline {
    pub fn of(past: &KeyHistory, style: DeletionStyle) -> Self {
        let mut timeline = Self::of_records(past);
        timeline.complete(past, style);
        timeline
    }

    /// It is of no use before [`Self::complete`].
    pub fn of_records(past: &KeyHistory) -> Self {
        let records = past.records.unwrap_or_default();
        let gaps = records.iter().filter(|record| record.kind == RecordKind::Unobserved);
        let mut timeline = Self {
            points: Vec::with_capacity(past.rows.len() + 1),
            placed: 0,
            unobserved: gaps.map(|record| record.time).collect(),
            newly_unobserved: Vec::new(),
            is_restyled: false,
            renews_spans: false,
        };
        for record in
            records.iter().filter(|record| matches!(record.kind, RecordKind::Values | RecordKind::Gone))
        {
            let point = timeline.point(record.time);
            point.remember(record.observation().values, record.row);
            point.recorded = RecordLevel::Whole;
        }
        timeline.sort();
        timeline
    }

    /// Adds what the rows and the corrections show.
    pub fn complete(&mut self, past: &KeyHistory, style: DeletionStyle) {
        self.sort();
        self.add_rows(past, style);
        self.sort();
        for point in &mut self.points {
            let is_gone = point.observations.last().is_some_and(|(winner, _)| winner.values.is_none());
            let role = match (is_gone, point.stored) {
                (true, _) => PointRole::Gone,
                (false, Some(_)) => PointRole::Version,
                (false, None) => PointRole::Repeat,
            };
            point.before = Some(role);
        }
        self.find_undated_deletions(past);
        self.add_corrections(past);
    }

    fn add_corrections(&mut self, past: &KeyHistory) {
        for time in past.corrections.iter().flat_map(KeyCorrection::bounds) {
            self.point(time);
        }
        self.sort();
        self.mark_corrected(past);
    }

    /// Has to be called again once points have been added.
    pub fn mark_corrected(&mut self, past: &KeyHistory) {
        for KeyCorrection { from, to, .. } in past.corrections {
            let within = |point: &&mut TimePoint| *from <= point.time && to.is_none_or(|to| point.time <= to);
            self.points.iter_mut().filter(within).for_each(|point| point.is_corrected = true);
        }
    }

    /// Adds the observations that the rows show, where the records don't have them whole.
    fn add_rows(&mut self, past: &KeyHistory, style: DeletionStyle) {
        let records = past.records.unwrap_or_default();
        let first_start = records.iter().find(|record| record.kind == RecordKind::FirstStart);
        for (position, row) in past.rows.iter().enumerate() {
            let start = first_start.filter(|_| position == 0).map_or(row.span.start, |record| record.time);
            let point = self.point(start);
            point.stored = Some(position);
            let is_deletion = row.span.is_deletion_record(style);
            // Whatever was observed at the bound of a correction has a record.
            let mut bounds =
                past.corrections.iter().filter(|one| one.was_shown).flat_map(KeyCorrection::bounds);
            if point.observations.is_empty() && (is_deletion || bounds.all(|bound| bound != start)) {
                let from = records.partition_point(|record| record.time < start);
                let mut at_start = records[from..].iter().take_while(|record| record.time == start);
                let shown = at_start.find(|record| record.kind == RecordKind::Shown);
                let tiebreak =
                    shown.map_or(if is_deletion { RowRef::UNREAD } else { row.row }, |record| record.row);
                point.remember((!is_deletion).then(|| RowValues::new(row.row, row.tracked)), tiebreak);
                point.recorded = if shown.is_some() { RecordLevel::Tiebreak } else { RecordLevel::Nothing };
            }
            let next_start = past.rows.get(position + 1).map(|next| next.span.start);
            if let Some(end) = row.span.end.filter(|end| !is_deletion && next_start != Some(*end)) {
                let point = self.point(end);
                if point.observations.is_empty() {
                    point.remember(None, RowRef::UNREAD);
                }
            }
        }
    }

    /// Finds rows that say they were deleted although no deletion is known before the next version.
    fn find_undated_deletions(&mut self, past: &KeyHistory) {
        let mut deletion_follows = false;
        for point in self.points.iter_mut().rev() {
            match point.before {
                Some(PointRole::Gone) => deletion_follows = true,
                Some(PointRole::Version) => {
                    let deleted = point.stored.is_some_and(|at| past.rows[at].span.deleted);
                    point.is_deleted_afterwards = deleted && !deletion_follows;
                    deletion_follows = false;
                }
                _ => {}
            }
        }
    }

    pub fn find(&self, time: Time) -> Option<&TimePoint> {
        self.points
            .binary_search_by_key(&time, |point| point.time)
            .ok()
            .map(|position| &self.points[position])
    }

    /// The observation that was in force just before `time`, and before the drop.
    pub fn holding_before(&self, time: Time) -> Option<&Observation> {
        let holding = self.points[..self.points.partition_point(|point| point.time < time)]
            .iter()
            .rfind(|at| at.was_change());
        holding.filter(|at| !at.is_deleted_afterwards)?.observations.last().map(|(winner, _)| winner)
    }

    /// The last point before `time` that has an observation.
    pub fn observed_before(&self, time: Time) -> Option<&TimePoint> {
        self.points[..self.points.partition_point(|point| point.time < time)]
            .iter()
            .rfind(|at| at.is_observed())
    }

    /// The key's values just before `time`, once they are resolved.
    pub fn values_before(&self, time: Time) -> Option<&RowValues> {
        self.points[..self.points.partition_point(|point| point.time < time)].last()?.lasting_values()
    }

    pub fn retain(&mut self, keeps: impl Fn(&TimePoint) -> bool) {
        self.points.retain(keeps);
        self.placed = self.points.len();
    }

    pub fn point(&mut self, time: Time) -> &mut TimePoint {
        if let Ok(position) = self.points[..self.placed].binary_search_by_key(&time, |point| point.time) {
            return &mut self.points[position];
        }
        let position = self.placed + self.points[self.placed..].partition_point(|point| point.time < time);
        if self.points.get(position).is_none_or(|point| point.time != time) {
            self.points.insert(position, TimePoint::at(time));
        }
        &mut self.points[position]
    }

    pub fn sort(&mut self) {
        if !self.points[self.placed.saturating_sub(1)..].is_sorted_by_key(|point| point.time) {
            self.points.sort_by_key(|point| point.time);
        }
        self.placed = self.points.len();
    }

    /// Adds a drop's observations, and returns the rule for repeats that holds for them.
    pub fn observe(
        &mut self,
        new: &[Observation],
        timing: DropTiming,
        rules: &Rules,
        cells: &impl CellLookup,
    ) -> Repeats {
        let (mut moved_to, mut repeats) = (None, rules.repeats);
        let last = self.observed_before(Time::MAX).filter(|_| rules.follows_removals);
        let removed_at =
            last.filter(|last| last.before == Some(PointRole::Gone)).map_or(Time::MIN, |last| last.time);
        match (timing, new.first()) {
            (DropTiming::Changes | DropTiming::Snapshot { .. }, _) | (_, None) => {}
            (DropTiming::OwnTime { drop, stored }, Some(first)) => {
                let last_change = self.last_change();
                let is_after = last_change.is_none_or(|change| first.time > change);
                if !is_after || new.last().is_some_and(|winner| winner.values.is_none()) {
                    moved_to = Some(last_change.map_or(drop, |change| drop.max(change.saturating_add(1))));
                }
                if !is_after || stored.is_some_and(|stored| first.time <= stored) {
                    repeats = Repeats::First;
                }
            }
        }
        let time_of = |observation: &Observation| moved_to.unwrap_or(observation.time.max(removed_at));
        for tie in new.chunk_by(|a, b| (a.drop, time_of(a)) == (b.drop, time_of(b))) {
            self.point(time_of(&tie[0])).add_new(tie, rules, cells);
        }
        self.sort();
        repeats
    }

    /// The time of the newest version, or of the deletion that ended it.
    fn last_change(&self) -> Option<Time> {
        self.points.iter().rfind(|at| at.was_change()).map(|at| at.time)
    }

    /// For a table that is to ignore deletions from now on.
    pub fn retract_deletions(&mut self) {
        for point in &mut self.points {
            point.is_deleted_afterwards = false;
            if point.observations.iter().any(|(observation, _)| observation.values.is_none()) {
                point.observations.retain(|(observation, _)| observation.values.is_some());
                point.observations.iter_mut().for_each(|(_, is_new)| *is_new = true);
                point.is_retracted = !point.is_observed();
            }
        }
    }

    /// Notes a snapshot that has not observed the key. Without a record, a live key would count as repeated there.
    pub fn leave_unobserved(&mut self, time: Time) {
        if !self.unobserved.contains(&time) {
            self.newly_unobserved.push(time);
        }
    }

    /// Whether a record says that the snapshots of this time have not observed the key.
    pub fn is_unobserved(&self, time: Time) -> bool {
        self.unobserved.contains(&time)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::observation::Coverage;
    use crate::rules::settings::Mode;
    use crate::rules::testing::{self, TestKey};

    fn snapshot(time: Time, later: &[(Time, Coverage)]) -> DropTiming<'_> {
        DropTiming::Snapshot { time, corrects: None, later }
    }

    fn snapshots() -> TestKey {
        TestKey::new(Rules { mode: Mode::Snapshot, ..testing::rules() })
    }

    #[test]
    fn the_highest_tiebreak_wins_whichever_drop_came_first() {
        let rules = Rules { tiebreak: vec![testing::TIEBREAK], ..testing::rules() };
        for drops in [["10 Bern//2", "10 Oslo//1"], ["10 Oslo//1", "10 Bern//2"]] {
            assert_eq!(TestKey::after(rules.clone(), &drops).versions(), "Bern 10-");
        }
    }

    #[test]
    fn without_a_tiebreak_the_later_drop_corrects_the_earlier() {
        assert_eq!(TestKey::after(testing::rules(), &["10 Bern", "10 Oslo"]).versions(), "Oslo 10-");
    }

    #[test]
    fn a_late_snapshot_holds_only_until_the_next_one() {
        let mut key = snapshots();
        key.apply("10 Oslo", snapshot(10, &[]));
        key.apply("20 Bern", snapshot(20, &[(30, Coverage::AllKeys)]));
        assert_eq!(key.versions(), "Oslo 10-20, Bern 20-30, Oslo 30-");
    }

    #[test]
    fn a_late_snapshot_holds_past_one_that_deleted_nothing_and_lacked_the_key() {
        let (mut key, later) = (snapshots(), &[(30, Coverage::NoDeletions), (40, Coverage::AllKeys)]);
        key.apply("10 Oslo", snapshot(10, later));
        key.apply("20 Bern", snapshot(20, later));
        assert_eq!(key.versions(), "Oslo 10-20, Bern 20-40 deleted");
    }

    #[test]
    fn a_changed_row_with_an_old_time_of_its_own_starts_at_the_snapshots_time() {
        let mut key = snapshots();
        key.apply("10 Rome", DropTiming::OwnTime { drop: 15, stored: None });
        key.apply("10 Pisa", DropTiming::OwnTime { drop: 50, stored: Some(10) });
        assert_eq!(key.versions(), "Rome 10-50, Pisa 50-");
    }
}
