//! A Bloom filter of the keys in each row group of a table's large files, kept in memory from one small drop
//! to the next.
//!
//! Without them, a drop has to read the whole key column of a table whose keys are in no order.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use parquet::bloom_filter::Sbbf;
use xxhash_rust::xxh3::xxh3_64;

use super::open_file::OpenFile;
use crate::base::{CacheLease, Tuning};
use crate::delta::Snapshot;
use crate::state::rows_id;
use crate::table::layout::Layout;

/// The least size of a filter for each key, at which about one absent key in 30,000 passes.
const BYTES_PER_KEY: usize = 4;

/// Identifies a row group's keys, which stay the same when its file is spliced or marked.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct GroupIdentity {
    /// Stands for the table, and for the columns, types and hashing of its key.
    key_recipe: u64,
    rows_id: u64,
    /// The first of its rows in the file, and how many it has. Its number can change in a splice.
    rows: (usize, usize),
}

/// Holds the keys of deleted rows too, since a rollback can bring those back.
pub struct GroupBloom {
    keys: Sbbf,
    _lease: CacheLease,
}

impl GroupBloom {
    pub fn add(&mut self, keys: &[u128]) {
        keys.iter().for_each(|key| self.keys.insert(&(*key as u64)));
    }
}

#[derive(Default)]
pub struct BloomCache {
    is_used_again: AtomicBool,
    filters: Mutex<HashMap<GroupIdentity, Arc<GroupBloom>>>,
}

impl BloomCache {
    /// The filters for a drop into this version. Those of other files are dropped. `None` the first time, so
    /// that a process that applies one drop builds nothing.
    pub fn for_version(
        &self,
        snapshot: &Snapshot,
        layout: &Layout,
        tuning: Tuning,
    ) -> Option<TableBlooms<'_>> {
        if !self.is_used_again.swap(true, Ordering::Relaxed) {
            return None;
        }
        let key = layout.subset(&layout.key);
        let key_recipe =
            xxh3_64(format!("{} {:?} {:?}", snapshot.metadata.id(), key.fields(), layout.hashing).as_bytes());
        let live: HashSet<u64> = snapshot.files.keys().map(|path| rows_id(path)).collect();
        self.filters
            .lock()
            .retain(|group, _| group.key_recipe == key_recipe && live.contains(&group.rows_id));
        Some(TableBlooms { cache: self, key_recipe, tuning })
    }
}

/// The cache, as one drop into one version uses it.
#[derive(Clone, Copy)]
pub struct TableBlooms<'a> {
    cache: &'a BloomCache,
    key_recipe: u64,
    tuning: Tuning,
}

impl TableBlooms<'_> {
    fn identity(&self, file: &OpenFile, group: usize) -> GroupIdentity {
        let rows = (file.parquet.offset_of(group), file.parquet.rows_in(group));
        GroupIdentity { key_recipe: self.key_recipe, rows_id: rows_id(&file.file.path), rows }
    }

    /// Whether a row group is known to have none of these keys.
    pub fn rules_out(&self, file: &OpenFile, group: usize, keys: &[u128]) -> bool {
        let filter = self.cache.filters.lock().get(&self.identity(file, group)).cloned();
        filter.is_some_and(|filter| !keys.iter().any(|key| filter.keys.check(&(*key as u64))))
    }

    /// An empty filter for a row group. `None` if it already has one, its file is small, or memory is short.
    pub fn new_filter(&self, file: &OpenFile, group: usize) -> Option<GroupBloom> {
        let is_known = self.cache.filters.lock().contains_key(&self.identity(file, group));
        if is_known || file.parquet.rows() < self.tuning.large_file_rows {
            return None;
        }
        let bytes = (file.parquet.rows_in(group) * BYTES_PER_KEY).next_power_of_two();
        let lease = CacheLease::of(bytes, self.tuning.spare_bytes)?;
        Some(GroupBloom { keys: Sbbf::new_with_num_of_bytes(bytes), _lease: lease })
    }

    /// `filter` must have all of the row group's keys.
    pub fn keep(&self, file: &OpenFile, group: usize, filter: GroupBloom) {
        self.cache.filters.lock().insert(self.identity(file, group), Arc::new(filter));
    }
}
