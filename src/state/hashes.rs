//! The tracked hashes of a data file's rows, as its hash cache stores them. They are read from the bytes
//! without being decoded first, since a small drop needs only a few of them.

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_128;

use crate::base::Result;

const WIDTH: usize = size_of::<u128>();

/// A hash for each row, and then their checksum.
pub struct RowHashes(Bytes);

impl RowHashes {
    pub fn new(hashes: &[u128]) -> Self {
        let mut cells = Vec::with_capacity(hashes.len() + 1);
        cells.extend(hashes.iter().map(|hash| hash.to_le_bytes()));
        cells.push(xxh3_128(cells.as_flattened()).to_le_bytes());
        Self(cells.into_flattened().into())
    }

    /// `fill` sets each row's hash, as little-endian bytes.
    pub fn filled_by(rows: usize, fill: impl FnOnce(&mut [[u8; WIDTH]]) -> Result<()>) -> Result<Self> {
        let mut cells = vec![[0; WIDTH]; rows + 1];
        fill(&mut cells[..rows])?;
        cells[rows] = xxh3_128(cells[..rows].as_flattened()).to_le_bytes();
        Ok(Self(cells.into_flattened().into()))
    }

    /// `None` if they are damaged, or not those of so many rows.
    pub fn read(bytes: Bytes, rows: usize) -> Option<Self> {
        let (body, checksum) = bytes.split_last_chunk()?;
        (body.len() == rows * WIDTH && xxh3_128(body) == u128::from_le_bytes(*checksum))
            .then_some(Self(bytes))
    }

    pub fn bytes(&self) -> Bytes {
        self.0.clone()
    }

    pub fn of_row(&self, row: usize) -> u128 {
        u128::from_le_bytes(self.cells()[row])
    }

    pub fn starting_at(&self, row: usize) -> impl Iterator<Item = u128> {
        self.cells()[row..].iter().copied().map(u128::from_le_bytes)
    }

    fn cells(&self) -> &[[u8; WIDTH]] {
        self.0[..self.0.len() - WIDTH].as_chunks().0
    }
}
