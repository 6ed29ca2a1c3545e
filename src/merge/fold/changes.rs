//! What the fold gives.

use std::collections::BTreeMap;

use crate::base::{RowAddress, SpillVec};
use crate::merge::bulk::JournalMark;
use crate::merge::edit::Edit;
use crate::rules::{Counts, LogPlace, NewRecord, RecordKind, RowRef, RowVersion};
use crate::schema::Time;
use crate::source::RowConflict;
use crate::state::Manifest;

/// Where a key can be read, to name it in a message.
#[derive(Clone, Copy)]
pub enum KeyPlace {
    InDrop(RowRef),
    InTable(RowAddress),
}

/// What the rows that are copied or changed in bulk add to the table's totals.
#[derive(Clone, Copy, Default)]
pub struct BulkTotals {
    pub added: u64,
    pub edited: u64,
    pub live_keys: i64,
}

/// What one wave of a drop does to the table.
#[derive(Default)]
pub struct WaveChanges {
    pub counts: Counts,
    /// If several drops were joined, the share of each, by its number.
    pub counts_by_drop: BTreeMap<u32, Counts>,
    pub edits: Vec<Edit>,
    pub added: Vec<RowVersion>,
    /// Beside those edits and versions.
    pub bulk: BulkTotals,
    /// In order of key, each with the hash of that.
    pub new_records: Vec<(u128, NewRecord)>,
    /// Likewise.
    pub journal: Vec<(u128, NewRecord)>,
    /// The journal's entries for the keys that change in bulk: a run for each bucket, with its first key.
    pub journal_marks: Vec<(u128, SpillVec<JournalMark>)>,
    pub conflicts: Vec<RowConflict>,
    /// How many keys were live in a snapshot's scope at its time.
    pub live_in_scope: u64,
    /// How many keys have at least one change.
    pub changed_keys: u64,
    /// How many keys have an observation that the drop overrides.
    pub overridden_keys: u64,
    /// The first few keys that were deleted.
    pub deleted: Vec<KeyPlace>,
    /// Keys that lose a stored version to a deletion of that version's own time.
    pub erased: Vec<KeyPlace>,
    /// How many new keys have a cell that is `unchanged`, and so has no value to keep.
    pub unfilled: usize,
    /// Keys with a version that `end_offset` would end before its start.
    pub too_short: Vec<KeyPlace>,
    /// Keys with a change that the log's order moves farther than is plausible.
    pub far_moved: Vec<KeyPlace>,
    /// The last change of each bucket, in the log's order.
    pub log_ends: Vec<LogPlace>,
}

impl WaveChanges {
    /// For so many rows of a first drop, which are stored as they are.
    pub fn of_first_versions(rows: u64) -> Self {
        let bulk = BulkTotals { added: rows, edited: 0, live_keys: rows.cast_signed() };
        Self { counts: Counts { inserted: rows, ..Counts::default() }, bulk, ..Self::default() }
    }

    /// For so many more parts that are about as large as it is now.
    pub fn make_room(&mut self, parts: usize) {
        let room = |length: usize| length * parts * 17 / 16;
        self.edits.reserve_exact(room(self.edits.len()));
        self.added.reserve_exact(room(self.added.len()));
        self.new_records.reserve_exact(room(self.new_records.len()));
        self.journal.reserve_exact(room(self.journal.len()));
    }

    pub fn count_for(&mut self, drop: u32, counts: Counts) {
        self.counts_by_drop.entry(drop).or_default().add(counts);
    }

    /// Counts in bulk so many keys that each change like `one`.
    pub fn add_in_bulk(&mut self, one: &Self, keys: u64) {
        self.counts.add(one.counts.times(keys));
        self.live_in_scope += one.live_in_scope * keys;
        self.changed_keys += one.changed_keys * keys;
        self.overridden_keys += one.overridden_keys * keys;
        self.bulk.added += one.added.len() as u64 * keys;
        self.bulk.edited += one.edits.len() as u64 * keys;
        self.bulk.live_keys += one.gained_keys() * keys.cast_signed();
    }

    /// `later` must be about keys of greater hashes.
    pub fn and(mut self, later: Self) -> Self {
        self.counts.add(later.counts);
        later.counts_by_drop.into_iter().for_each(|(drop, counts)| self.count_for(drop, counts));
        self.live_in_scope += later.live_in_scope;
        self.changed_keys += later.changed_keys;
        self.overridden_keys += later.overridden_keys;
        self.bulk.added += later.bulk.added;
        self.bulk.edited += later.bulk.edited;
        self.bulk.live_keys += later.bulk.live_keys;
        self.edits.extend(later.edits);
        self.added.extend(later.added);
        self.new_records.extend(later.new_records);
        self.journal.extend(later.journal);
        self.journal_marks.extend(later.journal_marks);
        self.conflicts.extend(later.conflicts);
        self.deleted.extend(later.deleted);
        self.erased.extend(later.erased);
        self.unfilled += later.unfilled;
        self.too_short.extend(later.too_short);
        self.far_moved.extend(later.far_moved);
        self.log_ends.extend(later.log_ends);
        self
    }

    /// Records that a snapshot at `time` has covered these scope values.
    pub fn record_scopes(&mut self, scopes: impl Iterator<Item = u128>, time: Time) {
        let before = self.new_records.len();
        self.new_records.extend(scopes.map(|scope| (scope, NewRecord::about_time(RecordKind::Scope, time))));
        if self.new_records.len() > before {
            self.new_records.sort_by_key(|(key, _)| *key);
        }
    }

    /// Brings the table's totals up to date.
    pub fn count_into(&self, manifest: &mut Manifest) {
        let (written, edited) = (self.versions().count() as u64, self.edits.len() as u64);
        manifest.rows = (manifest.rows + self.bulk.added + written).saturating_sub(edited);
        manifest.live_keys =
            manifest.live_keys.saturating_add_signed(self.bulk.live_keys + self.gained_keys());
        manifest.edited_rows += self.bulk.edited + edited;
    }

    fn versions(&self) -> impl Iterator<Item = &RowVersion> {
        self.added.iter().chain(self.edits.iter().flat_map(|edit| &edit.becomes))
    }

    /// How many more rows are current after the edits and the added versions.
    fn gained_keys(&self) -> i64 {
        let were_current = self.edits.iter().filter(|edit| edit.was.current).count();
        self.versions().filter(|version| version.span.current).count() as i64 - were_current as i64
    }
}
