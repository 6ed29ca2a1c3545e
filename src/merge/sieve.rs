//! A shortcut past the shards, for rows that need no fold: those of a snapshot that repeat the table, and
//! those of a first drop that are the only ones of their key.
//!
//! It is a hash table of 12 bytes a row, a fraction of what the shards take. It gives up as soon as a drop
//! has a key twice, and the drop is then scanned the plain way.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use rayon::prelude::*;

use crate::drops::Seen;
use crate::error::{Error, Result};

/// Set in the first word of a slot that is in use, and of one whose row the drop has repeated.
const USED: u32 = 1;
const REPEATED: u32 = 2;

/// No run of used slots comes near this.
const LONGEST_RUN: usize = 1 << 14;

/// How many rows before its turn a run is fetched from memory.
const AHEAD: usize = 16;

/// The low 32 bits of a key's hash are its last word. Its other bits, and its place, come from key and content.
type Slot = [AtomicU32; 3];

pub struct Sieve {
    slots: Vec<Slot>,
    /// How many of them a run can start at.
    starts: usize,
    has_given_up: AtomicBool,
    sifted: AtomicU64,
}

impl Sieve {
    /// `None` if it would take more than `room` bytes.
    pub fn new(rows: usize, room: usize) -> Option<Self> {
        let spare = LONGEST_RUN.min(rows + 1);
        let starts = (rows.saturating_add(rows / 3) + 1).min((room / size_of::<Slot>()).checked_sub(spare)?);
        (starts > rows.saturating_add(rows / 7)).then(|| Self {
            slots: (0..starts + spare).into_par_iter().map(|_| Slot::default()).collect(),
            starts,
            has_given_up: AtomicBool::new(false),
            sifted: AtomicU64::new(0),
        })
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.slots[..])
    }

    pub fn has_given_up(&self) -> bool {
        self.has_given_up.load(Relaxed)
    }

    /// How many of the drop's rows it has taken out.
    pub fn sifted(&self) -> u64 {
        self.sifted.load(Relaxed)
    }

    #[inline]
    fn place(&self, (key, content): (u128, u128)) -> (&[Slot], [u32; 3]) {
        let sum = key.wrapping_add(content);
        // Not the leading bits, which the keys of one task share.
        let start = ((u128::from((sum >> 32) as u64) * self.starts as u128) >> 64) as usize;
        (&self.slots[start..], [sum as u32 & !REPEATED | USED, (sum >> 32) as u32, key as u32])
    }

    /// Calls `visit` with each row's run of slots and the words that stand for it.
    #[inline]
    fn each<T>(
        &self,
        rows: &[T],
        hashes: impl Fn(&T) -> (u128, u128),
        mut visit: impl FnMut(&T, &[Slot], [u32; 3]),
    ) {
        rows.iter().take(AHEAD).for_each(|row| prefetch(self.place(hashes(row)).0));
        for (at, row) in rows.iter().enumerate() {
            rows.get(at + AHEAD).inspect(|later| prefetch(self.place(hashes(later)).0));
            let (run, words) = self.place(hashes(row));
            visit(row, run, words);
        }
    }

    /// Adds rows by their key and content. It gives up at what may be the same row again.
    pub fn add<T>(&self, rows: &[T], hashes: impl Fn(&T) -> (u128, u128)) {
        self.each(rows, hashes, |_, run, words| {
            for slot in run {
                let found = match slot[0].load(Relaxed) {
                    0 => {
                        slot[0].compare_exchange(0, words[0], Relaxed, Relaxed).unwrap_or_else(|taken| taken)
                    }
                    taken => taken,
                };
                if found == 0 {
                    slot[1].store(words[1], Relaxed);
                    return slot[2].store(words[2], Relaxed);
                }
                // The thread that took the slot may not have written the second word yet.
                if found == words[0] && [0, words[1]].contains(&slot[1].load(Relaxed)) {
                    break;
                }
            }
            self.has_given_up.store(true, Relaxed);
        });
    }

    #[inline]
    fn find(run: &[Slot], words: [u32; 3]) -> Option<&AtomicU32> {
        let mut used = run.iter().take_while(|slot| slot[0].load(Relaxed) != 0);
        let is_it = |slot: &&Slot| {
            [slot[0].load(Relaxed) & !REPEATED, slot[1].load(Relaxed), slot[2].load(Relaxed)] == words
        };
        used.find(is_it).map(|slot| &slot[0])
    }

    /// Returns the rows of a snapshot that the table doesn't have just so.
    pub fn sift_repeats(&self, rows: &[Seen]) -> Result<Vec<Seen>> {
        let mut others = Vec::new();
        self.each(
            rows,
            |row| (row.key, row.content),
            |row, run, words| match Self::find(run, words).filter(|_| !row.is_gone()) {
                Some(first) if first.fetch_or(REPEATED, Relaxed) & REPEATED != 0 => {
                    self.has_given_up.store(true, Relaxed)
                }
                Some(_) => {}
                None => others.push(*row),
            },
        );
        self.taken_out(rows.len() - others.len()).map(|()| others)
    }

    /// Takes out all rows of a first drop, as long as no key comes twice.
    pub fn sift_first(&self, rows: &[Seen]) -> Result<Vec<Seen>> {
        self.add(rows, |row| (row.key, 0));
        self.taken_out(rows.len()).map(|()| Vec::new())
    }

    /// The error only ends the scan.
    fn taken_out(&self, rows: usize) -> Result<()> {
        self.sifted.fetch_add(rows as u64, Relaxed);
        if self.has_given_up() { Err(Error::bug("the sieve gave up")) } else { Ok(()) }
    }

    pub fn was_repeated(&self, key: u128, content: u128) -> bool {
        let (run, words) = self.place((key, content));
        Self::find(run, words).is_some_and(|first| first.load(Relaxed) & REPEATED != 0)
    }

    /// The low bits of the keys of the rows that the drop has not repeated.
    pub fn unrepeated(&self) -> Vec<u32> {
        let is_left = |slot: &&Slot| slot[0].load(Relaxed) & (USED | REPEATED) == USED;
        self.slots.par_iter().filter(is_left).map(|slot| slot[2].load(Relaxed)).collect()
    }
}

/// Starts fetching the first slots of a run, which may lie in two cache lines.
#[inline]
#[allow(unsafe_code, reason = "a prefetch is a hint, and reads nothing")]
fn prefetch(run: &[Slot]) {
    for slot in run.first().into_iter().chain(run.get(5)) {
        #[cfg(target_arch = "x86_64")]
        unsafe {
            std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(slot.as_ptr().cast())
        };
        #[cfg(not(target_arch = "x86_64"))]
        std::hint::black_box(slot[0].load(Relaxed));
    }
}
