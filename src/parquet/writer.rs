//! Writes a Parquet file in memory, splicing in other files' column chunks where they fit.

use std::io::{self, Write};
use std::mem::discriminant;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{FieldRef, Fields, Float32Type, Float64Type, Schema, SchemaRef};
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowRowGroupWriterFactory, ArrowWriterOptions, compute_leaves};
use parquet::basic::{Compression, Encoding};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData};
use parquet::file::properties::WriterProperties;
use parquet::file::statistics::Statistics;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::ColumnDescPtr;

use super::encoding::{Paging, SAMPLE_BYTES, is_worth_compressing, properties_for};
use super::reader::ParquetFile;
use super::row_group::RowGroup;
use crate::base::{Error, Result, decoded_bytes};
use crate::schema::{ColumnName, types};

/// What goes into one top-level column of a row group.
pub enum ColumnData<'a> {
    /// This column of a fetched row group, which [`ParquetWriter::can_copy`] allowed.
    Copied(&'a RowGroup, usize),
    Encoded(Vec<ArrayRef>),
}

impl ColumnData<'_> {
    /// A column of these batches.
    pub fn of(batches: &[RecordBatch], at: usize) -> Self {
        Self::Encoded(batches.iter().map(|batch| batch.column(at).clone()).collect())
    }
}

pub struct EncodedFile {
    pub bytes: Bytes,
    pub metadata: ParquetMetaData,
}

pub struct ParquetWriter {
    schema: SchemaRef,
    file: SerializedFileWriter<Vec<u8>>,
    paging: Option<Paging>,
    /// Without one it encodes with Snappy where that pays, and copied chunks keep theirs.
    codec: Option<Compression>,
    /// Chosen by the values of the first row group.
    encoders: Option<ArrowRowGroupWriterFactory>,
    /// The leaves of each top-level column.
    leaves: Vec<Vec<ColumnDescPtr>>,
}

impl ParquetWriter {
    pub fn new(schema: &SchemaRef, expected_bytes: usize) -> Result<Self> {
        Self::with_paging(schema, expected_bytes, None)
    }

    /// No column can be copied into a file that has paging.
    pub fn with_paging(schema: &SchemaRef, expected_bytes: usize, paging: Option<Paging>) -> Result<Self> {
        let (file, _) = begin_file(
            schema,
            properties_for(schema, None, paging.as_ref(), std::iter::empty()).build(),
            expected_bytes,
        )?;
        let mut leaves = vec![Vec::new(); schema.fields().len()];
        for (at, leaf) in file.schema_descr().columns().iter().enumerate() {
            leaves[file.schema_descr().get_column_root_idx(at)].push(leaf.clone());
        }
        Ok(Self { schema: schema.clone(), file, paging, codec: None, encoders: None, leaves })
    }

    pub fn compressed(self, codec: Option<Compression>) -> Self {
        Self { codec, ..self }
    }

    /// Whether a column of another file means the same in this one, and every Delta reader can decode it.
    pub fn can_copy(&self, source: &RowGroup, from: usize, to: usize) -> bool {
        let chunks: Vec<_> = source.chunks(from).collect();
        self.paging.is_none()
            && source.schema().field(from).data_type() == self.schema.field(to).data_type()
            && !source.footer().is_rebased(from)
            && chunks.iter().all(|chunk| has_codec(source, chunk, self.codec))
            && chunks.len() == self.leaves[to].len()
            && chunks.iter().zip(&self.leaves[to]).all(|(chunk, leaf)| is_compatible(chunk, leaf))
    }

    pub fn add_row_group(&mut self, rows: usize, columns: Vec<ColumnData>) -> Result<()> {
        let factory = self.encoders.take().map_or_else(|| self.encoders_for(&columns), Ok)?;
        let mut encoders = self
            .encoders
            .insert(factory)
            .create_column_writers(self.file.flushed_row_groups().len())?
            .into_iter();
        let mut group = self.file.next_row_group()?;
        for ((column, field), leaves) in columns.into_iter().zip(self.schema.fields()).zip(&self.leaves) {
            let mut encoders: Vec<_> = encoders.by_ref().take(leaves.len()).collect();
            match column {
                ColumnData::Copied(source, from) => {
                    for (chunk, leaf) in source.chunks(from).zip(leaves) {
                        let copied = group.append_column(source, as_copied(chunk, leaf, rows)?);
                        copied.map_err(|error| source.underlying_error(error.into()))?;
                    }
                }
                ColumnData::Encoded(arrays) => {
                    for array in &arrays {
                        for (leaf, encoder) in compute_leaves(field, array)?.iter().zip(&mut encoders) {
                            encoder.write(leaf)?;
                        }
                    }
                    for encoder in encoders {
                        let mut chunk = encoder.close()?;
                        // Parquet's bounds pass over NaN, which readers sort above all else and would then
                        // skip.
                        if arrays.iter().any(has_nan) {
                            let metadata = &mut chunk.close_mut().metadata;
                            let nulls = metadata.statistics().and_then(Statistics::null_count_opt);
                            let unbounded = match metadata.column_type() {
                                parquet::basic::Type::FLOAT => {
                                    Statistics::float(None, None, None, nulls, false)
                                }
                                _ => Statistics::double(None, None, None, nulls, false),
                            };
                            *metadata = metadata.clone().into_builder().set_statistics(unbounded).build()?;
                        }
                        chunk.append_to_row_group(&mut group)?;
                    }
                }
            }
        }
        group.close()?;
        Ok(())
    }

    fn encoders_for(&self, columns: &[ColumnData]) -> Result<ArrowRowGroupWriterFactory> {
        let samples = columns.iter().enumerate().filter_map(|(at, column)| match column {
            ColumnData::Encoded(arrays) => Some((at, arrays.iter().max_by_key(|array| array.len())?)),
            ColumnData::Copied(..) => None,
        });
        let properties = properties_for(&self.schema, self.codec, self.paging.as_ref(), samples);
        Ok(begin_file(&self.schema, properties.build(), 0)?.1)
    }

    /// Adds some rows of another file's row group, or all. `sources` has each column's name there, if it has
    /// one.
    pub fn add_from(
        &mut self,
        file: &ParquetFile,
        group: usize,
        rows: Option<&[u32]>,
        sources: &[Option<ColumnName>],
    ) -> Result<()> {
        let count = rows.map_or(file.rows_in(group), <[u32]>::len);
        if count == 0 {
            return Ok(());
        }
        let named = as_named_before(&self.schema, sources);
        let source = file.fetch_named(group, &named)?;
        let column = |to: usize| {
            let from = sources[to].as_ref().and_then(|name| name.position(file.schema().fields()));
            if let Some(from) =
                from.filter(|from| count == source.rows() && self.can_copy(&source, *from, to))
            {
                return Ok(ColumnData::Copied(&source, from));
            }
            let batches = source.decode_as(&Arc::new(named.project(&[to])?), rows)?;
            batches.map(|batch| Ok(batch?.column(0).clone())).collect::<Result<_>>().map(ColumnData::Encoded)
        };
        let columns = (0..sources.len()).map(column).collect::<Result<_>>()?;
        self.add_row_group(count, columns)
    }

    /// Encodes them as one row group.
    pub fn add_batches(&mut self, batches: &[RecordBatch]) -> Result<()> {
        let columns = (0..self.leaves.len()).map(|at| ColumnData::of(batches, at)).collect();
        self.add_row_group(batches.iter().map(RecordBatch::num_rows).sum(), columns)
    }

    /// Whether the row group has the file's columns, and all can be copied.
    pub fn can_copy_group(&self, file: &ParquetFile, group: usize) -> Result<bool> {
        let source = file.fetch(group, [])?;
        let mut positions = file.positions(&self.schema).into_iter().enumerate();
        Ok(positions.all(|(to, from)| from.is_some_and(|from| self.can_copy(&source, from, to))))
    }

    /// Takes out the bytes so far, for a file that is too large to hold.
    pub fn drain_into(&mut self, out: &mut impl Write) -> io::Result<()> {
        out.write_all(self.file.inner_mut()).map(|()| self.file.inner_mut().clear())
    }

    /// Makes room for so many more bytes.
    pub fn reserve(&mut self, bytes: usize) {
        self.file.inner_mut().reserve(bytes);
    }

    pub fn bytes(&self) -> usize {
        self.file.bytes_written()
    }

    pub fn finish(mut self) -> Result<EncodedFile> {
        let metadata = self.file.finish()?;
        Ok(EncodedFile { bytes: std::mem::take(self.file.inner_mut()).into(), metadata })
    }
}

fn begin_file(
    schema: &SchemaRef,
    properties: WriterProperties,
    expected_bytes: usize,
) -> Result<(SerializedFileWriter<Vec<u8>>, ArrowRowGroupWriterFactory)> {
    let options = ArrowWriterOptions::new().with_properties(properties).with_skip_arrow_metadata(true);
    let writer =
        ArrowWriter::try_new_with_options(Vec::with_capacity(expected_bytes), schema.clone(), options)?;
    Ok(writer.into_serialized_writer()?)
}

/// The schema under the names that another file has for its columns. One that it lacks gets an empty name,
/// which no column has.
pub fn as_named_before(schema: &Schema, sources: &[Option<ColumnName>]) -> Schema {
    let named = |(field, source): (&FieldRef, &Option<ColumnName>)| {
        types::field(source.as_ref().map_or("", ColumnName::as_str), field.data_type().clone())
    };
    Schema::new(schema.fields().iter().zip(sources).map(named).collect::<Fields>())
}

/// For [`ParquetWriter::add_from`], if no column has had another name.
pub fn same_names(schema: &Schema) -> Vec<Option<ColumnName>> {
    schema.fields().iter().map(|field| Some(ColumnName::of(field))).collect()
}

/// The live rows of a file under another schema; see [`ParquetWriter::add_from`].
pub fn rewrite(
    file: &ParquetFile,
    schema: &SchemaRef,
    sources: &[Option<ColumnName>],
) -> Result<EncodedFile> {
    let mut writer = ParquetWriter::new(schema, 0)?;
    file.groups()
        .try_for_each(|group| writer.add_from(file, group, file.live(group, None).as_deref(), sources))?;
    writer.finish()
}

/// A file with one row group for each batch.
pub fn encode(
    schema: &SchemaRef,
    batches: impl IntoIterator<Item = Result<RecordBatch>>,
) -> Result<EncodedFile> {
    let mut writer = ParquetWriter::new(schema, 0)?;
    batches.into_iter().try_for_each(|batch| writer.add_batches(&[batch?]))?;
    writer.finish()
}

/// A file whose one row group has all the batches.
pub fn encode_together(batches: &[RecordBatch], codec: Option<Compression>) -> Result<Bytes> {
    let bytes = batches.iter().map(decoded_bytes).sum();
    let mut writer = ParquetWriter::new(batches[0].schema_ref(), bytes)?.compressed(codec);
    writer.add_batches(batches)?;
    Ok(writer.finish()?.bytes)
}

/// Where none is asked for, any that every Delta reader knows will do.
fn has_codec(source: &RowGroup, chunk: &ColumnChunkMetaData, codec: Option<Compression>) -> bool {
    match codec {
        Some(codec) => discriminant(&codec) == discriminant(&chunk.compression()),
        None if chunk.compression() == Compression::UNCOMPRESSED => {
            source.footer().in_table.name.is_some()
                || source.start_of(chunk, SAMPLE_BYTES).is_some_and(|bytes| !is_worth_compressing(&bytes))
        }
        None => matches!(chunk.compression(), Compression::SNAPPY | Compression::ZSTD(_)),
    }
}

fn has_nan(column: &ArrayRef) -> bool {
    let doubles = column
        .as_primitive_opt::<Float64Type>()
        .is_some_and(|floats| floats.values().iter().any(|value| value.is_nan()));
    doubles
        || column
            .as_primitive_opt::<Float32Type>()
            .is_some_and(|floats| floats.values().iter().any(|value| value.is_nan()))
}

fn is_compatible(chunk: &ColumnChunkMetaData, leaf: &ColumnDescPtr) -> bool {
    #[allow(deprecated, reason = "old writers still list it for their levels")]
    let is_universal = |encoding| {
        use Encoding::*;
        matches!(encoding, PLAIN | PLAIN_DICTIONARY | RLE_DICTIONARY | RLE | BIT_PACKED)
    };
    let source = chunk.column_descr();
    source.physical_type() == leaf.physical_type()
        && source.type_length().max(0) == leaf.type_length().max(0)
        && (source.max_def_level(), source.max_rep_level()) == (leaf.max_def_level(), leaf.max_rep_level())
        && chunk.encodings().all(is_universal)
// A NULL in a NOT NULL column is found by this count.
&& (leaf.path().parts().len() > 1 || sound_statistics(chunk).and_then(Statistics::null_count_opt).is_some())
        && chunk.dictionary_page_offset().is_none_or(|offset| 0 < offset && offset < chunk.data_page_offset())
}

/// Bounds in the old fields were sorted as signed bytes, and are wrong for text.
fn sound_statistics(chunk: &ColumnChunkMetaData) -> Option<&Statistics> {
    chunk
        .statistics()
        .filter(|statistics| !statistics.is_min_max_deprecated() || statistics.min_bytes_opt().is_none())
}

/// The chunk's metadata under this file's name for the column.
fn as_copied(chunk: &ColumnChunkMetaData, leaf: &ColumnDescPtr, rows: usize) -> Result<ColumnCloseResult> {
    let mut metadata = ColumnChunkMetaData::builder(leaf.clone())
        .set_compression(chunk.compression())
        .set_encodings_mask(*chunk.encodings_mask())
        .set_total_compressed_size(chunk.compressed_size())
        .set_total_uncompressed_size(chunk.uncompressed_size())
        .set_num_values(chunk.num_values())
        .set_unencoded_byte_array_data_bytes(chunk.unencoded_byte_array_data_bytes())
        .set_data_page_offset(chunk.data_page_offset())
        .set_dictionary_page_offset(chunk.dictionary_page_offset());
    if let Some(statistics) = sound_statistics(chunk) {
        metadata = metadata.set_statistics(statistics.clone());
    }
    Ok(ColumnCloseResult {
        bytes_written: u64::try_from(chunk.compressed_size()).map_err(Error::failed_by)?,
        rows_written: rows as u64,
        metadata: metadata.build()?,
        bloom_filter: None,
        column_index: None,
        offset_index: None,
    })
}

#[cfg(test)]
mod tests {
    use arrow::array::StringArray;
    use xxhash_rust::xxh3::xxh3_128;

    use super::*;

    fn codecs(bytes: Bytes) -> Vec<Compression> {
        let group = ParquetFile::open(Arc::new(bytes)).unwrap().fetch(0, []).unwrap();
        (0..2).flat_map(|column| group.chunks(column)).map(ColumnChunkMetaData::compression).collect()
    }

    #[test]
    fn without_a_codec_a_column_is_compressed_only_where_that_pays_whatever_it_was_before() {
        use Compression::{SNAPPY, UNCOMPRESSED};
        let column = |text: fn(u32) -> String| {
            Arc::new(StringArray::from_iter_values((0..5000).map(text))) as ArrayRef
        };
        let columns = [
            ("uuid", column(|row| format!("{:032x}", xxh3_128(&row.to_le_bytes()))), true),
            ("mail", column(|row| format!("customer-{row}@example.com")), true),
        ];
        let batch = [RecordBatch::try_from_iter_with_nullable(columns).unwrap()];
        assert_eq!(codecs(encode_together(&batch, None).unwrap()), [UNCOMPRESSED, SNAPPY]);
        assert_eq!(codecs(encode_together(&batch, Some(SNAPPY)).unwrap()), [SNAPPY, SNAPPY]);

        let plain =
            ParquetFile::open(Arc::new(encode_together(&batch, Some(UNCOMPRESSED)).unwrap())).unwrap();
        let (source, writer) =
            (plain.fetch(0, [0, 1]).unwrap(), ParquetWriter::new(batch[0].schema_ref(), 0).unwrap());
        assert_eq!([0, 1].map(|at| writer.can_copy(&source, at, at)), [true, false]);
    }
}
