//! Writes record batches to a temporary Parquet file as they come, so that they can be a drop.

use std::io::Write;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, SchemaRef};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowColumnWriter, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::errors::ParquetError;
use parquet::file::writer::SerializedFileWriter;
use rayon::prelude::*;

use super::encoding::properties_for;
use crate::base::{
    BATCH_BYTES, BATCH_ROWS, Error, Result, SpillFile, Tuning, decoded_bytes, gathered, hand_over, or_error,
};

/// It encodes one row group while the batches of the next arrive.
pub fn write_stream(
    file: impl Write + Send,
    schema: &SchemaRef,
    batches: impl Iterator<Item = Result<RecordBatch>>,
    tuning: Tuning,
) -> Result<()> {
    let unwritable = |error| match error {
        ParquetError::External(cause) => SpillFile::fault(std::io::Error::other(cause)),
        other => {
            Error::rejected(format!("it cannot be written as Parquet: {other}. Give the column another type"))
        }
    };
    // The writer panics on a union.
    if let Some(field) =
        schema.flattened_fields().iter().find(|field| matches!(field.data_type(), DataType::Union(..)))
    {
        return Err(Error::rejected(format!("column `{}` is a union. Give it one type", field.name())));
    }
    // A batch may be of any size.
    let usual = batches.map(|batch| {
        let batch = batch?;
        let rows = batch.num_rows();
        let step = (BATCH_BYTES * rows / decoded_bytes(&batch).max(1)).clamp(1, BATCH_ROWS);
        Ok((0..rows).step_by(step).map(move |start| Ok(batch.slice(start, step.min(rows - start)))))
    });
    let mut groups = gathered(usual.flat_map(or_error), tuning.row_group_rows, tuning.file_bytes).peekable();
    // Encoded as a table's files are, its columns can be copied into those.
    let first = groups.peek().and_then(|group| group.as_ref().ok()?.first());
    let properties =
        properties_for(schema, None, None, first.iter().flat_map(|batch| batch.columns().iter().enumerate()));
    let writer = ArrowWriter::try_new(file, schema.clone(), Some(properties.build()));
    let (mut writer, encoders) = writer.and_then(ArrowWriter::into_serialized_writer).map_err(unwritable)?;
    hand_over(
        groups,
        |group| group.iter().map(decoded_bytes).sum(),
        |group| add_row_group(&mut writer, &encoders, &group).map_err(unwritable),
    )?;
    writer.close().map(drop).map_err(unwritable)
}

/// Encodes the columns side by side.
fn add_row_group(
    writer: &mut SerializedFileWriter<impl Write + Send>,
    encoders: &ArrowRowGroupWriterFactory,
    batches: &[RecordBatch],
) -> parquet::errors::Result<()> {
    let encoders = encoders.create_column_writers(writer.flushed_row_groups().len())?;
    let mut leaves: Vec<Vec<_>> = encoders.iter().map(|_| Vec::new()).collect();
    for batch in batches {
        let mut leaves = leaves.iter_mut();
        for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
            compute_leaves(field, column)?
                .into_iter()
                .zip(&mut leaves)
                .for_each(|(leaf, all)| all.push(leaf));
        }
    }
    let encode = |(mut encoder, leaves): (ArrowColumnWriter, Vec<_>)| {
        leaves.iter().try_for_each(|leaf| encoder.write(leaf))?;
        encoder.close()
    };
    let chunks =
        encoders.into_par_iter().zip(leaves).with_max_len(1).map(encode).collect::<Result<Vec<_>, _>>()?;
    let mut group = writer.next_row_group()?;
    chunks.into_iter().try_for_each(|chunk| chunk.append_to_row_group(&mut group))?;
    group.close().map(drop)
}
