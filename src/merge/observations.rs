//! Turns a key's rows in a drop into its observations: ordered, and with identical rows counted once.

use super::matching::Snapshot;
use super::pool::{Fetched, Pool};
use crate::drops::Seen;
use crate::history::{Cells, Observation, Row, Values};
use crate::shards::Position;
use crate::table::Layout;

/// Two rows of one key and time that differ, with no tiebreak between them.
pub struct Conflict {
    pub rows: [Position; 2],
    pub row: Row,
    /// A column in which they differ. `None` if one is a deletion.
    pub column: Option<usize>,
}

pub struct Observer<'a> {
    pub layout: &'a Layout,
    pub pool: &'a Pool<'a>,
    pub fetched: &'a Fetched,
    pub snapshot: Option<Snapshot>,
}

impl Observer<'_> {
    /// Appends the observations to `all`. A key that a snapshot leaves out has no rows, and is gone.
    pub fn observe(&self, seen: &[Seen], all: &mut Vec<Observation>) -> Result<(), Conflict> {
        match (seen, self.snapshot) {
            ([], Some(snapshot)) => {
                all.push(Observation { time: snapshot.time, values: None, tiebreak: Row::UNREAD })
            }
            ([only], _) => all.push(self.observation(only)),
            _ => return self.observe_many(seen, all),
        }
        Ok(())
    }

    fn observation(&self, seen: &Seen) -> Observation {
        let row = self.fetched.row(seen.position());
        let tracked = || if self.layout.watched.is_empty() { seen.content } else { self.pool.tracked(row) };
        Observation {
            time: seen.time,
            values: (!seen.is_gone()).then(|| Values::new(row, tracked())),
            tiebreak: row,
        }
    }

    fn observe_many(&self, seen: &[Seen], all: &mut Vec<Observation>) -> Result<(), Conflict> {
        let latest = seen.iter().map(|seen| seen.time).max().filter(|_| self.snapshot.is_some());
        let counted = seen.iter().filter(|seen| latest.is_none_or(|latest| seen.time == latest));
        let mut rows: Vec<(Position, Observation)> =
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
