//! Splits entries into shards by the leading bits of their key's hash, in memory or on disk.
//!
//! Each chunk of a drop or a table is split on its own, into a run. A shard is its slice of every run,
//! and shards in order hold the keys in order.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::error::{Error, Result};

/// More shards would make each one's slice of a run too small to be worth a read.
const MOST_BITS: u32 = 10;

/// A row of a drop or a table. A chunk is one row group of one file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub chunk: u32,
    pub row: u32,
}

pub trait Keyed: Copy + Send + Sync + FromBytes + IntoBytes + Immutable {
    fn key(&self) -> u128;
}

/// Bytes of memory that may still be taken.
pub struct Budget(AtomicUsize);

impl Budget {
    pub fn new(bytes: usize) -> Self {
        Self(AtomicUsize::new(bytes))
    }

    pub fn take(&self, bytes: usize) -> bool {
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(bytes)).is_ok()
    }
}

pub struct Splitter {
    bits: u32,
    room: Budget,
    spill: OnceLock<std::io::Result<Arc<File>>>,
    spilled: AtomicU64,
}

impl Splitter {
    pub fn new(rows: usize, rows_per_shard: usize, room: usize) -> Self {
        let bits = rows.div_ceil(rows_per_shard.max(1)).next_power_of_two().ilog2().min(MOST_BITS);
        Self { bits, room: Budget::new(room), spill: OnceLock::new(), spilled: AtomicU64::new(0) }
    }

    pub fn shards(&self) -> std::ops::Range<usize> {
        0..1 << self.bits
    }

    /// The least and the greatest key of a shard.
    pub fn keys_of(&self, shard: usize) -> (u128, u128) {
        let least = (shard as u128).unbounded_shl(128 - self.bits);
        (least, least | (u128::MAX >> self.bits))
    }

    pub fn split<T: Keyed>(&self, entries: &[T]) -> Result<Run<T>> {
        let (entries, starts) = distribute(&[entries], 0, self.bits);
        if self.room.take(size_of_val(&entries[..])) {
            return Ok(Run { starts, place: Place::Memory(entries), bits: self.bits });
        }
        let file =
            self.spill.get_or_init(|| tempfile::tempfile().map(Arc::new)).as_ref().map_err(spill_fault)?;
        let offset = self.spilled.fetch_add(size_of_val(&entries[..]) as u64, Ordering::Relaxed);
        file.write_all_at(entries.as_bytes(), offset).map_err(|error| spill_fault(&error))?;
        Ok(Run { starts, place: Place::Disk(file.clone(), offset), bits: self.bits })
    }
}

fn spill_fault(error: &std::io::Error) -> Error {
    let folder = std::env::temp_dir();
    Error::unavailable(format!(
        "cannot spill to {}: {error}. Free space there, set TMPDIR, or raise `memory_limit`",
        folder.display()
    ))
}

pub struct Run<T> {
    /// Where each shard begins, and the last one ends.
    starts: Vec<u32>,
    place: Place<T>,
    bits: u32,
}

enum Place<T> {
    Memory(Vec<T>),
    Disk(Arc<File>, u64),
}

pub struct Shards<T>(Vec<Run<T>>);

impl<T> Default for Shards<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Keyed> Shards<T> {
    pub fn new(runs: Vec<Run<T>>) -> Self {
        Self(runs)
    }

    pub fn len(&self) -> usize {
        self.0.iter().filter_map(|run| run.starts.last()).map(|end| *end as usize).sum()
    }

    /// A shard's entries in order of key. Those of one key keep the order in which they were split.
    pub fn sorted(&self, shard: usize) -> Result<Vec<T>> {
        let slice = |run: &Run<T>| run.starts[shard] as usize..run.starts[shard + 1] as usize;
        let mut loaded = Vec::new();
        for run in &self.0 {
            if let Place::Disk(file, offset) = &run.place {
                let mut entries = vec![T::new_zeroed(); slice(run).len()];
                let start = offset + (slice(run).start * size_of::<T>()) as u64;
                file.read_exact_at(entries.as_mut_bytes(), start).map_err(|error| spill_fault(&error))?;
                loaded.push(entries);
            }
        }
        let mut from_disk = loaded.iter();
        let pieces = self.0.iter().filter_map(|run| match &run.place {
            Place::Memory(entries) => Some(&entries[slice(run)]),
            Place::Disk(..) => from_disk.next().map(Vec::as_slice),
        });
        let pieces: Vec<&[T]> = pieces.collect();
        // Hashes are uniform, so their next bits all but sort them.
        let bits = pieces.iter().map(|piece| piece.len()).sum::<usize>().next_power_of_two().ilog2();
        let (mut entries, starts) = distribute(&pieces, self.0.first().map_or(0, |run| run.bits), bits);
        for bucket in starts.windows(2).filter(|bucket| bucket[1] - bucket[0] > 1) {
            entries[bucket[0] as usize..bucket[1] as usize].sort_by_key(Keyed::key);
        }
        Ok(entries)
    }
}

/// A stable counting sort by `bits` bits of the key, after the first `skip`.
fn distribute<T: Keyed>(pieces: &[&[T]], skip: u32, bits: u32) -> (Vec<T>, Vec<u32>) {
    let bucket = |entry: &T| (((entry.key() >> 64) as u64) << skip).unbounded_shr(64 - bits) as usize;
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
pub fn join<'a, L: Keyed, R: Keyed>(
    mut left: &'a [L],
    mut right: &'a [R],
) -> impl Iterator<Item = (u128, &'a [L], &'a [R])> {
    fn take<'a, T: Keyed>(entries: &mut &'a [T], key: u128) -> &'a [T] {
        let (own, rest) = entries.split_at(entries.iter().take_while(|entry| entry.key() == key).count());
        *entries = rest;
        own
    }
    std::iter::from_fn(move || {
        let key = match (left.first(), right.first()) {
            (Some(left), Some(right)) => left.key().min(right.key()),
            (left, right) => left.map(Keyed::key).or(right.map(Keyed::key))?,
        };
        Some((key, take(&mut left, key), take(&mut right, key)))
    })
}
