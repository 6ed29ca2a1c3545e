//! One pass over a table's key and history columns, which reduces the wanted rows to digests in buckets.

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use rayon::prelude::*;

use super::digest::TableRowDigest;
use super::open_file::OpenFile;
use super::request::ScanRequest;
use crate::base::{BucketedRun, Bucketer, HashBuckets, RUN_ROWS, Result, RowAddress, RowSet, progress};
use crate::delta::DataFile;
use crate::parquet::ParquetFile;
use crate::schema::show_key;
use crate::state::RowHashes;
use crate::table::data_files::DataFiles;

/// How many row groups of a file are read side by side when most of their rows are filtered out.
const FILTERED_GROUPS_AT_ONCE: usize = 8;

#[derive(Default)]
pub struct TableScan {
    pub files: Vec<OpenFile>,
    rows: HashBuckets<TableRowDigest>,
}

impl TableScan {
    pub fn run(
        data: &DataFiles,
        files: &[&DataFile],
        request: &ScanRequest,
        bucketer: &Bucketer,
    ) -> Result<Self> {
        let opened = files.par_iter().map(|file| data.with(file, Ok)).collect::<Result<Vec<_>>>()?;
        let mut next_group_id = 0;
        let number = |(file, parquet): (&&DataFile, ParquetFile)| {
            let file = OpenFile { file: (*file).clone(), parquet, first_group_id: next_group_id };
            next_group_id = file.group_ids().end;
            file
        };
        let files: Vec<OpenFile> = files.iter().zip(opened).map(number).collect();
        let bar = progress::bar("reading the table", files.iter().map(|file| file.parquet.rows()).sum());
        let scan = |file: &OpenFile| {
            let runs = FileScan { data, file, request }.run(bucketer);
            bar.inc(file.parquet.rows() as u64);
            runs.map_err(|error| data.file_error(&file.file, error))
        };
        let runs = files.par_iter().with_max_len(1).map(scan).collect::<Result<Vec<_>>>()?;
        let rows = HashBuckets::new(runs.into_iter().flatten().collect());
        rows.check_fit(bucketer).map(|()| Self { files, rows })
    }

    /// About what one of the table's rows takes in memory.
    pub fn bytes_per_row(&self) -> usize {
        let bytes = self.files.iter().map(|file| file.parquet.decoded_bytes()).fold(0, usize::saturating_add);
        bytes / self.files.iter().map(|file| file.parquet.rows()).sum::<usize>().max(1)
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
        let file = &self.files[self.file_of(group_id)];
        file.parquet.stream_as((group_id - file.first_group_id) as usize, schema, Some(rows))
    }

    /// A row's key, for a message. `key` is the key's columns.
    pub fn show_key(&self, at: RowAddress, key: &SchemaRef) -> Result<String> {
        let columns: Vec<usize> = (0..key.fields().len()).collect();
        Ok(self.read(at.group_id, &[at.row], key)?.iter().map(|batch| show_key(batch, &columns, 0)).collect())
    }
}

struct FileScan<'a> {
    data: &'a DataFiles<'a>,
    file: &'a OpenFile,
    request: &'a ScanRequest<'a>,
}

impl FileScan<'_> {
    /// The runs of the row groups that have wanted rows.
    fn run(&self, bucketer: &Bucketer) -> Result<Vec<BucketedRun<TableRowDigest>>> {
        let Self { data, file, request } = *self;
        let (mut hashes, mut runs) = (None, Vec::new());
        let groups: Vec<usize> =
            file.parquet.groups().filter(|group| request.needs_group(file, *group, data.layout)).collect();
        for groups in groups.chunks(if request.filter.is_some() { FILTERED_GROUPS_AT_ONCE } else { 1 }) {
            let wanted =
                groups.par_iter().map(|group| self.wanted_keys(*group)).collect::<Result<Vec<_>>>()?;
            if request.tracked && hashes.is_none() && wanted.iter().any(|(keys, _)| !keys.is_empty()) {
                hashes = Some(data.hashes(&file.file, &file.parquet, request.stores_caches)?);
            }
            let of_group =
                |(group, wanted): (&usize, _)| self.runs_of(*group, wanted, hashes.as_ref(), bucketer);
            runs.extend(
                groups
                    .par_iter()
                    .zip(wanted)
                    .map(of_group)
                    .collect::<Result<Vec<_>>>()?
                    .into_iter()
                    .flatten(),
            );
        }
        Ok(runs)
    }

    /// The hashes of the wanted keys in a row group, and their rows.
    fn wanted_keys(&self, group: usize) -> Result<(Vec<u128>, Vec<u32>)> {
        let Self { data: DataFiles { layout, .. }, file, request } = *self;
        let blooms = request.exact_keys.and_then(|keys| keys.blooms);
        let mut new_bloom = blooms.and_then(|blooms| blooms.new_filter(file, group));
        let expected = if request.filter.is_none() { file.parquet.rows_in(group) } else { 0 };
        let (mut keys, mut rows, mut offset) =
            (Vec::with_capacity(expected), Vec::with_capacity(expected), 0);
        let key_columns = layout.subset(&layout.key);
        for batch in file.parquet.stream_as(group, &key_columns, None)? {
            let batch = batch?;
            let hashes = layout.hashing.positional(batch.columns(), batch.num_rows());
            new_bloom.iter_mut().for_each(|bloom| bloom.add(&hashes));
            for at in request.wanted_among(&hashes) {
                keys.push(hashes[at]);
                rows.push((offset + at) as u32);
            }
            offset += hashes.len();
        }
        if let Some((blooms, bloom)) = blooms.zip(new_bloom) {
            blooms.keep(file, group, bloom);
        }
        let deleted = file.parquet.deleted_in(group);
        if deleted.is_empty() {
            return Ok((keys, rows));
        }
        Ok(keys.into_iter().zip(rows).filter(|(_, row)| deleted.binary_search(row).is_err()).unzip())
    }

    /// The digests of a row group's wanted rows, which [`Self::wanted_keys`] gave.
    fn runs_of(
        &self,
        group: usize,
        (keys, rows): (Vec<u128>, Vec<u32>),
        tracked: Option<&RowHashes>,
        bucketer: &Bucketer,
    ) -> Result<Vec<BucketedRun<TableRowDigest>>> {
        let Self { data: DataFiles { layout, .. }, file, request } = *self;
        let (mut digests, mut runs, mut done) = (Vec::with_capacity(rows.len().min(RUN_ROWS)), Vec::new(), 0);
        if rows.is_empty() {
            return Ok(runs);
        }
        let offset = file.parquet.offset_of(group);
        let scope = if request.scopes.is_some() { &layout.scope[..] } else { &[] };
        let parts = [layout.history.spans.clone(), layout.subset(request.watched), layout.subset(scope)];
        let schema = SchemaRef::new(Schema::new(parts.each_ref().map(|part| &part.fields()[..]).concat()));
        for batch in file.parquet.stream_as(group, &schema, Some(&rows))? {
            let batch = batch?;
            let (spans, rest) = batch.columns().split_at(parts[0].fields().len());
            let (watched, scope) = rest.split_at(request.watched.len());
            let watched =
                (!watched.is_empty()).then(|| layout.hash(request.watched, watched, batch.num_rows()));
            let scopes =
                request.scopes.map(|known| (known, layout.hashing.positional(scope, batch.num_rows())));
            for (at, span) in layout.history.read(spans)?.into_iter().enumerate() {
                let scope = match &scopes {
                    Some((known, hashes)) => {
                        [known.of_drop, known.newer].map(|values| values.contains(&hashes[at]))
                    }
                    None => [true, false],
                };
                let address = RowAddress { group_id: file.group_id(group), row: rows[done] };
                let watched = watched.as_ref().map_or(0, |hashes| hashes[at]);
                let mut digest = TableRowDigest::new(keys[done], watched, span, address, scope);
                digest.tracked = tracked.map_or(0, |hashes| hashes.of_row(offset + address.row as usize));
                digests.push(digest);
                done += 1;
            }
            if digests.len() >= RUN_ROWS || done == rows.len() {
                request.adjust.inspect(|adjust| adjust(&mut digests));
                runs.push(bucketer.split(&digests)?);
                digests.clear();
            }
        }
        Ok(runs)
    }
}
