//! The rows that a query gives, and their export as Parquet.

use std::io::{self, Write};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use rayon::iter::Either;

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
        let mut exported = exported
            .map(|rows| match rows {
                Ok(ExportedRows::Stored(file, group)) => Either::Left((file, group)),
                Ok(ExportedRows::Decoded(batch)) => Either::Right(Ok(batch)),
                Err(error) => Either::Right(Err(error)),
            })
            .peekable();
        let groups = std::iter::from_fn(|| {
            let decoded = std::iter::from_fn(|| exported.next_if(Either::is_right)?.right());
            let run = gathered(decoded, tuning.row_group_rows, tuning.file_bytes).next();
            run.map(|run| run.map(Either::Right)).or_else(|| Some(Ok(Either::Left(exported.next()?.left()?))))
        });
        let job = |group: Either<(ParquetFile, usize), Vec<RecordBatch>>| {
            let bytes =
                group.as_ref().either(|_| 0, |batches| 2 * batches.iter().map(decoded_bytes).sum::<usize>());
            let encode =
                |batches: Vec<_>| Ok((ParquetFile::open(Arc::new(encode_together(&batches, None)?))?, 0));
            (bytes, move || group.either(Ok, encode))
        };
        let mut writer = ParquetWriter::new(&schema, 0)?;
        for group in run_ahead(tuning, groups.map(|group| group.map(job))) {
            let (file, group) = group?;
            writer.add_from(&file, group, None, &same_names(&schema))?;
            writer.drain_into(out).map_err(cannot_write)?;
        }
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
