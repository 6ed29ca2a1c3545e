//! The versions of some share of the keys, in memory and in order of key and start.

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::{concat_batches, filter_record_batch};
use rayon::prelude::*;

use super::columns::JoinColumns;
use crate::base::{Result, decoded_bytes};
use crate::ops::query::flagged;
use crate::ops::query::read::{self, FurtherFilters, ReadOptions};
use crate::ops::query::whole_keys::WholeKeys;
use crate::schema::Time;
use crate::table::{Layout, Table, TableState};

/// The row of [`VersionIndex::values`] for a fact that has no version.
pub const NO_VERSION: u32 = 0;

/// A share of the keys, by their hashes.
#[derive(Clone, Copy)]
pub struct KeyShare {
    pub number: u32,
    pub of: u32,
}

impl KeyShare {
    fn has(self, key: u128) -> bool {
        (u64::from((key >> 64) as u32) * u64::from(self.of)) >> 32 == u64::from(self.number)
    }
}

/// The share is chosen by the other 32 bits of a key's hash.
fn short_key(key: u128) -> (u32, u64) {
    ((key >> 96) as u32, key as u64)
}

#[derive(Clone, Copy)]
struct IndexedVersion {
    high: u32,
    row: u32,
    low: u64,
    start: Time,
    end: Time,
}

pub struct VersionIndex {
    versions: Vec<IndexedVersion>,
    /// Where the versions begin whose hashes have each value in their leading bits.
    starts: Vec<u32>,
    bits: u32,
    /// The taken columns.
    pub values: RecordBatch,
}

impl VersionIndex {
    /// What a version takes beside its values.
    pub const VERSION_BYTES: usize = size_of::<IndexedVersion>() + 8;

    /// `None` if it would take more than `most_bytes`.
    pub fn load(
        (table, state, layout): (&Table, &TableState, &Layout),
        columns: &JoinColumns,
        (share, keys): (KeyShare, Option<WholeKeys>),
        most_bytes: usize,
    ) -> Result<Option<Self>> {
        let (key, spans) = (layout.subset(&layout.key), layout.history.spans.fields());
        let names =
            key.fields().iter().chain(spans).chain(columns.taken.fields()).map(|field| field.name().clone());
        let options = ReadOptions { columns: names.collect(), ..ReadOptions::default() };
        let (mut versions, mut values, mut bytes) = (Vec::new(), vec![columns.unknown.clone()], 0);
        let mut flagged = Vec::new();
        for batch in read::of_state(table, state, &options, FurtherFilters { keys, unless: None })? {
            let batch = batch?;
            let (own_key, rest) = batch.columns().split_at(key.fields().len());
            let (own_spans, taken) = rest.split_at(spans.len());
            let mut is_kept = Vec::with_capacity(batch.num_rows());
            for (key, span) in
                layout.hash_keys(own_key, batch.num_rows()).into_iter().zip(layout.history.read(own_spans)?)
            {
                let is_wanted = share.has(key) && !span.is_deletion_record(layout.rules.style);
                is_kept.push(is_wanted);
                if is_wanted {
                    flagged.extend(span.is_flagged().then_some(((key, span), versions.len())));
                    let ((high, low), row) = (short_key(key), versions.len() as u32 + 1);
                    versions.push(IndexedVersion {
                        high,
                        row,
                        low,
                        start: span.start,
                        end: span.end.unwrap_or(Time::MAX),
                    });
                }
            }
            let taken = RecordBatch::try_new(columns.taken.clone(), taken.to_vec())?;
            let kept = filter_record_batch(&taken, &BooleanArray::from(is_kept))?;
            // The values are in memory twice while they are joined into one batch.
            bytes += 2 * decoded_bytes(&kept) + Self::VERSION_BYTES * kept.num_rows();
            values.push(kept);
            if bytes > most_bytes {
                return Ok(None);
            }
        }
        flagged.sort_unstable_by_key(|((key, _), _)| *key);
        let (rows, places): (Vec<_>, Vec<usize>) = flagged.into_iter().unzip();
        for (at, deleted) in
            places.into_iter().zip(flagged::deletion_times(&table.data(layout), &state.manifest, &rows)?)
        {
            versions[at].end = deleted.unwrap_or(Time::MIN);
        }
        let values = concat_batches(&columns.taken, &std::mem::take(&mut values))?;
        Ok(Some(Self::of(versions, values)))
    }

    fn of(mut versions: Vec<IndexedVersion>, values: RecordBatch) -> Self {
        versions.par_sort_unstable_by_key(|version| (version.high, version.low, version.start));
        let bits = versions.len().max(1).ilog2();
        let mut starts = vec![0u32; (1 << bits) + 1];
        versions.iter().for_each(|version| starts[version.high.unbounded_shr(32 - bits) as usize + 1] += 1);
        for at in 1..starts.len() {
            starts[at] += starts[at - 1];
        }
        Self { versions, starts, bits, values }
    }

    /// Adds, for each fact, its row in [`Self::values`]. One without a time has none.
    pub fn find(&self, keys: &[u128], times: &[Option<Time>], rows: &mut Vec<u32>) {
        const TOGETHER: usize = 256;
        for (keys, times) in keys.chunks(TOGETHER).zip(times.chunks(TOGETHER)) {
            // Loops this short let the processor wait for many places in memory at once.
            let slot = |key: &u128| short_key(*key).0.unbounded_shr(32 - self.bits) as usize;
            let ranges = Vec::from_iter(
                keys.iter().map(slot).map(|at| (self.starts[at] as usize, self.starts[at + 1] as usize)),
            );
            let row_at = |at: usize| self.versions.get(at).map_or(0, |version| version.row);
            std::hint::black_box(
                ranges.iter().fold(0, |all, (from, to)| all ^ row_at(*from) ^ row_at(to.saturating_sub(1))),
            );
            rows.extend(keys.iter().zip(times).zip(ranges).map(|((key, time), (from, to))| {
                let (Some(time), (high, low), alike) = (*time, short_key(*key), &self.versions[from..to])
                else {
                    return NO_VERSION;
                };
                let begun = alike.partition_point(|version| {
                    (version.high, version.low, version.start) <= (high, low, time)
                });
                let holds = |last: &&IndexedVersion| (last.high, last.low) == (high, low) && time < last.end;
                alike[..begun].last().filter(holds).map_or(NO_VERSION, |version| version.row)
            }));
        }
    }
}
