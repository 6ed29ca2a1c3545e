//! What a merge is given.

use std::collections::HashSet;
use std::sync::LazyLock;

use super::arrival::Arrival;
use super::repair::Repair;
use super::snapshot::SnapshotTiming;
use crate::base::Result;
use crate::delta::DataFile;
use crate::rules::{Mode, Repeats};
use crate::source::{DropReader, DropStats, OpenDrop, RowChecks};
use crate::state::{Manifest, Shard};
use crate::table::{CorrectedKeys, DataFiles, Layout, Table, TableState};

static NO_ROWS: LazyLock<OpenDrop> = LazyLock::new(|| OpenDrop::of_parts(Vec::new()));

/// Rows, a repair or both, and the version of the table that they go into. On a cluster it is one shard of each.
pub struct Merge<'a> {
    pub reader: DropReader<'a>,
    pub repair: Option<&'a Repair>,
    pub arrival: &'a Arrival,
    pub data: DataFiles<'a>,
    /// `None` for a new table.
    pub files: Option<Vec<&'a DataFile>>,
    pub manifest: &'a Manifest,
    /// The keys that have a correction.
    pub corrected: CorrectedKeys,
    /// The scope values that other shards of the drop have.
    pub other_scopes: HashSet<u128>,
    /// Whether the drop changes a column's type, so that every file has to be written again.
    pub rewrites_all: bool,
    /// May reject the drop once all its rows have been read.
    pub check: &'a (dyn Fn(&DropStats) -> Result<()> + Sync),
}

impl<'a> Merge<'a> {
    /// `manifest` is the base's, as the rules have to see it.
    pub fn new(
        table: &'a Table,
        base: Option<&'a TableState>,
        manifest: &'a Manifest,
        layout: &'a Layout,
        rows: Option<&'a OpenDrop>,
        arrival: &'a Arrival,
    ) -> Result<Self> {
        Ok(Self {
            reader: DropReader::new(rows.unwrap_or(&NO_ROWS), &table.config, layout),
            repair: None,
            arrival,
            data: table.data(layout),
            files: base.map(|base| base.snapshot.files().collect()),
            manifest,
            corrected: CorrectedKeys::new(layout, &manifest.corrections)?,
            other_scopes: HashSet::new(),
            rewrites_all: false,
            check: &|_| Ok(()),
        })
    }

    pub fn row_checks(&self) -> RowChecks<'_> {
        self.arrival.row_checks(&self.reader, self.manifest)
    }

    /// `None` for a drop of changes, and for a repair that brings no drop.
    pub fn snapshot(&self) -> Option<SnapshotTiming<'a>> {
        self.snapshot_timing().filter(|_| {
            self.repair.and_then(Repair::retraction).is_none_or(|retraction| retraction.is_replaced)
        })
    }

    /// That of the drop, or of a snapshot that is retracted.
    pub fn snapshot_timing(&self) -> Option<SnapshotTiming<'a>> {
        let snapshot = SnapshotTiming::of(self.reader.config, self.data.layout, self.manifest, self.arrival)?;
        // A retraction knows what the later snapshots have covered.
        Some(SnapshotTiming {
            may_be_late_for_scope: snapshot.may_be_late_for_scope && self.repair.is_none(),
            ..snapshot
        })
    }

    /// The fewest touched keys or rows that are worth folding by shape. `None` if the settings make the rules look at the
    /// values of every key.
    pub fn fewest_keys_in_bulk(&self) -> Option<usize> {
        let (layout, rules) = (self.data.layout, &self.data.layout.rules);
        let needs_all_values = !rules.overwrite.is_empty()
            || rules.has_unstored_tiebreak
            || rules.log_order.is_some()
            || rules.repeats == Repeats::Last;
        let has_shapes = match self.reader.config.time.column {
            None => self.arrival.time.is_some() && !(self.arrival.is_journaled && layout.scope.is_empty()),
            // Only the order of a key's times may matter.
            Some(_) => {
                rules.mode == Mode::Changes
                    && rules.first_start.is_none()
                    && !rules.follows_removals
                    && layout.history.bounds.end_offset <= 1
                    && !self.reader.drop.is_joined
            }
        };
        (has_shapes
            && !needs_all_values
            && self.repair.is_none()
            && !self.reader.config.is_among_changes()
            && self.snapshot().is_none_or(|snapshot| !snapshot.may_be_late_for_scope))
        .then(|| self.data.tuning.large_file_rows.max(self.live_keys() / 10).max(self.reader.drop.rows() / 4))
    }

    /// An estimate of the live keys, which errs on the high side.
    pub fn live_keys(&self) -> usize {
        self.share_of(self.manifest.live_keys)
    }

    /// About how many rows of the table the drop concerns.
    pub fn table_rows_concerned(&self) -> usize {
        let rows = self.share_of(self.manifest.rows);
        let rows_per_key = rows.div_ceil(self.live_keys().max(1));
        if self.snapshot().is_some() || self.repair.is_some() {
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
