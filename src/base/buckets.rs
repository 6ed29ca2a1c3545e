//! Splits entries into shards by the leading bits of their key's hash, in memory or on disk.
//!
//! Each chunk of a drop or a table is split on its own, into a run. A shard is its slice of every run,
//! and shards in order hold the keys in order.

use std::borrow::Cow;

use arrow::array::BooleanBufferBuilder;
use arrow::buffer::BooleanBuffer;

use super::error::Result;
use super::spill::{FixedBytes, SpillBudget, SpillVec};

/// More shards would make each one's slice of a run too small to be worth a read.
const MOST_BITS: u32 = 10;

/// A row of a drop or a table. A chunk is one row group of one file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RowAddress {
    pub chunk: u32,
    pub row: u32,
}

/// A set of positions, at a bit for each row.
pub struct RowSet(Vec<BooleanBuffer>);

impl RowSet {
    pub fn chunks(&self) -> impl Iterator<Item = u32> {
        (0..).zip(&self.0).filter(|(_, rows)| !rows.is_empty()).map(|(chunk, _)| chunk)
    }

    /// In order, for one of [`Self::chunks`].
    pub fn rows_in(&self, chunk: u32) -> Vec<u32> {
        self.0[chunk as usize].set_indices().map(|row| row as u32).collect()
    }
}

pub trait KeyHashed: FixedBytes {
    fn key(&self) -> u128;
}

pub struct Bucketer {
    /// The leading bits that all keys share.
    skip: u32,
    bits: u32,
    pub room: SpillBudget,
}

impl Bucketer {
    pub fn new(rows: usize, rows_per_shard: usize, room: usize) -> Self {
        let bits = rows.div_ceil(rows_per_shard.max(1)).next_power_of_two().ilog2().min(MOST_BITS);
        Self { skip: 0, bits, room: SpillBudget::new(room) }
    }

    /// For keys whose first `skip` bits are the same.
    pub fn skipping(self, skip: u32) -> Self {
        Self { skip, ..self }
    }

    pub fn shard_of(&self, key: u128) -> usize {
        (key << self.skip).unbounded_shr(128 - self.bits) as usize
    }

    pub fn shards(&self) -> std::ops::Range<usize> {
        0..1 << self.bits
    }

    /// The least and the greatest key of a shard, if no bits are skipped.
    pub fn keys_of(&self, shard: usize) -> (u128, u128) {
        let least = (shard as u128).unbounded_shl(128 - self.bits);
        (least, least | (u128::MAX >> self.bits))
    }

    pub fn split<T: KeyHashed>(&self, entries: &[T]) -> Result<BucketedRun<T>> {
        let (entries, starts) = distribute(&[entries], self.skip, self.bits);
        Ok(BucketedRun { starts, entries: self.room.keep(entries)?, bits: self.skip + self.bits })
    }
}

pub struct BucketedRun<T> {
    /// Where each shard begins, and the last one ends.
    starts: Vec<u32>,
    entries: SpillVec<T>,
    bits: u32,
}

impl<T: KeyHashed> BucketedRun<T> {
    /// In order of shard.
    pub fn entries(&self) -> Result<Cow<'_, [T]>> {
        self.entries.all()
    }
}

pub struct HashBuckets<T>(Vec<BucketedRun<T>>);

impl<T> Default for HashBuckets<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: KeyHashed> HashBuckets<T> {
    pub fn new(runs: Vec<BucketedRun<T>>) -> Self {
        Self(runs)
    }

    pub fn len(&self) -> usize {
        self.0.iter().filter_map(|run| run.starts.last()).map(|end| *end as usize).sum()
    }

    /// In no order.
    pub fn for_each(&self, mut visit: impl FnMut(&T)) -> Result<()> {
        self.0.iter().try_for_each(|run| run.entries().map(|entries| entries.iter().for_each(&mut visit)))
    }

    /// Where the entries are.
    pub fn places(&self, position: impl Fn(&T) -> RowAddress) -> Result<RowSet> {
        let mut chunks: Vec<BooleanBufferBuilder> = Vec::new();
        self.for_each(|entry| {
            let RowAddress { chunk, row } = position(entry);
            chunks.resize_with(chunks.len().max(chunk as usize + 1), || BooleanBufferBuilder::new(0));
            let rows = &mut chunks[chunk as usize];
            rows.append_n((row as usize + 1).saturating_sub(rows.len()), false);
            rows.set_bit(row as usize, true);
        })?;
        Ok(RowSet(chunks.iter_mut().map(BooleanBufferBuilder::finish).collect()))
    }

    /// A shard's entries in order of key. Those of one key keep the order in which they were split.
    pub fn sorted(&self, shard: usize) -> Result<Vec<T>> {
        let slices = self
            .0
            .iter()
            .map(|run| run.entries.slice(run.starts[shard] as usize..run.starts[shard + 1] as usize));
        let slices = slices.collect::<Result<Vec<_>>>()?;
        let pieces: Vec<&[T]> = slices.iter().map(AsRef::as_ref).collect();
        // Hashes are uniform, so their next bits all but sort them.
        let bits = pieces.iter().map(|piece| piece.len()).sum::<usize>().next_power_of_two().ilog2();
        let (mut entries, starts) = distribute(&pieces, self.0.first().map_or(0, |run| run.bits), bits);
        sort_buckets(&mut entries, &starts, KeyHashed::key);
        Ok(entries)
    }

    /// All entries in memory, for looking keys up. Those of one key are in order of `rank`, and then as split.
    pub fn by_key<R: Ord>(&self, rank: impl Fn(&T) -> R) -> Result<ByKey<T>> {
        let runs = self.0.iter().map(BucketedRun::entries).collect::<Result<Vec<_>>>()?;
        let bits = self.len().next_power_of_two().ilog2();
        let (mut entries, starts) = distribute(&runs.iter().map(AsRef::as_ref).collect::<Vec<_>>(), 0, bits);
        sort_buckets(&mut entries, &starts, |entry| (entry.key(), rank(entry)));
        Ok(ByKey { entries, starts, bits })
    }
}

pub struct ByKey<T> {
    entries: Vec<T>,
    starts: Vec<u32>,
    bits: u32,
}

impl<T: KeyHashed> ByKey<T> {
    pub fn get(&self, key: u128) -> &[T] {
        let at = bucket(key, 0, self.bits);
        let alike = &self.entries[self.starts[at] as usize..self.starts[at + 1] as usize];
        &alike[alike.partition_point(|entry| entry.key() < key)
            ..alike.partition_point(|entry| entry.key() <= key)]
    }
}

fn sort_buckets<T, K: Ord>(entries: &mut [T], starts: &[u32], order: impl Fn(&T) -> K) {
    for bucket in starts.windows(2).filter(|bucket| bucket[1] - bucket[0] > 1) {
        entries[bucket[0] as usize..bucket[1] as usize].sort_by_key(&order);
    }
}

#[inline]
fn bucket(key: u128, skip: u32, bits: u32) -> usize {
    (((key >> 64) as u64) << skip).unbounded_shr(64 - bits) as usize
}

/// A stable counting sort by `bits` bits of the key, after the first `skip`.
fn distribute<T: KeyHashed>(pieces: &[&[T]], skip: u32, bits: u32) -> (Vec<T>, Vec<u32>) {
    let bucket = |entry: &T| bucket(entry.key(), skip, bits);
    let mut starts = vec![0u32; (1 << bits) + 1];
    pieces.iter().copied().flatten().for_each(|entry| starts[bucket(entry) + 1] += 1);
    for at in 1..starts.len() {
        starts[at] += starts[at - 1];
    }
    let mut next = starts.clone();
    let mut sorted = vec![T::new_zeroed(); starts[1 << bits] as usize];
    for entry in pieces.iter().copied().flatten() {
        let slot = &mut next[bucket(entry)];
        sorted[*slot as usize] = *entry;
        *slot += 1;
    }
    (sorted, starts)
}

/// Walks two lists that are in order of key, giving each key's entries on both sides.
pub fn join_by_key<'a, L: KeyHashed, R: KeyHashed>(
    mut left: &'a [L],
    mut right: &'a [R],
) -> impl Iterator<Item = (u128, &'a [L], &'a [R])> {
    fn take<'a, T: KeyHashed>(entries: &mut &'a [T], key: u128) -> &'a [T] {
        let (of_key, rest) = entries.split_at(entries.iter().take_while(|entry| entry.key() == key).count());
        *entries = rest;
        of_key
    }
    std::iter::from_fn(move || {
        let key = match (left.first(), right.first()) {
            (Some(left), Some(right)) => left.key().min(right.key()),
            (left, right) => left.map(KeyHashed::key).or(right.map(KeyHashed::key))?,
        };
        Some((key, take(&mut left, key), take(&mut right, key)))
    })
}
