//! The engine: matches a drop against the table, plans the difference, and writes it as files.
//!
//! 1. The drop and the table are each boiled down to hashes and split into shards.
//! 2. [`matching`] finds, shard by shard, the keys that may differ.
//! 3. [`folding`] fetches values for those keys alone and runs the rules of `history` on them.
//! 4. [`write`] splices the files whose rows change and appends the new rows.

mod append;
mod folding;
mod guards;
mod load;
mod matching;
mod observations;
pub mod pool;
mod splice;
pub mod surrogates;
mod write;

use std::collections::HashSet;

use crate::config::Mode;
use crate::drops::timing::Horizon;
use crate::drops::{Reader, Scan, Seen};
use crate::error::Result;
use crate::history::{Counts, Note, RecordKind, Span, Version};
use crate::shards::{Budget, Position, Splitter};
use crate::table::records::{Keys, Segment};
use crate::table::{DataFiles, Held, Index, State, Wanted};
use crate::time::Time;
use matching::{KeyFilter, Snapshot};
use pool::Pool;

/// A drop's place among those before it.
pub struct Arrival {
    /// `None` for changes whose rows have their own times.
    pub time: Option<Time>,
    /// Whether the table has a drop of the same time.
    pub corrects: bool,
    /// The time of the first drop after it.
    pub next: Option<Time>,
    pub horizon: Horizon,
    pub allow_deletes: bool,
}

/// A change to a stored row.
struct Edit {
    at: Position,
    was: Span,
    /// `None` removes the row.
    becomes: Option<Version>,
}

/// All that a drop does to the table, before anything is written.
pub struct Plan<'a> {
    pub counts: Counts,
    data: &'a DataFiles<'a>,
    scan: Scan<'a>,
    index: Index,
    pool: Pool<'a>,
    time: Option<Time>,
    /// Chunks of a first drop that are stored as they are.
    plain: Vec<u32>,
    edits: Vec<Edit>,
    added: Vec<Version>,
    /// In order of key.
    notes: Vec<(u128, Note)>,
}

/// A drop that has been read and checked, row by row.
pub struct Split<'a> {
    scan: Scan<'a>,
    splitter: Splitter,
}

impl<'a> Split<'a> {
    pub fn new(
        reader: &'a Reader<'a>,
        data: &DataFiles,
        base: Option<&State>,
        arrival: &Arrival,
    ) -> Result<Self> {
        let (layout, tuning, rows) = (data.layout, data.tuning, reader.drop.rows());
        let table_rows = base.map_or(0, |base| base.manifest.rows as usize);
        let held = if layout.rules.mode == Mode::Snapshot { table_rows } else { table_rows.min(rows) };
        let splitter = Splitter::new(rows.max(held), tuning.shard_rows, tuning.spare_bytes);
        let for_shards = rows.saturating_mul(size_of::<Seen>()).saturating_add(held * size_of::<Held>());
        let room = Budget::new(tuning.spare_bytes.saturating_sub(for_shards));
        let loads = base.is_none() && rows >= tuning.large_file_rows && layout.rules.first_version_is_plain();
        Ok(Self {
            scan: Scan::run(reader, arrival.time, arrival.horizon, &splitter, &room, loads)?,
            splitter,
        })
    }

    pub fn scan(&self) -> &Scan<'a> {
        &self.scan
    }

    pub fn plan(self, data: &'a DataFiles<'a>, base: Option<&State>, arrival: &Arrival) -> Result<Plan<'a>> {
        let Self { mut scan, splitter } = self;
        let (layout, config) = (data.layout, scan.reader.config);
        let segments = base.map_or(&[][..], |base| &base.manifest.records);
        let snapshot = Snapshot::of(config, layout, base, arrival);
        let scopes = scan.scopes();
        let mut newer_scopes = HashSet::new();
        if let Some(snapshot) = snapshot {
            guards::check_not_empty(scan.seen.len(), arrival)?;
            if snapshot.may_be_late_for_scope {
                newer_scopes = scopes_after(data, segments, snapshot.time)?;
                guards::check_scopes(&scopes, &newer_scopes, layout, snapshot.time)?;
            }
        }
        let filter = (snapshot.is_none() && base.is_some())
            .then(|| KeyFilter::of(&scan.seen, &splitter))
            .transpose()?;
        let passes = |key| filter.as_ref().is_none_or(|filter| filter.may_hold(key));
        let wanted = Wanted {
            keys: filter.is_some().then_some(&passes),
            tracked: true,
            mends_caches: !data.is_read_only,
            watched: if snapshot.is_some() { &layout.watched } else { &[] },
            scopes: (!layout.scope.is_empty()).then_some((&scopes, &newer_scopes)),
        };
        let files = base.into_iter().flat_map(|base| base.snapshot.files()).collect();
        let mut index = data.index(files, &wanted, &splitter)?;
        let plain = load::plain_chunks(&scan, &splitter, data.tuning)?;
        let matched = matching::run(&scan, &index, &splitter, &plain, snapshot, layout)?;
        scan.seen = Default::default();
        index.forget_rows();

        let mut pool = Pool::new(layout)?;
        let context = folding::Context { data, scan: &scan, index: &index, segments, snapshot };
        let mut folded = folding::run(&context, &matched, &mut pool)?;
        folded.counts.inserted +=
            plain.iter().map(|chunk| scan.reader.drop.rows_in(*chunk) as u64).sum::<u64>();
        guards::check_folded(&folded, &context, &pool, arrival)?;
        if let Some(snapshot) = snapshot.filter(|snapshot| !snapshot.has_own_times) {
            folded.notes.extend(
                scopes.into_iter().map(|scope| (scope, Note::about_time(RecordKind::Scope, snapshot.time))),
            );
            folded.notes.sort_by_key(|(key, _)| *key);
        }
        let folding::Outcome { counts, edits, added, notes, .. } = folded;
        Ok(Plan { counts, data, scan, index, pool, time: arrival.time, plain, edits, added, notes })
    }
}

/// The scope values that snapshots after `time` have covered.
fn scopes_after(data: &DataFiles, segments: &[Segment], time: Time) -> Result<HashSet<u128>> {
    let records = data.find_records(segments, Keys::Within(0, u128::MAX), time.saturating_add(1))?.found;
    let newer = records
        .iter()
        .map(|record| record.heading)
        .filter(|record| record.kind == RecordKind::Scope && record.time > time);
    Ok(newer.map(|record| record.key).collect())
}
