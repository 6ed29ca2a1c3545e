//! Record batches as a drop. They go to a temporary Parquet file, since the engine reads a drop more than once.

use std::fs::File;
use std::path::PathBuf;

use arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowColumnWriter, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::file::writer::SerializedFileWriter;
use rayon::prelude::*;
use tempfile::TempDir;

use crate::base::{BATCH_BYTES, BATCH_ROWS, Error, Result, SpillFile, decoded_bytes, gathered, or_error};
use crate::ops::catalog::Catalog;
use crate::parquet::properties_for;
use crate::schema::printable;
use crate::source::DropOpener;
use crate::storage::FileSet;

const FILE_NAME: &str = "rows.parquet";

/// A file of the keys that a command is given in a file or as rows, and the folder that it lasts as long as.
pub fn key_file(
    catalog: &Catalog,
    path: &Option<PathBuf>,
    rows: &Option<RecordBatch>,
) -> Result<(Option<PathBuf>, Option<TempDir>)> {
    let Some(rows) = rows else { return Ok((path.clone(), None)) };
    if path.is_some() {
        return Err(Error::usage("give either `keys_from` or `key_rows`, and not both"));
    }
    let (_, folder) =
        store(catalog, "key_rows", RecordBatchIterator::new([Ok(rows.clone())], rows.schema()))?;
    Ok((Some(folder.path().join(FILE_NAME)), Some(folder)))
}

/// The drop, and the folder that it lasts as long as.
pub fn store(catalog: &Catalog, name: &str, batches: impl RecordBatchReader) -> Result<(FileSet, TempDir)> {
    if name.is_empty() {
        return Err(Error::usage("the drop's name is empty. Give it one, for the table's history"));
    }
    let folder = tempfile::tempdir().map_err(SpillFile::fault)?;
    let path = folder.path().join(FILE_NAME);
    let file = File::create(&path).map_err(SpillFile::fault)?;
    let (schema, tuning) = (batches.schema(), catalog.tuning);
    let refusal =
        |problem: &dyn std::fmt::Display| Error::rejected(format!("{}: {problem}", printable(name)));
    let unwritable = |error| match error {
        parquet::errors::ParquetError::External(cause) => SpillFile::fault(std::io::Error::other(cause)),
        other => refusal(&format!("it cannot be written as Parquet: {other}. Give the column another type")),
    };
    // The writer panics on a union.
    if let Some(field) = schema
        .flattened_fields()
        .iter()
        .find(|field| matches!(field.data_type(), arrow::datatypes::DataType::Union(..)))
    {
        return Err(refusal(&format!("column `{}` is a union. Give it one type", field.name())));
    }
    let checked = batches.map(|batch| match batch {
        Ok(batch) if batch.schema_ref().fields() == schema.fields() => Ok(batch),
        Ok(_) => Err(refusal(&"a batch has other columns than the reader's schema. Give all the same")),
        Err(error) => Err(refusal(&format!("its reader has failed: {error}")).caused_by(error)),
    });
    // A batch may be of any size.
    let usual = checked.map(|batch| {
        let batch = batch?;
        let rows = batch.num_rows();
        let step = (BATCH_BYTES * rows / decoded_bytes(&batch).max(1)).clamp(1, BATCH_ROWS);
        Ok((0..rows).step_by(step).map(move |start| Ok(batch.slice(start, step.min(rows - start)))))
    });
    let mut groups = gathered(usual.flat_map(or_error), tuning.row_group_rows, tuning.file_bytes).peekable();
    // Encoded as a table's files are, its columns can be copied into those.
    let first = groups.peek().and_then(|group| group.as_ref().ok()?.first());
    let properties = properties_for(
        &schema,
        None,
        None,
        first.iter().flat_map(|batch| batch.columns().iter().enumerate()),
    );
    let writer = ArrowWriter::try_new(file, schema.clone(), Some(properties.build()));
    let (mut writer, encoders) = writer.and_then(ArrowWriter::into_serialized_writer).map_err(unwritable)?;
    for group in groups {
        add_row_group(&mut writer, &encoders, &group?).map_err(unwritable)?;
    }
    writer.close().map_err(unwritable)?;
    Ok((catalog.stores.find(&path)?.named(name.to_owned()), folder))
}

/// Encodes the columns side by side.
fn add_row_group(
    writer: &mut SerializedFileWriter<File>,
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

/// Opens a drop that [`store`] has made.
pub struct StoredBatches;

impl DropOpener for StoredBatches {
    fn may_be_resent(&self) -> bool {
        false
    }
}
