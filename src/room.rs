//! Memory for what a piece of work keeps, and a scratch file for whatever doesn't fit in it.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::error::{Error, Result};
use crate::storage::{Blob, Scratch};

/// What the work in hand has leased, over all tables.
static LEASED: AtomicUsize = AtomicUsize::new(0);

/// A share of the process's spare memory, until it is dropped.
pub struct Lease(pub usize);

impl Lease {
    /// Never waits for another table's work. When that has it all, this gets a little and spills more.
    pub fn of(wanted: usize, spare: usize) -> Self {
        let share = |leased: usize| wanted.min(spare.saturating_sub(leased).max(spare / 8));
        let before =
            LEASED.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |leased| Some(leased + share(leased)));
        Self(share(before.unwrap_or_default()))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        LEASED.fetch_sub(self.0, Ordering::Relaxed);
    }
}

/// The part of [`LEASED`] that outlasts the work in hand.
static LASTING: AtomicUsize = AtomicUsize::new(0);

/// Spare memory for something that only saves time, and is kept from one drop to the next.
pub struct LastingLease(Lease);

impl LastingLease {
    /// All of them together get a quarter of the spare memory.
    pub fn of(bytes: usize, spare: usize) -> Option<Self> {
        let with_these = |lasting: usize| Some(lasting + bytes).filter(|all| *all <= spare / 4);
        LASTING.fetch_update(Ordering::Relaxed, Ordering::Relaxed, with_these).ok()?;
        LEASED.fetch_add(bytes, Ordering::Relaxed);
        Some(Self(Lease(bytes)))
    }
}

impl Drop for LastingLease {
    fn drop(&mut self) {
        LASTING.fetch_sub(self.0.0, Ordering::Relaxed);
    }
}

/// Gives back the memory that a pool's threads have freed. The allocator would keep it until it is busy again.
#[allow(unsafe_code, reason = "the call takes no pointer, and any thread may make it at any time")]
pub fn release(threads: &rayon::ThreadPool) {
    threads.broadcast(|_| unsafe { libmimalloc_sys::mi_collect(true) });
}

pub struct Room {
    left: AtomicUsize,
    scratch: OnceLock<Result<Arc<Scratch>>>,
}

impl Room {
    pub fn new(bytes: usize) -> Self {
        Self { left: AtomicUsize::new(bytes), scratch: OnceLock::new() }
    }

    pub fn take(&self, bytes: usize) -> bool {
        self.left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(bytes)).is_ok()
    }

    fn spill(&self, bytes: &[u8]) -> Result<(Arc<Scratch>, u64)> {
        let scratch = self.scratch.get_or_init(|| Scratch::new().map(Arc::new)).clone()?;
        scratch.append(bytes).map(|offset| (scratch, offset))
    }

    pub fn keep<T: Plain>(&self, entries: Vec<T>) -> Result<Kept<T>> {
        if self.take(size_of_val(&entries[..])) {
            return Ok(Kept::Memory(entries));
        }
        self.spill(entries.as_bytes()).map(|(scratch, offset)| Kept::Disk {
            scratch,
            offset,
            len: entries.len(),
        })
    }

    /// A batch always goes to disk.
    pub fn shelve(&self, batch: &RecordBatch) -> Result<Shelved> {
        let mut writer =
            StreamWriter::try_new(Vec::with_capacity(batch.get_array_memory_size()), batch.schema_ref())?;
        writer.write(batch)?;
        let bytes = writer.into_inner()?;
        self.spill(&bytes)
            .map(|(scratch, offset)| Shelved { scratch, range: offset..offset + bytes.len() as u64 })
    }
}

/// Data that is nothing but its bytes.
pub trait Plain: Copy + Send + Sync + FromBytes + IntoBytes + Immutable {}

impl<T: Copy + Send + Sync + FromBytes + IntoBytes + Immutable> Plain for T {}

pub enum Kept<T> {
    Memory(Vec<T>),
    Disk { scratch: Arc<Scratch>, offset: u64, len: usize },
}

impl<T: Plain> Kept<T> {
    pub fn all(&self) -> Result<Cow<'_, [T]>> {
        self.slice(0..self.len())
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Memory(entries) => entries.len(),
            Self::Disk { len, .. } => *len,
        }
    }

    pub fn slice(&self, range: Range<usize>) -> Result<Cow<'_, [T]>> {
        match self {
            Self::Memory(entries) => Ok(entries[range].into()),
            Self::Disk { scratch, offset, .. } => {
                let mut entries = vec![T::new_zeroed(); range.len()];
                scratch.read_into(entries.as_mut_bytes(), offset + (range.start * size_of::<T>()) as u64)?;
                Ok(entries.into())
            }
        }
    }
}

pub struct Shelved {
    scratch: Arc<Scratch>,
    range: Range<u64>,
}

impl Shelved {
    pub fn read(&self) -> Result<RecordBatch> {
        let bytes = self.scratch.read(self.range.clone())?;
        Ok(StreamReader::try_new(&bytes[..], None)?
            .next()
            .ok_or_else(|| Error::bug("a spilled batch is empty"))??)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lasting_leases_share_a_quarter_and_leave_less_for_work() {
        let first = LastingLease::of(200, 1000).unwrap();
        assert!(LastingLease::of(51, 1000).is_none());
        assert_eq!(Lease::of(1000, 1000).0, 800);
        drop(first);
        assert!(LastingLease::of(250, 1000).is_some());
        assert_eq!(Lease::of(1000, 1000).0, 1000);
    }
}
