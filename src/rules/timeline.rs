//! One key's observations by instant, rebuilt from its rows and records.

use super::fold::{CellLookup, DropTiming, Observation, RowRef, RowValues, Rules, StoredVersion};
use crate::config::{DeletionStyle, Repeats};
use crate::schema::Time;

/// What a record under `_annals/` says. The numbers are stored.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RecordKind {
    /// An observation, with its values as they arrived.
    Values = 0,
    /// A deletion.
    Gone = 1,
    /// The row that starts at this time shows the observation, all but its tiebreak.
    Shown = 2,
    /// When the key's first version really began; its row says `first_start`.
    FirstStart = 3,
    /// The key's older records are void.
    Reset = 4,
    /// Not about a key: a snapshot of this time covered a scope value.
    Scope = 5,
}

impl RecordKind {
    pub fn is_observation(self) -> bool {
        matches!(self, Self::Values | Self::Gone | Self::Shown)
    }

    pub fn from_stored(number: i8) -> Option<Self> {
        let all = [Self::Values, Self::Gone, Self::Shown, Self::FirstStart, Self::Reset, Self::Scope];
        all.into_iter().find(|kind| *kind as i8 == number)
    }
}

/// One of a key's records that still stands.
#[derive(Debug, Clone, Copy)]
pub struct Record {
    pub kind: RecordKind,
    pub time: Time,
    pub row: RowRef,
    pub tracked: u128,
}

impl Record {
    /// Enough for questions about time alone.
    pub fn without_values(kind: RecordKind, time: Time) -> Self {
        Self { kind, time, row: RowRef::UNREAD, tracked: 0 }
    }
}

/// What is known of a key before a drop.
#[derive(Debug, Clone, Copy)]
pub struct KeyHistory<'a> {
    /// In order of start.
    pub rows: &'a [StoredVersion],
    /// In order of time, and within an instant of rising precedence. `None` if they were not read,
    /// in which case `rows` may be just the tail.
    pub records: Option<&'a [Record]>,
}

impl KeyHistory<'_> {
    /// When the key was deleted, if it is not live and the time is known.
    pub fn deletion_time(&self, style: DeletionStyle) -> Option<Time> {
        let timeline = Timeline::of(self, style);
        let since_last_version =
            timeline.instants.iter().rev().take_while(|at| at.before != Some(PointRole::Version));
        since_last_version.filter(|at| at.before == Some(PointRole::Gone)).last().map(|at| at.time)
    }

    /// The times of records that the rows contradict: a deletion in the middle of a version, or values
    /// that no version carries.
    pub fn contradictions(&self, style: DeletionStyle) -> Vec<Time> {
        let timeline = Timeline::of(self, style);
        let mut holding: Option<&StoredVersion> = None;
        let mut times = Vec::new();
        for (position, instant) in timeline.instants.iter().enumerate() {
            let own_row = instant.stored.map(|at| &self.rows[at]);
            holding = own_row.or(holding);
            let is_live = holding.is_some_and(|row| row.span.is_live_at(instant.time, style));
            let later_version =
                || timeline.instants[position..].iter().any(|at| at.before == Some(PointRole::Version));
            let flagged = holding.is_some_and(|row| style == DeletionStyle::Flag && row.span.hides_its_end());
            let contradicts = match instant.before {
                Some(PointRole::Gone) => is_live && instant.recorded == RecordLevel::Whole,
                Some(PointRole::Repeat) => !is_live && !flagged && !later_version(),
                _ => false,
            };
            if contradicts {
                times.push(instant.time);
            }
        }
        times
    }
}

/// What an instant is to the rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PointRole {
    Version,
    Repeat,
    Gone,
}

/// How much of an instant is in the records.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum RecordLevel {
    Nothing,
    Tiebreak,
    Whole,
}

/// All that was observed of a key at one time.
#[derive(Debug)]
pub struct TimePoint {
    pub time: Time,
    /// In rising precedence, each with whether this drop brought it.
    pub observations: Vec<(Observation, bool)>,
    /// The row that starts here.
    pub stored: Option<usize>,
    pub recorded: RecordLevel,
    /// Imported history may say that a key was deleted after this, but not when.
    pub vanishes: bool,
    /// The winning observation's values once filled; `None` if the key is gone.
    pub values: Option<RowValues>,
    /// Whether this drop reaches it, by an observation or through a filled NULL.
    pub touched: bool,
    /// `None` if the instant is new.
    pub before: Option<PointRole>,
    pub after: PointRole,
}

impl TimePoint {
    fn at(time: Time) -> Self {
        Self {
            time,
            observations: Vec::new(),
            stored: None,
            recorded: RecordLevel::Nothing,
            vanishes: false,
            values: None,
            touched: false,
            before: None,
            after: PointRole::Repeat,
        }
    }

    pub fn has_new(&self) -> bool {
        self.observations.iter().any(|(_, is_new)| *is_new)
    }

    /// The key's values just after this instant.
    pub fn lasting_values(&self) -> Option<&RowValues> {
        self.values.as_ref().filter(|_| !self.vanishes)
    }

    fn remember(&mut self, values: Option<RowValues>, tiebreak: RowRef) {
        self.observations.push((Observation { time: self.time, values, tiebreak }, false));
    }
}

#[derive(Debug)]
pub struct Timeline {
    pub instants: Vec<TimePoint>,
}

impl Timeline {
    pub fn of(past: &KeyHistory, style: DeletionStyle) -> Self {
        let mut timeline = Self { instants: Vec::with_capacity(past.rows.len() + 1) };
        let records = past.records.unwrap_or_default();
        for record in
            records.iter().filter(|record| matches!(record.kind, RecordKind::Values | RecordKind::Gone))
        {
            let instant = timeline.instant(record.time);
            let values =
                (record.kind == RecordKind::Values).then(|| RowValues::new(record.row, record.tracked));
            instant.remember(values, record.row);
            instant.recorded = RecordLevel::Whole;
        }
        timeline.add_rows(past, style);
        for instant in &mut timeline.instants {
            let is_gone = instant.observations.last().is_none_or(|(winner, _)| winner.values.is_none());
            let mark = match (is_gone, instant.stored) {
                (true, _) => PointRole::Gone,
                (false, Some(_)) => PointRole::Version,
                (false, None) => PointRole::Repeat,
            };
            instant.before = Some(mark);
        }
        timeline.find_vanishings(past);
        timeline
    }

    /// Adds the observations that the rows show, where the records don't have them whole.
    fn add_rows(&mut self, past: &KeyHistory, style: DeletionStyle) {
        let records = past.records.unwrap_or_default();
        let first_start = records.iter().find(|record| record.kind == RecordKind::FirstStart);
        for (position, row) in past.rows.iter().enumerate() {
            let start = first_start.filter(|_| position == 0).map_or(row.span.start, |record| record.time);
            let instant = self.instant(start);
            instant.stored = Some(position);
            let is_deletion = row.span.is_deletion_record(style);
            if instant.observations.is_empty() {
                let from = records.partition_point(|record| record.time < start);
                let mut at_start = records[from..].iter().take_while(|record| record.time == start);
                let shown = at_start.find(|record| record.kind == RecordKind::Shown);
                let tiebreak =
                    shown.map_or(if is_deletion { RowRef::UNREAD } else { row.row }, |record| record.row);
                instant.remember((!is_deletion).then(|| RowValues::new(row.row, row.tracked)), tiebreak);
                instant.recorded = if shown.is_some() { RecordLevel::Tiebreak } else { RecordLevel::Nothing };
            }
            let next_start = past.rows.get(position + 1).map(|next| next.span.start);
            if let Some(end) = row.span.end.filter(|end| !is_deletion && next_start != Some(*end)) {
                let instant = self.instant(end);
                if instant.observations.is_empty() {
                    instant.remember(None, RowRef::UNREAD);
                }
            }
        }
    }

    /// Finds rows that say they were deleted although no deletion is known before the next version.
    fn find_vanishings(&mut self, past: &KeyHistory) {
        let mut deletion_follows = false;
        for instant in self.instants.iter_mut().rev() {
            match instant.before {
                Some(PointRole::Gone) => deletion_follows = true,
                Some(PointRole::Version) => {
                    let deleted = instant.stored.is_some_and(|at| past.rows[at].span.deleted);
                    instant.vanishes = deleted && !deletion_follows;
                    deletion_follows = false;
                }
                _ => {}
            }
        }
    }

    fn instant(&mut self, time: Time) -> &mut TimePoint {
        let position = self.instants.partition_point(|instant| instant.time < time);
        if self.instants.get(position).is_none_or(|instant| instant.time != time) {
            self.instants.insert(position, TimePoint::at(time));
        }
        &mut self.instants[position]
    }

    /// Adds a drop's observations, and returns the rule for repeats that holds for them.
    pub fn observe(
        &mut self,
        new: &[Observation],
        timing: DropTiming,
        rules: &Rules,
        cells: &impl CellLookup,
    ) -> Repeats {
        let Some(first) = new.first() else { return rules.repeats };
        let (mut moved_to, mut repeats) = (None, rules.repeats);
        match timing {
            DropTiming::Changes => {}
            DropTiming::Snapshot { corrects, next } => {
                corrects.then_some(first.time).into_iter().chain(next).for_each(|time| self.imply(time));
            }
            DropTiming::OwnTime { drop, stored } => {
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
        for observation in new {
            let time = moved_to.unwrap_or(observation.time);
            let ties = &mut self.instant(time).observations;
            // An observation without a tiebreak is a plain correction, and outranks all before it.
            let outranked_by = cells.tiebreak(observation.tiebreak).and_then(|own| {
                ties.iter()
                    .position(|(other, _)| cells.tiebreak(other.tiebreak).is_some_and(|theirs| theirs > own))
            });
            ties.insert(
                outranked_by.unwrap_or(ties.len()),
                (Observation { time, ..observation.clone() }, true),
            );
        }
        repeats
    }

    /// The time of the newest version, or of the deletion that ended it.
    fn last_change(&self) -> Option<Time> {
        let version = self.instants.iter().rposition(|at| at.before == Some(PointRole::Version));
        let since = &self.instants[version.unwrap_or(0)..];
        since.iter().rfind(|at| at.before != Some(PointRole::Repeat)).map(|at| at.time)
    }

    /// Adds what a stored snapshot saw of a key that it left as it was: snapshots record no repeats.
    fn imply(&mut self, time: Time) {
        let position = self.instants.partition_point(|instant| instant.time < time);
        if self.instants.get(position).is_some_and(|instant| instant.time == time) {
            return;
        }
        let holding = self.instants[..position].iter().rfind(|at| at.before != Some(PointRole::Repeat));
        let winner = holding.filter(|at| !at.vanishes).and_then(|at| at.observations.last());
        let (values, tiebreak) = match winner {
            Some((Observation { values: Some(values), tiebreak, .. }, _)) => {
                (Some(values.clone()), *tiebreak)
            }
            _ => (None, RowRef::UNREAD),
        };
        let instant = self.instant(time);
        instant.before = Some(if values.is_some() { PointRole::Repeat } else { PointRole::Gone });
        instant.remember(values, tiebreak);
    }
}
