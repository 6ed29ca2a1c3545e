//! Writes rows into new data files.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};

use super::pool::ValueCache;
use crate::base::Result;
use crate::delta::DataFile;
use crate::parquet::{BATCH_ROWS, ColumnData, ParquetWriter};
use crate::rules::RowVersion;
use crate::state::Attempt;
use crate::table::DataFiles;

impl ValueCache<'_> {
    /// New versions as rows of the table. `surrogates` begins at the first of them, or is empty.
    pub fn new_rows<'a>(
        &'a self,
        versions: &'a [RowVersion],
        surrogates: &'a [i64],
        row_group_rows: usize,
    ) -> impl Iterator<Item = Result<RecordBatch>> + 'a {
        let layout = self.layout;
        let batch_rows = BATCH_ROWS.min(row_group_rows);
        versions.chunks(batch_rows).enumerate().map(move |(at, versions)| {
            let values = self.assemble(versions, |version, column| version.values.source(column))?;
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
        let mut writer = ParquetWriter::new(&self.layout.schema, 0)?;
        let (mut group, mut bytes, mut hashes) = (Vec::<RecordBatch>::new(), 0, Vec::new());
        let mut batches = batches.peekable();
        while let Some(batch) = batches.next().transpose()? {
            hashes.extend(self.layout.tracked_in_table(&batch));
            bytes += batch.get_array_memory_size();
            group.push(batch);
            let rows: usize = group.iter().map(RecordBatch::num_rows).sum();
            let is_full = rows >= self.tuning.row_group_rows || bytes >= self.tuning.file_bytes * 3 / 4;
            if rows > 0 && (is_full || batches.peek().is_none()) {
                let column =
                    |at| ColumnData::Encoded(group.iter().map(|batch| batch.column(at).clone()).collect());
                writer.add_row_group(rows, (0..self.layout.slots.len()).map(column).collect())?;
                (group, bytes) = (Vec::new(), 0);
            }
        }
        self.put(attempt, writer.finish()?, || Ok(hashes))
    }
}
