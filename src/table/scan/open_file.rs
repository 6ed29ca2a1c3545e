//! A data file that a scan has opened.

use std::collections::HashMap;
use std::ops::Range;

use arrow::array::{RecordBatch, new_null_array};
use arrow::datatypes::{FieldRef, SchemaRef};
use rayon::iter::Either;

use crate::base::{Result, choose_rows};
use crate::delta::DataFile;
use crate::parquet::ParquetFile;
use crate::schema::ColumnName;

/// Batches of whole rows of the table, each with the rows' numbers in their row group.
pub(super) type KeptRows = Vec<(Vec<u32>, RecordBatch)>;

pub struct OpenFile {
    pub file: DataFile,
    pub parquet: ParquetFile,
    /// The id of its first row group, among those of all files in the scan.
    pub first_group_id: u32,
    /// For some row groups, all rows that the scan has found.
    pub(super) kept: HashMap<usize, KeptRows>,
}

impl OpenFile {
    pub fn group_id(&self, group: usize) -> u32 {
        self.first_group_id + group as u32
    }

    pub fn group_ids(&self) -> Range<u32> {
        self.first_group_id..self.group_id(self.parquet.groups().len())
    }

    /// Some of the rows that the scan has found in a row group, as batches of `schema`.
    pub fn stream(
        &self,
        group: usize,
        rows: &[u32],
        schema: &SchemaRef,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let Some(kept) = self.kept.get(&group) else {
            return Ok(Either::Left(self.parquet.stream_as(group, schema, Some(rows))?));
        };
        let chosen = |(numbers, batch): &(Vec<u32>, RecordBatch)| {
            let column = |field: &FieldRef| match ColumnName::of(field).position(batch.schema_ref().fields())
            {
                Some(at) => batch.column(at).clone(),
                None => new_null_array(field.data_type(), batch.num_rows()),
            };
            choose_rows(
                &RecordBatch::try_new(schema.clone(), schema.fields().iter().map(column).collect())?,
                numbers,
                rows,
            )
        };
        Ok(Either::Right(kept.iter().map(chosen).collect::<Vec<_>>().into_iter()))
    }
}
