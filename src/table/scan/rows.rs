//! One pass over a table's key and history columns, which reduces the wanted rows to digests in buckets.

use std::collections::HashMap;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use rayon::prelude::*;

use super::digest::TableRowDigest;
use super::file_scan::FileScan;
use super::open_file::OpenFile;
use super::request::ScanRequest;
use crate::base::{Bucketer, HashBuckets, Result, RowAddress, RowSet, progress};
use crate::delta::DataFile;
use crate::parquet::ParquetFile;
use crate::schema::show_key;
use crate::table::data_files::DataFiles;

#[derive(Default)]
pub struct TableScan {
    pub files: Vec<OpenFile>,
    rows: HashBuckets<TableRowDigest>,
}

impl TableScan {
    /// A large file that is sure to have none of [`ScanRequest::exact_keys`] is left out.
    pub fn run(
        data: &DataFiles,
        files: &[&DataFile],
        request: &ScanRequest,
        bucketer: &Bucketer,
    ) -> Result<Self> {
        let (store, threads) = (&data.log.store, data.tuning.waiting_threads(0));
        let is_small = |file: &DataFile| file.rows().is_none_or(|rows| rows < data.tuning.large_file_rows);
        let open = |file: &&DataFile| {
            let is_needed =
                request.exact_keys.is_none_or(|keys| keys.values.may_be_in(file) || is_small(file));
            is_needed.then(|| data.with(file, |parquet| Ok(((*file).clone(), parquet))))
        };
        let opened: Vec<_> =
            store.overlapping(threads.min(files.len()), || files.par_iter().filter_map(open).collect())?;
        let mut next_group_id = 0;
        let number = |(file, parquet): (DataFile, ParquetFile)| {
            let file = OpenFile { file, parquet, first_group_id: next_group_id, kept: HashMap::new() };
            next_group_id = file.group_ids().end;
            file
        };
        let mut files: Vec<OpenFile> = opened.into_iter().map(number).collect();
        let bar = progress::bar("reading the table", files.iter().map(|file| file.parquet.rows()).sum());
        let scan = |file: &mut OpenFile| {
            let found = FileScan { data, file, request, bucketer }.run();
            bar.inc(file.parquet.rows() as u64);
            let (runs, kept) = found.map_err(|error| data.file_error(&file.file, error))?;
            file.kept = kept;
            Ok(runs)
        };
        // Only a scan with a filter leaves the cores idle. Each of its threads holds a row group, and perhaps a file's hashes.
        let held = |OpenFile { parquet, .. }: &OpenFile| {
            let group = parquet.groups().map(|group| parquet.size_of(group).bytes).max().unwrap_or(0);
            group + if request.keeps_rows() { 0 } else { parquet.rows() * size_of::<u128>() }
        };
        let threads = request
            .filter
            .and(files.iter().map(held).max())
            .map_or(0, |bytes| data.tuning.waiting_threads(bytes));
        let runs: Vec<_> =
            store.overlapping(threads, || files.par_iter_mut().with_max_len(1).map(scan).collect())?;
        let rows = HashBuckets::new(runs.into_iter().flatten().collect());
        rows.check_fit(bucketer).map(|()| Self { files, rows })
    }

    /// About what one of the table's rows takes in memory.
    pub fn bytes_per_row(&self) -> usize {
        let bytes = self.files.iter().map(|file| file.parquet.decoded_bytes()).fold(0, usize::saturating_add);
        bytes / self.files.iter().map(|file| file.parquet.rows()).sum::<usize>().max(1)
    }

    /// How many it has found.
    pub fn rows(&self) -> usize {
        self.rows.len()
    }

    pub fn rows_in_bucket(&self, bucket: usize) -> usize {
        self.rows.len_of(bucket)
    }

    /// A bucket's rows, in order of key and start.
    pub fn bucket(&self, bucket: usize) -> Result<Vec<TableRowDigest>> {
        let mut rows = self.rows.sorted(bucket)?;
        for key_rows in rows.chunk_by_mut(|a, b| a.key == b.key).filter(|key_rows| key_rows.len() > 1) {
            key_rows.sort_by_key(TableRowDigest::time_order);
        }
        Ok(rows)
    }

    /// The rows that the scan found.
    pub fn row_set(&self) -> Result<RowSet> {
        self.rows.row_set(TableRowDigest::address)
    }

    /// Frees the digests. The files stay open.
    pub fn free_digests(&mut self) {
        self.rows = HashBuckets::default();
    }

    /// The position in [`Self::files`] of the file that holds a row group.
    pub fn file_of(&self, group_id: u32) -> usize {
        self.files.partition_point(|file| file.first_group_id <= group_id).saturating_sub(1)
    }

    /// The file that holds a row group, and its number there.
    pub fn locate(&self, group_id: u32) -> (&OpenFile, usize) {
        let file = &self.files[self.file_of(group_id)];
        (file, (group_id - file.first_group_id) as usize)
    }

    /// Chosen rows of a row group, as batches of `schema`.
    pub fn read(&self, group_id: u32, rows: &[u32], schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
        self.stream(group_id, rows, schema)?.collect()
    }

    /// Like [`Self::read`], but it decodes each batch when that is asked for.
    pub fn stream(
        &self,
        group_id: u32,
        rows: &[u32],
        schema: &SchemaRef,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let (file, group) = self.locate(group_id);
        file.stream(group, rows, schema)
    }

    /// A row's key, for a message. `key` is the key's columns.
    pub fn show_key(&self, at: RowAddress, key: &SchemaRef) -> Result<String> {
        let columns: Vec<usize> = (0..key.fields().len()).collect();
        Ok(self.read(at.group_id, &[at.row], key)?.iter().map(|batch| show_key(batch, &columns, 0)).collect())
    }
}
