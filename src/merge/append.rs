//! Writes rows into new data files.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};

use super::pool::ValueCache;
use crate::base::Result;
use crate::parquet::BATCH_ROWS;
use crate::rules::RowVersion;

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
