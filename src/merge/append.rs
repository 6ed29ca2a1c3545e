//! Writes rows into new data files.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};

use super::Plan;
use crate::error::Result;
use crate::history::Version;
use crate::parquet_file::{BATCH_ROWS, Column, FileWriter};
use crate::table::{Attempt, DataFile, DataFiles};

/// Rows take about this many times as much room in memory as in a file.
const COMPRESSION: usize = 2;

impl Plan<'_> {
    pub(super) fn rows_per_file(&self) -> usize {
        let tuning = self.data.tuning;
        (tuning.file_bytes * COMPRESSION / self.pool.bytes_per_row().max(1))
            .clamp(1, tuning.row_group_rows * 8)
    }

    /// New versions as rows of the table. `surrogates` begins at the first of them, or is empty.
    pub(super) fn new_rows<'a>(
        &'a self,
        versions: &'a [Version],
        surrogates: &'a [i64],
    ) -> impl Iterator<Item = Result<RecordBatch>> + 'a {
        let layout = self.data.layout;
        let batch_rows = BATCH_ROWS.min(self.data.tuning.row_group_rows);
        versions.chunks(batch_rows).enumerate().map(move |(at, versions)| {
            let values = self.pool.assemble(versions, |version, column| version.values.source(column))?;
            let spans = layout.history.write(versions.iter().map(|version| version.span))?;
            let numbers = surrogates.get(at * batch_rows..at * batch_rows + versions.len());
            layout.rows(
                &values,
                &spans,
                numbers.map(|numbers| Arc::new(Int64Array::from(numbers.to_vec())) as ArrayRef),
            )
        })
    }
}

impl DataFiles<'_> {
    /// Writes rows of the table as one file, unless there are none or it is partitioned.
    pub fn append(
        &self,
        attempt: &Attempt,
        batches: impl Iterator<Item = Result<RecordBatch>>,
    ) -> Result<Vec<DataFile>> {
        let mut writer = FileWriter::new(&self.layout.schema, 0)?;
        let (mut group, mut hashes) = (Vec::<RecordBatch>::new(), Vec::new());
        let mut batches = batches.peekable();
        while let Some(batch) = batches.next().transpose()? {
            hashes.extend(self.layout.tracked_in_table(&batch));
            group.push(batch);
            let rows: usize = group.iter().map(RecordBatch::num_rows).sum();
            if rows > 0 && (rows >= self.tuning.row_group_rows || batches.peek().is_none()) {
                let column =
                    |at| Column::Encoded(group.iter().map(|batch| batch.column(at).clone()).collect());
                writer.add_row_group(rows, (0..self.layout.slots.len()).map(column).collect())?;
                group.clear();
            }
        }
        self.put(attempt, writer.finish()?, || Ok(hashes))
    }
}
