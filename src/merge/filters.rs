//! Small sets of hashes that save work. A wrong yes from either costs time, and changes no result.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::drops::Seen;
use crate::error::Result;
use crate::room::Room;
use crate::shards::{Shards, Splitter};

/// A set of keys that may say yes to a few others: one word per key, with two bits of it set.
pub struct KeyFilter(Vec<u64>);

impl KeyFilter {
    pub fn of(seen: &Shards<Seen>, splitter: &Splitter) -> Result<Self> {
        let mut filter = Self(vec![0; (seen.len() / 2).next_power_of_two().max(1024)]);
        for shard in splitter.shards() {
            for seen in seen.sorted(shard)? {
                let (word, bits) = filter.place(seen.key);
                filter.0[word] |= bits;
            }
        }
        Ok(filter)
    }

    fn place(&self, key: u128) -> (usize, u64) {
        let low = key as u64;
        ((low >> 12) as usize & (self.0.len() - 1), 1 << (low & 63) | 1 << (low >> 6 & 63))
    }

    pub fn may_hold(&self, key: u128) -> bool {
        let (word, bits) = self.place(key);
        self.0[word] & bits == bits
    }
}

/// What the table says of each key, as 32-bit marks in an open-addressed table.
pub struct Familiar(Vec<AtomicU32>);

impl Familiar {
    const PROBES: usize = 64;

    /// `None` if there is no room for it.
    pub fn new(keys: usize, room: &Room) -> Option<Self> {
        let slots = keys + keys / 2 + 2 * Self::PROBES;
        room.take(slots * size_of::<u32>()).then(|| Self((0..slots).map(|_| AtomicU32::new(0)).collect()))
    }

    fn place(&self, key: u128, content: u128) -> (&[AtomicU32], u32) {
        let mixed = key.wrapping_add(content);
        let first = (((mixed >> 64) * (self.0.len() - Self::PROBES) as u128) >> 64) as usize;
        (&self.0[first..first + Self::PROBES], mixed as u32 | 1)
    }

    /// Two threads may take one slot, and so lose a mark. Atomic exchanges would take several times as long.
    pub fn add(&self, key: u128, content: u128) {
        let (slots, mark) = self.place(key, content);
        slots.iter().find(|slot| slot.load(Relaxed) == 0).inspect(|slot| slot.store(mark, Relaxed));
    }

    pub fn has(&self, seen: &Seen) -> bool {
        let (slots, mark) = self.place(seen.key, seen.content);
        !seen.is_gone()
            && slots.iter().map(|slot| slot.load(Relaxed)).take_while(|own| *own != 0).any(|own| own == mark)
    }
}
