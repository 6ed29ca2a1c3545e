//! What a merge is given.

use std::collections::HashSet;

use super::arrival::Arrival;
use super::repair::Repair;
use super::snapshot::SnapshotTiming;
use crate::base::Result;
use crate::delta::DataFile;
use crate::source::{DropReader, DropStats, RowChecks};
use crate::state::{Manifest, Shard};
use crate::table::{CorrectedKeys, DataFiles};

#[derive(Clone, Copy)]
pub struct MergeInput<'a> {
    pub reader: &'a DropReader<'a>,
    pub arrival: &'a Arrival,
    pub data: &'a DataFiles<'a>,
    pub base: &'a MergeBase<'a>,
    /// May reject the drop once all its rows have been read.
    pub check: &'a (dyn Fn(&DropStats) -> Result<()> + Sync),
}

/// The version of the table that a merge builds on. On a cluster it is one shard of that.
pub struct MergeBase<'a> {
    /// `None` for a new table.
    pub files: Option<Vec<&'a DataFile>>,
    pub manifest: &'a Manifest,
    /// The scope values that other shards of the drop have.
    pub other_scopes: HashSet<u128>,
    /// Whether the drop changes a column's type, so that every file has to be written again.
    pub rewrites_all: bool,
    /// Those of the manifest.
    pub corrected: CorrectedKeys,
    pub repair: Option<&'a Repair>,
}

impl<'a> MergeInput<'a> {
    pub fn row_checks(&self) -> RowChecks<'a> {
        self.arrival.row_checks(self.reader, self.base.manifest)
    }

    /// `None` for a drop of changes, and for a repair that brings no drop.
    pub fn snapshot(&self) -> Option<SnapshotTiming<'a>> {
        self.snapshot_timing().filter(|_| {
            self.base.repair.and_then(Repair::retraction).is_none_or(|retraction| retraction.is_replaced)
        })
    }

    /// That of the drop, or of a snapshot that is retracted.
    pub fn snapshot_timing(&self) -> Option<SnapshotTiming<'a>> {
        let snapshot =
            SnapshotTiming::of(self.reader.config, self.data.layout, self.base.manifest, self.arrival)?;
        // A retraction knows what the later snapshots have covered.
        Some(SnapshotTiming {
            may_be_late_for_scope: snapshot.may_be_late_for_scope && self.base.repair.is_none(),
            ..snapshot
        })
    }

    /// The fewest touched keys that are worth folding by shape. `None` if what becomes of a key can depend on its values,
    /// beyond which of them are equal.
    pub fn fewest_keys_in_bulk(&self) -> Option<usize> {
        let (layout, rules) = (self.data.layout, &self.data.layout.rules);
        let looks_at_values = !rules.fill.is_empty()
            || !rules.overwrite.is_empty()
            || rules.has_tiebreak()
            || rules.always_reads_records()
            || layout.missing.is_some();
        let has_one_time = self.arrival.time.is_some() && self.reader.config.time.column.is_none();
        (has_one_time
            && !looks_at_values
            && !(self.arrival.is_journaled && layout.scope.is_empty())
            && self.base.repair.is_none()
            && self.snapshot().is_none_or(|snapshot| !snapshot.may_be_late_for_scope))
        .then(|| self.data.tuning.large_file_rows.max(self.live_keys() / 10).max(self.reader.drop.rows() / 4))
    }

    /// An estimate of the live keys, which errs on the high side.
    pub fn live_keys(&self) -> usize {
        self.share_of(self.base.manifest.live_keys)
    }

    /// About how many rows of the table the drop concerns.
    pub fn table_rows_concerned(&self) -> usize {
        let rows = self.share_of(self.base.manifest.rows);
        let rows_per_key = rows.div_ceil(self.live_keys().max(1));
        if self.snapshot().is_some() || self.base.repair.is_some() {
            rows
        } else {
            rows.min(self.reader.drop.rows().saturating_mul(rows_per_key))
        }
    }

    /// This shard's part of one of the table's totals, with a margin for uneven hashes.
    fn share_of(&self, total: u64) -> usize {
        match self.data.shard {
            Shard::ALL => total as usize,
            shard => (total / u64::from(shard.count) * 33 / 32 + 1024).min(total) as usize,
        }
    }
}
