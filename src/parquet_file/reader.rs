//! Reads a Parquet file. Bytes are fetched before they are decoded, so a storage fault is never taken
//! for a damaged file, nor the other way round.

use std::cell::Cell;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array, new_null_array};
use arrow::compute::take;
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef, TimeUnit};
use bytes::{Buf, Bytes};
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder, RowSelection,
};
use parquet::basic::Type as PhysicalType;
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader};
use parquet::file::reader::{ChunkReader, Length};
use parquet::schema::types::ColumnDescPtr;
use roaring::RoaringTreemap;

use super::{BATCH_ROWS, precheck};
use crate::columns::types::EITHER_ZONE;
use crate::columns::{Name, convert};
use crate::error::{Error, Result};
use crate::limits;
use crate::storage::Blob;

/// Enough for most footers, and for the whole of a small file.
const TAIL_BYTES: u64 = 64 << 10;

/// Ranges closer than this are fetched as one.
const GAP_BYTES: u64 = 16 << 10;

const MAGIC: &[u8] = b"PAR1";

thread_local! {
    static IS_DECODING: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread would be a damaged file's, and be reported as an error.
pub fn is_expected_panic() -> bool {
    IS_DECODING.get()
}

/// The decoder panics on some kinds of damage.
fn decoding<T>(decode: impl FnOnce() -> Result<T>) -> Result<T> {
    let outer = IS_DECODING.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(decode));
    IS_DECODING.set(outer);
    outcome.unwrap_or_else(|_| Err(Error::failed("it cannot be decoded"))).map_err(damaged)
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::failed(format!("the Parquet file is damaged ({cause}). Write it again"))
}

/// What a Delta log says of a file, beside what is in it.
#[derive(Default)]
pub struct Context {
    /// Partition columns, each with its one value.
    pub constants: Vec<(Name, ArrayRef)>,
    /// The rows that a deletion vector marks.
    pub deleted: RoaringTreemap,
}

#[derive(Clone)]
pub struct ParquetFile {
    blob: Arc<dyn Blob>,
    metadata: ArrowReaderMetadata,
    context: Arc<Context>,
    renames: Arc<[(Name, Name)]>,
}

impl ParquetFile {
    pub fn open(blob: Arc<dyn Blob>) -> Result<Self> {
        let size = blob.size();
        let unfinished =
            || Error::failed("it has no Parquet footer: it is cut short, or not Parquet. Write it again");
        if size < 12 {
            return Err(unfinished());
        }
        let tail = blob.read(size.saturating_sub(TAIL_BYTES)..size)?;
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
        let blob = if tail.len() as u64 == size { Arc::new(tail.clone()) } else { blob };
        let footer = match (tail.len() - 8).checked_sub(length as usize) {
            Some(start) => tail.slice(start..tail.len() - 8),
            None => blob.read(size - 8 - length..size - 8)?,
        };
        precheck::footer(&footer)?;
        let metadata = decoding(|| arrow_metadata(ParquetMetaDataReader::decode_metadata(&footer)?, size))?;
        Ok(Self { blob, metadata, context: Arc::default(), renames: Arc::default() })
    }

    /// Whether the file ends as a whole one does. Its footer may still be damaged, or encrypted.
    pub fn has_footer(blob: &dyn Blob) -> Result<bool> {
        let Some(start) = blob.size().checked_sub(8).filter(|start| *start >= 4) else { return Ok(false) };
        let mut tail = blob.read(start..blob.size())?;
        Ok(u64::from(tail.get_u32_le()) + 4 <= start && (tail == MAGIC || tail == b"PARE"[..]))
    }

    pub fn within(self, context: Context) -> Self {
        Self { context: Arc::new(context), ..self }
    }

    /// A column that the file lacks is then looked for under its names before these renames.
    pub fn renamed(self, renames: &[(Name, Name)]) -> Self {
        Self { renames: renames.into(), ..self }
    }

    pub fn deleted(&self) -> &RoaringTreemap {
        &self.context.deleted
    }

    /// How many rows come before a row group.
    pub fn offset_of(&self, group: usize) -> usize {
        (0..group).map(|earlier| self.rows_in(earlier)).sum()
    }

    /// The rows of a row group that are marked as deleted, in order. Nothing else here passes over them.
    pub fn deleted_in(&self, group: usize) -> Vec<u32> {
        let (mut marked, start) = (self.deleted().iter(), self.offset_of(group) as u64);
        marked.advance_to(start);
        marked
            .map(|row| row - start)
            .take_while(|row| *row < self.rows_in(group) as u64)
            .map(|row| row as u32)
            .collect()
    }

    /// Takes the deleted rows out of some rows of a row group. `None` is all of its rows, both in and out.
    pub fn live(&self, group: usize, rows: Option<Vec<u32>>) -> Option<Vec<u32>> {
        let deleted = self.deleted_in(group);
        if deleted.is_empty() {
            return rows;
        }
        let mut rows = rows.unwrap_or_else(|| (0..self.rows_in(group) as u32).collect());
        let mut deleted = deleted.into_iter().peekable();
        rows.retain(|row| {
            while deleted.next_if(|marked| marked < row).is_some() {}
            deleted.peek() != Some(row)
        });
        Some(rows)
    }

    /// Types come from the Parquet schema alone, so a writer's choice of dictionaries or views is unseen.
    pub fn schema(&self) -> &SchemaRef {
        self.metadata.schema()
    }

    pub fn metadata(&self) -> &ParquetMetaData {
        self.metadata.metadata()
    }

    pub fn groups(&self) -> Range<usize> {
        0..self.metadata().num_row_groups()
    }

    pub fn rows_in(&self, group: usize) -> usize {
        self.metadata().row_group(group).num_rows() as usize
    }

    pub fn rows(&self) -> usize {
        self.groups().map(|group| self.rows_in(group)).sum()
    }

    /// The column chunks that make up a top-level column.
    pub fn chunks(&self, group: usize, column: usize) -> impl Iterator<Item = &ColumnChunkMetaData> {
        let schema = self.metadata.parquet_schema();
        let chunks = self.metadata().row_group(group).columns().iter().enumerate();
        chunks.filter(move |(leaf, _)| schema.get_column_root_idx(*leaf) == column).map(|(_, chunk)| chunk)
    }

    /// Fetches the bytes of some top-level columns of a row group.
    pub fn fetch(&self, group: usize, columns: impl IntoIterator<Item = usize>) -> Result<RowGroup> {
        let chunks = columns.into_iter().flat_map(|column| self.chunks(group, column));
        let mut ranges: Vec<Range<u64>> =
            chunks.map(|chunk| chunk.byte_range()).map(|(at, length)| at..at + length).collect();
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|next, merged| {
            let is_near = next.start <= merged.end + GAP_BYTES;
            merged.end = if is_near { merged.end.max(next.end) } else { merged.end };
            is_near
        });
        let wanted = ranges.into_iter().filter(|range| !range.is_empty());
        let pieces = wanted.map(|range| Ok((range.start, self.blob.read(range)?))).collect::<Result<_>>()?;
        Ok(RowGroup { file: self.clone(), group, pieces })
    }

    /// Fetches and decodes the columns of `schema`; see [`RowGroup::decode_as`].
    pub fn read_as(
        &self,
        group: usize,
        schema: &SchemaRef,
        rows: Option<&[u32]>,
    ) -> Result<Vec<RecordBatch>> {
        self.fetch_named(group, schema)?.decode_as(schema, rows)?.collect()
    }

    /// Fetches those columns of `schema` that the file has.
    pub fn fetch_named(&self, group: usize, schema: &Schema) -> Result<RowGroup> {
        self.fetch(group, self.positions(schema).into_iter().flatten())
    }

    fn positions(&self, schema: &Schema) -> Vec<Option<usize>> {
        let position = |field: &FieldRef| {
            let mut name = Name::of(field);
            let mut found = name.position(self.schema().fields());
            for (old, new) in self.renames.iter().rev() {
                if found.is_none() && *new == name {
                    (name, found) = (old.clone(), old.position(self.schema().fields()));
                }
            }
            found
        };
        schema.fields().iter().map(position).collect()
    }
}

/// The fetched parts of one row group.
#[derive(Clone)]
pub struct RowGroup {
    file: ParquetFile,
    group: usize,
    pieces: Arc<[(u64, Bytes)]>,
}

impl RowGroup {
    pub fn rows(&self) -> usize {
        self.file.rows_in(self.group)
    }

    pub fn schema(&self) -> &SchemaRef {
        self.file.schema()
    }

    pub fn chunks(&self, column: usize) -> impl Iterator<Item = &ColumnChunkMetaData> {
        self.file.chunks(self.group, column)
    }

    /// Holds the fetched pages of a file that annals didn't write to the limits.
    pub fn check_pages(&self) -> Result<()> {
        for chunk in self.file.metadata().row_group(self.group).columns() {
            let (start, length) = chunk.byte_range();
            if let Ok(bytes) = self.get_bytes(start, length as usize) {
                precheck::pages(&bytes, &chunk.column_path().string())?;
            }
        }
        Ok(())
    }

    /// Decodes the columns of `schema` by name and in its types. Those that the file lacks are NULL, or have
    /// their partition's value.
    pub fn decode_as(
        &self,
        schema: &SchemaRef,
        rows: Option<&[u32]>,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let positions = self.file.positions(schema);
        let mut present: Vec<usize> = positions.iter().flatten().copied().collect();
        present.sort_unstable();
        present.dedup();
        let (schema, context) = (schema.clone(), self.file.context.clone());
        Ok(self.decode(&present, rows)?.map(move |batch| {
            let batch = batch?;
            let columns = schema.fields().iter().zip(&positions).map(|(field, position)| {
                match position.and_then(|at| present.binary_search(&at).ok()) {
                    Some(at) => convert(batch.column(at), field.data_type())
                        .map_err(|misfit| Error::failed(format!("column `{}`: {misfit}", field.name()))),
                    None => match context.constants.iter().find(|(name, _)| *name == Name::of(field)) {
                        Some((_, value)) => {
                            Ok(take(value, &UInt32Array::from_value(0, batch.num_rows()), None)?)
                        }
                        None => Ok(new_null_array(field.data_type(), batch.num_rows())),
                    },
                }
            });
            let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
            Ok(RecordBatch::try_new_with_options(schema.clone(), columns.collect::<Result<_>>()?, &options)?)
        }))
    }

    /// Decodes fetched columns, which come in the file's order. `rows` are ascending positions.
    pub fn decode(
        &self,
        columns: &[usize],
        rows: Option<&[u32]>,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let mut left = rows.map_or(self.rows(), <[u32]>::len);
        let mut reader = decoding(|| {
            let mask = ProjectionMask::roots(self.file.metadata.parquet_schema(), columns.iter().copied());
            let builder =
                ParquetRecordBatchReaderBuilder::new_with_metadata(self.clone(), self.file.metadata.clone())
                    .with_row_groups(vec![self.group])
                    .with_projection(mask)
                    .with_batch_size(BATCH_ROWS);
            let Some(rows) = rows.filter(|rows| rows.len() < self.rows()) else {
                return Ok(builder.build()?);
            };
            let ranges = rows.iter().map(|row| *row as usize..*row as usize + 1);
            Ok(builder
                .with_row_selection(RowSelection::from_consecutive_ranges(ranges, self.rows()))
                .build()?)
        })?;
        let mut is_done = left == 0;
        Ok(std::iter::from_fn(move || {
            if is_done {
                return None;
            }
            let batch = decoding(|| {
                let batch = reader.next().transpose()?;
                match batch.as_ref().map(RecordBatch::num_rows) {
                    Some(count) if count <= left => left -= count,
                    None if left == 0 => {}
                    _ => {
                        return Err(Error::failed("a row group does not have the rows that the footer says"));
                    }
                }
                Ok(batch)
            });
            is_done = !matches!(batch, Ok(Some(_)));
            batch.transpose()
        }))
    }
}

impl Length for RowGroup {
    fn len(&self) -> u64 {
        self.file.blob.size()
    }
}

impl RowGroup {
    fn bytes_from(&self, start: u64) -> parquet::errors::Result<Bytes> {
        let piece = self.pieces.iter().rfind(|(at, bytes)| (*at..=at + bytes.len() as u64).contains(&start));
        let (at, bytes) = piece.ok_or_else(|| ParquetError::EOF("a page lies outside its column".into()))?;
        Ok(bytes.slice((start - at) as usize..))
    }
}

impl ChunkReader for RowGroup {
    type T = bytes::buf::Reader<Bytes>;

    fn get_read(&self, start: u64) -> parquet::errors::Result<Self::T> {
        self.bytes_from(start).map(Buf::reader)
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        self.bytes_from(start)?.get_bytes(0, length)
    }
}

fn arrow_metadata(metadata: ParquetMetaData, size: u64) -> Result<ArrowReaderMetadata> {
    for group in metadata.row_groups() {
        let fits = |chunk: &ColumnChunkMetaData| {
            let (start, length) = chunk.byte_range();
            chunk.file_path().is_none() && start.checked_add(length).is_some_and(|end| end <= size)
        };
        if u32::try_from(group.num_rows()).is_err() || !group.columns().iter().all(fits) {
            return Err(Error::failed("its footer describes data that is not there"));
        }
    }
    let metadata = Arc::new(metadata);
    let options = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
    let plain = ArrowReaderMetadata::try_new(metadata.clone(), options.clone())?;
    let leaves = plain.parquet_schema().columns();
    if leaves.iter().all(|leaf| leaf.physical_type() != PhysicalType::INT96) {
        return Ok(plain);
    }
    let mut leaves = leaves.iter();
    let fields: Vec<FieldRef> =
        plain.schema().fields().iter().map(|field| int96_as_micros(field, &mut leaves)).collect();
    let schema = Arc::new(Schema::new(fields));
    Ok(ArrowReaderMetadata::try_new(metadata, ArrowReaderOptions::new().with_schema(schema))?)
}

/// INT96 is read as nanoseconds by default, which overflow after the year 2262.
fn int96_as_micros<'a>(field: &FieldRef, leaves: &mut impl Iterator<Item = &'a ColumnDescPtr>) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|inner| int96_as_micros(inner, leaves)).collect())
        }
        DataType::List(inner) => DataType::List(int96_as_micros(inner, leaves)),
        DataType::Map(inner, sorted) => DataType::Map(int96_as_micros(inner, leaves), *sorted),
        _ if leaves.next().is_some_and(|leaf| leaf.physical_type() == PhysicalType::INT96) => {
            DataType::Timestamp(TimeUnit::Microsecond, Some(EITHER_ZONE.into()))
        }
        other => other.clone(),
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}
