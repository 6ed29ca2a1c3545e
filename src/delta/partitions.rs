//! Partition columns. annals creates no partitioned table, but keeps the partitions of one that it has taken
//! over.
//!
//! The log holds such a column's one value for each file, as text. The engine works on whole rows, and a file
//! is split by partition only as it is stored.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Fields, Schema};

use super::data_file::DataFile;
use crate::base::{Error, Result};
use crate::parquet::{EncodedFile, ParquetFile, ParquetWriter};
use crate::schema::{CellPrinter, ColumnName};

/// The partition columns' values, and the file of the rows that have them.
type PartitionFile = (BTreeMap<String, Option<String>>, EncodedFile);

/// A file's partition columns, each with its value.
pub fn constants(file: &DataFile, schema: &Schema) -> Result<Vec<(ColumnName, ArrayRef)>> {
    let constant = |(name, text): (&String, &Option<String>)| {
        let name = ColumnName::new(name);
        let data_type = schema.field(name.position(schema.fields())?).data_type();
        let text = StringArray::from(vec![text.as_deref().filter(|text| !text.is_empty())]);
        let value =
            cast_with_options(&text, data_type, &CastOptions { safe: false, ..CastOptions::default() });
        Some(value.map(|value| (name, value)).map_err(Error::from))
    };
    file.partition_values.iter().filter_map(constant).collect()
}

/// A file for each partition of a file's rows, without the partition columns, and the schema that they have.
pub fn split(
    whole: EncodedFile,
    schema: &Schema,
    by: &[String],
) -> Result<(Arc<Schema>, Vec<PartitionFile>)> {
    let is_partition = |field: &arrow::datatypes::FieldRef| {
        by.iter().any(|name| ColumnName::new(name) == ColumnName::of(field))
    };
    let (partition_schema, data_schema): (Vec<_>, Vec<_>) =
        schema.fields().iter().cloned().partition(is_partition);
    let [partition_schema, data_schema] =
        [partition_schema, data_schema].map(|fields| Arc::new(Schema::new(Fields::from(fields))));
    let sources: Vec<Option<ColumnName>> =
        data_schema.fields().iter().map(|field| Some(ColumnName::of(field))).collect();
    let (file, mut writers) = (ParquetFile::open(Arc::new(whole.bytes))?, BTreeMap::new());
    for group in file.groups() {
        let (mut rows, mut next) = (BTreeMap::<Vec<Option<String>>, Vec<u32>>::new(), 0u32..);
        for batch in file.read_as(group, &partition_schema, None)? {
            let printers: Vec<_> =
                batch.columns().iter().map(|column| (CellPrinter::new(column), column.data_type())).collect();
            for (at, row) in (0..batch.num_rows()).zip(&mut next) {
                let values = printers
                    .iter()
                    .map(|(cells, data_type)| cells.text(at).map(|text| spell(text, data_type)));
                rows.entry(values.collect()).or_default().push(row);
            }
        }
        for (values, rows) in rows {
            if let Some(at) = values.iter().position(|value| value.as_deref() == Some("")) {
                return Err(Error::rejected(format!(
                    "the partition column `{}` holds an empty string, which Delta would turn into NULL. Write NULL instead",
                    partition_schema.field(at).name()
                )));
            }
            let writer = match writers.entry(values) {
                std::collections::btree_map::Entry::Vacant(entry) => {
                    entry.insert(ParquetWriter::new(&data_schema, 0)?)
                }
                std::collections::btree_map::Entry::Occupied(entry) => entry.into_mut(),
            };
            writer.add_from(&file, group, Some(&rows), &sources)?;
        }
    }
    let names = || partition_schema.fields().iter().map(|field| field.name().clone());
    let files =
        writers.into_iter().map(|(values, writer)| Ok((names().zip(values).collect(), writer.finish()?)));
    files.collect::<Result<_>>().map(|files| (data_schema, files))
}

/// Delta writes a timestamp without a zone with a space before its time.
fn spell(text: String, data_type: &DataType) -> String {
    if matches!(data_type, DataType::Timestamp(_, None)) { text.replace('T', " ") } else { text }
}
