//! What is known of a Parquet file without reading its pages: its footer, and what a Delta log adds to that.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef, TimeUnit};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::basic::Type as PhysicalType;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataReader};
use parquet::schema::types::ColumnDescPtr;
use roaring::RoaringTreemap;

use super::damage::decoding;
use super::precheck;
use crate::base::{Error, Result};
use crate::schema::{ColumnName, EITHER_ZONE};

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
pub struct FileFooter {
    pub(super) metadata: ArrowReaderMetadata,
    pub(super) in_table: Arc<TableFileInfo>,
    /// The renames since the file was written, in order.
    pub(super) renames: Arc<[(ColumnName, ColumnName)]>,
}

impl FileFooter {
    /// `bytes` are the footer of a file of `size` bytes.
    pub(super) fn decode(bytes: &[u8], size: u64) -> Result<Self> {
        precheck::footer(bytes)?;
        let metadata = decoding(|| arrow_metadata(ParquetMetaDataReader::decode_metadata(bytes)?, size))?;
        Ok(Self { metadata, in_table: Arc::default(), renames: Arc::default() })
    }

    pub fn deleted(&self) -> &RoaringTreemap {
        &self.in_table.deleted
    }

    /// How many rows come before a row group.
    pub fn offset_of(&self, group: usize) -> usize {
        (0..group).map(|earlier| self.rows_in(earlier)).sum()
    }

    /// The rows of a row group that the deletion vector marks, in order. Reads do not skip them unless the
    /// caller does.
    pub fn deleted_in(&self, group: usize) -> Vec<u32> {
        let (mut marked, start) = (self.deleted().iter(), self.offset_of(group) as u64);
        marked.advance_to(start);
        marked
            .map(|row| row - start)
            .take_while(|row| *row < self.rows_in(group) as u64)
            .map(|row| row as u32)
            .collect()
    }

    /// Removes the deleted rows from `rows`. In both the argument and the result, `None` means every row of
    /// the row group.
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

    /// Where the file has each column of `schema`, if it has it.
    pub(super) fn positions(&self, schema: &Schema) -> Vec<Option<usize>> {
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
