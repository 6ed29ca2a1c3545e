//! The engine: matches a drop against the table, works out the difference, and writes it as files.
//!
//! 1. The drop and the table are each boiled down to hashes and split into shards.
//! 2. [`matching`] finds, shard by shard, the keys that may differ.
//! 3. [`folding`] fetches values for those keys alone and runs the rules of `history` on them. It takes as
//!    many shards at once as memory allows, which is a [wave](waves): usually there is just one.
//! 4. [`write`] splices the files whose rows change and appends the new rows.

mod append;
mod backlog;
mod filters;
mod folding;
mod guards;
mod load;
mod matching;
mod observations;
pub mod pool;
mod splice;
pub mod surrogates;
mod waves;
mod write;

use std::collections::HashSet;

use arrow::array::{Array, ArrayRef};

pub use write::Output;

use crate::drops::timing::Horizon;
use crate::drops::{Reader, Scan, Scanning, Seen};
use crate::error::Result;
use crate::history::{RecordKind, Span, Version};
use crate::room::{Lease, Room};
use crate::shards::{Position, Splitter};
use crate::table::records::{Keys, Segment};
use crate::table::{DataFiles, Held, Index, Manifest, State, Wanted};
use crate::time::Time;
use filters::{Familiar, KeyFilter};
use matching::Snapshot;

/// Up to this many keys are held against each row group's bounds, to pass over those that have none of them.
const FEW_KEYS: usize = 10_000;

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
#[derive(Clone)]
struct Edit {
    at: Position,
    was: Span,
    /// `None` removes the row.
    becomes: Option<Version>,
}

/// A drop that has been read and checked row by row, beside the rows of the table that it may concern.
pub struct Split<'a> {
    pub scan: Scan<'a>,
    data: &'a DataFiles<'a>,
    arrival: &'a Arrival,
    snapshot: Option<Snapshot>,
    splitter: Splitter,
    index: Index,
    segments: Vec<Segment>,
    scopes: HashSet<u128>,
    /// Chunks of a first drop that are stored as they are.
    plain: Vec<u32>,
    /// About how many records a key has, if the drop may have to read them.
    records_per_key: usize,
    /// The memory for one wave.
    wave_bytes: usize,
    _lease: Lease,
}

impl<'a> Split<'a> {
    /// `check` sees the scan before the table judges the drop.
    pub fn new(
        reader: &'a Reader<'a>,
        data: &'a DataFiles<'a>,
        base: Option<&State>,
        manifest: &Manifest,
        arrival: &'a Arrival,
        check: impl FnOnce(&Scan) -> Result<()>,
    ) -> Result<Self> {
        let (layout, tuning, drop) = (data.layout, data.tuning, reader.drop);
        let snapshot = Snapshot::of(reader.config, layout, base, arrival);
        let (rows, table_rows) = (drop.rows(), manifest.rows as usize);
        let held = if snapshot.is_some() {
            table_rows
        } else {
            table_rows.min(rows.saturating_mul(table_rows.div_ceil(manifest.live_keys.max(1) as usize)))
        };
        let wanted = rows
            .saturating_add(held)
            .saturating_mul(drop.bytes_per_row().saturating_add(waves::OVERHEAD))
            .saturating_mul(4);
        let lease = Lease::of(wanted.saturating_add(16 << 20), tuning.spare_bytes);
        let (for_shards, for_values, wave_bytes) = (lease.0 / 2, lease.0 / 5, lease.0 / 5 * 2);
        let splitter = Splitter::new(rows.max(held), tuning.shard_rows, for_shards);
        let (room, segments) = (Room::new(for_values), manifest.records.clone());
        let index = |wanted: Wanted| {
            let watched = if snapshot.is_some() { &layout.watched[..] } else { &[] };
            let wanted = Wanted { tracked: true, mends_caches: !data.is_read_only, watched, ..wanted };
            data.index(base.into_iter().flat_map(|base| base.snapshot.files()).collect(), &wanted, &splitter)
        };
        let loads = base.is_none() && layout.rules.first_version_is_plain();
        let may_be_plain = |chunk| loads && load::is_worth_copying(drop, chunk, tuning);
        let how = Scanning {
            time: arrival.time,
            horizon: arrival.horizon,
            forgotten: &manifest.forgotten,
            splitter: &splitter,
            room: &room,
            may_be_plain: &may_be_plain,
            is_familiar: None,
        };
        // A snapshot mostly repeats the table. Read first, that tells which few of its rows to keep.
        let (scan, early_index) = match snapshot.filter(|_| base.is_some() && layout.scope.is_empty()) {
            Some(snapshot) => {
                let familiar = Familiar::new(manifest.live_keys as usize, &splitter.room);
                let note = |rows: &[Held]| {
                    let holding = rows.iter().filter(|row| {
                        snapshot.holding(std::slice::from_ref(row), layout.rules.style).is_some()
                    });
                    familiar.iter().for_each(|familiar| {
                        holding.clone().for_each(|row| familiar.add(row.key, row.content()))
                    });
                };
                let index = index(Wanted { inspect: Some(&note), ..Wanted::default() })?;
                let is_familiar = |seen: &Seen| familiar.as_ref().is_some_and(|familiar| familiar.has(seen));
                (Scan::run(reader, Scanning { is_familiar: Some(&is_familiar), ..how })?, Some(index))
            }
            None => (Scan::run(reader, how)?, None),
        };
        check(&scan)?;
        if snapshot.is_some() {
            guards::check_not_empty(scan.seen.len(), arrival)?;
        }
        let scopes = scan.scopes();
        let index = match (early_index, snapshot) {
            (Some(index), _) => index,
            (None, Some(snapshot)) => {
                let newer = if snapshot.may_be_late_for_scope {
                    scopes_after(data, &segments, snapshot.time)?
                } else {
                    HashSet::new()
                };
                guards::check_scopes(&scopes, &newer, layout, snapshot.time)?;
                index(Wanted {
                    scopes: (!layout.scope.is_empty()).then_some((&scopes, &newer)),
                    ..Wanted::default()
                })?
            }
            (None, None) if base.is_none() => Index::default(),
            (None, None) => {
                let (filter, values) = (KeyFilter::of(&scan.seen, &splitter)?, few_keys(reader)?);
                index(Wanted {
                    keys: Some(&|key| filter.may_hold(key)),
                    key_values: values.as_ref(),
                    ..Wanted::default()
                })?
            }
        };
        let earliest = scan.times().map_or(Time::MIN, |(earliest, _)| earliest);
        let may_be_late = segments.iter().any(|segment| segment.newest() >= earliest)
            || layout.rules.always_reads_records();
        let records: usize = segments.iter().filter(|_| may_be_late).map(Segment::records).sum();
        let (plain, records_per_key) =
            (load::plain_chunks(&scan, &splitter)?, records.div_ceil(manifest.live_keys.max(1) as usize));
        Ok(Self {
            scan,
            data,
            arrival,
            snapshot,
            splitter,
            index,
            segments,
            scopes,
            plain,
            records_per_key,
            wave_bytes,
            _lease: lease,
        })
    }
}

/// The first key column of a small drop.
fn few_keys(reader: &Reader) -> Result<Option<ArrayRef>> {
    if !(1..=FEW_KEYS).contains(&reader.drop.rows()) {
        return Ok(None);
    }
    let keys = reader.drop.chunks().map(|chunk| reader.keys(chunk)).collect::<Result<Vec<_>>>()?;
    let first: Vec<&dyn Array> = keys.iter().flatten().map(|key| key[0].as_ref()).collect();
    Ok(Some(arrow::compute::concat(&first)?))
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
