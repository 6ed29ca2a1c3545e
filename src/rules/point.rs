//! A point of a key's timeline: what was observed at one time, and what that means for the rows.

use super::observation::Observation;
use super::settings::Rules;
use super::values::{CellLookup, RowRef, RowValues};
use crate::schema::Time;

/// What a point means for the rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PointRole {
    /// A version starts here.
    Version,
    /// The key's tracked values stay the same.
    Repeat,
    /// The key is deleted here, or still absent.
    Gone,
}

/// How much of a point is in the records.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum RecordLevel {
    Nothing,
    Tiebreak,
    Whole,
}

/// All that was observed of a key at one time. A point has no observations if they were retracted, or if it only bounds a
/// correction.
#[derive(Debug)]
pub struct TimePoint {
    pub time: Time,
    /// In rising precedence, each with whether this drop brought it.
    pub observations: Vec<(Observation, bool)>,
    /// The row that starts here.
    pub stored: Option<usize>,
    pub recorded: RecordLevel,
    /// Imported history may say that a key was deleted after this, but not when.
    pub is_deleted_afterwards: bool,
    /// Whether its observations have just been taken away.
    pub is_retracted: bool,
    /// Whether it is within the period of a correction, or at its end. A row there may not show what was observed.
    pub is_corrected: bool,
    /// For such a point, whether it would have been a repeat without the correction.
    pub repeats_uncorrected: bool,
    /// Whether the log's order moves a change from it or to it, or has done so. A row there may not show what was observed.
    pub is_reordered: bool,
    /// Whether a truncation has its time, or a snapshot and a change both have.
    pub is_shared: bool,
    /// The winning observation's values once filled; `None` if the key is gone.
    pub values: Option<RowValues>,
    /// Whether this drop reaches it, by an observation or through a filled NULL.
    pub touched: bool,
    /// Its role before the drop. `None` if the point is new.
    pub before: Option<PointRole>,
    /// Its role after the drop.
    pub after: PointRole,
}

impl TimePoint {
    pub fn at(time: Time) -> Self {
        Self {
            time,
            observations: Vec::new(),
            stored: None,
            recorded: RecordLevel::Nothing,
            is_deleted_afterwards: false,
            is_retracted: false,
            is_corrected: false,
            repeats_uncorrected: false,
            is_reordered: false,
            is_shared: false,
            values: None,
            touched: false,
            before: None,
            after: PointRole::Repeat,
        }
    }

    pub fn is_observed(&self) -> bool {
        !self.observations.is_empty()
    }

    /// Whether, before the drop, the key was observed to change here.
    pub fn was_change(&self) -> bool {
        let is_hidden = self.is_corrected && self.recorded == RecordLevel::Whole;
        self.is_observed() && (self.before != Some(PointRole::Repeat) || is_hidden)
    }

    /// The observations for which `is_wanted`, given whether each is new.
    pub fn observed(&self, is_wanted: impl Fn(&Observation, bool) -> bool) -> Vec<Observation> {
        let wanted = self.observations.iter().filter(|(observation, is_new)| is_wanted(observation, *is_new));
        wanted.map(|(observation, _)| observation.clone()).collect()
    }

    pub fn has_new(&self) -> bool {
        self.observations.iter().any(|(_, is_new)| *is_new)
    }

    /// Has its observations placed and recorded anew, and counted for no drop.
    pub fn renew(&mut self) {
        for (observation, is_new) in self.observations.iter_mut().filter(|(_, is_new)| !is_new) {
            (observation.drop, *is_new) = (u32::MAX, true);
        }
    }

    pub fn has_snapshot(&self) -> bool {
        self.observations.first().is_some_and(|(first, _)| first.is_of_snapshot)
    }

    /// Whether a snapshot among changes has observed the key here, and nothing else has.
    pub fn is_snapshots_alone(&self) -> bool {
        self.has_snapshot() && self.observations.len() == 1
    }

    /// Puts it after the snapshot, and after the changes that are before it in the log.
    pub fn add_truncation(&mut self, truncation: (Observation, bool), cells: &impl CellLookup) {
        let position = cells.tiebreak(truncation.0.tiebreak);
        let is_before =
            |(one, _): &&(Observation, bool)| one.is_of_snapshot || cells.tiebreak(one.tiebreak) < position;
        self.observations.insert(self.observations.iter().take_while(is_before).count(), truncation);
    }

    /// Whether a new deletion wins over the values that began a version here, or over those of an earlier drop in its batch.
    pub fn loses_version(&self) -> bool {
        let [others @ .., (winner, true)] = &self.observations[..] else { return false };
        let is_earlier = |(other, is_new): &(Observation, bool)| {
            other.values.is_some() && if *is_new { other.drop < winner.drop } else { self.was_change() }
        };
        winner.values.is_none() && others.iter().any(is_earlier)
    }

    /// Whether a new observation wins over a known one that says something else.
    pub fn is_overridden(&self) -> bool {
        let [.., (known, false), (winner, true)] = &self.observations[..] else { return false };
        let tracked = |observation: &Observation| observation.values.as_ref().map(|values| values.tracked);
        tracked(known) != tracked(winner)
    }

    /// The key's values just after this point.
    pub fn lasting_values(&self) -> Option<&RowValues> {
        self.values.as_ref().filter(|_| !self.is_deleted_afterwards)
    }

    /// Merges a drop's observations, which are in order of tiebreak, with those that the point has.
    pub fn add_new(&mut self, new: &[Observation], rules: &Rules, cells: &impl CellLookup) {
        let merged = Vec::with_capacity(self.observations.len() + new.len());
        let mut known = std::mem::replace(&mut self.observations, merged).into_iter().peekable();
        for observation in new {
            // An observation without a tiebreak is a plain correction, and outranks all before it.
            let ours = cells.tiebreak(observation.tiebreak).filter(|_| rules.has_tiebreak());
            let may_be_half = rules.has_split_updates && observation.values.is_none();
            let is_outranked = |(other, _): &(Observation, bool)| {
                let theirs = cells.tiebreak(other.tiebreak);
                ours.is_none()
                    || theirs < ours
                    || (theirs == ours && !(may_be_half && other.values.is_some()))
            };
            self.observations.extend(std::iter::from_fn(|| known.next_if(is_outranked)));
            self.observations.push((Observation { time: self.time, ..observation.clone() }, true));
        }
        self.observations.extend(known);
    }

    pub fn remember(&mut self, values: Option<RowValues>, tiebreak: RowRef) {
        // Most points have one observation, and a key may have millions of points.
        if self.observations.is_empty() {
            self.observations.reserve_exact(1);
        }
        self.observations.push((Observation::new(self.time, values, tiebreak), false));
    }
}
