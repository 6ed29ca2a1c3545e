//! Adds what the rules have returned for one key to the changes of its wave.

use super::changes::{KeyPlace, WaveChanges};
use crate::base::EXAMPLES;
use crate::merge::edit::Edit;
use crate::merge::matching::TouchedKey;
use crate::merge::snapshot::SnapshotTiming;
use crate::rules::{KeyChanges, Observation, RowRef};
use crate::table::{Layout, TableRowDigest};

/// A key, with the rows and the observations that the rules were given.
pub struct FoldedKey<'a> {
    pub layout: &'a Layout,
    pub snapshot: Option<SnapshotTiming<'a>>,
    pub key: &'a TouchedKey,
    pub rows: &'a [TableRowDigest],
    pub new: &'a [Observation],
}

impl FoldedKey<'_> {
    pub fn place(&self) -> KeyPlace {
        match self.rows.last() {
            Some(row) if self.key.drop_rows.is_empty() => KeyPlace::InTable(row.address()),
            _ => KeyPlace::InDrop(self.new.first().map_or(RowRef::UNREAD, |first| first.tiebreak)),
        }
    }

    pub fn gather(&self, mut of_key: KeyChanges, changes: &mut WaveChanges) {
        let Self { layout, key, rows, new, .. } = *self;
        let place = self.place();
        if let Some(last) = new.last().filter(|last| last.drop > 0) {
            changes.count_for(last.drop, of_key.counts);
            for (drop, counts) in std::mem::take(&mut of_key.earlier_counts) {
                changes.count_for(drop, counts);
                of_key.counts.add(counts);
            }
        }
        if key.drop_rows.is_empty() {
            // A key that was not live, and that a snapshot leaves out, is no observation to count.
            of_key.counts.unchanged = 0;
        }
        if let Some(snapshot) = self.snapshot {
            let has_values = new.last().is_some_and(|winner| winner.values.is_some());
            let was_live = of_key.counts.changed + of_key.counts.deleted > 0
                || (has_values && of_key.counts.unchanged > 0)
                || new.is_empty();
            let is_in_scope = || {
                snapshot.is_among_changes
                    || snapshot
                        .row_in_force(rows, layout.rules.style)
                        .is_some_and(TableRowDigest::is_in_scope)
            };
            changes.live_in_scope += u64::from(was_live && is_in_scope());
        }
        if of_key.counts.deleted > 0 && changes.deleted.len() < EXAMPLES {
            changes.deleted.push(place);
        }
        if self.snapshot.is_none() && !of_key.erased.is_empty() {
            changes.erased.push(place);
        }
        let mut versions = of_key.added.iter().chain(of_key.edits.iter().flat_map(|(_, version)| version));
        if versions.any(|version| layout.history.ends_before_start(&version.span)) {
            changes.too_short.push(place);
        }
        changes.changed_keys += u64::from(of_key.counts.changed > 0);
        changes.overridden_keys += u64::from(of_key.overrides);
        changes.counts.add(of_key.counts);
        changes.edits.extend(of_key.edits.into_iter().map(|(at, becomes)| Edit::of(&rows[at], becomes)));
        changes.added.append(&mut of_key.added);
        changes.new_records.extend(of_key.new_records.into_iter().map(|record| (key.key, record)));
        changes.journal.extend(of_key.journal.into_iter().map(|entry| (key.key, entry)));
    }
}
