//! What is known of a Parquet file without reading its pages: its footer, and what a Delta log adds to that.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef, TimeUnit};
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::basic::{ConvertedType, Type as PhysicalType};
use parquet::file::metadata::{
    ColumnChunkMetaData, ParquetMetaData, ParquetMetaDataOptions, ParquetMetaDataReader, RowGroupMetaData,
};
use roaring::RoaringTreemap;

use super::calendar::LegacyCalendar;
use super::durations::{self, DurationLeaves};
use super::precheck::{self, PARQUET_FILE};
use super::weight;
use crate::base::{Error, GroupSize, Result, Tuning, decoding};
use crate::schema::{ColumnName, EITHER_ZONE, map_leaf_types};

/// What a Delta log says of a file, beside what is in it.
#[derive(Clone, Default)]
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
    pub(super) calendar: Option<LegacyCalendar>,
    groups: Arc<[GroupExtent]>,
    /// For each top-level column, its leaves.
    leaves: Arc<[Range<usize>]>,
    /// The leaves that hold intervals.
    intervals: Arc<[usize]>,
}

/// A row group as the engine sees it: one of the file's, or several tiny ones that are read as one.
#[derive(Clone)]
struct GroupExtent {
    stored: Range<usize>,
    /// How many rows of the file come before it.
    offset: usize,
    size: GroupSize,
    /// About what its rows take in memory, going by the footer.
    decoded_bytes: usize,
}

impl FileFooter {
    /// `bytes` are the footer of a file of `size` bytes.
    pub(super) fn decode(bytes: &[u8], size: u64) -> Result<Self> {
        precheck::footer(bytes)?;
        let (metadata, intervals) = decoding(PARQUET_FILE, || {
            let mut metadata = ParquetMetaDataReader::decode_metadata(bytes)?;
            let schema = metadata.file_metadata().schema_descr_ptr();
            let is_interval = |leaf: &usize| schema.column(*leaf).converted_type() == ConvertedType::INTERVAL;
            if let Some(raw) = durations::with_raw_intervals(&schema)? {
                let options = ParquetMetaDataOptions::new().with_schema(Arc::new(raw));
                metadata = ParquetMetaDataReader::decode_metadata_with_options(bytes, Some(&options))?;
            }
            Ok((arrow_metadata(metadata, size)?, (0..schema.num_columns()).filter(is_interval).collect()))
        })?;
        let (schema, mut leaves) = (metadata.parquet_schema(), vec![0..0; metadata.schema().fields().len()]);
        for leaf in 0..schema.num_columns() {
            if let Some(of_column) = leaves.get_mut(schema.get_column_root_idx(leaf)) {
                *of_column = leaf - of_column.len()..leaf + 1;
            }
        }
        let mut offset = 0;
        let extent = |(at, group): (usize, &RowGroupMetaData)| {
            let size = GroupSize {
                rows: group.num_rows() as usize,
                bytes: group.compressed_size().unsigned_abs() as usize,
            };
            let decoded_bytes = group.columns().iter().map(claimed_bytes).fold(0, usize::saturating_add);
            offset += size.rows;
            GroupExtent { stored: at..at + 1, offset: offset - size.rows, size, decoded_bytes }
        };
        Ok(Self {
            groups: metadata.metadata().row_groups().iter().enumerate().map(extent).collect(),
            calendar: LegacyCalendar::of(|key| property(metadata.metadata(), key)),
            leaves: leaves.into(),
            intervals,
            metadata,
            in_table: Arc::default(),
            renames: Arc::default(),
        })
    }

    /// `metadata` differs from its own only in having the page index.
    pub(super) fn with_metadata(&self, metadata: ParquetMetaData, size: u64) -> Result<Self> {
        Ok(Self { metadata: arrow_metadata(metadata, size)?, ..self.clone() })
    }

    /// Whether a row group is one of the file's own, and the footer shows that it takes at most so many bytes in memory.
    pub(super) fn is_known_to_fit(&self, group: usize, bytes: usize) -> bool {
        let is_measured = |chunk: &ColumnChunkMetaData| {
            chunk.column_type() != PhysicalType::BYTE_ARRAY
                || chunk.unencoded_byte_array_data_bytes().is_some()
        };
        matches!(self.stored_groups(group), [only] if only.columns().iter().all(is_measured))
            && self.groups[group].decoded_bytes <= bytes
    }

    /// Joins runs of tiny row groups, each of which would otherwise cost as much as a large one.
    pub(super) fn join_small_groups(&mut self, tuning: Tuning) {
        let is_small = |group: &GroupExtent| {
            group.size.rows < tuning.large_file_rows && group.decoded_bytes < tuning.file_bytes / 8
        };
        let mut groups = self.groups.to_vec();
        groups.dedup_by(|next, run| {
            let joins = is_small(next)
                && (run.stored.len() > 1 || is_small(run))
                && run.size.rows + next.size.rows <= tuning.row_group_rows
                && run.decoded_bytes < tuning.file_bytes / 2;
            if joins {
                run.stored.end = next.stored.end;
                run.size = GroupSize {
                    rows: run.size.rows + next.size.rows,
                    bytes: run.size.bytes + next.size.bytes,
                };
                run.decoded_bytes += next.decoded_bytes;
            }
            joins
        });
        self.groups = groups.into();
    }

    pub fn deleted(&self) -> &RoaringTreemap {
        &self.in_table.deleted
    }

    /// How many rows come before a row group.
    pub fn offset_of(&self, group: usize) -> usize {
        self.groups[group].offset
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

    /// None of them is empty.
    pub fn groups(&self) -> Range<usize> {
        0..self.groups.len()
    }

    pub fn rows_in(&self, group: usize) -> usize {
        self.groups[group].size.rows
    }

    pub fn size_of(&self, group: usize) -> GroupSize {
        self.groups[group].size
    }

    pub fn rows(&self) -> usize {
        self.groups.last().map_or(0, |last| last.offset + last.size.rows)
    }

    /// About what its rows take in memory, going by the footer. Text from a dictionary may take far more.
    pub fn decoded_bytes(&self) -> usize {
        self.groups.iter().map(|group| group.decoded_bytes).fold(0, usize::saturating_add)
    }

    /// As [`Self::decoded_bytes`], for one row group.
    pub fn decoded_bytes_in(&self, group: usize) -> usize {
        self.groups[group].decoded_bytes
    }

    /// How many column chunks the footer lists.
    pub fn chunk_count(&self) -> usize {
        self.metadata().num_row_groups() * self.metadata.parquet_schema().num_columns()
    }

    /// The numbers of the file's own row groups that make up a group.
    pub(super) fn stored_numbers(&self, group: usize) -> Range<usize> {
        self.groups[group].stored.clone()
    }

    pub fn stored_groups(&self, group: usize) -> &[RowGroupMetaData] {
        &self.metadata().row_groups()[self.stored_numbers(group)]
    }

    pub(super) fn leaves_of(&self, column: usize) -> Range<usize> {
        self.leaves[column].clone()
    }

    /// For each top-level column, the durations in it.
    pub fn durations(&self) -> Vec<Option<DurationLeaves>> {
        DurationLeaves::of(self.metadata().file_metadata(), &self.intervals, &self.leaves)
    }

    /// A value that the writer has noted in the footer.
    pub fn property(&self, key: &str) -> Option<&str> {
        property(self.metadata(), key)
    }

    /// Whether the footer says that a column holds nothing but NULLs and empty lists.
    pub fn is_all_null(&self, column: usize) -> bool {
        let mut chunks = self.groups().flat_map(|group| self.chunks(group, column));
        chunks.all(|chunk| {
            chunk.statistics().and_then(|stats| stats.null_count_opt()) == Some(chunk.num_values() as u64)
        })
    }

    pub fn has_legacy_calendar(&self) -> bool {
        self.calendar.is_some()
    }

    /// Whether a column's stored numbers differ from its values, so that neither its bytes nor its bounds can be
    /// used as they are.
    pub fn is_rebased(&self, column: usize) -> bool {
        self.calendar.is_some_and(|calendar| calendar.concerns(self.schema().field(column).data_type()))
    }

    /// The column chunks that make up a top-level column.
    pub fn chunks(&self, group: usize, column: usize) -> impl Iterator<Item = &ColumnChunkMetaData> {
        self.stored_groups(group).iter().flat_map(move |stored| &stored.columns()[self.leaves_of(column)])
    }

    /// Where the file has each column of `schema`, if it has it. A partition's value is the log's, even if the
    /// file has the column too.
    pub fn positions(&self, schema: &Schema) -> Vec<Option<usize>> {
        let position = |field: &FieldRef| {
            let former =
                self.renames.iter().rev().try_fold(ColumnName::of(field), |name, (old, new)| match name {
                    name if name == *new => Some(old.clone()),
                    name => (name != *old).then_some(name),
                });
            let name = former
                .filter(|name| self.in_table.constants.iter().all(|(partition, _)| partition != name))?;
            name.position(self.schema().fields())
        };
        schema.fields().iter().map(position).collect()
    }
}

fn property<'a>(metadata: &'a ParquetMetaData, key: &str) -> Option<&'a str> {
    let pair = metadata.file_metadata().key_value_metadata()?.iter().find(|pair| pair.key == key)?;
    Some(pair.value.as_deref().unwrap_or_default())
}

fn claimed_bytes(chunk: &ColumnChunkMetaData) -> usize {
    let text = match chunk.column_type() {
        PhysicalType::BYTE_ARRAY => {
            chunk.unencoded_byte_array_data_bytes().unwrap_or(chunk.uncompressed_size())
        }
        _ => 0,
    };
    (chunk.num_values().unsigned_abs() as usize)
        .saturating_mul(weight::value_bytes(chunk))
        .saturating_add(text.unsigned_abs() as usize)
}

fn arrow_metadata(metadata: ParquetMetaData, size: u64) -> Result<ArrowReaderMetadata> {
    let mut builder = metadata.into_builder();
    let mut groups = builder.take_row_groups();
    groups.retain(|group| group.num_rows() != 0);
    let metadata = builder.set_row_groups(groups).build();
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
    // INT96 is read as nanoseconds by default, which overflow after the year 2262.
    let mut as_micros = |field: &FieldRef| match leaves.next().map(|leaf| leaf.physical_type()) {
        Some(PhysicalType::INT96) => DataType::Timestamp(TimeUnit::Microsecond, Some(EITHER_ZONE.into())),
        _ => field.data_type().clone(),
    };
    let fields: Vec<FieldRef> =
        plain.schema().fields().iter().map(|field| map_leaf_types(field, &mut as_micros)).collect();
    let schema = Arc::new(Schema::new(fields));
    Ok(ArrowReaderMetadata::try_new(metadata, ArrowReaderOptions::new().with_schema(schema))?)
}
