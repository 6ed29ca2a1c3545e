//! Turns a key's rows in a drop into its observations: ordered, and with identical rows counted once.

use super::matching::SnapshotTiming;
use super::pool::{Fetched, ValueCache};
use crate::base::{Result, RowAddress};
use crate::rules::{CellLookup, Observation, RowRef, RowValues};
use crate::source::DropRowDigest;
use crate::table::Layout;

/// Two rows of one key and time that differ, with no tiebreak between them.
pub struct Conflict {
    pub rows: [RowAddress; 2],
    pub row: RowRef,
    /// A column in which they differ. `None` if one is a deletion.
    pub column: Option<usize>,
}

pub struct Observer<'a> {
    pub layout: &'a Layout,
    pub pool: &'a ValueCache<'a>,
    pub fetched: &'a Fetched,
    pub snapshot: Option<SnapshotTiming>,
}

impl Observer<'_> {
    /// Appends the observations to `all`. A key that a snapshot leaves out has no rows, and is gone.
    pub fn observe(&self, seen: &[DropRowDigest], all: &mut Vec<Observation>) -> Result<(), Conflict> {
        match (seen, self.snapshot) {
            ([], Some(snapshot)) => {
                all.push(Observation { time: snapshot.time, values: None, tiebreak: RowRef::UNREAD })
            }
            ([only], _) => all.push(self.observation(only)),
            _ => return self.observe_many(seen, all),
        }
        Ok(())
    }

    fn observation(&self, seen: &DropRowDigest) -> Observation {
        let row = self.fetched.row(seen.position());
        let tracked = || if self.layout.watched.is_empty() { seen.content } else { self.pool.tracked(row) };
        Observation {
            time: seen.time,
            values: (!seen.is_gone()).then(|| RowValues::new(row, tracked())),
            tiebreak: row,
        }
    }

    fn observe_many(&self, seen: &[DropRowDigest], all: &mut Vec<Observation>) -> Result<(), Conflict> {
        let latest = seen.iter().map(|seen| seen.time).max().filter(|_| self.snapshot.is_some());
        let counted = seen.iter().filter(|seen| latest.is_none_or(|latest| seen.time == latest));
        let mut rows: Vec<(RowAddress, Observation)> =
            counted.map(|seen| (seen.position(), self.observation(seen))).collect();
        let rank = |observation: &Observation| (observation.time, self.pool.tiebreak(observation.tiebreak));
        rows.sort_by_key(|(_, observation)| rank(observation));
        for tie in rows.chunk_by(|a, b| rank(&a.1) == rank(&b.1)) {
            let (at, first) = &tie[0];
            for (other_at, other) in &tie[1..] {
                let differs = |column: &usize| {
                    self.pool.hash(first.tiebreak, *column) != self.pool.hash(other.tiebreak, *column)
                };
                let column = match (&first.values, &other.values) {
                    (None, None) => continue,
                    (Some(_), Some(_)) => match (0..self.layout.values.fields().len()).find(differs) {
                        None => continue,
                        found => found,
                    },
                    _ => None,
                };
                return Err(Conflict { rows: [*at, *other_at], row: first.tiebreak, column });
            }
            all.push(first.clone());
        }
        Ok(())
    }
}
