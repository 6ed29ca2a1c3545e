//! One row group's bytes, and their decoding.

use std::io::{BufReader, Read};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, UInt32Array, new_null_array};
use arrow::compute::take;
use arrow::datatypes::SchemaRef;
use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ParquetRecordBatchReaderBuilder, RowSelection, RowSelectionPolicy};
use parquet::errors::ParquetError;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::{ChunkReader, Length};
use rayon::iter::Either;

use super::footer::FileFooter;
use super::packed;
use super::precheck::{self, PARQUET_FILE, PageSummary};
use super::weight::{self, Weight};
use crate::base::{
    BATCH_BYTES, BATCH_ROWS, Blob, Diagnosis, Error, GroupSize, Result, coalesce, decoding, memory,
};
use crate::schema::{ColumnName, convert_stored};

/// Enough for a page's header.
const WINDOW_BYTES: u64 = 16 << 10;

/// Decoders whose pages take more than this wait for their turn.
const HEAVY_PAGES_BYTES: usize = 16 << 20;

/// When at most one row in this many is wanted, skipping the others is quicker than decoding and filtering them.
const SKIPPED_FROM: usize = 20;

/// What is in memory of a row group's wanted columns, as pieces that each begin at some place in the file.
#[derive(Clone)]
pub enum FetchedBytes {
    /// They are too large to hold, so their pages are read as they are decoded.
    Nothing,
    Chunks(Arc<[(u64, Bytes)]>),
    /// The pages of some rows, from a row group that would fit in memory as a whole.
    Pages(Arc<[(u64, Bytes)]>),
}

/// The fetched parts of one row group.
#[derive(Clone)]
pub struct RowGroup {
    blob: Arc<dyn Blob>,
    footer: FileFooter,
    group: usize,
    fetched: FetchedBytes,
    /// A storage or limit error met while decoding. It is kept here because the decoder would report it as a
    /// damaged file.
    fault: Arc<Mutex<Option<Error>>>,
}

impl RowGroup {
    pub fn new(blob: Arc<dyn Blob>, footer: FileFooter, group: usize, fetched: FetchedBytes) -> Self {
        Self { blob, footer, group, fetched, fault: Arc::default() }
    }

    pub fn rows(&self) -> usize {
        self.footer.rows_in(self.group)
    }

    pub fn schema(&self) -> &SchemaRef {
        self.footer.schema()
    }

    pub fn chunks(&self, column: usize) -> impl Iterator<Item = &ColumnChunkMetaData> {
        self.footer.chunks(self.group, column)
    }

    /// A fetched chunk's first bytes.
    pub fn start_of(&self, chunk: &ColumnChunkMetaData, bytes: usize) -> Option<Bytes> {
        let (start, length) = chunk.byte_range();
        let length = bytes.min(length as usize);
        self.get_bytes(start, length).ok()
    }

    pub fn footer(&self) -> &FileFooter {
        &self.footer
    }

    pub fn size(&self) -> GroupSize {
        self.footer.size_of(self.group)
    }

    /// What these fetched columns take in memory once they are decoded.
    pub fn decoded_bytes(&self, columns: &[usize]) -> Result<usize> {
        Ok(self.weigh(columns)?.0.iter().map(|leaf| leaf.total).fold(0, usize::saturating_add))
    }

    /// The weight of each leaf of these columns, and what their decoders hold together. It refuses a drop that
    /// cannot be decoded within the memory limit. A table's own file is always read.
    fn weigh(&self, columns: &[usize]) -> Result<(Vec<Weight>, usize)> {
        let (is_drop, stored) = (self.footer.in_table.name.is_none(), self.footer.stored_groups(self.group));
        let leaves: Vec<usize> = columns.iter().flat_map(|column| self.footer.leaves_of(*column)).collect();
        let pages_of_leaf =
            |leaf: &usize| stored.iter().map(|group| self.pages_of(group.column(*leaf))).collect();
        let pages: Vec<Vec<Vec<PageSummary>>> =
            self.guarded(|| leaves.iter().map(pages_of_leaf).collect())?;
        let held =
            pages.iter().filter_map(|chunks| chunks.iter().map(|pages| weight::held_bytes(pages)).max());
        // One page at a time is also there packed.
        let held = held.clone().sum::<usize>() + held.max().unwrap_or(0);
        if is_drop {
            let what = || "a page and the dictionary of each column".to_owned();
            memory::check_fits(held, 2, what, "Write the file with smaller pages or row groups")?;
        }
        let of_leaf = |(leaf, chunks): (&usize, &Vec<Vec<PageSummary>>)| {
            stored.iter().zip(chunks).try_fold(Weight::default(), |weight, (group, pages)| {
                Ok(weight.then(Weight::of(self, group.column(*leaf), group.num_rows() as usize, pages)?))
            })
        };
        let weights: Vec<Weight> = self.guarded(|| leaves.iter().zip(&pages).map(of_leaf).collect())?;
        if is_drop {
            let row = weights.iter().map(|leaf| leaf.densest).fold(0, usize::saturating_add);
            memory::check_fits(row, 7, || "one row".to_owned(), "Leave its largest values out")?;
        }
        Ok((weights, held))
    }

    /// Runs a part of the decoder, and says what is really behind its error or panic.
    fn guarded<T>(&self, decode: impl FnOnce() -> Result<T>) -> Result<T> {
        decoding(PARQUET_FILE, decode).map_err(|error| self.underlying_error(error))
    }

    fn pages_of(&self, chunk: &ColumnChunkMetaData) -> Result<Vec<PageSummary>> {
        let ((mut at, length), mut pages) = (chunk.byte_range(), Vec::new());
        let end = at + length;
        while at < end {
            // A header with long statistics takes a longer look.
            let Some(page) = self
                .page_at(at, WINDOW_BYTES)?
                .1
                .map_or_else(|| self.page_at(at, 1 << 22).map(|(_, page)| page), |page| Ok(Some(page)))?
            else {
                break;
            };
            at += page.stored;
            pages.push(page);
        }
        Ok(pages)
    }

    /// Makes these text columns decode [`packed`], without a copy of each value.
    pub fn packing(self, columns: &[usize]) -> Result<Self> {
        Ok(Self { footer: packed::footer_for(&self.footer, self.group, columns)?, ..self })
    }

    /// Decodes the columns of `schema` by name and in its types. Those that the file lacks are NULL, or have
    /// their partition's value.
    pub fn decode_as(
        &self,
        schema: &SchemaRef,
        rows: Option<&[u32]>,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let positions = self.footer.positions(schema);
        let mut present: Vec<usize> = positions.iter().flatten().copied().collect();
        present.sort_unstable();
        present.dedup();
        let (schema, in_table) = (schema.clone(), self.footer.in_table.clone());
        Ok(self.decode(&present, rows, positions.len() - present.len())?.map(move |batch| {
            let batch = batch?;
            let columns = schema.fields().iter().zip(&positions).map(|(field, position)| {
                match position.and_then(|at| present.binary_search(&at).ok()) {
                    Some(at) => convert_stored(batch.column(at), field.data_type()).map_err(|bad_value| {
                        Error::failed(format!("column `{}`: {bad_value}", field.name()))
                            .diagnosed(Diagnosis::Unconvertible)
                    }),
                    None => {
                        match in_table.constants.iter().find(|(name, _)| *name == ColumnName::of(field)) {
                            Some((_, value)) => {
                                Ok(take(value, &UInt32Array::from_value(0, batch.num_rows()), None)?)
                            }
                            None => Ok(new_null_array(field.data_type(), batch.num_rows())),
                        }
                    }
                }
            });
            let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            Ok(RecordBatch::try_new_with_options(schema.clone(), columns.collect::<Result<_>>()?, &options)?)
        }))
    }

    /// Decodes fetched columns, which come in the file's order. `rows` are ascending positions.
    /// Batches leave room for so many `added_columns`.
    pub fn decode(
        &self,
        columns: &[usize],
        rows: Option<&[u32]>,
        added_columns: usize,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let mut left = rows.map_or(self.rows(), <[u32]>::len);
        let is_sparse = matches!(self.fetched, FetchedBytes::Pages(_));
        let (weights, pages) = self.weigh(if left == 0 || is_sparse { &[] } else { columns })?;
        let turn = (pages > HEAVY_PAGES_BYTES).then(|| memory::turn_for_pages(pages));
        let batch_rows = weight::safe_batch_rows(&weights, 8 * added_columns);
        let mut reader = self.guarded(|| {
            let mask = ProjectionMask::roots(self.footer.metadata.parquet_schema(), columns.iter().copied());
            let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(
                self.clone(),
                self.footer.metadata.clone(),
            )
            .with_row_groups(self.footer.stored_numbers(self.group).collect())
            .with_projection(mask)
            // Each column reserves room for a whole batch, and keeps it.
            .with_batch_size(batch_rows.min(left.max(1)));
            // By default, rows that lie between wanted ones may be decoded too, which takes their pages and makes a batch
            // larger.
            let builder = if batch_rows < BATCH_ROWS || is_sparse || left * SKIPPED_FROM <= self.rows() {
                builder.with_row_selection_policy(RowSelectionPolicy::Selectors)
            } else {
                builder
            };
            let Some(rows) = rows.filter(|rows| rows.len() < self.rows()) else {
                return Ok(builder.build()?);
            };
            let ranges = rows.iter().map(|row| *row as usize..*row as usize + 1);
            Ok(builder
                .with_row_selection(RowSelection::from_consecutive_ranges(ranges, self.rows()))
                .build()?)
        })?;
        let (mut is_done, group) = (left == 0, self.clone());
        let batches = std::iter::from_fn(move || {
            let _held = &turn;
            if is_done {
                return None;
            }
            memory::release_if_over_limit();
            let batch = group.guarded(|| {
                let batch = reader.next().transpose()?;
                match batch.as_ref().map(RecordBatch::num_rows) {
                    Some(count) if count <= left => left -= count,
                    None if left == 0 => {}
                    _ => {
                        return Err(Error::failed("a row group does not have the rows that the footer says"));
                    }
                }
                batch
                    .map(|batch| {
                        group.footer.calendar.map_or(Ok(batch.clone()), |calendar| calendar.rebase(batch))
                    })
                    .transpose()
            });
            is_done = !matches!(batch, Ok(Some(_)));
            batch.transpose()
        });
        // A few large rows make all batches short, and most of them tiny.
        let usual_row = weights
            .iter()
            .map(|leaf| leaf.total / self.rows())
            .fold(8 * added_columns, usize::saturating_add);
        let is_uneven = batch_rows < BATCH_ROWS / 8 && usual_row.saturating_mul(batch_rows) < BATCH_BYTES / 8;
        Ok(if is_uneven { Either::Left(coalesce(batches)) } else { Either::Right(batches) })
    }
}

impl Length for RowGroup {
    fn len(&self) -> u64 {
        self.blob.size()
    }
}

impl RowGroup {
    /// The bytes from `start` on: all that were fetched, or else `wanted` of them from storage.
    fn bytes_from(&self, start: u64, wanted: u64) -> parquet::errors::Result<Bytes> {
        let outside = || ParquetError::EOF("a page lies outside its column".into());
        let (FetchedBytes::Chunks(pieces) | FetchedBytes::Pages(pieces)) = &self.fetched else {
            let range = Some(start..self.len().min(start.saturating_add(wanted)))
                .filter(|range| range.start <= range.end);
            return self.blob.read(range.ok_or_else(outside)?).map_err(|fault| {
                *self.fault.lock() = Some(fault);
                outside()
            });
        };
        let before = &pieces[..pieces.partition_point(|(at, _)| *at <= start)];
        let (at, bytes) =
            before.last().filter(|(at, bytes)| start <= at + bytes.len() as u64).ok_or_else(outside)?;
        Ok(bytes.slice((start - at) as usize..))
    }

    /// The bytes from the start of a page on, and what its header says.
    fn page_at(&self, start: u64, wanted: u64) -> parquet::errors::Result<(Bytes, Option<PageSummary>)> {
        let bytes = self.bytes_from(start, wanted)?;
        let page = precheck::page(&bytes).map_err(|beyond| {
            *self.fault.lock() = Some(self.named(beyond));
            ParquetError::General("a page is too large".into())
        })?;
        Ok((bytes, page))
    }

    /// A storage fault, if one is what really caused this error.
    pub fn underlying_error(&self, error: Error) -> Error {
        self.fault.lock().take().unwrap_or_else(|| self.named(error))
    }

    fn named(&self, error: Error) -> Error {
        match &self.footer.in_table.name {
            Some(name) => error.in_table_file(name),
            None => error,
        }
    }
}

/// The bytes of a row group from some place on.
struct RemainingBytes(RowGroup, u64);

impl Read for RemainingBytes {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let count = self.0.bytes_from(self.1, buffer.len() as u64)?.reader().read(buffer)?;
        self.1 += count as u64;
        Ok(count)
    }
}

impl ChunkReader for RowGroup {
    type T = Box<dyn Read>;

    /// The decoder asks for a reader only at the start of a page.
    fn get_read(&self, start: u64) -> parquet::errors::Result<Self::T> {
        let (bytes, _) = self.page_at(start, WINDOW_BYTES)?;
        if !matches!(self.fetched, FetchedBytes::Nothing) {
            return Ok(Box::new(bytes.reader()));
        }
        let rest = RemainingBytes(self.clone(), start + bytes.len() as u64);
        Ok(Box::new(bytes.reader().chain(BufReader::with_capacity(1 << 20, rest))))
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        // With a page index, the decoder asks for each page together with its header.
        let bytes = match self.fetched {
            FetchedBytes::Pages(_) => self.page_at(start, length as u64)?.0,
            _ => self.bytes_from(start, length as u64)?,
        };
        bytes.get_bytes(0, length)
    }
}
