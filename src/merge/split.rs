//! The first step of a merge: reads the drop, and of the table what the drop may concern.

use std::collections::HashSet;

use arrow::array::Array;
use rayon::prelude::*;

use super::arrival::Arrival;
use super::drafts::Drafts;
use super::forecast::Forecast;
use super::key_filter::KeyFilter;
use super::matching::SnapshotTiming;
use super::sieve::Sieve;
use super::{guards, load, waves};
use crate::base::{Bucketer, MemoryLease, Result, SpillBudget, join_by_key};
use crate::delta::DataFile;
use crate::rules::RecordKind;
use crate::schema::{Time, hash};
use crate::source::{DropBatch, DropReader, DropRowDigest, DropScan, DropStats, Scanning, Sift};
use crate::state::{Attempt, KeySelection, Manifest, RecordSegment, Shard};
use crate::table::{DataFiles, ExactKeys, ScanRequest, TableBlooms, TableRowDigest, TableScan};

/// Up to this many keys are held against each row group, to pass over those that have none of them.
const FEW_KEYS: usize = 10_000;

/// A drop that has been checked row by row, beside the table's rows, both as shards of hashes.
pub struct MergeJob<'a> {
    pub scan: DropScan<'a>,
    pub data: &'a DataFiles<'a>,
    pub arrival: &'a Arrival,
    pub snapshot: Option<SnapshotTiming>,
    pub splitter: Bucketer,
    pub index: TableScan,
    pub drafts: Drafts,
    pub segments: Vec<RecordSegment>,
    /// Chunks of a first drop that are stored as they are.
    pub plain: Vec<u32>,
    /// Rows of a snapshot that are known to repeat the table, and are in no shard.
    pub repeats: u64,
    /// About how many records a key has, if the drop may have to read them.
    pub records_per_key: usize,
    /// See [`FoldContext::imported_start`](super::folding::Context::imported_start).
    pub imported_start: Option<Time>,
    /// The memory for one wave.
    pub wave_bytes: usize,
    _lease: MemoryLease,
}

/// What a merge builds on.
pub struct MergeBase<'a> {
    /// Those of the shard in hand. `None` for a new table.
    pub files: Option<Vec<&'a DataFile>>,
    pub manifest: &'a Manifest,
    /// The scope values that other shards of the drop have.
    pub scopes: HashSet<u128>,
    pub recall: Option<TableBlooms<'a>>,
    /// Where drafts may be written. The merge's output must then be this attempt.
    pub attempt: Option<&'a Attempt>,
    /// May reject the drop once it is read, before any draft is written.
    pub check: &'a (dyn Fn(&DropStats) -> Result<()> + Sync),
}

impl MergeBase<'_> {
    /// A shard's rows and live keys, rather too many than too few.
    fn size(&self, shard: Shard) -> (usize, usize) {
        let share = |all: u64| match shard {
            Shard::ALL => all as usize,
            _ => (all / u64::from(shard.count) * 33 / 32 + 1024).min(all) as usize,
        };
        (share(self.manifest.rows), share(self.manifest.live_keys))
    }
}

/// What the ways of splitting have in common.
struct ScanPlanner<'a, 'b> {
    reader: &'a DropReader<'a>,
    data: &'a DataFiles<'a>,
    ground: &'b MergeBase<'b>,
    arrival: &'a Arrival,
    snapshot: Option<SnapshotTiming>,
    /// About how many rows of the table the drop concerns.
    held: usize,
    /// About how many keys are live.
    keys: usize,
    memory: usize,
    drafts: Drafts,
}

/// What each of them gives.
struct ScanResult<'a> {
    scan: DropScan<'a>,
    splitter: Bucketer,
    index: TableScan,
    plain: Vec<u32>,
    repeats: u64,
}

impl<'a> MergeJob<'a> {
    pub fn new(
        reader: &'a DropReader<'a>,
        data: &'a DataFiles<'a>,
        ground: &MergeBase,
        arrival: &'a Arrival,
    ) -> Result<Self> {
        let (drop, manifest) = (reader.drop, ground.manifest);
        let (table_rows, keys) = ground.size(data.shard);
        let snapshot = SnapshotTiming::of(reader.config, data.layout, manifest, arrival);
        let held = if snapshot.is_some() {
            table_rows
        } else {
            table_rows.min(drop.rows().saturating_mul(table_rows.div_ceil(keys.max(1))))
        };
        let wanted = drop
            .rows()
            .saturating_add(held)
            .saturating_mul(drop.bytes_per_row().saturating_add(waves::OVERHEAD));
        let lease =
            MemoryLease::of(wanted.saturating_mul(4).saturating_add(16 << 20), data.tuning.spare_bytes);
        let setting = ScanPlanner {
            reader,
            data,
            ground,
            arrival,
            snapshot,
            held,
            keys,
            memory: lease.0,
            drafts: Drafts::default(),
        };
        let sifted =
            if ground.files.is_some() { setting.sifted_snapshot()? } else { setting.sifted_load()? };
        let ScanResult { scan, splitter, index, plain, repeats } =
            sifted.map_or_else(|| setting.unsifted(), Ok)?;
        let (segments, earliest) =
            (manifest.records.clone(), scan.survey.times.map_or(Time::MIN, |(earliest, _)| earliest));
        let may_be_late = segments.iter().any(|segment| segment.newest >= earliest)
            || data.layout.rules.always_reads_records();
        let records_per_key = segments
            .iter()
            .filter(|_| may_be_late)
            .map(|segment| segment.records)
            .sum::<usize>()
            .div_ceil(manifest.live_keys.max(1) as usize);
        let has_real_starts =
            manifest.imported_until.is_some() && snapshot.is_none() && data.layout.time.is_some();
        let imported_start = data.layout.rules.first_start.filter(|_| has_real_starts);
        let wave_bytes = lease.0 / 5 * 2;
        Ok(Self {
            scan,
            data,
            arrival,
            snapshot,
            splitter,
            index,
            drafts: setting.drafts,
            segments,
            plain,
            repeats,
            records_per_key,
            imported_start,
            wave_bytes,
            _lease: lease,
        })
    }
}

impl<'a> ScanPlanner<'a, '_> {
    fn may_be_plain(&self, chunk: u32) -> bool {
        self.ground.files.is_none()
            && self.data.layout.rules.first_version_is_plain()
            && load::is_worth_copying(self.reader.drop, chunk, self.data.tuning)
    }

    fn splitter(&self, memory: usize) -> Bucketer {
        Bucketer::new(self.reader.drop.rows().max(self.held), self.data.tuning.shard_rows, memory / 2)
            .skipping(self.data.shard.bits())
    }

    fn scan(&self, splitter: &Bucketer, memory: usize, sift: Option<Sift>) -> Result<DropScan<'a>> {
        let how = Scanning {
            time: self.arrival.time,
            horizon: self.arrival.horizon,
            forgotten: &self.ground.manifest.forgotten,
            splitter,
            room: &SpillBudget::new(memory / 5),
            may_be_plain: &|chunk| self.may_be_plain(chunk),
            sift,
            packs_text: sift.is_some(),
        };
        let mut scan = DropScan::run(self.reader, how)?;
        (self.ground.check)(&scan.survey)?;
        scan.survey.scopes.extend(&self.ground.scopes);
        Ok(scan)
    }

    fn index(&self, splitter: &Bucketer, wanted: ScanRequest) -> Result<TableScan> {
        let watched = if self.snapshot.is_some() { &self.data.layout.watched[..] } else { &[] };
        let wanted = ScanRequest { tracked: true, mends_caches: !self.data.is_read_only, watched, ..wanted };
        self.data.index(self.ground.files.clone().unwrap_or_default(), &wanted, splitter)
    }

    /// The way that always works: every row of the drop goes into the shards.
    fn unsifted(&self) -> Result<ScanResult<'a>> {
        let (layout, splitter) = (self.data.layout, self.splitter(self.memory));
        let scan = self.scan(&splitter, self.memory, None)?;
        let index = match self.snapshot {
            _ if self.ground.files.is_none() => TableScan::default(),
            Some(snapshot) => {
                let (own, mut newer) = (&scan.survey.scopes, HashSet::new());
                if snapshot.may_be_late_for_scope {
                    newer = scopes_after(self.data, &self.ground.manifest.records, snapshot.time)?;
                    guards::check_scopes(own, &newer, layout, snapshot.time)?;
                }
                self.index(
                    &splitter,
                    ScanRequest {
                        scopes: (!layout.scope.is_empty()).then_some((own, &newer)),
                        ..ScanRequest::default()
                    },
                )?
            }
            None => self.index_for_changes(&scan, &splitter)?,
        };
        Ok(ScanResult { plain: load::plain_chunks(&scan, &splitter)?, scan, splitter, index, repeats: 0 })
    }

    /// The rows of the drop's keys. Files are drafted on the way, where their edits can be forecast.
    fn index_for_changes(&self, scan: &DropScan, splitter: &Bucketer) -> Result<TableScan> {
        let (filter, few) = (KeyFilter::of(&scan.seen, &[])?, few_keys(self.reader, self.ground.recall)?);
        let forecast = Forecast::of(scan, &self.ground.manifest.records, self.memory / 6);
        let draft = |file: &_, rows: &_| match self.ground.attempt.zip(forecast.as_ref()) {
            Some((attempt, forecast)) => self.drafts.make(self.data, attempt, forecast, file, rows),
            None => Ok(()),
        };
        let wanted = ScanRequest {
            keys: Some(&|keys| filter.passing(keys)),
            few_keys: few.as_ref(),
            file_read: Some(&draft),
            ..ScanRequest::default()
        };
        self.index(splitter, wanted)
    }

    /// With the memory that it leaves.
    fn sieve(&self, rows: usize) -> Option<(Sieve, usize)> {
        let sieve = Sieve::new(rows, self.memory / 6 * 5)?;
        let left = self.memory - sieve.bytes();
        Some((sieve, left))
    }

    /// A first drop in which each key comes once. Only chunks that cannot be stored as they are need shards.
    fn sifted_load(&self) -> Result<Option<ScanResult<'a>>> {
        let drop = self.reader.drop;
        let plain: Vec<u32> = drop.chunks().filter(|chunk| self.may_be_plain(*chunk)).collect();
        let Some((sieve, memory)) = (!plain.is_empty()).then(|| self.sieve(drop.rows())).flatten() else {
            return Ok(None);
        };
        let splitter = self.splitter(memory);
        let sift = |chunk, _: &DropBatch, rows: &[DropRowDigest]| {
            sieve
                .sift_first(rows)
                .map(|none| if plain.binary_search(&chunk).is_ok() { none } else { rows.to_vec() })
        };
        let scan = match self.scan(&splitter, memory, Some(&sift)) {
            _ if sieve.has_given_up() => return Ok(None),
            scan => scan?,
        };
        let has_only_values = plain.iter().all(|chunk| scan.plain(*chunk).is_some());
        Ok(has_only_values.then(|| ScanResult {
            scan,
            splitter,
            index: TableScan::default(),
            plain,
            repeats: 0,
        }))
    }

    /// A snapshot in order, which mostly repeats the table's current rows. Only the keys of other rows, on either
    /// side, are then looked up in the table.
    fn sifted_snapshot(&self) -> Result<Option<ScanResult<'a>>> {
        let suits = self.snapshot.is_some_and(|snapshot| snapshot.repeats_by_content(self.data.layout));
        let Some((sieve, memory)) = suits.then(|| self.sieve(self.keys)).flatten() else {
            return Ok(None);
        };
        let splitter = self.splitter(memory);
        let files = self.ground.files.as_deref().unwrap_or_default();
        self.data.current_contents(files, &|rows| sieve.add(rows.iter().copied()))?;
        let scan = match self.scan(&splitter, memory, Some(&|_, _, rows| sieve.sift_repeats(rows))) {
            _ if sieve.has_given_up() => return Ok(None),
            scan => scan?,
        };
        let filter = KeyFilter::of(&scan.seen, &sieve.unrepeated())?;
        // The filter lets a few repeated keys through, which must not look left out.
        let settle = |rows: &mut [TableRowDigest]| {
            for at in sieve.repeated_among(rows.iter().map(|row| (row.key, row.content()))) {
                if rows[at].span().current {
                    rows[at].leave_scope();
                }
            }
        };
        let index = self.index(
            &splitter,
            ScanRequest {
                keys: Some(&|keys| filter.passing(keys)),
                inspect: Some(&settle),
                ..ScanRequest::default()
            },
        )?;
        let has_key_twice = |shard| {
            let (seen, held) = (scan.seen.sorted(shard)?, index.shard(shard)?);
            Ok(join_by_key(&seen, &held)
                .any(|(_, seen, held)| !seen.is_empty() && !held.iter().all(TableRowDigest::is_in_scope)))
        };
        let has_key_twice =
            splitter.shards().into_par_iter().map(has_key_twice).collect::<Result<Vec<_>>>()?.contains(&true);
        Ok((!has_key_twice && !sieve.has_given_up()).then(|| ScanResult {
            scan,
            splitter,
            index,
            plain: Vec::new(),
            repeats: sieve.sifted(),
        }))
    }
}

/// `None` unless the drop is small.
fn few_keys<'a>(reader: &DropReader, recall: Option<TableBlooms<'a>>) -> Result<Option<ExactKeys<'a>>> {
    if !(1..=FEW_KEYS).contains(&reader.drop.rows()) {
        return Ok(None);
    }
    let keys = reader.drop.chunks().map(|chunk| reader.keys(chunk)).collect::<Result<Vec<_>>>()?;
    let first: Vec<&dyn Array> = keys.iter().flatten().map(|key| key[0].as_ref()).collect();
    let mut hashes: Vec<u128> =
        keys.iter().flatten().flat_map(|key| hash::positional(key, key[0].len())).collect();
    hashes.sort_unstable();
    Ok(Some(ExactKeys { first_column: arrow::compute::concat(&first)?, hashes, recall }))
}

/// The scope values that snapshots after `time` have covered.
fn scopes_after(data: &DataFiles, segments: &[RecordSegment], time: Time) -> Result<HashSet<u128>> {
    let records =
        data.records().find(segments, KeySelection::Within(0, u128::MAX), time.saturating_add(1))?.found;
    let newer = records
        .iter()
        .map(|record| record.header)
        .filter(|record| record.kind == RecordKind::Scope && record.time > time);
    Ok(newer.map(|record| record.key).collect())
}
