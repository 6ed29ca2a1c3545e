//! Joins one bucket of the drop with the same bucket of the table, and keeps the keys that need the fold.

use std::ops::Range;

use crate::base::{Result, RowAddress, join_by_key};
use crate::merge::among_changes::Reach;
use crate::merge::input::Merge;
use crate::merge::scan::Scans;
use crate::merge::snapshot::SnapshotTiming;
use crate::rules::DeletionStyle;
use crate::source::DropRowDigest;
use crate::table::TableRowDigest;

/// A key that needs the fold. The ranges are its rows in its [`MatchedBucket`].
pub struct TouchedKey {
    pub key: u128,
    pub drop_rows: Range<usize>,
    pub table_rows: Range<usize>,
}

/// The keys of one bucket that need the fold, in order of hash, with their rows on both sides.
#[derive(Default)]
pub struct MatchedBucket {
    pub keys: Vec<TouchedKey>,
    pub drop_rows: Vec<DropRowDigest>,
    pub table_rows: Vec<TableRowDigest>,
    /// How many rows of a snapshot repeat the table, and how many of those are in its scope.
    pub unchanged: u64,
    pub unchanged_in_scope: u64,
    /// Rows of keys that the table knows more recently than this scoped snapshot does.
    pub outdated: Vec<RowAddress>,
    /// In order of key, the rows of other keys that only have to be recorded.
    pub recorded: Vec<DropRowDigest>,
}

impl MatchedBucket {
    pub fn of(bucket: usize, input: &Merge, scans: &Scans) -> Result<Self> {
        let (mut matched, snapshot) = (Self::default(), input.snapshot());
        let (mut drop_rows, table_rows) = (scans.drop.rows.sorted(bucket)?, scans.table.bucket(bucket)?);
        if !scans.copied_groups.is_empty() {
            drop_rows.retain(|row| scans.copied_groups.binary_search(&row.address().group_id).is_err());
        }
        // These keys need the fold even if they are unchanged, or absent from both sides.
        let mut awaited = scans.awaited.in_bucket(bucket)?.into_iter().peekable();
        let Reach { since, has_all_rows } = Reach::of(input, &scans.drop.stats.truncations);
        let is_reached = |rows: &[TableRowDigest]| {
            since.zip(rows.last()).is_some_and(|(since, last)| has_all_rows || last.span().newest() >= since)
        };
        for (key, drop_rows, table_rows) in join_by_key(&drop_rows, &table_rows) {
            while let Some(absent) = awaited.next_if(|other| *other < key) {
                matched.touch(absent, &[], &[]);
            }
            match snapshot {
                _ if awaited.next_if_eq(&key).is_some() => matched.touch(key, drop_rows, table_rows),
                _ if is_reached(table_rows)
                    || input.repair.is_some_and(|repair| repair.concerns(table_rows)) =>
                {
                    matched.touch(key, drop_rows, table_rows)
                }
                Some(snapshot) => matched.match_snapshot(key, drop_rows, table_rows, snapshot, input),
                None if drop_rows.is_empty() => {}
                None => matched.touch(key, drop_rows, table_rows),
            }
        }
        awaited.for_each(|absent| matched.touch(absent, &[], &[]));
        Ok(matched)
    }

    pub fn drop_rows_of(&self, key: &TouchedKey) -> &[DropRowDigest] {
        &self.drop_rows[key.drop_rows.clone()]
    }

    /// In order of start.
    pub fn table_rows_of(&self, key: &TouchedKey) -> &[TableRowDigest] {
        &self.table_rows[key.table_rows.clone()]
    }

    /// Without the keys, and their rows, for which `keeps` is false.
    pub fn retain(self, mut keeps: impl FnMut(&Self, &TouchedKey) -> bool) -> Self {
        let mut left = Self::default();
        for key in self.keys.iter().filter(|key| keeps(&self, key)) {
            left.touch(key.key, self.drop_rows_of(key), self.table_rows_of(key));
        }
        Self { keys: left.keys, drop_rows: left.drop_rows, table_rows: left.table_rows, ..self }
    }

    fn touch(&mut self, key: u128, drop_rows: &[DropRowDigest], table_rows: &[TableRowDigest]) {
        let (drop_start, table_start) = (self.drop_rows.len(), self.table_rows.len());
        self.drop_rows.extend_from_slice(drop_rows);
        self.table_rows.extend_from_slice(table_rows);
        self.keys.push(TouchedKey {
            key,
            drop_rows: drop_start..self.drop_rows.len(),
            table_rows: table_start..self.table_rows.len(),
        });
    }

    fn match_snapshot(
        &mut self,
        key: u128,
        drop_rows: &[DropRowDigest],
        table_rows: &[TableRowDigest],
        snapshot: SnapshotTiming,
        input: &Merge,
    ) {
        let (layout, style) = (input.data.layout, input.data.layout.rules.style);
        let in_force = snapshot.row_in_force(table_rows, style);
        let is_left_out = drop_rows.is_empty()
            && (style != DeletionStyle::Ignore || snapshot.is_among_changes)
            && in_force.is_some_and(TableRowDigest::is_in_scope);
        if drop_rows.is_empty() && !is_left_out {
            return;
        }
        if let Some(last) = table_rows.last().filter(|_| snapshot.may_be_late_for_scope)
            && (last.span().newest() > snapshot.time || (last.span().current && last.is_in_newer_scope()))
        {
            return self.outdated.push(last.address());
        }
        match (drop_rows, in_force) {
            ([only], Some(row))
                if snapshot.is_repeat(only, row, std::ptr::eq(row, &table_rows[0]), layout)
                    && !input.corrected.contains(key) =>
            {
                self.unchanged += 1;
                self.unchanged_in_scope += u64::from(row.is_in_scope());
            }
            _ => self.touch(key, drop_rows, table_rows),
        }
    }
}
