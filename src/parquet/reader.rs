//! Reads a Parquet file. Bytes are fetched before they are decoded, so a storage fault is never taken
//! for a damaged file, nor the other way round.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef, TimeUnit};
use bytes::Buf;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::basic::Type as PhysicalType;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader};
use parquet::schema::types::ColumnDescPtr;
use roaring::RoaringTreemap;

use super::damage::{damaged, decoding};
use super::precheck;
use super::row_group::RowGroup;
use crate::base::{Blob, Error, Result, limits};
use crate::schema::{ColumnName, EITHER_ZONE};

/// More than this of a row group is not held at once.
const FETCHED_BYTES: u64 = 64 << 20;

/// Enough for most footers, and for the whole of a small file.
const TAIL_BYTES: u64 = 64 << 10;

/// Ranges closer than this are fetched as one.
const GAP_BYTES: u64 = 16 << 10;

const MAGIC: &[u8] = b"PAR1";

/// What a Delta log says of a file, beside what is in it.
#[derive(Default)]
pub struct TableFileInfo {
    /// Where it is, for messages.
    pub name: Option<String>,
    /// Partition columns, each with its one value.
    pub constants: Vec<(ColumnName, ArrayRef)>,
    /// The rows that a deletion vector marks.
    pub deleted: RoaringTreemap,
}

#[derive(Clone)]
pub struct ParquetFile {
    pub blob: Arc<dyn Blob>,
    pub metadata: ArrowReaderMetadata,
    pub context: Arc<TableFileInfo>,
    renames: Arc<[(ColumnName, ColumnName)]>,
}

impl ParquetFile {
    pub fn open(blob: Arc<dyn Blob>) -> Result<Self> {
        let size = blob.size();
        let unfinished = || damaged("it has no Parquet footer: it is cut short, or not Parquet");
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

    pub fn within(self, context: TableFileInfo) -> Self {
        Self { context: Arc::new(context), ..self }
    }

    /// For a file from before these renames, so that its columns are found by their names after them.
    pub fn renamed(self, renames: &[(ColumnName, ColumnName)]) -> Self {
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

    /// About what a row of a row group takes in memory, going by the footer.
    pub fn bytes_per_row(&self, group: usize) -> usize {
        let unpacked = |chunk: &ColumnChunkMetaData| {
            chunk.unencoded_byte_array_data_bytes().unwrap_or(0).max(chunk.uncompressed_size())
        };
        let chunks = self.metadata().row_group(group).columns().iter();
        chunks
            .map(|chunk| 8 + unpacked(chunk).unsigned_abs() as usize / self.rows_in(group).max(1))
            .fold(1, usize::saturating_add)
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
        if ranges.iter().map(|range| range.end - range.start).sum::<u64>() > FETCHED_BYTES {
            return Ok(RowGroup::new(self.clone(), group, None));
        }
        let wanted = ranges.into_iter().filter(|range| !range.is_empty());
        let pieces = wanted.map(|range| Ok((range.start, self.blob.read(range)?))).collect::<Result<_>>()?;
        Ok(RowGroup::new(self.clone(), group, Some(pieces)))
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

    pub fn positions(&self, schema: &Schema) -> Vec<Option<usize>> {
        let position = |field: &FieldRef| {
            let former =
                self.renames.iter().rev().try_fold(ColumnName::of(field), |name, (old, new)| match name {
                    name if name == *new => Some(old.clone()),
                    name => (name != *old).then_some(name),
                });
            former?.position(self.schema().fields())
        };
        schema.fields().iter().map(position).collect()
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
