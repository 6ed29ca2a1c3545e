//! The journal: which drop said what of a key, so that any one of them can be retracted.
//!
//! It has values only where drops disagree. Any other entry means "what the point held after this drop". That is in the next
//! entry that has former values, or else still in the rows and records.

use super::observation::Observation;
use super::point::TimePoint;
use super::record::{NewRecord, Record, RecordKind};
use super::settings::{Mode, Rules};
use super::values::{CellLookup, RowValues};
use crate::schema::Time;

/// A record of the journal, with the sequence number of the drop or retraction that wrote it.
#[derive(Debug, Clone, Copy)]
pub struct JournalEntry {
    pub sequence: u64,
    pub record: Record,
}

/// What a drop or a retraction does at one point.
pub struct PointChange<'a> {
    pub time: Time,
    /// See [`Observation::drop`].
    pub drop: u32,
    /// The observations from before.
    pub held: &'a [Observation],
    /// `None` for a retraction alone.
    pub said: Option<&'a [Observation]>,
    /// Whether a retraction changes what the point holds.
    pub is_restated: bool,
}

impl PointChange<'_> {
    pub fn write(&self, rules: &Rules, cells: &impl CellLookup, entries: &mut Vec<NewRecord>) {
        let (held, said) = (rules.deciding(self.held), self.said.map(|said| rules.deciding(said)));
        let mut add = |record: NewRecord| {
            let observation = Observation { time: self.time, drop: self.drop, ..record.observation };
            entries.push(NewRecord { observation, ..record });
        };
        let mark = |kind| NewRecord::about_time(kind, self.time);
        match said {
            None | Some([]) if held.is_empty() => return,
            _ if held.is_empty() => return add(mark(RecordKind::Opened)),
            // Every snapshot observes every key unless it says otherwise.
            Some(said @ [_]) if !self.is_restated && are_equal(held, said, rules, cells) => {
                return (rules.mode == Mode::Changes)
                    .then(|| mark(RecordKind::Repeated))
                    .into_iter()
                    .for_each(add);
            }
            Some([]) if rules.mode == Mode::Snapshot => add(mark(RecordKind::Unobserved)),
            _ => said.into_iter().flatten().map(NewRecord::of).for_each(&mut add),
        }
        for observation in
            held.iter().filter(|_| self.is_restated || said.is_some_and(|said| !said.is_empty()))
        {
            let kind =
                if observation.values.is_some() { RecordKind::FormerValues } else { RecordKind::FormerGone };
            add(NewRecord { kind, observation: observation.clone() });
        }
    }
}

/// Adds the entries of each drop that has new observations at the point.
pub fn write_new(point: &TimePoint, rules: &Rules, cells: &impl CellLookup, entries: &mut Vec<NewRecord>) {
    let new =
        || point.observations.iter().filter(|(_, is_new)| *is_new).map(|(observation, _)| observation.drop);
    for drop in std::iter::successors(new().min(), |last| new().filter(|drop| drop > last).min()) {
        let held = &point.observed(|observation, is_new| !is_new || observation.drop < drop);
        let said = &point.observed(|observation, is_new| is_new && observation.drop == drop);
        PointChange { time: point.time, drop, held, said: Some(said), is_restated: false }
            .write(rules, cells, entries);
    }
}

/// Those of a key's entries, which are in order of time, that are about one point.
pub fn at(entries: &[JournalEntry], time: Time) -> &[JournalEntry] {
    let from = &entries[entries.partition_point(|entry| entry.record.time < time)..];
    &from[..from.partition_point(|entry| entry.record.time == time)]
}

/// What one drop said at a point, given the point's `entries` in order of sequence and what it has `held` since the last.
pub fn said_by(sequence: u64, entries: &[JournalEntry], held: &[Observation]) -> Vec<Observation> {
    let of = |sequence: u64, is_kind: fn(RecordKind) -> bool| {
        let found = entries.iter().filter(|entry| entry.sequence == sequence && is_kind(entry.record.kind));
        found.map(|entry| entry.record.observation()).collect::<Vec<_>>()
    };
    let own = of(sequence, RecordKind::is_observation);
    if !own.is_empty() || !of(sequence, |kind| kind == RecordKind::Unobserved).is_empty() {
        return own;
    }
    let displaces =
        |entry: &&JournalEntry| entry.record.kind.is_former() || entry.record.kind == RecordKind::Opened;
    let next = entries.iter().filter(|entry| entry.sequence > sequence).find(displaces);
    next.map_or_else(|| held.to_vec(), |next| of(next.sequence, RecordKind::is_former))
}

/// Whether two lists of observations agree in every cell.
pub fn are_equal(one: &[Observation], other: &[Observation], rules: &Rules, cells: &impl CellLookup) -> bool {
    let same_cells = |(one, other): (&RowValues, &RowValues)| {
        let mut columns = (0..rules.tracked.len()).filter(|column| !rules.tiebreak.contains(column));
        one.tracked == other.tracked
            && columns.all(|column| {
                cells.hash(one.source(column), column) == cells.hash(other.source(column), column)
            })
    };
    let is_same = |(one, other): (&Observation, &Observation)| {
        one.values.is_some() == other.values.is_some()
            && cells.tiebreak(one.tiebreak) == cells.tiebreak(other.tiebreak)
            && one.values.as_ref().zip(other.values.as_ref()).is_none_or(same_cells)
    };
    one.len() == other.len() && one.iter().zip(other).all(is_same)
}
