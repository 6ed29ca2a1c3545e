//! What all steps of the fold share.

use super::changes::KeyPlace;
use crate::base::{Result, RowAddress};
use crate::merge::input::MergeInput;
use crate::merge::scan::Scans;
use crate::merge::snapshot::SnapshotTiming;
use crate::merge::values::ValueCache;
use crate::schema::Time;
use crate::state::{FoundRecords, KeySelection};
use crate::table::{Layout, TableScan};

pub struct FoldContext<'a> {
    pub input: MergeInput<'a>,
    pub layout: &'a Layout,
    pub table: &'a TableScan,
    pub snapshot: Option<SnapshotTiming<'a>>,
    /// Whether it is a snapshot with a bad row that may be any key's.
    pub deletes_nothing: bool,
    /// `first_start`, if imported rows may show that and have their real start only in the time column.
    pub imported_start: Option<Time>,
}

impl<'a> FoldContext<'a> {
    pub fn new(input: MergeInput<'a>, scans: &'a Scans) -> Self {
        let (layout, snapshot) = (input.data.layout, input.snapshot());
        let has_real_starts =
            input.base.manifest.imported_until.is_some() && snapshot.is_none() && layout.time.is_some();
        Self {
            input,
            layout,
            table: &scans.table,
            snapshot,
            deletes_nothing: snapshot.is_some() && scans.drop.stats.has_unreadable_key,
            imported_start: layout.rules.first_start.filter(|_| has_real_starts),
        }
    }

    /// `keys` are in order. See [`RecordReader::find`](crate::state::RecordReader::find) for `since`.
    pub fn find_records(&self, keys: &[u128], since: Time) -> Result<FoundRecords> {
        self.input.data.records().find(&self.input.base.manifest.records, KeySelection::Only(keys), since)
    }

    /// Such as `id=7`.
    pub fn show_key(&self, key: KeyPlace, values: &ValueCache) -> Result<String> {
        match key {
            KeyPlace::InDrop(row) => Ok(values.show_key(row)),
            KeyPlace::InTable(at) => self.show_table_key(at),
        }
    }

    pub fn show_table_key(&self, at: RowAddress) -> Result<String> {
        self.table.show_key(at, &self.layout.subset(&self.layout.key))
    }
}
