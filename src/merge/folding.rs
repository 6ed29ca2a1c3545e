//! Runs the rules on the touched keys, after fetching as little of each one's past as it needs.

use std::ops::Range;

use rayon::prelude::*;

use super::edit::Edit;
use super::guards;
use super::matching::{Matched, SnapshotTiming, Touched};
use super::observations::{Conflict, Observer};
use super::pool::{Fetched, ValueCache};
use super::waves::WaveValues;
use crate::base::{EXAMPLES, Result, RowAddress, progress};
use crate::rules::{
    CellLookup, Counts, DropTiming, KeyHistory, NewRecord, Observation, Record, RecordKind, RowRef,
    RowVersion, StoredVersion, fold,
};
use crate::schema::Time;
use crate::source::{DropRowDigest, DropScan};
use crate::state::{FoundRecord, FoundRecords, KeySelection, RecordSegment};
use crate::table::{DataFiles, TableRowDigest, TableScan};

pub struct FoldContext<'a> {
    pub data: &'a DataFiles<'a>,
    pub scan: &'a DropScan<'a>,
    pub index: &'a TableScan,
    pub segments: &'a [RecordSegment],
    pub snapshot: Option<SnapshotTiming>,
    /// `first_start`, if imported rows may show it and have their real start in the time column alone.
    pub imported_start: Option<Time>,
}

/// Where a key can be read, to name it in a message.
#[derive(Clone, Copy)]
pub enum Named {
    InDrop(RowRef),
    InTable(RowAddress),
}

#[derive(Default)]
pub struct WaveChanges {
    pub counts: Counts,
    pub edits: Vec<Edit>,
    pub added: Vec<RowVersion>,
    pub new_records: Vec<(u128, NewRecord)>,
    /// How many keys were live in a snapshot's scope at its time.
    pub live_in_scope: u64,
    /// The first few keys that were deleted.
    pub deleted: Vec<Named>,
    /// Keys with a version that `end_offset` would end before its start.
    pub too_short: Vec<Named>,
}

/// One shard on its way through the fold.
struct TouchedBucket<'a> {
    matched: &'a Matched,
    observations: Vec<Observation>,
    keys: Vec<Work>,
}

/// What one touched key needs.
struct Work {
    observations: Range<usize>,
    earliest: Time,
    needs_records: bool,
}

pub fn run(
    context: &FoldContext,
    mut supply: WaveValues,
    matched: Vec<Matched>,
    pool: &mut ValueCache,
) -> Result<WaveChanges> {
    let values = &context.data.layout.values;
    guards::check_not_outdated(
        matched.iter().flat_map(|shard| &shard.outdated).map(|at| Named::InTable(*at)),
        context,
        pool,
    )?;
    let seen = matched.iter().flat_map(|shard| &shard.seen).map(DropRowDigest::position).collect();
    let from_drop = pool.fetch(seen, supply.drop_values()?)?;
    let observer =
        Observer { layout: context.data.layout, pool, fetched: &from_drop, snapshot: context.snapshot };
    let (mut shards, conflicts): (Vec<_>, Vec<_>) =
        matched.par_iter().map(|shard| TouchedBucket::observe(shard, &observer, context)).unzip();
    guards::check_no_conflict(conflicts.into_iter().flatten().collect(), context, pool)?;

    find_late_keys(context, &mut shards, pool)?;
    let late: Vec<u128> =
        all_keys(&shards).filter(|(_, work)| work.needs_records).map(|(touched, _)| touched.key).collect();
    let records = context.data.records().find(context.segments, KeySelection::Only(&late), Time::MIN)?;
    let with_cells = records.found.iter().filter(|record| record.header.kind.is_observation());
    let from_records = pool.fetch(with_cells.map(FoundRecord::position).collect(), |group, rows| {
        records.read(group, rows, values)
    })?;
    let held: Vec<_> = shards.par_iter().flat_map_iter(|shard| shard.rows_with_values(context)).collect();
    let from_table =
        if held.is_empty() { Fetched::default() } else { pool.fetch(held, supply.table_values()?)? };

    let folder = KeyMerger { context, pool, records: &records, from_records, from_table };
    let bar = progress::bar("merging", shards.iter().map(|shard| shard.keys.len()).sum());
    let outcomes = shards.into_par_iter().map(|shard| {
        bar.inc(shard.keys.len() as u64);
        folder.fold_shard(&shard)
    });
    let mut total = WaveChanges::default();
    for outcome in outcomes.collect::<Vec<_>>() {
        total.counts.add(outcome.counts);
        total.live_in_scope += outcome.live_in_scope;
        total.edits.extend(outcome.edits);
        total.added.extend(outcome.added);
        total.new_records.extend(outcome.new_records);
        total.deleted.extend(outcome.deleted);
        total.too_short.extend(outcome.too_short);
    }
    Ok(total)
}

fn all_keys<'a>(shards: &'a [TouchedBucket]) -> impl Iterator<Item = (&'a Touched, &'a Work)> {
    shards.iter().flat_map(|shard| shard.matched.keys.iter().zip(&shard.keys))
}

/// Marks the keys that have a record at or after their earliest observation. For a drop in time order
/// no segment is that new, and nothing is read.
fn find_late_keys(context: &FoldContext, shards: &mut [TouchedBucket], pool: &ValueCache) -> Result<()> {
    let checks_scope = context.snapshot.is_some_and(|snapshot| snapshot.may_be_late_for_scope);
    let undecided = || all_keys(shards).filter(|(_, work)| !work.needs_records || checks_scope);
    let Some(since) = undecided().map(|(_, work)| work.earliest).min() else { return Ok(()) };
    let keys: Vec<u128> = undecided().map(|(touched, _)| touched.key).collect();
    let recent = context.data.records().find(context.segments, KeySelection::Only(&keys), since)?;
    let mut outdated = Vec::new();
    for shard in shards.iter_mut().filter(|_| !recent.found.is_empty()) {
        for (touched, work) in shard.matched.keys.iter().zip(&mut shard.keys) {
            let own = recent.of(touched.key).iter().filter(|record| record.header.kind != RecordKind::Scope);
            let newest = own.map(|record| record.header.time).max();
            work.needs_records |= newest >= Some(work.earliest);
            if checks_scope && newest > Some(work.earliest) {
                outdated.extend(
                    shard.matched.held[touched.held.clone()].last().map(|row| Named::InTable(row.position())),
                );
            }
        }
    }
    guards::check_not_outdated(outdated.into_iter(), context, pool)
}

fn stored(held: &[TableRowDigest], fetched: &Fetched) -> Vec<StoredVersion> {
    held.iter()
        .map(|row| StoredVersion { span: row.span(), row: fetched.row(row.position()), tracked: row.tracked })
        .collect()
}

impl<'a> TouchedBucket<'a> {
    fn observe(matched: &'a Matched, observer: &Observer, context: &FoldContext) -> (Self, Vec<Conflict>) {
        let rules = &observer.layout.rules;
        let timing = observer.snapshot.map_or(DropTiming::Changes, |snapshot| snapshot.timing(None));
        let filled_from_records: Vec<usize> = rules.filled_from_records().collect();
        let mut shard = Self {
            matched,
            observations: Vec::with_capacity(matched.seen.len()),
            keys: Vec::with_capacity(matched.keys.len()),
        };
        let mut conflicts = Vec::new();
        for touched in &matched.keys {
            let from = shard.observations.len();
            conflicts
                .extend(observer.observe(&matched.seen[touched.seen.clone()], &mut shard.observations).err());
            let own = &shard.observations[from..];
            let times = own
                .first()
                .map(|first| first.time)
                .into_iter()
                .chain(observer.snapshot.map(|snapshot| snapshot.time));
            let earliest = times.min().unwrap_or(Time::MIN);
            let last = matched.held[touched.held.clone()].last().map(TableRowDigest::span);
            let fills_from_records = last.is_some()
                && (own.iter().filter_map(|observation| observation.values.as_ref())).any(|values| {
                    filled_from_records.iter().any(|column| observer.pool.hash(values.base, *column) == 0)
                });
            let hides_its_start = last.is_some_and(|last| Some(last.start) == context.imported_start);
            let needs_records =
                fills_from_records || hides_its_start || rules.needs_records(last, earliest, timing);
            shard.keys.push(Work { observations: from..shard.observations.len(), earliest, needs_records });
        }
        (shard, conflicts)
    }

    /// The key's rows that the fold has to see.
    fn past(&self, touched: &Touched, work: &Work, context: &FoldContext) -> &'a [TableRowDigest] {
        let held = &self.matched.held[touched.held.clone()];
        if work.needs_records {
            held
        } else {
            &held[context.data.layout.rules.tail(held.iter().map(TableRowDigest::span))..]
        }
    }

    fn rows_with_values(&self, context: &FoldContext) -> Vec<RowAddress> {
        let layout = context.data.layout;
        let is_time_watched = layout.time.is_some_and(|time| layout.watched.contains(&time));
        let keys = self.matched.keys.iter().zip(&self.keys).filter(|(_, work)| {
            work.needs_records
                || is_time_watched
                || layout.rules.needs_values(&self.observations[work.observations.clone()])
        });
        keys.flat_map(|(touched, work)| self.past(touched, work, context))
            .map(TableRowDigest::position)
            .collect()
    }
}

struct KeyMerger<'a> {
    context: &'a FoldContext<'a>,
    pool: &'a ValueCache<'a>,
    records: &'a FoundRecords,
    from_records: Fetched,
    from_table: Fetched,
}

impl KeyMerger<'_> {
    fn fold_shard(&self, shard: &TouchedBucket) -> WaveChanges {
        let mut outcome =
            WaveChanges { live_in_scope: shard.matched.unchanged_in_scope, ..WaveChanges::default() };
        outcome.counts.unchanged = shard.matched.unchanged;
        for (touched, work) in shard.matched.keys.iter().zip(&shard.keys) {
            self.fold_key(shard, touched, work, &mut outcome);
        }
        outcome
    }

    fn record(&self, found: &FoundRecord) -> Record {
        let (kind, row) = (found.header.kind, self.from_records.row(found.position()));
        Record {
            kind,
            time: found.header.time,
            row,
            tracked: if kind == RecordKind::Values { self.pool.tracked(row) } else { 0 },
        }
    }

    fn fold_key(&self, shard: &TouchedBucket, touched: &Touched, work: &Work, outcome: &mut WaveChanges) {
        let (layout, snapshot) = (self.context.data.layout, self.context.snapshot);
        let held = shard.past(touched, work, self.context);
        let rows = stored(held, &self.from_table);
        let mut records: Option<Vec<Record>> = work
            .needs_records
            .then(|| self.records.of(touched.key).iter().map(|found| self.record(found)).collect());
        if let Some((records, first)) = records.as_mut().zip(rows.first())
            && Some(first.span.start) == self.context.imported_start
            && records.iter().all(|record| record.kind != RecordKind::FirstStart)
            && let Some(time) = self
                .pool
                .time(first.row)
                .filter(|time| first.span.start < *time && first.span.end.is_none_or(|end| *time < end))
        {
            records.insert(
                records.partition_point(|record| record.time < time),
                Record::without_values(RecordKind::FirstStart, time),
            );
        }
        let stored_time = || self.pool.time(rows.last().filter(|row| row.span.current)?.row);
        let timing = snapshot.map_or(DropTiming::Changes, |snapshot| {
            snapshot.timing(snapshot.has_own_times.then(stored_time).flatten())
        });
        let new = &shard.observations[work.observations.clone()];
        let mut folded = fold::fold(
            &layout.rules,
            self.pool,
            &KeyHistory { rows: &rows, records: records.as_deref() },
            new,
            timing,
        );

        let named = match held.last() {
            Some(row) if touched.seen.is_empty() => Named::InTable(row.position()),
            _ => Named::InDrop(new.first().map_or(RowRef::UNREAD, |first| first.tiebreak)),
        };
        if touched.seen.is_empty() {
            // A key that was not live, and that a snapshot leaves out, is no observation to count.
            folded.counts.unchanged = 0;
        }
        if let Some(snapshot) = snapshot {
            let has_values = new.last().is_some_and(|winner| winner.values.is_some());
            let was_live = folded.counts.changed + folded.counts.deleted > 0
                || (has_values && folded.counts.unchanged > 0);
            outcome.live_in_scope += u64::from(
                was_live
                    && snapshot.holding(held, layout.rules.style).is_some_and(TableRowDigest::is_in_scope),
            );
        }
        if folded.counts.deleted > 0 && outcome.deleted.len() < EXAMPLES {
            outcome.deleted.push(named);
        }
        let mut versions =
            folded.added.iter().chain(folded.edits.iter().filter_map(|(_, version)| version.as_ref()));
        if versions.any(|version| layout.history.ends_before_start(&version.span)) {
            outcome.too_short.push(named);
        }
        outcome.counts.add(folded.counts);
        outcome.edits.extend(folded.edits.into_iter().map(|(at, becomes)| Edit::of(&held[at], becomes)));
        outcome.added.append(&mut folded.added);
        outcome.new_records.extend(folded.new_records.into_iter().map(|note| (touched.key, note)));
    }
}
