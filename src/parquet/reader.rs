//! Reads a Parquet file. Bytes are fetched before they are decoded, so a storage fault is never taken
//! for a damaged file, nor the other way round.

use std::ops::{Deref, Range};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{Schema, SchemaRef};
use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use parquet::arrow::arrow_reader::ArrowReaderMetadata;

use super::footer::{FileFooter, TableFileInfo};
use super::page_index::{self, PageBounds};
use super::row_group::{FetchedBytes, RowGroup};
use crate::base::{Blob, Error, Result, Tuning, limits, memory};
use crate::schema::ColumnName;

/// If the wanted columns of a row group are larger than this, or than an eighth of the memory limit, their
/// pages are read as they are decoded and not fetched at once.
const FETCHED_BYTES: usize = 64 << 20;

/// Enough for most footers, and for the whole of a small file.
const TAIL_BYTES: u64 = 64 << 10;

/// Ranges closer than this are fetched as one.
const GAP_BYTES: u64 = 16 << 10;

/// When at most one row in this many is wanted, it pays to look up their pages.
const SPARSE: usize = 4;

const MAGIC: &[u8] = b"PAR1";

#[derive(Clone)]
pub struct ParquetFile {
    blob: Arc<dyn Blob>,
    footer: FileFooter,
    /// The metadata with its page index, once that has been looked for.
    indexed: Arc<Mutex<Option<Option<ArrowReaderMetadata>>>>,
}

impl Deref for ParquetFile {
    type Target = FileFooter;

    fn deref(&self) -> &FileFooter {
        &self.footer
    }
}

impl ParquetFile {
    pub fn open(blob: Arc<dyn Blob>) -> Result<Self> {
        let (size, [tail, footer]) = (blob.size(), tail_and_footer(&*blob)?);
        let blob = if tail.len() as u64 == size { Arc::new(tail) } else { blob };
        Ok(Self { blob, footer: FileFooter::decode(&footer, size)?, indexed: Arc::default() })
    }

    /// Whether the file ends as a whole one does. Its footer may still be damaged, or encrypted.
    pub fn has_footer(blob: &dyn Blob) -> Result<bool> {
        let Some(start) = blob.size().checked_sub(8).filter(|start| *start >= 4) else { return Ok(false) };
        let mut tail = blob.read(start..blob.size())?;
        Ok(u64::from(tail.get_u32_le()) + 4 <= start && (tail == MAGIC || tail == b"PARE"[..]))
    }

    pub fn with_small_groups_joined(mut self, tuning: Tuning) -> Self {
        self.footer.join_small_groups(tuning);
        self
    }

    pub fn in_table(mut self, info: TableFileInfo) -> Self {
        self.footer.in_table = Arc::new(info);
        self
    }

    /// Has these columns read as one value each, whatever the file has.
    pub fn with_constants(mut self, constants: &[(ColumnName, ArrayRef)]) -> Self {
        if !constants.is_empty() {
            Arc::make_mut(&mut self.footer.in_table).constants.extend_from_slice(constants);
        }
        self
    }

    /// For a file from before these renames, so that its columns are found by their names after them.
    pub fn renamed(mut self, renames: &[(ColumnName, ColumnName)]) -> Self {
        self.footer.renames = renames.into();
        self
    }

    /// Fetches the bytes of some top-level columns of a row group.
    pub fn fetch(&self, group: usize, columns: impl IntoIterator<Item = usize>) -> Result<RowGroup> {
        let chunks = columns.into_iter().flat_map(|column| self.chunks(group, column));
        let ranges =
            merged(chunks.map(|chunk| chunk.byte_range()).map(|(at, length)| at..at + length).collect());
        let bytes = match ranges.iter().map(|range| range.end - range.start).sum::<u64>() {
            bytes if bytes > most_fetched() as u64 => FetchedBytes::Nothing,
            _ => FetchedBytes::Chunks(self.read_ranges(&ranges)?),
        };
        Ok(RowGroup::new(self.blob.clone(), self.footer.clone(), group, bytes))
    }

    /// Fetches those columns of `schema` that the file has, for these rows alone.
    fn fetch_rows(&self, group: usize, schema: &Schema, rows: &[u32]) -> Result<RowGroup> {
        let is_sparse = rows.len() * SPARSE <= self.rows_in(group);
        let indexed = is_sparse.then(|| self.indexed(group)).transpose()?.flatten();
        let Some(indexed) = indexed else { return self.fetch_named(group, schema) };
        let columns: Vec<usize> = self.positions(schema).into_iter().flatten().collect();
        let pages = self.read_ranges(&merged(page_index::ranges(&indexed, group, &columns, rows)))?;
        Ok(RowGroup::new(self.blob.clone(), indexed, group, FetchedBytes::Pages(pages)))
    }

    fn read_ranges(&self, ranges: &[Range<u64>]) -> Result<Arc<[(u64, Bytes)]>> {
        Ok(ranges.iter().map(|range| range.start).zip(self.blob.read_ranges(ranges)?).collect())
    }

    /// `None` if the file has no page index, or the row group cannot be read by it.
    fn indexed(&self, group: usize) -> Result<Option<FileFooter>> {
        if !self.is_known_to_fit(group, most_fetched()) {
            return Ok(None);
        }
        let mut known = self.indexed.lock();
        if known.is_none() {
            *known = Some(page_index::load(&self.footer, &*self.blob)?.map(|footer| footer.metadata));
        }
        Ok(known.clone().flatten().map(|metadata| {
            let mut footer = self.footer.clone();
            footer.metadata = metadata;
            footer
        }))
    }

    /// `None` if the file does not have them for this top-level column, which is not nested.
    pub fn page_bounds(&self, group: usize, column: usize) -> Result<Option<PageBounds>> {
        Ok(self.indexed(group)?.and_then(|indexed| page_index::bounds(&indexed, group, column)))
    }

    /// Like [`Self::read_as`], but it decodes each batch when that is asked for.
    pub fn stream_as(
        &self,
        group: usize,
        schema: &SchemaRef,
        rows: Option<&[u32]>,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let fetched =
            rows.map_or_else(|| self.fetch_named(group, schema), |rows| self.fetch_rows(group, schema, rows));
        fetched?.decode_as(schema, rows)
    }

    /// Fetches and decodes the columns of `schema`; see [`RowGroup::decode_as`].
    pub fn read_as(
        &self,
        group: usize,
        schema: &SchemaRef,
        rows: Option<&[u32]>,
    ) -> Result<Vec<RecordBatch>> {
        self.stream_as(group, schema, rows)?.collect()
    }

    /// Fetches those columns of `schema` that the file has.
    pub fn fetch_named(&self, group: usize, schema: &Schema) -> Result<RowGroup> {
        self.fetch(group, self.positions(schema).into_iter().flatten())
    }
}

/// The last bytes of a file, and its footer without the length and the mark that follow it.
pub(super) fn tail_and_footer(blob: &dyn Blob) -> Result<[Bytes; 2]> {
    let size = blob.size();
    let unfinished = || Error::undecodable("it has no Parquet footer: it is cut short, or not Parquet");
    if size < 12 {
        return Err(unfinished());
    }
    let tail = blob.tail(TAIL_BYTES)?;
    if tail.ends_with(b"PARE") {
        return Err(Error::failed("the Parquet file is encrypted. Write it without encryption"));
    }
    let length = u64::from(tail.slice(tail.len() - 8..).get_u32_le());
    if !tail.ends_with(MAGIC) || length + 12 > size {
        return Err(unfinished());
    }
    if length > limits::FOOTER_BYTES {
        let most = limits::FOOTER_BYTES >> 20;
        return Err(Error::failed(format!(
            "its footer is over {most} MiB, the limit. Write fewer, larger row groups"
        )));
    }
    let footer = match (tail.len() - 8).checked_sub(length as usize) {
        Some(start) => tail.slice(start..tail.len() - 8),
        None => blob.read(size - 8 - length..size - 8)?,
    };
    Ok([tail, footer])
}

fn most_fetched() -> usize {
    FETCHED_BYTES.min(memory::limit() / 8)
}

/// In order, and with near ones joined.
fn merged(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, merged| {
        let is_near = next.start <= merged.end + GAP_BYTES;
        merged.end = if is_near { merged.end.max(next.end) } else { merged.end };
        is_near
    });
    ranges
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, Int64Array};

    use super::*;
    use crate::parquet::encode;

    #[test]
    fn a_few_rows_take_only_their_own_room() {
        let numbers: ArrayRef = Arc::new(Int64Array::from_iter_values(0..20_000));
        let batch = RecordBatch::try_from_iter_with_nullable([("a", numbers, true)]).unwrap();
        let file =
            ParquetFile::open(Arc::new(encode(batch.schema_ref(), [Ok(batch.clone())]).unwrap().bytes))
                .unwrap();
        let read = file.read_as(0, batch.schema_ref(), Some(&[7, 15_000])).unwrap();
        assert_eq!(read[0].num_rows(), 2);
        assert!(read[0].get_array_memory_size() < 1_000);
    }
}
