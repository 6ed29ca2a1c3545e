//! The sieve: a hash table that removes the rows which need no fold. These are a snapshot's rows that repeat
//! the table, and a first drop's rows whose key occurs only once.
//!
//! It takes 14 to 18 bytes a row, a fraction of what digests in buckets take. It gives up as soon as a drop
//! has a key twice, and the drop is then scanned without it.

use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use rayon::prelude::*;

use crate::source::DropRowDigest;

const SLOTS: usize = 5;

/// The most cache lines probed for one row before the sieve gives up. Real data never comes near it.
const LONGEST_RUN: usize = 1 << 10;

/// An odd multiplier with well-mixed bits, for choosing the next line to probe.
const MIXER: u64 = 0x9e37_79b9_7f4a_7c15;

/// How many rows ahead a cache line is prefetched.
const AHEAD: usize = 16;

/// One cache line, since the time goes into fetching it. Its slots fill in order.
#[derive(Default)]
#[repr(align(64))]
struct CacheLine {
    /// Zero in a free slot.
    fingerprints: [AtomicU64; SLOTS],
    keys: [AtomicU32; SLOTS],
    /// A bit for each slot whose row the drop has repeated.
    repeated: AtomicU32,
}

impl CacheLine {
    /// A bit for each slot that has this fingerprint.
    #[inline]
    fn slots_with(&self, fingerprint: u64) -> u32 {
        (0..SLOTS).fold(0, |bits, slot| {
            bits | u32::from(self.fingerprints[slot].load(Relaxed) == fingerprint) << slot
        })
    }

    /// The bit of the row's slot, or zero.
    #[inline]
    fn find(&self, probe: &Probe) -> u32 {
        let bit = self.slots_with(probe.fingerprint);
        bit * u32::from(self.keys[(bit.trailing_zeros() as usize).min(SLOTS - 1)].load(Relaxed) == probe.key)
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.fingerprints[SLOTS - 1].load(Relaxed) != 0
    }
}

/// One row's search through the cache lines.
#[derive(Clone, Copy)]
struct Probe {
    /// The line to look at, as a fraction of the sieve's length: 0 is the first, and `u64::MAX` the last.
    place: u64,
    /// A hash of key and content. Never zero, which stands for a free slot.
    fingerprint: u64,
    /// The low bits of the key's hash.
    key: u32,
    row: u32,
}

impl Probe {
    /// Jumps to a distant line. Stepping to the adjacent one would form long runs of full lines in a nearly
    /// full sieve.
    #[inline]
    fn next(self) -> Self {
        Self { place: self.place.wrapping_add(self.fingerprint).wrapping_mul(MIXER), ..self }
    }
}

pub struct Sieve {
    lines: Vec<CacheLine>,
    has_given_up: AtomicBool,
    sifted: AtomicU64,
}

impl Sieve {
    /// `None` if `rows` rows do not fit in `memory` bytes.
    pub fn new(rows: usize, memory: usize) -> Option<Self> {
        let filled_to = |percent: usize| rows.saturating_mul(100) / (SLOTS * percent) + 1;
        let lines = filled_to(70).min(memory / size_of::<CacheLine>());
        (lines >= filled_to(93)).then(|| Self {
            lines: (0..lines).into_par_iter().map(|_| CacheLine::default()).collect(),
            has_given_up: AtomicBool::new(false),
            sifted: AtomicU64::new(0),
        })
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.lines[..])
    }

    pub fn has_given_up(&self) -> bool {
        self.has_given_up.load(Relaxed)
    }

    /// How many of the drop's rows it has taken out.
    pub fn sifted(&self) -> u64 {
        self.sifted.load(Relaxed)
    }

    /// For each row, given as key and content, calls `goes_on` with one line after another until it returns
    /// false. Rows that need another line wait for the next round, so that those lines are prefetched too.
    #[inline]
    fn walk(
        &self,
        rows: impl Iterator<Item = (u128, u128)>,
        mut goes_on: impl FnMut(&CacheLine, &Probe) -> bool,
    ) {
        let lines = &self.lines[..];
        let line = |probe: &Probe| &lines[((u128::from(probe.place) * lines.len() as u128) >> 64) as usize];
        let start = |(row, (key, content)): (usize, (u128, u128))| {
            let sum = key.wrapping_add(content);
            // Not the leading bits, which the keys of one task share.
            Probe { place: (sum >> 32) as u64, fingerprint: sum as u64 | 1, key: key as u32, row: row as u32 }
        };
        let mut probes: Vec<Probe> = rows.enumerate().map(start).collect();
        for _ in 0..LONGEST_RUN {
            probes.iter().take(AHEAD).for_each(|probe| prefetch(line(probe)));
            let mut left = 0;
            for at in 0..probes.len() {
                probes.get(at + AHEAD).inspect(|later| prefetch(line(later)));
                let probe = probes[at];
                // No branch: one that is often mispredicted would hold up the fetching.
                probes[left] = probe.next();
                left += usize::from(goes_on(line(&probe), &probe));
            }
            probes.truncate(left);
            if left == 0 || self.has_given_up() {
                return;
            }
        }
        self.has_given_up.store(true, Relaxed);
    }

    /// Adds rows by their key and content. The sieve gives up if a fingerprint is already there, since that
    /// may be a duplicate.
    pub fn add(&self, rows: impl Iterator<Item = (u128, u128)>) {
        self.walk(rows, |line, probe| {
            loop {
                let fingerprints = line.fingerprints.each_ref().map(|fingerprint| fingerprint.load(Relaxed));
                if fingerprints
                    .iter()
                    .fold(false, |is_there, fingerprint| is_there | (*fingerprint == probe.fingerprint))
                {
                    self.has_given_up.store(true, Relaxed);
                    return false;
                }
                let free = fingerprints
                    .iter()
                    .rev()
                    .fold(0, |used, fingerprint| usize::from(*fingerprint != 0) * (used + 1));
                let Some(slot) = line.fingerprints.get(free) else { return true };
                if slot.compare_exchange(0, probe.fingerprint, Relaxed, Relaxed).is_ok() {
                    line.keys[free].store(probe.key, Relaxed);
                    return false;
                }
            }
        });
    }

    /// Takes out the rows of a snapshot whose key and content the table has.
    pub fn sift_repeats(&self, rows: &mut Vec<DropRowDigest>) -> ControlFlow<()> {
        let (mut is_repeat, mut twice) = (vec![false; rows.len()], 0);
        self.walk(rows.iter().map(|row| (row.key, row.content)), |line, probe| {
            let bit = line.find(probe) * u32::from(rows[probe.row as usize].has_values());
            twice |= line.repeated.fetch_or(bit, Relaxed) & bit;
            is_repeat[probe.row as usize] = bit != 0;
            (bit == 0) & line.is_full()
        });
        if twice != 0 {
            self.has_given_up.store(true, Relaxed);
        }
        let mut repeats = is_repeat.iter();
        rows.retain(|_| repeats.next() == Some(&false));
        self.sifted.fetch_add((is_repeat.len() - rows.len()) as u64, Relaxed);
        self.flow()
    }

    /// Notes the keys of a first drop's rows, as long as none comes twice.
    pub fn sift_first(&self, rows: &[DropRowDigest]) -> ControlFlow<()> {
        self.add(rows.iter().map(|row| (row.key, 0)));
        self.flow()
    }

    /// Whether the scan should go on.
    fn flow(&self) -> ControlFlow<()> {
        if self.has_given_up() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    /// The positions in `rows` of the (key, content) pairs that the drop has repeated.
    pub fn repeated_among(&self, rows: impl Iterator<Item = (u128, u128)>) -> Vec<usize> {
        let mut repeated = Vec::new();
        self.walk(rows, |line, probe| {
            let bit = line.find(probe);
            repeated.extend((line.repeated.load(Relaxed) & bit != 0).then_some(probe.row as usize));
            bit == 0 && line.is_full()
        });
        repeated
    }

    /// The low bits of the keys of the rows that the drop has not repeated.
    pub fn unrepeated(&self) -> Vec<u32> {
        let left = |line: &CacheLine| !(line.slots_with(0) | line.repeated.load(Relaxed)) % (1 << SLOTS);
        let with_some_left = self.lines.par_iter().filter(|line| left(line) != 0);
        with_some_left
            .flat_map_iter(|line| {
                (0..SLOTS)
                    .filter(|slot| left(line) >> slot & 1 != 0)
                    .map(|slot| line.keys[slot].load(Relaxed))
            })
            .collect()
    }
}

#[inline]
#[allow(unsafe_code, reason = "a prefetch is a hint, and reads nothing")]
fn prefetch(line: &CacheLine) {
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(line).cast())
    };
    #[cfg(not(target_arch = "x86_64"))]
    std::hint::black_box(line.repeated.load(Relaxed));
}

#[cfg(test)]
mod tests {
    use xxhash_rust::xxh3::xxh3_128;

    use super::*;
    use crate::base::RowAddress;

    const ROWS: u32 = 100_000;

    /// Content 0 stays 0, as in a first drop. Any other is spread over all bits, as a real hash is.
    fn hashes(row: u32, content: u128) -> (u128, u128) {
        (xxh3_128(&row.to_le_bytes()), content.wrapping_mul(xxh3_128(b"content")))
    }

    fn digest(row: u32, content: u128, is_gone: bool) -> DropRowDigest {
        let (key, content) = hashes(row, content);
        DropRowDigest::new(key, content, 0, RowAddress { group_id: 0, row }, is_gone)
    }

    /// As full as it may be, and filled by several threads.
    fn full() -> Sieve {
        assert!(Sieve::new(ROWS as usize, 13 * ROWS as usize).is_none());
        let sieve = Sieve::new(ROWS as usize, 14 * ROWS as usize).unwrap();
        (0..ROWS)
            .into_par_iter()
            .chunks(100)
            .for_each(|rows| sieve.add(rows.iter().map(|row| hashes(*row, 0))));
        sieve
    }

    #[test]
    fn only_repeats_are_taken_out_however_full_it_is() {
        let (sieve, changed, gone, absent) = (full(), 1, 2, 3);
        let rows = (0..ROWS).filter(|row| row % 10 != absent);
        let mut left: Vec<DropRowDigest> =
            rows.map(|row| digest(row, (row % 10 == changed).into(), row % 10 == gone)).collect();
        assert!(sieve.sift_repeats(&mut left).is_continue());
        let among = |kinds: &[u32]| (0..ROWS).filter(|row| kinds.contains(&(row % 10))).collect::<Vec<_>>();
        assert_eq!(left.iter().map(|row| row.address().row).collect::<Vec<_>>(), among(&[changed, gone]));

        let mut unrepeated = sieve.unrepeated();
        let mut expected: Vec<u32> =
            among(&[changed, gone, absent]).iter().map(|row| hashes(*row, 0).0 as u32).collect();
        let mut repeated = sieve.repeated_among((0..ROWS).map(|row| hashes(row, 0)));
        unrepeated.sort();
        expected.sort();
        repeated.sort();
        assert_eq!(unrepeated, expected);
        assert!(repeated.iter().map(|row| *row as u32).eq(among(&[0, 4, 5, 6, 7, 8, 9])));
    }

    #[test]
    fn it_gives_up_at_a_row_that_comes_twice_and_when_it_overflows() {
        let (again, repeated, small) = (full(), full(), Sieve::new(10, 1 << 20).unwrap());
        assert!(repeated.sift_repeats(&mut vec![digest(7, 0, false)]).is_continue());
        assert!(repeated.sift_repeats(&mut vec![digest(7, 0, false)]).is_break());
        assert!(!again.has_given_up() && again.sift_first(&[digest(7, 0, false)]).is_break());
        small.add((0..100).map(|row| hashes(row, 0)));
        assert!(small.has_given_up());
    }
}
