//! Turns a key's rows in a drop into its observations: ordered, and with identical rows counted once.

use crate::base::{Result, RowAddress};
use crate::config::Ties;
use crate::merge::snapshot::SnapshotTiming;
use crate::merge::values::{FetchedRows, ValueCache};
use crate::rules::{CellLookup, Observation, RowRef, RowValues};
use crate::source::{DropReader, DropRowDigest};
use crate::table::Layout;

/// Two rows of one key and time that differ, with no tiebreak between them.
pub struct RowConflict {
    pub rows: [RowAddress; 2],
    pub row: RowRef,
    /// A column in which they differ. `None` if one is a deletion.
    pub column: Option<usize>,
}

pub struct Observer<'a> {
    pub layout: &'a Layout,
    pub values: &'a ValueCache<'a>,
    pub fetched: &'a FetchedRows,
    pub snapshot: Option<SnapshotTiming>,
    pub reader: &'a DropReader<'a>,
}

impl Observer<'_> {
    /// Appends the observations to `all`. A key that a snapshot leaves out has no rows, and is gone.
    pub fn observe(&self, rows: &[DropRowDigest], all: &mut Vec<Observation>) -> Result<(), RowConflict> {
        match (rows, self.snapshot) {
            ([], Some(snapshot)) => {
                all.push(Observation { time: snapshot.time, values: None, tiebreak: RowRef::UNREAD })
            }
            ([only], _) => all.push(self.observation(only)),
            _ => return self.observe_many(rows, all),
        }
        Ok(())
    }

    fn observation(&self, digest: &DropRowDigest) -> Observation {
        let row = self.fetched.row(digest.address());
        let tracked =
            || if self.layout.watched.is_empty() { digest.content } else { self.values.tracked(row) };
        Observation {
            time: digest.time,
            values: (!digest.is_gone()).then(|| RowValues::new(row, tracked())),
            tiebreak: row,
        }
    }

    fn observe_many(&self, rows: &[DropRowDigest], all: &mut Vec<Observation>) -> Result<(), RowConflict> {
        let latest = rows.iter().map(|digest| digest.time).max().filter(|_| self.snapshot.is_some());
        // A version of a Delta source updates a key by removing its row and adding another.
        let is_update =
            self.reader.config.deletes.follows_removals() && !rows.iter().all(DropRowDigest::is_gone);
        let counted = rows.iter().filter(|digest| {
            latest.is_none_or(|latest| digest.time == latest) && !(is_update && digest.is_gone())
        });
        let mut rows: Vec<(RowAddress, Observation)> =
            counted.map(|digest| (digest.address(), self.observation(digest))).collect();
        let rank = |observation: &Observation| (observation.time, self.values.tiebreak(observation.tiebreak));
        rows.sort_by_key(|(_, observation)| rank(observation));
        for tie in rows.chunk_by(|a, b| rank(&a.1) == rank(&b.1)) {
            let ties = self.reader.config.time.ties;
            if tie.len() > 1 && ties == Ties::Last {
                let mut in_order: Vec<_> = tie.iter().collect();
                in_order
                    .sort_by_cached_key(|(at, _)| self.reader.drop.origin_of(at.group_id, at.row as usize));
                // The last row may keep a value that one before it has set.
                let losers = if self.layout.rules.fill.is_empty() { tie.len() - 1 } else { 0 };
                all.extend(in_order[losers..].iter().map(|(_, observation)| observation.clone()));
                continue;
            }
            let is_update =
                ties == Ties::Update && tie.iter().any(|(_, observation)| observation.values.is_some());
            let mut counted =
                tie.iter().filter(|(_, observation)| !is_update || observation.values.is_some());
            let Some((at, first)) = counted.next() else { continue };
            for (other_at, other) in counted {
                let differs = |column: &usize| {
                    self.values.hash(first.tiebreak, *column) != self.values.hash(other.tiebreak, *column)
                };
                let column = match (&first.values, &other.values) {
                    (None, None) => continue,
                    (Some(_), Some(_)) => match (0..self.layout.values.fields().len()).find(differs) {
                        None => continue,
                        found => found,
                    },
                    _ => None,
                };
                return Err(RowConflict { rows: [*at, *other_at], row: first.tiebreak, column });
            }
            all.push(first.clone());
        }
        Ok(())
    }
}
