//! Reads and writes a table's data files, and the caches of their rows' tracked hashes.

use arrow::array::RecordBatch;
use rayon::prelude::*;

use super::layout::Layout;
use crate::base::{Error, Result, Tuning};
use crate::delta::{DataFile, DeltaLog, partitions, stats};
use crate::parquet::{ColumnData, EncodedFile, ParquetFile, ParquetWriter};
use crate::schema::hash;
use crate::state::{Attempt, RecordReader, RecordWriter, RowHashes, Shard, names, random_bits, rows_id};

/// Reads and writes a table's data files under one layout.
#[derive(Clone, Copy)]
pub struct DataFiles<'a> {
    pub log: &'a DeltaLog,
    pub layout: &'a Layout,
    pub tuning: Tuning,
    /// Whether not even a missing cache may be stored.
    pub is_read_only: bool,
    /// The shard being worked on. New files carry it in their names.
    pub shard: Shard,
}

impl<'a> DataFiles<'a> {
    pub fn records(&self) -> RecordReader<'a> {
        RecordReader { store: &self.log.store, values: &self.layout.values }
    }

    pub fn record_writer(&self, attempt: &'a Attempt) -> RecordWriter<'a> {
        RecordWriter { reader: self.records(), attempt, shard: self.shard, tuning: self.tuning }
    }

    /// For rewriting `file`. The new file is named for the same shard, if that lies within [`Self::shard`].
    pub fn in_place_of(&self, file: &DataFile) -> Self {
        let shard = Some(Shard::of_path(&file.path)).filter(|named| self.shard.contains(*named));
        Self { shard: shard.unwrap_or(self.shard), ..*self }
    }

    /// Opens a file for `work`, and names it in any error about its content.
    pub fn with<T>(&self, file: &DataFile, work: impl FnOnce(ParquetFile) -> Result<T>) -> Result<T> {
        self.log
            .open_file(file, &self.layout.schema)
            .and_then(|parquet| work(parquet.renamed(&self.layout.former_names)))
            .map_err(|error| self.file_error(file, error))
    }

    pub fn file_error(&self, file: &DataFile, error: Error) -> Error {
        self.log.file_error(file, error)
    }

    pub fn cache_path(&self, path: &str) -> String {
        names::hash_cache_path(path, self.layout.tracked_recipe())
    }

    /// Each row's tracked hash. With `stores_cache`, a cache that the file should have and lacks is stored.
    pub fn hashes(&self, file: &DataFile, parquet: &ParquetFile, stores_cache: bool) -> Result<RowHashes> {
        let is_large = parquet.rows() >= self.tuning.large_file_rows && file.uncommitted.is_none();
        if is_large && let Some(hashes) = self.cached_hashes(file, parquet.rows())? {
            return Ok(hashes);
        }
        let hashes = RowHashes::new(&self.computed_hashes(parquet)?);
        if is_large && stores_cache {
            // It belongs to no commit, so it stays whatever happens next.
            self.log.store.put(&self.cache_path(&file.path), hashes.bytes())?;
        }
        Ok(hashes)
    }

    /// `None` if the cache is absent or damaged.
    fn cached_hashes(&self, file: &DataFile, rows: usize) -> Result<Option<RowHashes>> {
        Ok(self.log.store.get(&self.cache_path(&file.path))?.and_then(|bytes| RowHashes::read(bytes, rows)))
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
        let cached = self.cached_hashes(file, hashes.len())?;
        if cached.is_some_and(|cached| cached.starting_at(0).ne(hashes.iter().copied())) {
            problems.push((
                "stale_hashes",
                "its rows are not those that `_annals/hashes` describes: the file was altered in place",
            ));
        }
        if !self.keeps_to_its_shard(file, parquet)? {
            problems.push((
                "wrong_shard",
                "it holds keys of another shard, and not only of the one in its name. Run `annals compact`",
            ));
        }
        if file.rows().is_some_and(|rows| rows != hashes.len()) {
            problems.push(("wrong_statistics", "its number of rows differs from that in the Delta log"));
        }
        Ok(problems)
    }

    pub fn keeps_to_its_shard(&self, file: &DataFile, parquet: &ParquetFile) -> Result<bool> {
        let (shard, key) = (Shard::of_path(&file.path), self.layout.subset(&self.layout.key));
        for group in parquet.groups().filter(|_| shard != Shard::ALL) {
            for batch in parquet.read_as(group, &key, None)? {
                if !hash::positional(batch.columns(), batch.num_rows())
                    .into_iter()
                    .all(|key| shard.has_key(key))
                {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// Stores new rows: as one file, or one for each partition. `hashes` is asked only if a cache is due.
    pub fn put(
        &self,
        attempt: &Attempt,
        written: EncodedFile,
        hashes: impl FnOnce() -> Result<Vec<u128>>,
    ) -> Result<Vec<DataFile>> {
        let files = self.put_as(attempt, written, random_bits())?;
        if let [file] = &files[..]
            && file.rows() >= Some(self.tuning.large_file_rows)
        {
            attempt.put(&self.cache_path(&file.path), RowHashes::new(&hashes()?).bytes())?;
        }
        Ok(files)
    }

    /// Stores a file that differs from `original` in its history columns alone, and so shares its hash cache.
    pub fn put_spliced(
        &self,
        attempt: &Attempt,
        written: EncodedFile,
        original: &DataFile,
    ) -> Result<Vec<DataFile>> {
        self.put_as(attempt, written, rows_id(&original.path))
    }

    /// Stores a file whose cache can wait until it is needed.
    pub fn put_uncached(&self, attempt: &Attempt, written: EncodedFile) -> Result<Vec<DataFile>> {
        self.put_as(attempt, written, random_bits())
    }

    fn path(&self, attempt: &Attempt, rows_id: u64) -> String {
        names::data_file_name(attempt.number(), rows_id, &self.shard.suffix())
    }

    fn put_as(&self, attempt: &Attempt, written: EncodedFile, rows_id: u64) -> Result<Vec<DataFile>> {
        let (schema, parts) = match attempt.partition_columns() {
            _ if written.metadata.num_row_groups() == 0 => return Ok(Vec::new()),
            [] => (self.layout.schema.clone(), vec![(Default::default(), written)]),
            by => partitions::split(written, &self.layout.schema, by)?,
        };
        let is_whole = parts.len() == 1;
        let put = |(partition_values, written): (_, EncodedFile)| {
            let path = self.path(attempt, if is_whole { rows_id } else { random_bits() });
            let (size, stats) =
                (written.bytes.len() as u64, Some(stats::of_file(&written.metadata, &schema)));
            attempt.put(&path, written.bytes)?;
            Ok(DataFile { path, size, partition_values, stats, ..DataFile::default() })
        };
        parts.into_iter().map(put).collect()
    }

    /// Encodes and stores rows of the table: as one file, or as one for each partition.
    pub fn append(
        &self,
        attempt: &Attempt,
        batches: impl Iterator<Item = Result<RecordBatch>>,
    ) -> Result<Vec<DataFile>> {
        let mut writer = ParquetWriter::new(&self.layout.schema, 0)?;
        let (mut group, mut bytes, mut hashes) = (Vec::<RecordBatch>::new(), 0, Vec::new());
        let mut batches = batches.peekable();
        while let Some(batch) = batches.next().transpose()? {
            hashes.extend(self.layout.tracked_in_table(&batch));
            bytes += batch.get_array_memory_size();
            group.push(batch);
            let rows: usize = group.iter().map(RecordBatch::num_rows).sum();
            let is_full = rows >= self.tuning.row_group_rows || bytes >= self.tuning.file_bytes * 3 / 4;
            if rows > 0 && (is_full || batches.peek().is_none()) {
                let column =
                    |at| ColumnData::Encoded(group.iter().map(|batch| batch.column(at).clone()).collect());
                writer.add_row_group(rows, (0..self.layout.slots.len()).map(column).collect())?;
                (group, bytes) = (Vec::new(), 0);
            }
        }
        self.put(attempt, writer.finish()?, || Ok(hashes))
    }
}
