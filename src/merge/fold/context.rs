//! What all steps of the fold share.

use super::changes::KeyPlace;
use crate::base::{Result, RowAddress};
use crate::merge::among_changes::KnownSnapshots;
use crate::merge::input::Merge;
use crate::merge::repair::Repair;
use crate::merge::scan::Scans;
use crate::merge::snapshot::SnapshotTiming;
use crate::merge::values::ValueCache;
use crate::rules::{DeletionStyle, DropScopes, Mode};
use crate::schema::{Time, TimeType};
use crate::state::{FoundRecords, KeySelection};
use crate::table::{Layout, TableScan};

pub struct FoldContext<'a> {
    pub input: &'a Merge<'a>,
    pub layout: &'a Layout,
    pub table: &'a TableScan,
    pub snapshot: Option<SnapshotTiming<'a>>,
    /// The same, or that of a snapshot that is retracted.
    pub snapshot_timing: Option<SnapshotTiming<'a>>,
    /// `None` in a table whose drops are all of one kind.
    pub known_snapshots: Option<KnownSnapshots>,
    /// Whether it is a snapshot that does not observe the keys which it lacks, as when a bad row may be any key's.
    pub deletes_nothing: bool,
    /// `first_start`, if imported rows may show that and have their real start only in the time column.
    pub imported_start: Option<Time>,
    /// The farthest that the log's order may move a change in time.
    pub farthest_move: Time,
    pub scopes: Option<DropScopes<'a>>,
    awaited_period: Option<(Time, Time)>,
}

impl<'a> FoldContext<'a> {
    pub fn new(input: &'a Merge<'a>, scans: &'a Scans) -> Self {
        let (layout, snapshot) = (input.data.layout, input.snapshot());
        let has_real_starts = input.manifest.imported_until.is_some()
            && layout.rules.mode == Mode::Changes
            && layout.time.is_some();
        let first_start = match input.repair {
            Some(Repair::Restyle { first_starts: [former, _], .. }) => *former,
            _ => layout.rules.first_start,
        };
        Self {
            input,
            layout,
            table: &scans.table,
            scopes: (!layout.scope.is_empty())
                .then_some(DropScopes { own: &scans.drop.stats.scopes, of_peers: &scans.peer_scopes }),
            farthest_move: match layout.axis.kind {
                TimeType::Timestamp if input.repair.is_none() => {
                    input.reader.config.time.max_future.as_micros().try_into().unwrap_or(Time::MAX)
                }
                _ => Time::MAX,
            },
            awaited_period: scans.awaited.period,
            snapshot,
            snapshot_timing: input.snapshot_timing(),
            known_snapshots: KnownSnapshots::of(input, &scans.drop.stats.truncations),
            deletes_nothing: snapshot.is_some_and(|snapshot| {
                scans.drop.stats.has_unreadable_key
                    || (snapshot.is_among_changes && layout.rules.style == DeletionStyle::Ignore)
            }),
            imported_start: first_start.filter(|_| has_real_starts),
        }
    }

    /// `keys` are in order. See [`RecordReader::find`](crate::state::RecordReader::find) for `since`.
    pub fn find_records(&self, keys: &[u128], since: Time) -> Result<FoundRecords> {
        self.input.data.records().find(&self.input.manifest.records, KeySelection::Only(keys), since)
    }

    /// The journal of these keys, as far as a retraction needs it. `new` are the times of the drop that replaces another.
    pub fn find_journal(&self, keys: &[u128], new: impl Iterator<Item = Time>) -> Result<FoundRecords> {
        let Some(retraction) = self.input.repair.and_then(Repair::retraction) else {
            return Ok(FoundRecords::default());
        };
        let own = retraction
            .time
            .map(|time| (time, retraction.scoped.last().map_or(time, |last| last.time)))
            .or(self.awaited_period);
        let period = new.map(|time| (time, time)).chain(own).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let find = |period| {
            self.input.data.records().find_all(&self.input.manifest.journal, KeySelection::Only(keys), period)
        };
        period.map_or_else(|| Ok(FoundRecords::default()), find)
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
