//! The first step of a merge: reads the drop, and of the table what the drop may concern.

use std::collections::HashSet;

use arrow::array::Array;
use rayon::prelude::*;

use super::drafts::Drafts;
use super::forecast::Forecast;
use super::key_filter::KeyFilter;
use super::matching::Snapshot;
use super::sieve::Sieve;
use super::{Arrival, guards, load, waves};
use crate::columns::hash;
use crate::drops::{Conformed, Reader, Scan, Scanning, Seen, Sift, Survey};
use crate::error::Result;
use crate::history::RecordKind;
use crate::room::{Lease, Room};
use crate::shards::{Splitter, join};
use crate::table::records::{Keys, Segment};
use crate::table::{Attempt, DataFile, DataFiles, FewKeys, Held, Index, Manifest, Recall, Shard, Wanted};
use crate::time::Time;

/// Up to this many keys are held against each row group, to pass over those that have none of them.
const FEW_KEYS: usize = 10_000;

/// A drop that has been checked row by row, beside the table's rows, both as shards of hashes.
pub struct Split<'a> {
    pub scan: Scan<'a>,
    pub(super) data: &'a DataFiles<'a>,
    pub(super) arrival: &'a Arrival,
    pub(super) snapshot: Option<Snapshot>,
    pub(super) splitter: Splitter,
    pub(super) index: Index,
    pub(super) drafts: Drafts,
    pub(super) segments: Vec<Segment>,
    /// Chunks of a first drop that are stored as they are.
    pub(super) plain: Vec<u32>,
    /// Rows of a snapshot that are known to repeat the table, and are in no shard.
    pub(super) repeats: u64,
    /// About how many records a key has, if the drop may have to read them.
    pub(super) records_per_key: usize,
    /// See [`Context::imported_start`](super::folding::Context::imported_start).
    pub(super) imported_start: Option<Time>,
    /// The memory for one wave.
    pub(super) wave_bytes: usize,
    _lease: Lease,
}

/// What a merge builds on.
pub struct Ground<'a> {
    /// Those of the shard in hand. `None` for a new table.
    pub files: Option<Vec<&'a DataFile>>,
    pub manifest: &'a Manifest,
    /// The scope values that other shards of the drop have.
    pub scopes: HashSet<u128>,
    pub recall: Option<Recall<'a>>,
    /// Where drafts may be written. The merge's output must then be this attempt.
    pub attempt: Option<&'a Attempt>,
    /// May reject the drop once it is read, before any draft is written.
    pub check: &'a (dyn Fn(&Survey) -> Result<()> + Sync),
}

impl Ground<'_> {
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
struct Setting<'a, 'b> {
    reader: &'a Reader<'a>,
    data: &'a DataFiles<'a>,
    ground: &'b Ground<'b>,
    arrival: &'a Arrival,
    snapshot: Option<Snapshot>,
    /// About how many rows of the table the drop concerns.
    held: usize,
    /// About how many keys are live.
    keys: usize,
    memory: usize,
    drafts: Drafts,
}

/// What each of them gives.
struct Shards<'a> {
    scan: Scan<'a>,
    splitter: Splitter,
    index: Index,
    plain: Vec<u32>,
    repeats: u64,
}

impl<'a> Split<'a> {
    pub fn new(
        reader: &'a Reader<'a>,
        data: &'a DataFiles<'a>,
        ground: &Ground,
        arrival: &'a Arrival,
    ) -> Result<Self> {
        let (drop, manifest) = (reader.drop, ground.manifest);
        let (table_rows, keys) = ground.size(data.shard);
        let snapshot = Snapshot::of(reader.config, data.layout, manifest, arrival);
        let held = if snapshot.is_some() {
            table_rows
        } else {
            table_rows.min(drop.rows().saturating_mul(table_rows.div_ceil(keys.max(1))))
        };
        let wanted = drop
            .rows()
            .saturating_add(held)
            .saturating_mul(drop.bytes_per_row().saturating_add(waves::OVERHEAD));
        let lease = Lease::of(wanted.saturating_mul(4).saturating_add(16 << 20), data.tuning.spare_bytes);
        let setting = Setting {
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
        let Shards { scan, splitter, index, plain, repeats } =
            sifted.map_or_else(|| setting.unsifted(), Ok)?;
        let (segments, earliest) =
            (manifest.records.clone(), scan.survey.times.map_or(Time::MIN, |(earliest, _)| earliest));
        let may_be_late = segments.iter().any(|segment| segment.newest() >= earliest)
            || data.layout.rules.always_reads_records();
        let records_per_key = segments
            .iter()
            .filter(|_| may_be_late)
            .map(Segment::records)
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

impl<'a> Setting<'a, '_> {
    fn may_be_plain(&self, chunk: u32) -> bool {
        self.ground.files.is_none()
            && self.data.layout.rules.first_version_is_plain()
            && load::is_worth_copying(self.reader.drop, chunk, self.data.tuning)
    }

    fn splitter(&self, memory: usize) -> Splitter {
        Splitter::new(self.reader.drop.rows().max(self.held), self.data.tuning.shard_rows, memory / 2)
            .skipping(self.data.shard.bits())
    }

    fn scan(&self, splitter: &Splitter, memory: usize, sift: Option<Sift>) -> Result<Scan<'a>> {
        let how = Scanning {
            time: self.arrival.time,
            horizon: self.arrival.horizon,
            forgotten: &self.ground.manifest.forgotten,
            splitter,
            room: &Room::new(memory / 5),
            may_be_plain: &|chunk| self.may_be_plain(chunk),
            sift,
            packs_text: sift.is_some(),
        };
        let mut scan = Scan::run(self.reader, how)?;
        (self.ground.check)(&scan.survey)?;
        scan.survey.scopes.extend(&self.ground.scopes);
        Ok(scan)
    }

    fn index(&self, splitter: &Splitter, wanted: Wanted) -> Result<Index> {
        let watched = if self.snapshot.is_some() { &self.data.layout.watched[..] } else { &[] };
        let wanted = Wanted { tracked: true, mends_caches: !self.data.is_read_only, watched, ..wanted };
        self.data.index(self.ground.files.clone().unwrap_or_default(), &wanted, splitter)
    }

    /// The way that always works: every row of the drop goes into the shards.
    fn unsifted(&self) -> Result<Shards<'a>> {
        let (layout, splitter) = (self.data.layout, self.splitter(self.memory));
        let scan = self.scan(&splitter, self.memory, None)?;
        let index = match self.snapshot {
            _ if self.ground.files.is_none() => Index::default(),
            Some(snapshot) => {
                let (own, mut newer) = (&scan.survey.scopes, HashSet::new());
                if snapshot.may_be_late_for_scope {
                    newer = scopes_after(self.data, &self.ground.manifest.records, snapshot.time)?;
                    guards::check_scopes(own, &newer, layout, snapshot.time)?;
                }
                self.index(
                    &splitter,
                    Wanted {
                        scopes: (!layout.scope.is_empty()).then_some((own, &newer)),
                        ..Wanted::default()
                    },
                )?
            }
            None => self.index_for_changes(&scan, &splitter)?,
        };
        Ok(Shards { plain: load::plain_chunks(&scan, &splitter)?, scan, splitter, index, repeats: 0 })
    }

    /// The rows of the drop's keys. Files are drafted on the way, where their edits can be forecast.
    fn index_for_changes(&self, scan: &Scan, splitter: &Splitter) -> Result<Index> {
        let (filter, few) = (KeyFilter::of(&scan.seen, &[])?, few_keys(self.reader, self.ground.recall)?);
        let forecast = Forecast::of(scan, &self.ground.manifest.records, self.memory / 6);
        let draft = |file: &_, rows: &_| match self.ground.attempt.zip(forecast.as_ref()) {
            Some((attempt, forecast)) => self.drafts.make(self.data, attempt, forecast, file, rows),
            None => Ok(()),
        };
        let wanted = Wanted {
            keys: Some(&|keys| filter.passing(keys)),
            few_keys: few.as_ref(),
            file_read: Some(&draft),
            ..Wanted::default()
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
    fn sifted_load(&self) -> Result<Option<Shards<'a>>> {
        let drop = self.reader.drop;
        let plain: Vec<u32> = drop.chunks().filter(|chunk| self.may_be_plain(*chunk)).collect();
        let Some((sieve, memory)) = (!plain.is_empty()).then(|| self.sieve(drop.rows())).flatten() else {
            return Ok(None);
        };
        let splitter = self.splitter(memory);
        let sift = |chunk, _: &Conformed, rows: &[Seen]| {
            sieve
                .sift_first(rows)
                .map(|none| if plain.binary_search(&chunk).is_ok() { none } else { rows.to_vec() })
        };
        let scan = match self.scan(&splitter, memory, Some(&sift)) {
            _ if sieve.has_given_up() => return Ok(None),
            scan => scan?,
        };
        let has_only_values = plain.iter().all(|chunk| scan.plain(*chunk).is_some());
        Ok(has_only_values.then(|| Shards { scan, splitter, index: Index::default(), plain, repeats: 0 }))
    }

    /// A snapshot in order, which mostly repeats the table's current rows. Only the keys of other rows, on either
    /// side, are then looked up in the table.
    fn sifted_snapshot(&self) -> Result<Option<Shards<'a>>> {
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
        let settle = |rows: &mut [Held]| {
            for at in sieve.repeated_among(rows.iter().map(|row| (row.key, row.content()))) {
                if rows[at].span().current {
                    rows[at].leave_scope();
                }
            }
        };
        let index = self.index(
            &splitter,
            Wanted { keys: Some(&|keys| filter.passing(keys)), inspect: Some(&settle), ..Wanted::default() },
        )?;
        let has_key_twice = |shard| {
            let (seen, held) = (scan.seen.sorted(shard)?, index.shard(shard)?);
            Ok(join(&seen, &held)
                .any(|(_, seen, held)| !seen.is_empty() && !held.iter().all(Held::is_in_scope)))
        };
        let has_key_twice =
            splitter.shards().into_par_iter().map(has_key_twice).collect::<Result<Vec<_>>>()?.contains(&true);
        Ok((!has_key_twice && !sieve.has_given_up()).then(|| Shards {
            scan,
            splitter,
            index,
            plain: Vec::new(),
            repeats: sieve.sifted(),
        }))
    }
}

/// `None` unless the drop is small.
fn few_keys<'a>(reader: &Reader, recall: Option<Recall<'a>>) -> Result<Option<FewKeys<'a>>> {
    if !(1..=FEW_KEYS).contains(&reader.drop.rows()) {
        return Ok(None);
    }
    let keys = reader.drop.chunks().map(|chunk| reader.keys(chunk)).collect::<Result<Vec<_>>>()?;
    let first: Vec<&dyn Array> = keys.iter().flatten().map(|key| key[0].as_ref()).collect();
    let mut hashes: Vec<u128> =
        keys.iter().flatten().flat_map(|key| hash::positional(key, key[0].len())).collect();
    hashes.sort_unstable();
    Ok(Some(FewKeys { first_column: arrow::compute::concat(&first)?, hashes, recall }))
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
