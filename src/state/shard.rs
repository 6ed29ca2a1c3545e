//! A share of a table's keys, and how a file's name says that it holds no others.

use serde::{Deserialize, Serialize};

use super::names::{attempt_of, random_bits};
use crate::base::Tuning;
use crate::delta::DataFile;

/// The keys whose hashes begin with the bits of `index`. So a shard of 8 lies within one of 4.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    pub index: u32,
    /// A power of two.
    pub count: u32,
}

impl Shard {
    pub const ALL: Self = Self { index: 0, count: 1 };
    pub const MOST: u32 = 1 << 16;

    /// How many shards a table of these files is laid out in, or is due to be with so many rows.
    pub fn count_for<'a>(files: impl Iterator<Item = &'a DataFile>, rows: usize, tuning: Tuning) -> u32 {
        let by_size = rows.div_ceil(tuning.task_rows).min(Self::MOST as usize).next_power_of_two() as u32;
        files.map(|file| Self::of_path(&file.path).count).fold(by_size, u32::max)
    }

    pub fn of_key(key: u128, count: u32) -> Self {
        Self { index: key.unbounded_shr(128 - count.ilog2()) as u32, count }
    }

    /// [`Self::ALL`] for a file whose name names none.
    pub fn of_path(path: &str) -> Self {
        let named = || {
            let name = path.rsplit('/').next().filter(|name| attempt_of(name).is_some())?;
            let (index, count) = name.strip_suffix(".parquet")?.rsplit('-').next()?.split_once("of")?;
            Some(Self { index: index.parse().ok()?, count: count.parse().ok()? })
        };
        named()
            .filter(|shard| shard.count.is_power_of_two() && shard.index < shard.count)
            .unwrap_or(Self::ALL)
    }

    /// The end of a new file's name. Its random part keeps two runs of one task from writing the same file.
    pub fn suffix(self) -> String {
        match self {
            Self::ALL => ".parquet".to_owned(),
            Self { index, count } => format!("-{:012x}-{index}of{count}.parquet", random_bits() >> 16),
        }
    }

    pub fn bits(self) -> u32 {
        self.count.ilog2()
    }

    /// Its least and its greatest key.
    pub fn keys(self) -> (u128, u128) {
        let least = u128::from(self.index).unbounded_shl(128 - self.bits());
        (least, least | (u128::MAX >> self.bits()))
    }

    pub fn has_key(self, key: u128) -> bool {
        Self::of_key(key, self.count) == self
    }

    pub fn contains(self, other: Self) -> bool {
        self.count <= other.count && self.has_key(other.keys().0)
    }
}
