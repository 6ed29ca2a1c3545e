//! Hands each key's history and observations to the rules, and gathers what they return.

use std::borrow::Cow;

use super::changes::WaveChanges;
use super::context::FoldContext;
use super::gather::FoldedKey;
use super::needs::{KeyNeeds, ObservedBucket};
use crate::merge::input::Merge;
use crate::merge::repair::Repair;
use crate::merge::snapshot::SnapshotTiming;
use crate::merge::values::{FetchedRows, ValueCache};
use crate::rules::{
    CellLookup, DropTiming, JournalEntry, KeyChanges, KeyFold, KeyHistory, KeyRepair, Observation, Record,
    RecordKind, RowVersion, StoredVersion,
};
use crate::source::RowConflict;
use crate::state::{FoundRecords, RecordHeader};
use crate::table::TableRowDigest;

pub struct KeyMerger<'a> {
    pub context: &'a FoldContext<'a>,
    pub values: &'a ValueCache<'a>,
    /// Those of the keys that need their whole history.
    pub records: FetchedRecords,
    /// Empty unless a drop is retracted.
    pub journal: FetchedRecords,
    pub table_values: FetchedRows,
    /// Where the values of the table's corrections are in the cache.
    pub corrections_batch: u32,
}

pub struct FetchedRecords {
    pub found: FoundRecords,
    pub values: FetchedRows,
}

impl FetchedRecords {
    fn of(&self, key: u128, cache: &ValueCache) -> impl Iterator<Item = JournalEntry> {
        self.found.of(key).iter().map(|found| {
            let (RecordHeader { kind, time, sequence, .. }, row) =
                (found.header, self.values.row(found.address()));
            let tracked = if kind.has_values() { cache.tracked(row) } else { 0 };
            JournalEntry { sequence, record: Record { kind, time, row, tracked } }
        })
    }
}

impl<'a> KeyMerger<'a> {
    pub fn fold_bucket(&self, bucket: &ObservedBucket) -> WaveChanges {
        let mut changes =
            WaveChanges { live_in_scope: bucket.matched.unchanged_in_scope, ..WaveChanges::default() };
        changes.counts.unchanged = bucket.matched.unchanged;
        if let Some(order) = &self.context.layout.rules.log_order {
            changes.log_ends.extend(bucket.log_end(order, self.values));
        }
        for (key, needs) in bucket.keys() {
            let (rows, new) =
                (bucket.needed_rows(key, needs, &self.context.layout.rules), bucket.observations(needs));
            let FoldContext { layout, snapshot, .. } = *self.context;
            let mut of_key = self.fold_key(key.key, needs, rows, new);
            let mut new = Cow::Borrowed(new);
            if !of_key.erased.is_empty() && self.refuses_erasing() {
                let erased = std::mem::take(&mut of_key.erased);
                let deletions = bucket
                    .matched
                    .drop_rows_of(key)
                    .iter()
                    .filter(|row| row.is_gone() && erased.contains(&row.time));
                changes.conflicts.extend(deletions.map(|row| RowConflict::of_erasing(row.address())));
                new.to_mut().retain(|one| one.values.is_some() || !erased.contains(&one.time));
                of_key = self.fold_key(key.key, needs, rows, &new);
            }
            let new = &*new;
            let folded = FoldedKey { layout, snapshot, key, rows, new };
            let is_unfilled = |version: &RowVersion| {
                version.values.borrowed.is_empty() && self.values.lacks_any(version.values.base)
            };
            let inserted = of_key
                .earlier_counts
                .iter()
                .fold(of_key.counts.inserted, |sum, (_, counts)| sum + counts.inserted);
            if inserted > 0 && of_key.added.iter().any(is_unfilled) {
                changes.unfilled += 1;
            }
            if of_key.moved_by > self.context.farthest_move {
                changes.far_moved.push(folded.place());
            }
            folded.gather(of_key, &mut changes);
        }
        if !bucket.records.is_empty() {
            changes.new_records.extend_from_slice(&bucket.records);
            changes.new_records.sort_by_key(|(key, _)| *key);
        }
        changes
    }

    /// Some sources give a deletion the time of the row's last change. Only a tiebreak can show that it really came then.
    fn refuses_erasing(&self) -> bool {
        let FoldContext { layout, snapshot, input, .. } = *self.context;
        snapshot.is_none() && !layout.rules.has_tiebreak() && !input.reader.config.deletes.follows_removals()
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
        let Merge { arrival, repair, corrected, .. } = self.context.input;
        let known = self.context.known_snapshots.as_ref();
        let is_own_kind = |entry: &JournalEntry| known.is_none_or(|known| known.is_own_kind(entry.sequence));
        let journal: Vec<JournalEntry> = self.journal.of(key, self.values).filter(is_own_kind).collect();
        let (repair, changed_correction) = match *repair {
            Some(Repair::Retract(retraction)) => (Some(KeyRepair::Retract(retraction, &journal)), None),
            Some(Repair::Restyle { former, .. }) => (Some(KeyRepair::Restyle(*former)), None),
            Some(Repair::Correct { number, stands }) => (None, Some((*number, *stands))),
            None => (None, None),
        };
        let corrections = &corrected.for_rules(key, self.corrections_batch, changed_correction);
        let past = KeyHistory { rows: &rows, records: records.as_deref(), corrections };
        let FoldContext { layout, scopes, .. } = *self.context;
        let fold = KeyFold {
            rules: &layout.rules,
            cells: self.values,
            past,
            repair,
            is_journaled: arrival.is_journaled,
            scopes,
            snapshots: known
                .map(|known| &known.for_rules)
                .filter(|all| needs.whole_history || all.own.is_some()),
        };
        let concerns_all_keys =
            fold.snapshots.is_some_and(|all| all.own.is_some() || all.changes_truncations());
        if new.is_empty() && self.context.input.repair.is_none() && !concerns_all_keys {
            let snapshot = self.context.snapshot.filter(|snapshot| snapshot.records_gaps);
            return snapshot
                .map(|snapshot| fold.pass_over(snapshot.time, snapshot.corrects))
                .unwrap_or_default();
        }
        let stored_time = || self.values.time(rows.last().filter(|row| row.span.current)?.row);
        let timing = |snapshot: SnapshotTiming<'a>| {
            snapshot.timing(snapshot.has_own_times.then(stored_time).flatten())
        };
        fold.place(new, self.context.snapshot_timing.map_or(DropTiming::Changes, timing))
    }

    fn records_of(&self, key: u128, first_row: Option<&StoredVersion>) -> Vec<Record> {
        let mut records: Vec<Record> = self.records.of(key, self.values).map(|entry| entry.record).collect();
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
