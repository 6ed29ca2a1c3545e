//! One pass over a table's key and history columns, which boils its rows down to shards of hashes.

use std::collections::HashSet;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{Fields, Schema, SchemaRef};
use rayon::prelude::*;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::bloom::TableBlooms;
use crate::base::{BucketedRun, Bucketer, HashBuckets, KeyHashed, Result, RowAddress, RowSet, progress};
use crate::delta::{DataFile, stats};
use crate::parquet::ParquetFile;
use crate::rules::Span;
use crate::schema::{Time, hash, show_key};
use crate::state::RowHashes;
use crate::table::data_files::DataFiles;
use crate::table::layout::Layout;

const ENDS: u32 = 1 << 31;
const CURRENT: u32 = 1 << 30;
const DELETED: u32 = 1 << 29;
const IN_SCOPE: u32 = 1 << 28;
const IN_NEWER_SCOPE: u32 = 1 << 27;
const CHUNK: u32 = IN_NEWER_SCOPE - 1;

/// A row of the table without its values.
#[derive(Debug, Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct TableRowDigest {
    pub key: u128,
    pub tracked: u128,
    /// The low half of the hash of [`ScanRequest::watched`].
    pub watched: u64,
    start: Time,
    end: Time,
    /// With the flags above in its high bits.
    chunk: u32,
    row: u32,
}

impl TableRowDigest {
    pub fn span(&self) -> Span {
        let has = |flag| self.chunk & flag != 0;
        Span {
            start: self.start,
            end: has(ENDS).then_some(self.end),
            current: has(CURRENT),
            deleted: has(DELETED),
        }
    }

    pub fn position(&self) -> RowAddress {
        RowAddress { chunk: self.chunk & CHUNK, row: self.row }
    }

    /// Comparable with a drop's `DropRowDigest::content`.
    pub fn content(&self) -> u128 {
        Layout::content(self.tracked, self.watched.into())
    }

    pub fn is_in_scope(&self) -> bool {
        self.chunk & IN_SCOPE != 0
    }

    pub fn leave_scope(&mut self) {
        self.chunk &= !IN_SCOPE;
    }

    pub fn is_in_newer_scope(&self) -> bool {
        self.chunk & IN_NEWER_SCOPE != 0
    }
}

impl KeyHashed for TableRowDigest {
    fn key(&self) -> u128 {
        self.key
    }
}

/// Is shown rows as they are found, and may change them.
type Inspect<'a> = &'a (dyn Fn(&mut [TableRowDigest]) + Sync);

/// Is shown each file with its wanted rows, while other files are still being read.
type FileRead<'a> = &'a (dyn Fn(&OpenFile, &[BucketedRun<TableRowDigest>]) -> Result<()> + Sync);

/// Gives the positions of the keys that pass, in order.
type Filter<'a> = &'a (dyn Fn(&[u128]) -> Vec<usize> + Sync);

/// The keys of a small drop, by which whole row groups are passed over.
pub struct ExactKeys<'a> {
    /// The values of the key's first column.
    pub first_column: ArrayRef,
    /// In order.
    pub hashes: Vec<u128>,
    pub recall: Option<TableBlooms<'a>>,
}

impl ExactKeys<'_> {
    fn may_be_in(&self, file: &OpenFile, group: usize, layout: &Layout) -> bool {
        stats::may_hold(&file.parquet, group, layout.values.field(layout.key[0]), &self.first_column)
            && !self.recall.is_some_and(|recall| recall.rules_out(file, group, &self.hashes))
    }
}

/// What to find out in the pass.
#[derive(Default)]
pub struct ScanRequest<'a> {
    /// Only rows whose key may pass. `None` for all rows.
    pub keys: Option<Filter<'a>>,
    /// Exactly those keys, if they are few.
    pub few_keys: Option<&'a ExactKeys<'a>>,
    pub inspect: Option<Inspect<'a>>,
    pub file_read: Option<FileRead<'a>>,
    pub tracked: bool,
    /// Whether to store the hash caches that are found missing.
    pub mends_caches: bool,
    pub watched: &'a [usize],
    /// The drop's scope values, and those that a later snapshot has covered.
    pub scopes: Option<(&'a HashSet<u128>, &'a HashSet<u128>)>,
}

impl ScanRequest<'_> {
    /// The positions of the wanted ones of these keys.
    fn among(&self, keys: &[u128]) -> Vec<usize> {
        let mut passing = self.keys.map_or_else(|| (0..keys.len()).collect(), |filter| filter(keys));
        // One row that passes by chance would cost its whole file's hashes.
        self.few_keys.inspect(|few| passing.retain(|at| few.hashes.binary_search(&keys[*at]).is_ok()));
        passing
    }
}

/// An open data file.
pub struct OpenFile {
    pub file: DataFile,
    pub parquet: ParquetFile,
    pub first_chunk: u32,
}

#[derive(Default)]
pub struct TableScan {
    pub files: Vec<OpenFile>,
    held: HashBuckets<TableRowDigest>,
}

impl TableScan {
    /// A shard's rows, in order of key and start.
    pub fn shard(&self, shard: usize) -> Result<Vec<TableRowDigest>> {
        let mut rows = self.held.sorted(shard)?;
        for own in rows.chunk_by_mut(|a, b| a.key == b.key).filter(|own| own.len() > 1) {
            own.sort_by_key(|row| (row.start, row.span().end.is_none(), row.end));
        }
        Ok(rows)
    }

    pub fn places(&self) -> Result<RowSet> {
        self.held.places(TableRowDigest::position)
    }

    /// Frees the shards. The files stay open.
    pub fn forget_rows(&mut self) {
        self.held = HashBuckets::default();
    }

    /// The position in [`Self::files`] of the file that holds a chunk.
    pub fn file_of(&self, chunk: u32) -> usize {
        self.files.partition_point(|file| file.first_chunk <= chunk).saturating_sub(1)
    }

    /// Chosen rows of a chunk, as batches of `schema`.
    pub fn read(&self, chunk: u32, rows: &[u32], schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
        self.stream(chunk, Some(rows), schema)?.collect()
    }

    pub fn stream(
        &self,
        chunk: u32,
        rows: Option<&[u32]>,
        schema: &SchemaRef,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let file = &self.files[self.file_of(chunk)];
        file.parquet.fetch_named((chunk - file.first_chunk) as usize, schema)?.decode_as(schema, rows)
    }

    /// A row's key, for a message. `key` is the key's columns.
    pub fn show_key(&self, at: RowAddress, key: &SchemaRef) -> Result<String> {
        let columns: Vec<usize> = (0..key.fields().len()).collect();
        Ok(self.read(at.chunk, &[at.row], key)?.iter().map(|batch| show_key(batch, &columns, 0)).collect())
    }
}

impl DataFiles<'_> {
    pub fn index(
        &self,
        files: Vec<&DataFile>,
        wanted: &ScanRequest,
        splitter: &Bucketer,
    ) -> Result<TableScan> {
        let opened = files.par_iter().map(|file| self.with(file, Ok)).collect::<Result<Vec<_>>>()?;
        let mut chunks = 0;
        let number = |(file, parquet): (&DataFile, ParquetFile)| {
            let first_chunk = chunks;
            chunks += parquet.groups().len() as u32;
            OpenFile { file: file.clone(), parquet, first_chunk }
        };
        let files: Vec<OpenFile> = files.into_iter().zip(opened).map(number).collect();
        let bar = progress::bar("reading the table", files.iter().map(|file| file.parquet.rows()).sum());
        let index = |file: &OpenFile| {
            let runs =
                self.index_file(file, wanted, splitter).map_err(|error| self.blame(&file.file, error))?;
            wanted.file_read.map_or(Ok(()), |file_read| file_read(file, &runs))?;
            bar.inc(file.parquet.rows() as u64);
            Ok(runs)
        };
        let runs = files.par_iter().with_max_len(1).map(index).collect::<Result<Vec<_>>>()?;
        Ok(TableScan { files, held: HashBuckets::new(runs.into_iter().flatten().collect()) })
    }

    fn index_file(
        &self,
        file: &OpenFile,
        wanted: &ScanRequest,
        splitter: &Bucketer,
    ) -> Result<Vec<BucketedRun<TableRowDigest>>> {
        let (mut hashes, mut runs) = (None, Vec::new());
        let groups: Vec<usize> = file
            .parquet
            .groups()
            .filter(|group| wanted.few_keys.is_none_or(|few| few.may_be_in(file, *group, self.layout)))
            .collect();
        for groups in groups.chunks(if wanted.keys.is_some() { 8 } else { 1 }) {
            let found = groups
                .par_iter()
                .map(|group| self.index_group(file, *group, wanted))
                .collect::<Result<Vec<_>>>()?;
            for (group, mut rows) in groups.iter().zip(found).filter(|(_, rows)| !rows.is_empty()) {
                if wanted.tracked {
                    let all: &RowHashes = match &mut hashes {
                        Some(all) => all,
                        none => none.insert(self.hashes(&file.file, &file.parquet, wanted.mends_caches)?),
                    };
                    let offset = file.parquet.offset_of(*group);
                    rows.iter_mut().for_each(|row| row.tracked = all.of_row(offset + row.row as usize));
                }
                wanted.inspect.inspect(|inspect| inspect(&mut rows));
                runs.push(splitter.split(&rows)?);
            }
        }
        Ok(runs)
    }

    /// The wanted keys of a row group, and their rows.
    fn keys_in(&self, file: &OpenFile, group: usize, wanted: &ScanRequest) -> Result<(Vec<u128>, Vec<u32>)> {
        let recall = wanted.few_keys.and_then(|few| few.recall);
        let mut filter = recall.and_then(|recall| recall.new_filter(file, group));
        let expected = if wanted.keys.is_none() { file.parquet.rows_in(group) } else { 0 };
        let (mut keys, mut rows, mut next) = (Vec::with_capacity(expected), Vec::with_capacity(expected), 0);
        let key = self.layout.subset(&self.layout.key);
        for batch in file.parquet.fetch_named(group, &key)?.decode_as(&key, None)? {
            let batch = batch?;
            let hashes = hash::positional(batch.columns(), batch.num_rows());
            filter.iter_mut().for_each(|filter| filter.add(&hashes));
            for at in wanted.among(&hashes) {
                keys.push(hashes[at]);
                rows.push((next + at) as u32);
            }
            next += hashes.len();
        }
        if let Some((recall, filter)) = recall.zip(filter) {
            recall.keep(file, group, filter);
        }
        let deleted = file.parquet.deleted_in(group);
        if deleted.is_empty() {
            return Ok((keys, rows));
        }
        Ok(keys.into_iter().zip(rows).filter(|(_, row)| deleted.binary_search(row).is_err()).unzip())
    }

    fn index_group(
        &self,
        file: &OpenFile,
        group: usize,
        wanted: &ScanRequest,
    ) -> Result<Vec<TableRowDigest>> {
        let (layout, (keys, rows)) = (self.layout, self.keys_in(file, group, wanted)?);
        let mut held = Vec::with_capacity(rows.len());
        if rows.is_empty() {
            return Ok(held);
        }
        let scope = if wanted.scopes.is_some() { &layout.scope[..] } else { &[] };
        let parts = [layout.history.spans.clone(), layout.subset(wanted.watched), layout.subset(scope)];
        let fields: Fields = parts.iter().flat_map(|part| part.fields().iter().cloned()).collect();
        let schema = SchemaRef::new(Schema::new(fields));
        for batch in file.parquet.fetch_named(group, &schema)?.decode_as(&schema, Some(&rows))? {
            let batch = batch?;
            let (spans, rest) = batch.columns().split_at(parts[0].fields().len());
            let (watched, scope) = rest.split_at(wanted.watched.len());
            let watched =
                (!watched.is_empty()).then(|| layout.hash(wanted.watched, watched, batch.num_rows()));
            let scopes = wanted.scopes.map(|known| (known, hash::positional(scope, batch.num_rows())));
            for (at, span) in layout.history.read(spans)?.into_iter().enumerate() {
                let (in_scope, in_newer_scope) = match &scopes {
                    Some(((own, newer), hashes)) => (own.contains(&hashes[at]), newer.contains(&hashes[at])),
                    None => (true, false),
                };
                let flag = |is_set: bool, flag: u32| if is_set { flag } else { 0 };
                let flags = flag(span.end.is_some(), ENDS)
                    | flag(span.current, CURRENT)
                    | flag(span.deleted, DELETED);
                held.push(TableRowDigest {
                    key: keys[held.len()],
                    tracked: 0,
                    watched: watched.as_ref().map_or(0, |hashes| hashes[at] as u64),
                    start: span.start,
                    end: span.end.unwrap_or_default(),
                    chunk: (file.first_chunk + group as u32)
                        | flags
                        | flag(in_scope, IN_SCOPE)
                        | flag(in_newer_scope, IN_NEWER_SCOPE),
                    row: rows[held.len()],
                });
            }
        }
        Ok(held)
    }
}
