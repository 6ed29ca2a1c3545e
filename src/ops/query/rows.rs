//! The rows that a query gives, and their export as Parquet.

use std::io::{self, Write};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;

use crate::base::{Error, Result, Tuning, Weighed, decoded_bytes, gathered, run_ahead};
use crate::parquet::{ParquetFile, ParquetWriter, encode_together, same_names};

type Stream<T> = Box<dyn Iterator<Item = Result<T>> + Send>;

/// A table's rows, as Arrow batches. Only a few are read before they are asked for.
pub struct Rows {
    schema: SchemaRef,
    batches: Stream<RecordBatch>,
    left: usize,
    pub(crate) tuning: Tuning,
    /// The same rows for an export, if they come from the table's files.
    pub(super) exported: Option<Stream<ExportedRows>>,
}

pub(super) enum ExportedRows {
    /// A row group that is wanted whole, and can be copied as it is.
    Stored(ParquetFile, usize),
    Decoded(RecordBatch),
}

impl Weighed for ExportedRows {
    fn bytes(&self) -> usize {
        if let Self::Decoded(batch) = self { decoded_bytes(batch) } else { 0 }
    }
}

impl Rows {
    pub(crate) fn new(
        schema: SchemaRef,
        tuning: Tuning,
        batches: impl Iterator<Item = Result<RecordBatch>> + Send + 'static,
    ) -> Self {
        Self { schema, batches: Box::new(batches), left: usize::MAX, tuning, exported: None }
    }

    pub(super) fn at_most(self, rows: usize) -> Self {
        Self { left: rows, exported: None, ..self }
    }

    /// The columns of every batch.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// Copies the table's own row groups where it can. Other rows are encoded side by side, and then copied likewise.
    pub(crate) fn write_parquet(
        mut self,
        out: &mut impl Write,
        cannot_write: fn(io::Error) -> Error,
    ) -> Result<()> {
        let (schema, tuning) = (self.schema.clone(), self.tuning);
        let exported = self
            .exported
            .take()
            .unwrap_or_else(|| Box::new(self.map(|batch| batch.map(ExportedRows::Decoded))));
        let mut stored = Vec::new();
        let decoded = exported.filter_map(|rows| match rows {
            Ok(ExportedRows::Stored(file, group)) => {
                stored.push(Ok((file, group)));
                None
            }
            Ok(ExportedRows::Decoded(batch)) => Some(Ok(batch)),
            Err(error) => Some(Err(error)),
        });
        let job = |batches: Vec<RecordBatch>| {
            let bytes = 2 * batches.iter().map(decoded_bytes).sum::<usize>();
            (bytes, move || Ok((ParquetFile::open(Arc::new(encode_together(&batches, None)?))?, 0)))
        };
        let mut writer = ParquetWriter::new(&schema, 0)?;
        let mut copy = |group: Result<(ParquetFile, usize)>| {
            let (file, group) = group?;
            writer.add_from(&file, group, None, &same_names(&schema))?;
            writer.drain_into(out).map_err(cannot_write)
        };
        let runs = gathered(decoded, tuning.row_group_rows, tuning.file_bytes);
        run_ahead(tuning, runs.map(|run| run.map(job))).try_for_each(&mut copy)?;
        stored.into_iter().try_for_each(copy)?;
        out.write_all(&writer.finish()?.bytes).map_err(cannot_write)
    }
}

impl Iterator for Rows {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let batch = (self.left > 0).then(|| self.batches.next())??;
        let batch = batch.map(|batch| batch.slice(0, batch.num_rows().min(self.left)));
        self.left = batch.as_ref().map_or(0, |batch| self.left - batch.num_rows());
        Some(batch)
    }
}
