//! A set of keys that may say yes to a few others: a word for every few keys, with two bits of it set for each.

use crate::base::{HashBuckets, Result};
use crate::source::DropRowDigest;

/// Only the low 32 bits of a key's hash count.
pub struct KeyFilter(Vec<u64>);

impl KeyFilter {
    /// Of a drop's keys, and these others.
    pub fn of(seen: &HashBuckets<DropRowDigest>, others: &[u32]) -> Result<Self> {
        let mut filter = Self(vec![0; ((seen.len() + others.len()) / 2).clamp(1024, 1 << 22)]);
        let mut add = |key: u32| {
            let (word, bits) = filter.place(key);
            filter.0[word] |= bits;
        };
        seen.for_each(|seen| add(seen.key as u32))?;
        others.iter().copied().for_each(add);
        Ok(filter)
    }

    #[inline]
    fn place(&self, key: u32) -> (usize, u64) {
        (((u64::from(key) * self.0.len() as u64) >> 32) as usize, 1 << (key & 63) | 1 << (key >> 6 & 63))
    }

    /// The positions of the keys that it may hold.
    pub fn passing(&self, keys: &[u128]) -> Vec<usize> {
        // A loop this short lets many words be fetched at once, which counts when the filter outgrows the cache.
        let words: Vec<u64> = keys.iter().map(|key| self.0[self.place(*key as u32).0]).collect();
        (0..keys.len()).filter(|at| self.place(keys[*at] as u32).1 & !words[*at] == 0).collect()
    }
}
