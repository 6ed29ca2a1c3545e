//! Hands each key's history and observations to the rules, and gathers what they return.

use super::changes::WaveChanges;
use super::context::FoldContext;
use super::gather::FoldedKey;
use super::needs::{KeyNeeds, ObservedBucket};
use crate::merge::snapshot::SnapshotTiming;
use crate::merge::values::{FetchedRows, ValueCache};
use crate::rules::{
    DropTiming, KeyChanges, KeyHistory, Observation, Record, RecordKind, RowVersion, StoredVersion, fold,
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
            let FoldContext { layout, snapshot, .. } = *self.context;
            let of_key = self.fold_key(key.key, needs, rows, new);
            let folded = FoldedKey { layout, snapshot, key, rows, new };
            let is_unfilled = |version: &RowVersion| {
                version.values.borrowed.is_empty() && self.values.lacks_any(version.values.base)
            };
            let inserted = of_key
                .earlier_counts
                .iter()
                .fold(of_key.counts.inserted, |sum, (_, counts)| sum + counts.inserted);
            if inserted > 0 && of_key.added.iter().any(is_unfilled) {
                changes.unfilled.push(folded.place());
            }
            folded.gather(of_key, &mut changes);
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
}
