//! Turns a key's rows in a drop into its observations: ordered, with identical rows counted once, and without the rows that
//! are bad or conflict.

use std::collections::BTreeSet;

use super::context::FoldContext;
use crate::base::RowAddress;
use crate::config::Ties;
use crate::merge::values::{FetchedRows, ValueCache};
use crate::rules::{CellLookup, Observation, RowRef, RowValues};
use crate::source::{ConflictCause, DropRowDigest, RowConflict};

pub struct Observer<'a> {
    pub context: &'a FoldContext<'a>,
    pub values: &'a ValueCache<'a>,
    pub fetched: &'a FetchedRows,
}

/// A row of the drop, and what it says unless it is bad.
type ObservedRow<'a> = (&'a DropRowDigest, Observation);

impl Observer<'_> {
    /// Appends the observations to `all`. A key that a snapshot leaves out has no rows, and is gone. One that it does not
    /// observe gets none.
    pub fn observe(
        &self,
        rows: &[DropRowDigest],
        all: &mut Vec<Observation>,
        conflicts: &mut Vec<RowConflict>,
    ) {
        let (start, known_conflicts) = (all.len(), conflicts.len());
        match (rows, self.context.snapshot) {
            ([], Some(snapshot)) => all.push(Observation::new(snapshot.time, None, RowRef::UNREAD)),
            ([only], _) => all.extend((!only.is_bad()).then(|| self.observation(only))),
            (_, None) => {
                let by_drop = rows.chunk_by(|a, b| self.drop_of(a) == self.drop_of(b));
                by_drop.for_each(|rows| self.observe_many(rows, all, conflicts));
            }
            (_, Some(_)) => {
                self.observe_many(rows, all, conflicts);
                let in_conflict = conflicts.get(known_conflicts).map(|conflict| conflict.row);
                if let Some(bad) = first_bad(rows.iter()).or(in_conflict) {
                    all.truncate(start);
                    let known: BTreeSet<_> =
                        conflicts[known_conflicts..].iter().map(|known| known.row).collect();
                    conflicts
                        .extend(set_aside(rows.iter().filter(|row| !known.contains(&row.address())), bad));
                }
            }
        }
        if self.context.deletes_nothing && all[start..].last().is_some_and(|winner| winner.values.is_none()) {
            all.truncate(start);
        }
    }

    pub fn observation(&self, digest: &DropRowDigest) -> Observation {
        let row = self.fetched.row(digest.address());
        let tracked =
            || if self.context.layout.watched.is_empty() { digest.content } else { self.values.tracked(row) };
        Observation {
            time: digest.time,
            values: digest.has_values().then(|| RowValues::new(row, tracked())),
            tiebreak: row,
            drop: self.drop_of(digest),
            is_of_snapshot: false,
        }
    }

    fn drop_of(&self, digest: &DropRowDigest) -> u32 {
        self.context.input.reader.drop.joined_number(digest.address().group_id)
    }

    fn observe_many(
        &self,
        rows: &[DropRowDigest],
        all: &mut Vec<Observation>,
        conflicts: &mut Vec<RowConflict>,
    ) {
        let config = self.context.input.reader.config;
        let latest = rows.iter().map(|digest| digest.time).max().filter(|_| self.context.snapshot.is_some());
        // A version of a Delta source updates a key by removing its row and adding another.
        let is_update = config.deletes.follows_removals() && !rows.iter().all(DropRowDigest::is_gone);
        let counted = rows.iter().filter(|digest| {
            latest.is_none_or(|latest| digest.time == latest) && !(is_update && digest.is_gone())
        });
        let mut rows: Vec<ObservedRow> = counted.map(|digest| (digest, self.observation(digest))).collect();
        let rank = |observation: &Observation| (observation.time, self.values.tiebreak(observation.tiebreak));
        rows.sort_by_key(|(_, observation)| rank(observation));
        for tie in rows.chunk_by(|a, b| rank(&a.1) == rank(&b.1)) {
            let digests = || tie.iter().map(|(digest, _)| *digest);
            match (tie, first_bad(digests())) {
                ([(_, only)], None) => all.push(only.clone()),
                _ if config.time.ties == Ties::Last => self.take_last(tie, all),
                // Half an update would be a deletion.
                (_, Some(bad)) => conflicts.extend(set_aside(digests(), bad)),
                (_, None) => self.take_agreed(tie, all, conflicts),
            }
        }
    }

    fn take_last(&self, tie: &[ObservedRow], all: &mut Vec<Observation>) {
        let drop = self.context.input.reader.drop;
        let mut in_order: Vec<_> = tie.iter().filter(|(digest, _)| !digest.is_bad()).collect();
        in_order.sort_by_cached_key(|(digest, _)| {
            drop.origin_of(digest.address().group_id, digest.address().row as usize)
        });
        // The last row may keep a value that one before it has set.
        let losers =
            if self.context.layout.rules.fill.is_empty() { in_order.len().saturating_sub(1) } else { 0 };
        all.extend(in_order[losers..].iter().map(|(_, observation)| observation.clone()));
    }

    /// If any two rows differ, all of the tie's rows are in conflict.
    fn take_agreed(&self, tie: &[ObservedRow], all: &mut Vec<Observation>, conflicts: &mut Vec<RowConflict>) {
        let is_update = self.context.input.reader.config.time.ties == Ties::Update
            && tie.iter().any(|(digest, _)| digest.has_values());
        let mut counted = tie.iter().filter(|(digest, _)| !is_update || digest.has_values());
        let Some(first) = counted.next() else { return };
        let Some(rival) = counted.find(|other| self.difference(&first.1, &other.1).is_some()) else {
            return all.push(first.1.clone());
        };
        conflicts.extend(tie.iter().filter_map(|(digest, own)| {
            [first, rival].into_iter().find_map(|(other, theirs)| {
                Some(RowConflict {
                    row: digest.address(),
                    other: other.address(),
                    cause: self.difference(own, theirs)?,
                })
            })
        }));
    }

    fn difference(&self, one: &Observation, other: &Observation) -> Option<ConflictCause> {
        let differs = |column: &usize| {
            self.values.hash(one.tiebreak, *column) != self.values.hash(other.tiebreak, *column)
        };
        match (&one.values, &other.values) {
            (None, None) => None,
            (Some(_), Some(_)) => {
                (0..self.context.layout.values.fields().len()).find(differs).map(ConflictCause::Column)
            }
            _ => Some(ConflictCause::Deletion),
        }
    }
}

fn first_bad<'a>(rows: impl Iterator<Item = &'a DropRowDigest>) -> Option<RowAddress> {
    rows.filter(|row| row.is_bad()).map(DropRowDigest::address).min()
}

/// The good ones among these rows, which go with the `bad` one.
fn set_aside<'a>(
    rows: impl Iterator<Item = &'a DropRowDigest>,
    bad: RowAddress,
) -> impl Iterator<Item = RowConflict> {
    let good = rows.filter(|row| !row.is_bad());
    good.map(move |row| RowConflict { row: row.address(), other: bad, cause: ConflictCause::BadRow })
}
