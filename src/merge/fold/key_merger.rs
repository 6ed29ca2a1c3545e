//! Hands each key's history and observations to the rules, and gathers what they return.

use super::changes::{KeyPlace, WaveChanges};
use super::context::FoldContext;
use super::needs::{KeyNeeds, ObservedBucket};
use crate::base::EXAMPLES;
use crate::merge::edit::Edit;
use crate::merge::matching::TouchedKey;
use crate::merge::snapshot::SnapshotTiming;
use crate::merge::values::{FetchedRows, ValueCache};
use crate::rules::{
    DropTiming, KeyChanges, KeyHistory, Observation, Record, RecordKind, RowRef, RowVersion, StoredVersion,
    fold,
};
use crate::state::{FoundRecord, FoundRecords, RecordHeader};
use crate::table::TableRowDigest;

pub struct KeyMerger<'a> {
    pub context: &'a FoldContext<'a>,
    pub values: &'a ValueCache<'a>,
    /// Those of the keys that need their whole history.
    pub records: &'a FoundRecords,
    pub record_values: FetchedRows,
    pub table_values: FetchedRows,
}

impl KeyMerger<'_> {
    pub fn fold_bucket(&self, bucket: &ObservedBucket) -> WaveChanges {
        let mut changes =
            WaveChanges { live_in_scope: bucket.matched.unchanged_in_scope, ..WaveChanges::default() };
        changes.counts.unchanged = bucket.matched.unchanged;
        for (key, needs) in bucket.keys() {
            let (rows, new) =
                (bucket.needed_rows(key, needs, &self.context.layout.rules), bucket.observations(needs));
            self.gather(key, rows, new, self.fold_key(key.key, needs, rows, new), &mut changes);
        }
        changes
    }

    fn fold_key(
        &self,
        key: u128,
        needs: &KeyNeeds,
        rows: &[TableRowDigest],
        new: &[Observation],
    ) -> KeyChanges {
        let stored = |row: &TableRowDigest| StoredVersion {
            span: row.span(),
            row: self.table_values.row(row.address()),
            tracked: row.tracked,
        };
        let rows: Vec<StoredVersion> = rows.iter().map(stored).collect();
        let records = needs.whole_history.then(|| self.records_of(key, rows.first()));
        let (rules, past) =
            (&self.context.layout.rules, &KeyHistory { rows: &rows, records: records.as_deref() });
        if new.is_empty() {
            let snapshot = self.context.snapshot.filter(|snapshot| snapshot.records_gaps);
            let pass_over =
                |snapshot: SnapshotTiming| fold::pass_over(rules, past, snapshot.time, snapshot.corrects);
            return snapshot.map(pass_over).unwrap_or_default();
        }
        let stored_time = || self.values.time(rows.last().filter(|row| row.span.current)?.row);
        let timing = self.context.snapshot.map_or(DropTiming::Changes, |snapshot| {
            snapshot.timing(snapshot.has_own_times.then(stored_time).flatten())
        });
        fold::fold(rules, self.values, past, new, timing)
    }

    fn records_of(&self, key: u128, first_row: Option<&StoredVersion>) -> Vec<Record> {
        let record = |found: &FoundRecord| {
            let (RecordHeader { kind, time, .. }, row) =
                (found.header, self.record_values.row(found.address()));
            Record {
                kind,
                time,
                row,
                tracked: if kind == RecordKind::Values { self.values.tracked(row) } else { 0 },
            }
        };
        let mut records: Vec<Record> = self.records.of(key).iter().map(record).collect();
        // An imported row that shows `first_start` has no record of its real start, so its time column stands
        // in.
        if let Some(StoredVersion { span, row, .. }) =
            first_row.filter(|first| Some(first.span.start) == self.context.imported_start)
            && records.iter().all(|record| record.kind != RecordKind::FirstStart)
            && let Some(time) = self
                .values
                .time(*row)
                .filter(|time| span.start < *time && span.end.is_none_or(|end| *time < end))
        {
            let at = records.partition_point(|record| record.time < time);
            records.insert(at, Record::without_values(RecordKind::FirstStart, time));
        }
        records
    }

    /// Adds one key's changes to those of its wave. `rows` and `new` are what the rules were given.
    fn gather(
        &self,
        key: &TouchedKey,
        rows: &[TableRowDigest],
        new: &[Observation],
        mut of_key: KeyChanges,
        changes: &mut WaveChanges,
    ) {
        let (layout, is_left_out) = (self.context.layout, key.drop_rows.is_empty());
        let place = match rows.last() {
            Some(row) if is_left_out => KeyPlace::InTable(row.address()),
            _ => KeyPlace::InDrop(new.first().map_or(RowRef::UNREAD, |first| first.tiebreak)),
        };
        if is_left_out {
            // A key that was not live, and that a snapshot leaves out, is no observation to count.
            of_key.counts.unchanged = 0;
        }
        if let Some(snapshot) = self.context.snapshot {
            let has_values = new.last().is_some_and(|winner| winner.values.is_some());
            let was_live = of_key.counts.changed + of_key.counts.deleted > 0
                || (has_values && of_key.counts.unchanged > 0)
                || new.is_empty();
            let is_in_scope =
                || snapshot.row_in_force(rows, layout.rules.style).is_some_and(TableRowDigest::is_in_scope);
            changes.live_in_scope += u64::from(was_live && is_in_scope());
        }
        if of_key.counts.deleted > 0 && changes.deleted.len() < EXAMPLES {
            changes.deleted.push(place);
        }
        let is_deleted_at =
            |time| new.iter().any(|observation| observation.time == time && observation.values.is_none());
        let is_erased = |(at, becomes): &(usize, Option<RowVersion>)| {
            let span = rows[*at].span();
            !span.is_deletion_record(layout.rules.style)
                && becomes.as_ref().is_none_or(|version| version.span.is_deletion_record(layout.rules.style))
                && is_deleted_at(span.start)
        };
        if self.context.snapshot.is_none() && of_key.edits.iter().any(is_erased) {
            changes.erased.push(place);
        }
        let mut versions = of_key.added.iter().chain(of_key.edits.iter().flat_map(|(_, version)| version));
        if versions.any(|version| layout.history.ends_before_start(&version.span)) {
            changes.too_short.push(place);
        }
        let is_unfilled = |version: &RowVersion| {
            version.values.borrowed.is_empty() && self.values.lacks_any(version.values.base)
        };
        if of_key.counts.inserted > 0 && of_key.added.iter().any(is_unfilled) {
            changes.unfilled.push(place);
        }
        changes.changed_keys += u64::from(of_key.counts.changed > 0);
        changes.counts.add(of_key.counts);
        changes.edits.extend(of_key.edits.into_iter().map(|(at, becomes)| Edit::of(&rows[at], becomes)));
        changes.added.append(&mut of_key.added);
        changes.new_records.extend(of_key.new_records.into_iter().map(|record| (key.key, record)));
    }
}
