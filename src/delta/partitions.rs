//! Partition columns.
//!
//! The log holds such a column's one value for each file, as text. The engine works on whole rows, and a file
//! is split by partition only as it is stored.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal128Array, RecordBatch, StringArray};
use arrow::compute::{CastOptions, cast_with_options, interleave_record_batch};
use arrow::datatypes::{DataType, Decimal128Type, Fields, Schema};
use parquet::basic::Compression;

use super::data_file::DataFile;
use super::snapshot::Snapshot;
use crate::base::{Error, Result, decoded_bytes, memory};
use crate::parquet::{EncodedFile, ParquetFile, ParquetWriter, same_names};
use crate::schema::{CellPrinter, ColumnName};

/// The partition columns' values, and the file of the rows that have them.
pub type PartitionFile = (BTreeMap<String, Option<String>>, EncodedFile);

/// A file's partition columns, each with its value.
pub fn constants(file: &DataFile, schema: &Schema) -> Result<Vec<(ColumnName, ArrayRef)>> {
    let constant = |(name, text): (&String, &Option<String>)| {
        let mapped = file.mapping.as_ref().and_then(|mapping| mapping.column_stored_as(name));
        let name = ColumnName::new(mapped.map_or(name, |column| &column.name));
        let data_type = schema.field(name.position(schema.fields())?).data_type();
        let unreadable = |error| {
            Error::failed(format!(
                "its value for the partition column `{name}` cannot be read ({error}). Rewrite it with the tool that wrote it"
            ))
        };
        let value = parse(text.as_deref().filter(|text| !text.is_empty()), data_type).map_err(unreadable);
        Some(value.map(|value| (name, value)))
    };
    file.partition_values.iter().filter_map(constant).collect()
}

/// How the table's files spell those of their partitions' moments that they give no zone, by how annals would. Spark reads
/// these in its session's zone, so a file that is written again has to keep the spelling.
pub fn zoneless_spellings(snapshot: &Snapshot) -> BTreeMap<String, String> {
    let mut spellings = BTreeMap::new();
    let columns = snapshot
        .metadata
        .partition_columns()
        .iter()
        .filter_map(|name| snapshot.schema.field_with_name(name).ok());
    for column in columns.filter(|column| matches!(column.data_type(), DataType::Timestamp(_, Some(_)))) {
        let values = snapshot
            .files()
            .filter_map(|file| file.partition_values.get(file.stored_name(column.name()))?.as_ref());
        spellings.extend(values.filter(|text| !text.contains('T')).filter_map(|text| {
            Some((CellPrinter::new(&parse(Some(text), column.data_type()).ok()?).text(0)?, text.clone()))
        }));
    }
    spellings
}

/// A file for each partition of a file's rows, without the partition columns, and the schema that they have.
pub fn split(
    whole: EncodedFile,
    schema: &Arc<Schema>,
    by: &[String],
    codec: Option<Compression>,
) -> Result<(Arc<Schema>, Vec<PartitionFile>)> {
    if by.is_empty() {
        return Ok((schema.clone(), vec![(BTreeMap::new(), whole)]));
    }
    let is_partition = |field: &arrow::datatypes::FieldRef| {
        by.iter().any(|name| ColumnName::new(name) == ColumnName::of(field))
    };
    let (partition_schema, data_schema): (Vec<_>, Vec<_>) =
        schema.fields().iter().cloned().partition(is_partition);
    let [partition_schema, data_schema] =
        [partition_schema, data_schema].map(|fields| Arc::new(Schema::new(Fields::from(fields))));
    let file = ParquetFile::open(Arc::new(whole.bytes))?;
    let mut parts = PartitionWriters {
        schema: data_schema.clone(),
        codec,
        numbers: HashMap::new(),
        all: Vec::new(),
        pending: Vec::new(),
        pending_bytes: 0,
    };
    for group in file.groups() {
        let mut numbers = Vec::with_capacity(file.rows_in(group));
        for batch in file.stream_as(group, &partition_schema, None)? {
            parts.find(&batch?, &mut numbers)?;
        }
        // The row group of a single partition is copied as it is.
        if numbers.iter().all(|number| *number == numbers[0]) {
            parts.write_pending()?;
            if let Some(number) = numbers.first() {
                parts.all[*number].writer.add_from(&file, group, None, &same_names(&data_schema))?;
            }
            continue;
        }
        let mut numbers = numbers.into_iter();
        for batch in file.stream_as(group, &data_schema, None)? {
            parts.add(batch?, &mut numbers)?;
        }
    }
    parts.write_pending()?;
    let mut writers: BTreeMap<_, _> = parts.all.into_iter().map(|part| (part.values, part.writer)).collect();
    // A file without rows belongs to the partition of NULLs.
    if writers.is_empty() {
        writers.insert(vec![None; by.len()], ParquetWriter::new(&data_schema, 0)?);
    }
    let names = || partition_schema.fields().iter().map(|field| field.name().clone());
    let files =
        writers.into_iter().map(|(values, writer)| Ok((names().zip(values).collect(), writer.finish()?)));
    files.collect::<Result<_>>().map(|files| (data_schema, files))
}

/// Gathers each partition's rows from many batches, so that its row groups are not tiny.
struct PartitionWriters {
    schema: Arc<Schema>,
    codec: Option<Compression>,
    /// Each partition's place in `all`, by its cells as annals prints them.
    numbers: HashMap<Vec<u8>, usize>,
    all: Vec<PartitionWriter>,
    pending: Vec<RecordBatch>,
    pending_bytes: usize,
}

struct PartitionWriter {
    values: Vec<Option<String>>,
    writer: ParquetWriter,
    /// Its rows in the pending batches.
    rows: Vec<(usize, usize)>,
}

impl PartitionWriters {
    /// Appends the number of each row's partition. The batch has the partition columns.
    fn find(&mut self, batch: &RecordBatch, numbers: &mut Vec<usize>) -> Result<()> {
        let printers: Vec<_> = batch.columns().iter().map(CellPrinter::new).collect();
        let mut cells = Vec::new();
        for row in 0..batch.num_rows() {
            cells.clear();
            for printer in &printers {
                // Neither byte occurs in UTF-8.
                let end = if printer.write(row, &mut cells) { 0xfe } else { 0xff };
                cells.push(end);
            }
            if let Some(number) = self.numbers.get(&cells) {
                numbers.push(*number);
                continue;
            }
            let columns = batch.columns().iter().zip(&printers).zip(batch.schema_ref().fields());
            let values = columns.map(|((column, cells), field)| {
                cells.text(row).map(|text| spell(text, column, row, field.name())).transpose()
            });
            let writer = ParquetWriter::new(&self.schema, 0)?.compressed(self.codec);
            numbers.push(self.all.len());
            self.numbers.insert(cells.clone(), self.all.len());
            self.all.push(PartitionWriter {
                values: values.collect::<Result<_>>()?,
                writer,
                rows: Vec::new(),
            });
        }
        Ok(())
    }

    fn add(&mut self, batch: RecordBatch, numbers: impl Iterator<Item = usize>) -> Result<()> {
        for (row, number) in (0..batch.num_rows()).zip(numbers) {
            self.all[number].rows.push((self.pending.len(), row));
        }
        self.pending_bytes += decoded_bytes(&batch) + batch.num_rows() * size_of::<(usize, usize)>();
        self.pending.push(batch);
        if self.pending_bytes > memory::limit() / 32 { self.write_pending() } else { Ok(()) }
    }

    fn write_pending(&mut self) -> Result<()> {
        let batches: Vec<&RecordBatch> = self.pending.iter().collect();
        for part in self.all.iter_mut().filter(|part| !part.rows.is_empty()) {
            part.writer
                .add_batches(&[interleave_record_batch(&batches, &std::mem::take(&mut part.rows))?])?;
        }
        self.pending.clear();
        self.pending_bytes = 0;
        Ok(())
    }
}

/// A partition's value, as a column of one row.
fn parse(text: Option<&str>, data_type: &DataType) -> Result<ArrayRef, arrow::error::ArrowError> {
    if let (Some(text), DataType::Decimal128(precision, scale)) = (text, data_type) {
        // Spark writes a small decimal with an exponent, which a cast does not read.
        let unscaled =
            arrow::compute::kernels::cast_utils::parse_decimal::<Decimal128Type>(text, *precision, *scale)?;
        return Ok(Arc::new(Decimal128Array::from(vec![unscaled]).with_data_type(data_type.clone())));
    }
    cast_with_options(
        &StringArray::from(vec![text]),
        data_type,
        &CastOptions { safe: false, ..CastOptions::default() },
    )
}

/// A cell as the log spells it. `printed` is how annals shows it.
fn spell(printed: String, column: &ArrayRef, row: usize, name: &str) -> Result<String> {
    let refusal = |what: &str, remedy: &str| {
        Error::rejected(format!("the partition column `{name}` holds {what}. {remedy}"))
    };
    let text = match column.data_type() {
        DataType::Timestamp(_, None) => printed.replace('T', " "),
        DataType::Float32 | DataType::Float64 => printed.replace("inf", "Infinity"),
        DataType::Binary => {
            String::from_utf8(column.as_binary::<i32>().value(row).to_vec()).map_err(|_| {
                refusal("bytes that are not UTF-8, which the Delta log cannot hold", "Correct the value")
            })?
        }
        _ => printed,
    };
    if text.is_empty() {
        Err(refusal("an empty string, which Delta would turn into NULL", "Write NULL instead"))
    } else {
        Ok(text)
    }
}
