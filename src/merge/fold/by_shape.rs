//! Folds the keys of a large drop by their *shape*: the spans of a key's rows, and which of the rows have equal tracked values.
//! Where each change has a time of its own, only the order of a key's times counts.
//!
//! Millions of keys have only a few shapes. The rules run once for each, on stand-ins for the values, and its keys' rows are only
//! labelled with the outcome. A key that has records, whose values decide, or whose outcome is more than moved spans and copied or recorded
//! rows, is left to the ordinary fold.

use std::collections::HashMap;

use parking_lot::Mutex;

use super::changes::{KeyPlace, WaveChanges};
use super::gather::FoldedKey;
use super::shape::{KeyShape, StandIns};
use crate::base::{EXAMPLES, Result, SpillBudget};
use crate::merge::bulk::{BulkChanges, JournalMark, RowFate, RowFates, SpanChange};
use crate::merge::input::Merge;
use crate::merge::matching::{MatchedBucket, TouchedKey};
use crate::merge::scan::Scans;
use crate::merge::snapshot::SnapshotTiming;
use crate::rules::{DropTiming, KeyFold, KeyHistory, NewRecord, Opening, RecordKind};
use crate::schema::Time;
use crate::source::DropRowDigest;
use crate::state::KeySelection;
use crate::table::{NUMBERING_BYTES, TableRowDigest};

/// Keys with more rows on either side hardly ever share a shape.
const MOST_ROWS: usize = 32;

/// What finding a record takes in memory.
const RECORD_BYTES: usize = 200;

pub struct ShapeFold<'a> {
    input: &'a Merge<'a>,
    snapshot: Option<SnapshotTiming<'a>>,
    /// `None` if each row has its own.
    time: Option<Time>,
    /// How many rows a key may have in the drop.
    most_changes: usize,
    /// In order: the keys that have records from the drop's earliest time on, or from any time if `knows_all_records`.
    recorded_keys: Vec<u128>,
    knows_all_records: bool,
    pub bulk: BulkChanges,
    /// For the journal's entries.
    budget: SpillBudget,
    /// What is left to do for the keys that it has settled.
    settled: Mutex<WaveChanges>,
}

/// What becomes of each key of one shape. Its times are as [`KeyShape::shown`] gives them.
struct ShapeOutcome {
    changes: WaveChanges,
    /// For the key's rows in the drop, and then for those in the table: the label, and the start and end that it leaves open.
    labels: Vec<(u8, [Time; 2])>,
    /// The times that the journal has to list.
    journaled: Vec<Time>,
    /// Which of its rows in the drop have to be recorded.
    recorded: Vec<usize>,
    keys: u64,
}

impl<'a> ShapeFold<'a> {
    /// `None` unless the drop touches many keys, the settings allow it, and it fits in `memory` bytes.
    pub fn of(input: &'a Merge<'a>, scans: &Scans, memory: usize) -> Result<Option<Self>> {
        let Merge { reader, data, manifest, .. } = input;
        let Some(fewest) = input.fewest_keys_in_bulk() else { return Ok(None) };
        if scans.drop.rows.len() + scans.table.rows() < fewest
            || scans.drop.stats.has_unreadable_key
            || !scans.peer_scopes.is_disjoint(&scans.drop.stats.scopes)
        {
            return Ok(None);
        }
        let sample = MatchedBucket::of(0, input, scans)?;
        if sample.keys.len().max(sample.drop_rows.len()) * scans.bucketer.buckets().len() < fewest {
            return Ok(None);
        }
        let time = input.arrival.time.filter(|_| reader.config.time.column.is_none());
        let mut earliest = time.unwrap_or(Time::MAX);
        let segments = &manifest.records;
        if time.is_none() && !(segments.is_empty() && manifest.snapshots.is_empty()) {
            scans.drop.rows.for_each(|row| earliest = earliest.min(row.time))?;
        }
        let newest_snapshot = manifest.standing_snapshots().map(|listed| listed.time).max();
        if newest_snapshot >= Some(earliest) {
            return Ok(None);
        }
        let knows_all_records = segments.is_empty() || manifest.newest_time() >= Some(earliest);
        let since = if knows_all_records { Time::MIN } else { earliest };
        let records: usize =
            segments.iter().filter(|segment| segment.newest >= since).map(|segment| segment.records).sum();
        let table_rows: usize = scans.table.files.iter().map(|file| file.parquet.rows()).sum();
        let row_bytes = if time.is_some() { 1 } else { 1 + size_of::<[Time; 2]>() };
        let Some(spare) =
            memory.checked_sub((reader.drop.rows() + table_rows) * row_bytes + records * RECORD_BYTES)
        else {
            return Ok(None);
        };
        let (least, most) = data.shard.keys();
        let found = data.records().find(segments, KeySelection::Within(least, most), since)?.found;
        let copyable = |rows: usize| if rows <= 2 * data.tuning.file_rows() { rows } else { 0 };
        let in_table = scans
            .table
            .files
            .iter()
            .flat_map(|file| file.parquet.groups().map(|group| file.parquet.rows_in(group)));
        // A key's surrogates rise with time only if all copied rows can be numbered together.
        let numbers_by_file =
            data.layout.history.sequence.is_some() && reader.drop.rows() * NUMBERING_BYTES > memory;
        tracing::debug!("the keys are folded by their shapes");
        Ok(Some(Self {
            input,
            snapshot: input.snapshot(),
            time,
            most_changes: if numbers_by_file { 1 } else { MOST_ROWS },
            recorded_keys: found.iter().map(|record| record.header.key).collect(),
            knows_all_records,
            bulk: BulkChanges {
                drop: RowFates::new(
                    reader.drop.group_ids().map(|group_id| copyable(reader.drop.rows_in(group_id))),
                ),
                table: RowFates::new(in_table.map(copyable)),
            },
            budget: SpillBudget::new(spare),
            settled: Mutex::default(),
        }))
    }

    /// Labels the rows of the keys that it can, and returns the other keys.
    pub fn settle(&self, bucket: MatchedBucket) -> Result<MatchedBucket> {
        let mut outcomes = Vec::<Option<ShapeOutcome>>::new();
        let mut known = HashMap::<Vec<i64>, usize>::new();
        let mut shape = KeyShape::default();
        let (mut description, mut last) = (Vec::new(), (Vec::new(), 0));
        let (mut changes, mut marks, mut recorded) = (WaveChanges::default(), Vec::new(), Vec::new());
        let left = bucket.retain(|bucket, key| {
            if !self.find_shape(bucket, key, &mut shape) {
                return true;
            }
            shape.describe(&mut description);
            if description != last.0 {
                last.1 = known.get(&description).copied().unwrap_or_else(|| {
                    known.insert(description.clone(), outcomes.len());
                    outcomes.push(self.fold(key, &shape));
                    outcomes.len() - 1
                });
                std::mem::swap(&mut last.0, &mut description);
            }
            let Some(outcome) = &mut outcomes[last.1] else { return true };
            outcome.keys += 1;
            self.label(&shape, outcome);
            recorded.extend(outcome.recorded.iter().map(|at| shape.in_drop[*at]));
            marks.extend(
                outcome.journaled.iter().map(|time| JournalMark { key: key.key, time: shape.real(*time) }),
            );
            if outcome.changes.counts.deleted > 0 && changes.deleted.len() < EXAMPLES {
                changes.deleted.extend(shape.in_table.last().map(|row| KeyPlace::InTable(row.address())));
            }
            false
        });
        outcomes.iter().flatten().for_each(|outcome| changes.add_in_bulk(&outcome.changes, outcome.keys));
        if let Some(first_key) = marks.first().map(|first| first.key) {
            marks.shrink_to_fit();
            changes.journal_marks.push((first_key, self.budget.keep(marks)?));
        }
        let mut settled = self.settled.lock();
        *settled = std::mem::take(&mut *settled).and(changes);
        Ok(MatchedBucket { recorded, ..left })
    }

    /// What is left to do for the keys that it has settled since the last call.
    pub fn take_settled(&self) -> WaveChanges {
        std::mem::take(&mut self.settled.lock())
    }

    fn timing(&self) -> DropTiming<'a> {
        self.snapshot.map_or(DropTiming::Changes, |snapshot| snapshot.timing(None))
    }

    /// False for a key that has no shape.
    fn find_shape(&self, bucket: &MatchedBucket, key: &TouchedKey, shape: &mut KeyShape) -> bool {
        let rules = &self.input.data.layout.rules;
        let (in_drop, all) = (bucket.drop_rows_of(key), bucket.table_rows_of(key));
        let Some(earliest) = self.time.or_else(|| in_drop.iter().map(|row| row.time).min()) else {
            return false;
        };
        let is_whole_history =
            rules.needs_records(all.last().map(TableRowDigest::span), earliest, self.timing());
        let in_table =
            if is_whole_history { all } else { &all[rules.tail(all.iter().map(TableRowDigest::span))..] };
        // A late row may fill the stored ones, or tie with one. A deletion is recorded if it has a tiebreak.
        let do_values_decide =
            (is_whole_history && !all.is_empty() && (rules.has_tiebreak() || !rules.fill.is_empty()))
                || in_drop.iter().any(|row| row.is_partial() || (row.is_gone() && rules.has_tiebreak()));
        !do_values_decide
            && in_drop.len() <= self.most_changes
            && in_table.len() <= MOST_ROWS
            && (self.knows_all_records || !is_whole_history)
            && in_drop.iter().all(|row| !row.is_bad() && self.bulk.drop.can_label(row.address()))
            && in_table.iter().all(|row| self.bulk.table.can_label(row.address()))
            // A key that moves in may override a snapshot of its former scope, which the journal has to say.
            && (!self.input.arrival.is_journaled || all.iter().all(TableRowDigest::is_in_scope))
            && !self.input.corrected.contains(key.key)
            && self.recorded_keys.binary_search(&key.key).is_err()
            && shape.set(in_drop, in_table, is_whole_history, self.time)
    }

    fn label(&self, shape: &KeyShape, outcome: &ShapeOutcome) {
        let in_drop = shape.in_drop.iter().map(DropRowDigest::address).map(|at| (&self.bulk.drop, at));
        let in_table = shape.in_table.iter().map(|row| (&self.bulk.table, row.address()));
        for ((fates, at), (label, times)) in in_drop.chain(in_table).zip(&outcome.labels) {
            if *label != 0 {
                fates.set(at, *label);
                if self.time.is_none() {
                    fates.set_times(at, times.map(|time| shape.real(time)));
                }
            }
        }
    }

    /// `None` if labels cannot say what the rules make of this key.
    fn fold(&self, key: &TouchedKey, shape: &KeyShape) -> Option<ShapeOutcome> {
        let layout = self.input.data.layout;
        let (stored, new) = (shape.stored(), shape.observations());
        let past = KeyHistory::new(&stored, shape.is_whole_history.then_some(&[]));
        let cells = StandIns(layout);
        // A snapshot that has a shape overrides no other, and so has nothing for the journal.
        let is_journaled = self.input.arrival.is_journaled && self.time.is_none();
        let of_key =
            KeyFold { is_journaled, ..KeyFold::new(&layout.rules, &cells, past) }.place(&new, self.timing());

        let changes_of_key = shape.in_drop.len();
        let mut fates = vec![RowFate::default(); changes_of_key + stored.len()];
        for (at, becomes) in &of_key.edits {
            let becomes = becomes
                .as_ref()
                .filter(|version| version.values.borrowed.is_empty() && version.opening == Opening::Kept)?;
            fates[changes_of_key + at].change = SpanChange::between(stored[*at].span, becomes.span);
        }
        for version in &of_key.added {
            let opens = &mut fates.get_mut(version.values.base.index as usize)?.opens;
            (opens.replace(version.span).is_none() && version.values.borrowed.is_empty()).then_some(())?;
        }
        let opened_at =
            |entry: &NewRecord| (entry.kind == RecordKind::Opened).then_some(entry.observation.time);
        let journaled = of_key.journal.iter().map(opened_at).collect::<Option<_>>()?;
        let recorded = of_key.new_records.iter().map(|record| shape.row_of(record)).collect::<Option<_>>()?;
        let mut changes = WaveChanges::default();
        FoldedKey { layout, snapshot: self.snapshot, key, rows: &shape.in_table, new: &new }
            .gather(of_key, &mut changes);
        (changes.erased.is_empty() && changes.too_short.is_empty()).then_some(())?;
        let label = |(at, fate): (usize, RowFate)| {
            let side = if at < changes_of_key { &self.bulk.drop } else { &self.bulk.table };
            let (fate, times) = if self.time.is_some() { (fate, [0; 2]) } else { fate.without_times()? };
            Some((side.label_for(fate)?, times))
        };
        let labels = fates.into_iter().enumerate().map(label).collect::<Option<_>>()?;
        Some(ShapeOutcome { changes, labels, journaled, recorded, keys: 0 })
    }
}
