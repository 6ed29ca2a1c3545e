//! Divides the buckets into waves: runs of buckets whose touched keys fit in memory together.

use std::ops::Range;

use rayon::prelude::*;

use super::keys::MatchedBucket;
use crate::base::Result;
use crate::merge::input::MergeInput;
use crate::merge::scan::Scans;
use crate::schema::Time;
use crate::source::{DropStats, OpenDrop};

/// What a touched row takes in memory on its way through the fold, beside its values.
const ROW_OVERHEAD_BYTES: usize = 300;

/// About what one touched row of this drop takes in memory.
pub fn bytes_per_touched_row(drop: &OpenDrop) -> usize {
    drop.bytes_per_row().saturating_add(ROW_OVERHEAD_BYTES)
}

#[derive(Debug, Clone, Copy)]
pub struct Waves {
    pub count: usize,
    pub buckets_per_wave: usize,
}

impl Waves {
    /// Matches as many buckets as fit in `memory`, and at least one. That is the first wave, which it
    /// returns. Hashes are uniform, so as many buckets fit in each later wave.
    pub fn first(input: MergeInput, scans: &Scans, memory: usize) -> Result<(Self, Vec<MatchedBucket>)> {
        let (buckets, row_bytes) = (scans.bucketer.buckets().len(), bytes_per_touched_row(input.reader.drop));
        let records_per_key = records_per_key(input, &scans.drop.stats);
        let bytes_of = |bucket: &MatchedBucket| {
            (bucket.drop_rows.len() + bucket.table_rows.len() + bucket.keys.len() * records_per_key)
                .saturating_mul(row_bytes)
        };
        let (mut wave, mut bytes) = (Vec::new(), 0usize);
        while wave.len() < buckets {
            let fitting = memory.saturating_sub(bytes) / (bytes / wave.len().max(1)).max(1);
            // The first few buckets are a poor sample, so the wave grows in steps.
            let more =
                if wave.is_empty() { 1 } else { fitting.min(16 * wave.len()).min(buckets - wave.len()) };
            if more == 0 {
                break;
            }
            let next = match_buckets(wave.len()..wave.len() + more, input, scans)?;
            bytes = next.iter().map(bytes_of).fold(bytes, usize::saturating_add);
            wave.extend(next);
        }
        Ok((Self { count: buckets.div_ceil(wave.len()), buckets_per_wave: wave.len() }, wave))
    }

    /// Matches the buckets of a later wave.
    pub fn later(&self, wave: usize, input: MergeInput, scans: &Scans) -> Result<Vec<MatchedBucket>> {
        let start = wave * self.buckets_per_wave;
        match_buckets(start..scans.bucketer.buckets().end.min(start + self.buckets_per_wave), input, scans)
    }
}

fn match_buckets(buckets: Range<usize>, input: MergeInput, scans: &Scans) -> Result<Vec<MatchedBucket>> {
    buckets.into_par_iter().map(|bucket| MatchedBucket::of(bucket, input, scans)).collect()
}

/// About how many records the fold will read for each key.
fn records_per_key(input: MergeInput, stats: &DropStats) -> usize {
    let (manifest, earliest) = (input.base.manifest, stats.times.map_or(Time::MIN, |(earliest, _)| earliest));
    let may_be_late = manifest.records.iter().any(|segment| segment.newest >= earliest);
    if !may_be_late && !input.data.layout.rules.always_reads_records() {
        return 0;
    }
    manifest
        .records
        .iter()
        .map(|segment| segment.records)
        .sum::<usize>()
        .div_ceil(manifest.live_keys.max(1) as usize)
}
