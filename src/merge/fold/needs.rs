//! Works out how much of each key's history the rules need: for a drop in time order, often only a hash.

use std::ops::Range;

use super::context::FoldContext;
use super::key_guards;
use super::observations::Observer;
use crate::base::{Result, RowAddress};
use crate::merge::matching::{MatchedBucket, TouchedKey};
use crate::rules::{
    CellLookup, DropTiming, LogOrder, LogPlace, NewRecord, Observation, RecordKind, RowValues, Rules,
};
use crate::schema::Time;
use crate::source::RowConflict;
use crate::table::{Layout, TableRowDigest};

/// One bucket's keys, with their observations.
pub struct ObservedBucket<'a> {
    pub matched: &'a MatchedBucket,
    observations: Vec<Observation>,
    /// One for each of the matched keys.
    needs: Vec<KeyNeeds>,
    /// For [`MatchedBucket::recorded`], each with its key.
    pub records: Vec<(u128, NewRecord)>,
}

pub struct KeyNeeds {
    observations: Range<usize>,
    earliest: Time,
    /// Whether the rules need all of the key's rows and records, and not just its last rows.
    pub whole_history: bool,
}

impl<'a> ObservedBucket<'a> {
    pub fn new(
        matched: &'a MatchedBucket,
        observer: &Observer,
        context: &FoldContext,
    ) -> (Self, Vec<RowConflict>) {
        let (rules, snapshot) = (&context.layout.rules, context.snapshot);
        let timing = snapshot.map_or(DropTiming::Changes, |snapshot| snapshot.timing(None));
        let filled_from_records: Vec<usize> = rules.filled_from_records().collect();
        let has_null_to_fill = |values: &RowValues| {
            filled_from_records.iter().any(|column| observer.values.is_null(values.base, *column))
        };
        let mut observations = Vec::with_capacity(matched.drop_rows.len());
        let (mut needs, mut conflicts) = (Vec::with_capacity(matched.keys.len()), Vec::new());
        for key in &matched.keys {
            let start = observations.len();
            observer.observe(matched.drop_rows_of(key), &mut observations, &mut conflicts);
            let new = &observations[start..];
            let times = [
                new.iter().map(|observation| observation.time).min(),
                snapshot.map(|snapshot| snapshot.time),
            ];
            let earliest = times.into_iter().flatten().min().unwrap_or(Time::MAX);
            let last = matched.table_rows_of(key).last().map(TableRowDigest::span);
            let fills_from_records = last.is_some()
                && new.iter().flat_map(|observation| &observation.values).any(has_null_to_fill);
            let hides_real_start = last.is_some_and(|last| Some(last.start) == context.imported_start);
            let is_repaired = context.input.repair.is_some() || context.input.corrected.contains(key.key);
            let whole_history = is_repaired
                || may_be_reordered(new, observer, context)
                || context.known_snapshots.as_ref().is_some_and(|known| known.for_rules.reach(earliest))
                || fills_from_records
                || hides_real_start
                || rules.needs_records(last, earliest, timing);
            needs.push(KeyNeeds { observations: start..observations.len(), earliest, whole_history });
        }
        let records = matched.recorded.iter().map(|row| (row.key, NewRecord::of(&observer.observation(row))));
        (Self { matched, observations, needs, records: records.collect() }, conflicts)
    }

    pub fn keys(&self) -> impl Iterator<Item = (&'a TouchedKey, &KeyNeeds)> {
        self.matched.keys.iter().zip(&self.needs)
    }

    pub fn observations(&self, needs: &KeyNeeds) -> &[Observation] {
        &self.observations[needs.observations.clone()]
    }

    /// The last of its observations in the log's order.
    pub fn log_end(&self, order: &LogOrder, cells: &impl CellLookup) -> Option<LogPlace> {
        let places = self.observations.iter().filter_map(|one| Some((order.place_of(one, cells)?, one.time)));
        places.max().map(|((_, position), time)| LogPlace { time, position: position.to_vec() })
    }

    /// The key's rows that the rules have to see.
    pub fn needed_rows(&self, key: &TouchedKey, needs: &KeyNeeds, rules: &Rules) -> &'a [TableRowDigest] {
        let rows = self.matched.table_rows_of(key);
        if needs.whole_history { rows } else { &rows[rules.tail(rows.iter().map(TableRowDigest::span))..] }
    }

    /// The table's rows whose values the rules need, beyond their hashes.
    pub fn rows_to_fetch(&self, layout: &Layout) -> Vec<RowAddress> {
        let is_time_watched = layout.time.is_some_and(|time| layout.watched.contains(&time));
        let keys = self.keys().filter(|(_, needs)| {
            needs.whole_history || is_time_watched || layout.rules.needs_values(self.observations(needs))
        });
        keys.flat_map(|(key, needs)| self.needed_rows(key, needs, &layout.rules))
            .map(TableRowDigest::address)
            .collect()
    }
}

/// Whether the log may order these otherwise than their times do, among themselves or among the table's changes.
fn may_be_reordered(new: &[Observation], observer: &Observer, context: &FoldContext) -> bool {
    let Some(order) = &context.layout.rules.log_order else { return false };
    let end = context.input.manifest.log_end.as_ref().map(|end| order.rank(end));
    let places = || new.iter().filter_map(|observation| order.place_of(observation, observer.values));
    let is_early = |place| end.is_none_or(|end| place < end);
    context.input.files.is_some() && (places().any(is_early) || !places().is_sorted())
}

/// A key also needs its whole history if it has a record at or after its earliest observation. For a drop in
/// time order no segment is that new, and nothing is read.
pub fn find_late_keys(buckets: &mut [ObservedBucket], context: &FoldContext) -> Result<()> {
    let checks_scope = context.snapshot.is_some_and(|snapshot| snapshot.may_be_late_for_scope);
    let undecided = || {
        buckets
            .iter()
            .flat_map(ObservedBucket::keys)
            .filter(|(_, needs)| !needs.whole_history || checks_scope)
    };
    let Some(since) = undecided().map(|(_, needs)| needs.earliest).min() else { return Ok(()) };
    let recent = context.find_records(&undecided().map(|(key, _)| key.key).collect::<Vec<_>>(), since)?;
    let mut outdated = Vec::new();
    for bucket in buckets.iter_mut().filter(|_| !recent.found.is_empty()) {
        for (key, needs) in bucket.matched.keys.iter().zip(&mut bucket.needs) {
            let headers = recent.of(key.key).iter().map(|record| record.header);
            let newest =
                headers.filter(|header| header.kind != RecordKind::Scope).map(|header| header.time).max();
            needs.whole_history |= newest >= Some(needs.earliest);
            if checks_scope && newest > Some(needs.earliest) {
                outdated.extend(bucket.matched.table_rows_of(key).last().map(TableRowDigest::address));
            }
        }
    }
    key_guards::check_not_outdated(&outdated, context)
}
