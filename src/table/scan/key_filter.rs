//! A small Bloom filter of a drop's keys, with which a scan passes over most other keys' rows.

/// Each key sets two bits of one word. Only the low 32 bits of its hash count.
pub struct KeyFilter(Vec<u64>);

impl KeyFilter {
    /// An empty filter with room for so many keys.
    pub fn new(keys: usize) -> Self {
        Self(vec![0; (keys / 2).clamp(1024, 1 << 22)])
    }

    #[inline]
    pub fn add(&mut self, key: u32) {
        let (word, bits) = self.place(key);
        self.0[word] |= bits;
    }

    #[inline]
    fn place(&self, key: u32) -> (usize, u64) {
        (((u64::from(key) * self.0.len() as u64) >> 32) as usize, 1 << (key & 63) | 1 << (key >> 6 & 63))
    }

    /// The positions of the keys that it may hold.
    pub fn passing(&self, keys: &[u128]) -> Vec<usize> {
        // A loop this short lets many words be fetched at once, which counts when the filter outgrows the
        // cache.
        let words: Vec<u64> = keys.iter().map(|key| self.0[self.place(*key as u32).0]).collect();
        (0..keys.len()).filter(|at| self.place(keys[*at] as u32).1 & !words[*at] == 0).collect()
    }
}
