//! Data files, and the cache of their rows' tracked hashes.
//!
//! A file's name ends in a *rows id*. A splice that changes only history columns keeps the id, and so
//! the cache, which is named by the id and by what was hashed.

use std::sync::Arc;

use arrow::array::RecordBatch;
use rayon::prelude::*;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128};
use zerocopy::IntoBytes;
use zerocopy::little_endian::U128;

use super::attempt::random;
use super::{Attempt, Layout, Table, Tuning, stats};
use crate::error::{Error, ErrorKind, Result};
use crate::parquet_file::{ParquetFile, Written};
use crate::storage::Store;

pub const HASHES: &str = "_annals/hashes";

#[derive(Debug, Clone)]
pub struct DataFile {
    pub path: String,
    pub size: u64,
    /// Delta's statistics, as JSON.
    pub stats: Option<Arc<str>>,
    pub rows: Option<usize>,
    pub has_deletion_vector: bool,
}

impl DataFile {
    pub fn new(path: String, size: i64, stats: Option<String>, has_deletion_vector: bool) -> Self {
        let rows = stats.as_deref().and_then(stats::rows);
        Self { path, size: size.unsigned_abs(), stats: stats.map(Arc::from), rows, has_deletion_vector }
    }

    /// Names this file in an error about its content.
    pub fn blame(&self, store: &Store, error: Error) -> Error {
        match error.kind() == ErrorKind::Failed && !error.to_string().contains(&self.path) {
            true => error.about(format!("{}/{}", store.location(), self.path)),
            false => error,
        }
    }
}

/// Another writer's file gets an id from its whole path.
pub fn rows_id(path: &str) -> u64 {
    let own = || {
        let (attempt, id) = path.strip_prefix("part-")?.strip_suffix(".parquet")?.split_once('-')?;
        (attempt.len() == 19 && id.len() == 16).then(|| u64::from_str_radix(id, 16).ok())?
    };
    own().unwrap_or_else(|| xxh3_64(path.as_bytes()))
}

/// Reads and writes a table's data files under one layout.
pub struct DataFiles<'a> {
    pub store: &'a Store,
    pub layout: &'a Layout,
    pub tuning: Tuning,
    /// Whether not even a missing cache may be stored.
    pub is_read_only: bool,
}

impl Table {
    pub fn data<'a>(&'a self, layout: &'a Layout) -> DataFiles<'a> {
        DataFiles { store: &self.store, layout, tuning: self.tuning, is_read_only: false }
    }
}

impl DataFiles<'_> {
    /// Opens a file for `work`, and names it in any error about its content.
    pub fn with<T>(&self, file: &DataFile, work: impl FnOnce(ParquetFile) -> Result<T>) -> Result<T> {
        ParquetFile::open(self.store.blob(&file.path, file.size))
            .and_then(work)
            .map_err(|error| self.blame(file, error))
    }

    pub fn blame(&self, file: &DataFile, error: Error) -> Error {
        file.blame(self.store, error)
    }

    fn cache_path(&self, path: &str) -> String {
        format!("{HASHES}/{:016x}-{:016x}.bin", rows_id(path), self.layout.tracked_recipe())
    }

    /// Each row's tracked hash, and whether the file lacks a cache that it should have.
    pub fn hashes(&self, file: &DataFile, parquet: &ParquetFile) -> Result<(Vec<u128>, bool)> {
        let is_large = parquet.rows() >= self.tuning.large_file_rows;
        match if is_large { self.cached_hashes(file, parquet.rows())? } else { None } {
            Some(hashes) => Ok((hashes, false)),
            None => Ok((self.computed_hashes(parquet)?, is_large)),
        }
    }

    /// `None` if the cache is absent or damaged.
    fn cached_hashes(&self, file: &DataFile, rows: usize) -> Result<Option<Vec<u128>>> {
        let Some(bytes) = self.store.get(&self.cache_path(&file.path))? else { return Ok(None) };
        let Some((body, checksum)) = bytes.split_last_chunk() else { return Ok(None) };
        let is_whole = body.len() == rows * 16 && xxh3_128(body) == u128::from_le_bytes(*checksum);
        Ok(is_whole.then(|| body.as_chunks().0.iter().map(|hash| u128::from_le_bytes(*hash)).collect()))
    }

    fn computed_hashes(&self, parquet: &ParquetFile) -> Result<Vec<u128>> {
        let tracked = self.layout.subset(&self.layout.tracked);
        let of_group = |group| {
            let mut hashes = Vec::with_capacity(parquet.rows_in(group));
            for batch in parquet.fetch_named(group, &tracked)?.decode_as(&tracked, None)? {
                let batch: RecordBatch = batch?;
                hashes.extend(self.layout.hash(&self.layout.tracked, batch.columns(), batch.num_rows()));
            }
            Ok(hashes)
        };
        Ok(parquet.groups().into_par_iter().map(of_group).collect::<Result<Vec<_>, Error>>()?.concat())
    }

    /// Decodes the whole file, and returns what is wrong with its cache and its statistics.
    pub fn check_file(
        &self,
        file: &DataFile,
        parquet: &ParquetFile,
    ) -> Result<Vec<(&'static str, &'static str)>> {
        let schema = &self.layout.schema;
        let of_group = |group| {
            let batches = parquet.fetch_named(group, schema)?.decode_as(schema, None)?;
            batches.map(|batch| Ok(self.layout.tracked_in_table(&batch?))).collect::<Result<Vec<_>>>()
        };
        let hashes =
            parquet.groups().into_par_iter().map(of_group).collect::<Result<Vec<_>>>()?.concat().concat();
        let mut problems = Vec::new();
        if self.cached_hashes(file, hashes.len())?.is_some_and(|cached| cached != hashes) {
            problems.push((
                "stale_hashes",
                "its rows are not those that `_annals/hashes` describes: the file was altered in place",
            ));
        }
        if file.rows.is_some_and(|rows| rows != hashes.len()) {
            problems.push(("wrong_statistics", "it has another number of rows than the Delta log says"));
        }
        Ok(problems)
    }

    /// Stores the cache that a file lacks. It belongs to no commit, so it stays whatever happens next.
    pub fn cache(&self, file: &DataFile, hashes: &[u128]) -> Result<()> {
        self.store.put(&self.cache_path(&file.path), with_checksum(hashes).into())
    }

    /// Stores a file with new rows. `hashes` is asked only if the file is large enough for a cache.
    pub fn put(
        &self,
        attempt: &Attempt,
        written: Written,
        hashes: impl FnOnce() -> Result<Vec<u128>>,
    ) -> Result<DataFile> {
        let file = self.put_as(attempt, written, random())?;
        if file.rows >= Some(self.tuning.large_file_rows) {
            attempt.put(&self.cache_path(&file.path), with_checksum(&hashes()?).into())?;
        }
        Ok(file)
    }

    /// Stores a file that differs from `original` in its history columns alone.
    pub fn put_spliced(&self, attempt: &Attempt, written: Written, original: &DataFile) -> Result<DataFile> {
        self.put_as(attempt, written, rows_id(&original.path))
    }

    fn put_as(&self, attempt: &Attempt, written: Written, rows_id: u64) -> Result<DataFile> {
        let path = format!("part-{:019}-{rows_id:016x}.parquet", attempt.number());
        let (size, stats) =
            (written.bytes.len() as i64, stats::of_file(&written.metadata, &self.layout.schema));
        attempt.put(&path, written.bytes)?;
        Ok(DataFile::new(path, size, Some(stats), false))
    }
}

fn with_checksum(hashes: &[u128]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity((hashes.len() + 1) * 16);
    hashes.iter().for_each(|hash| bytes.extend_from_slice(U128::new(*hash).as_bytes()));
    let checksum = xxh3_128(&bytes);
    bytes.extend(checksum.to_le_bytes());
    bytes
}
