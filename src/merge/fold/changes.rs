//! What the fold gives.

use crate::base::RowAddress;
use crate::merge::edit::Edit;
use crate::rules::{Counts, NewRecord, RecordKind, RowRef, RowVersion};
use crate::schema::Time;
use crate::source::RowConflict;
use crate::state::Manifest;

/// Where a key can be read, to name it in a message.
#[derive(Clone, Copy)]
pub enum KeyPlace {
    InDrop(RowRef),
    InTable(RowAddress),
}

/// What one wave of a drop does to the table.
#[derive(Default)]
pub struct WaveChanges {
    pub counts: Counts,
    pub edits: Vec<Edit>,
    pub added: Vec<RowVersion>,
    /// In order of key, each with the hash of that.
    pub new_records: Vec<(u128, NewRecord)>,
    pub conflicts: Vec<RowConflict>,
    /// How many keys were live in a snapshot's scope at its time.
    pub live_in_scope: u64,
    /// How many keys have at least one change.
    pub changed_keys: u64,
    /// The first few keys that were deleted.
    pub deleted: Vec<KeyPlace>,
    /// Keys that lose a stored version to a deletion of that version's own time.
    pub erased: Vec<KeyPlace>,
    /// New keys with a cell that is `unchanged`, and so has no value to keep.
    pub unfilled: Vec<KeyPlace>,
    /// Keys with a version that `end_offset` would end before its start.
    pub too_short: Vec<KeyPlace>,
}

impl WaveChanges {
    /// `later` must be about keys of greater hashes.
    pub fn and(mut self, later: Self) -> Self {
        self.counts.add(later.counts);
        self.live_in_scope += later.live_in_scope;
        self.changed_keys += later.changed_keys;
        self.edits.extend(later.edits);
        self.added.extend(later.added);
        self.new_records.extend(later.new_records);
        self.deleted.extend(later.deleted);
        self.erased.extend(later.erased);
        self.unfilled.extend(later.unfilled);
        self.too_short.extend(later.too_short);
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

    /// Brings the table's totals up to date. `copied_rows` are added beside these changes, all as current
    /// versions.
    pub fn count_into(&self, manifest: &mut Manifest, copied_rows: u64) {
        let versions = || self.added.iter().chain(self.edits.iter().flat_map(|edit| &edit.becomes));
        let are_current = copied_rows + versions().filter(|version| version.span.current).count() as u64;
        let were_current = self.edits.iter().filter(|edit| edit.was.current).count() as u64;
        manifest.rows =
            (manifest.rows + copied_rows + versions().count() as u64).saturating_sub(self.edits.len() as u64);
        manifest.live_keys = (manifest.live_keys + are_current).saturating_sub(were_current);
        manifest.edited_rows += self.edits.len() as u64;
    }
}
