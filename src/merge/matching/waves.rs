//! Divides the buckets into waves: runs of buckets whose touched keys fit in memory together.

use std::ops::Range;

use rayon::prelude::*;

use super::keys::{MatchedBucket, TouchedKey};
use crate::base::{Result, memory};
use crate::merge::input::Merge;
use crate::merge::scan::Scans;
use crate::schema::Time;
use crate::source::DropStats;

/// What each of one key's rows takes while the rules hold them all, beside what any touched row takes.
const TIMELINE_BYTES: usize = 500;

/// Takes the keys out of a bucket that it can deal with by itself.
pub type Settle<'a> = &'a (dyn Fn(MatchedBucket) -> Result<MatchedBucket> + Sync);

pub struct Waves<'a> {
    /// For each wave, the bucket after its last.
    ends: Vec<usize>,
    row_bytes: usize,
    settle: Settle<'a>,
}

impl<'a> Waves<'a> {
    /// Matches as many buckets as fit in `memory`, and at least one. That is the first wave, which it returns.
    /// `row_bytes` is what a touched row takes.
    pub fn first(
        input: &Merge,
        scans: &Scans,
        memory: usize,
        row_bytes: usize,
        settle: Settle<'a>,
    ) -> Result<(Self, Vec<MatchedBucket>)> {
        let rows: Vec<usize> = scans
            .bucketer
            .buckets()
            .map(|bucket| {
                scans.drop.rows.len_of(bucket)
                    + scans.table.rows_in_bucket(bucket).max(scans.awaited.keys.len_of(bucket))
            })
            .collect();
        let (usual_rows, records_per_key) =
            (2 * rows.iter().sum::<usize>() / rows.len(), records_per_key(input, &scans.drop.stats));
        let touched_in = |bucket: &MatchedBucket| {
            bucket.drop_rows.len()
                + bucket.table_rows.len()
                + bucket.recorded.len()
                + bucket.keys.len() * records_per_key
        };
        // How many buckets from `start` on have at most `room` touched rows. Hashes are uniform, so the
        // `share` of rows that are touched is the same everywhere, but for the rows of an unusually long key.
        let fitting = |start: usize, room: usize, share: f64| {
            let mut touched = 0.0;
            let fits = |rows: &&usize| {
                touched += usual_rows.min(**rows) as f64 * share
                    + rows.saturating_sub(usual_rows) as f64 * share.max(1.0);
                touched <= room as f64
            };
            rows[start..].iter().take_while(fits).count()
        };
        let (mut waves, room) = (Self { ends: Vec::new(), row_bytes, settle }, memory / row_bytes);
        let (mut wave, mut touched, mut share, mut more) = (Vec::new(), 0, 1.0, 1);
        while more > 0 {
            let next = waves.match_buckets(wave.len()..wave.len() + more, input, scans)?;
            touched += next.iter().map(touched_in).sum::<usize>();
            wave.extend(next);
            share = (touched + 1) as f64 / (rows[..wave.len()].iter().sum::<usize>() + 1) as f64;
            // The first few buckets are a poor sample, so the wave grows in steps.
            more = fitting(wave.len(), room.saturating_sub(touched), share).min(16 * wave.len());
        }
        waves.ends.push(wave.len());
        while let Some(&start) = waves.ends.last().filter(|end| **end < rows.len()) {
            waves.ends.push(start + fitting(start, room, share).max(1));
        }
        Ok((waves, wave))
    }

    pub fn count(&self) -> usize {
        self.ends.len()
    }

    pub fn of_bucket(&self, bucket: usize) -> usize {
        self.ends.partition_point(|end| *end <= bucket)
    }

    /// Matches the buckets of a later wave.
    pub fn later(&self, wave: usize, input: &Merge, scans: &Scans) -> Result<Vec<MatchedBucket>> {
        self.match_buckets(self.ends[wave - 1]..self.ends[wave], input, scans)
    }

    fn match_buckets(
        &self,
        buckets: Range<usize>,
        input: &Merge,
        scans: &Scans,
    ) -> Result<Vec<MatchedBucket>> {
        let matched = |bucket| {
            let matched = (self.settle)(MatchedBucket::of(bucket, input, scans)?)?;
            matched
                .keys
                .iter()
                .try_for_each(|key| self.check_key_fits(key, &matched, input))
                .map(|()| matched)
        };
        buckets.into_par_iter().map(matched).collect()
    }

    /// The rules see all of a key's rows in the drop at once, and its stored rows too if the drop is late.
    fn check_key_fits(&self, key: &TouchedKey, bucket: &MatchedBucket, input: &Merge) -> Result<()> {
        let (new @ [first, ..], stored) = (bucket.drop_rows_of(key), bucket.table_rows_of(key)) else {
            return Ok(());
        };
        let is_late =
            stored.last().is_some_and(|last| new.iter().any(|row| row.time <= last.span().newest()));
        let rows = new.len() + if is_late { stored.len() } else { 0 };
        let what = || {
            let place = input.reader.drop.show_row(first.address().group_id, first.address().row as usize);
            format!("the key of {place} has {rows} rows to be placed together, which")
        };
        let bytes = rows.saturating_mul(self.row_bytes + TIMELINE_BYTES);
        memory::check_fits(bytes, 2, what, "Check `key`, split the drop").map_err(|error| error.in_drop(""))
    }
}

/// About how many records the fold will read for each key.
fn records_per_key(input: &Merge, stats: &DropStats) -> usize {
    let (manifest, earliest) = (input.manifest, stats.times.map_or(Time::MIN, |(earliest, _)| earliest));
    let may_be_late = manifest.records.iter().any(|segment| segment.newest >= earliest);
    if !may_be_late && input.repair.is_none() && !input.data.layout.rules.always_reads_records() {
        return 0;
    }
    manifest
        .records
        .iter()
        .chain(manifest.journal.iter().filter(|_| input.repair.is_some()))
        .map(|segment| segment.records)
        .sum::<usize>()
        .div_ceil(manifest.live_keys.max(1) as usize)
}
