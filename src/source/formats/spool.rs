//! Collects a format's batches in a temporary Parquet file, so that a file of any size can be read again by
//! row group.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parquet::arrow::ArrowWriter;

use crate::base::{BATCH_ROWS, Result, SpillFile};
use crate::parquet::{ParquetFile, writer_properties};

/// About how large a batch should be when it is added.
pub const SPOOLED_BATCH_BYTES: usize = 8 << 20;

pub struct Spool(ArrowWriter<SpillFile>);

impl Spool {
    pub fn new(schema: SchemaRef) -> Result<Self> {
        let properties = writer_properties(&schema)
            .set_max_row_group_row_count(Some(16 * BATCH_ROWS))
            .set_max_row_group_bytes(Some(2 * SPOOLED_BATCH_BYTES));
        Ok(Self(ArrowWriter::try_new(SpillFile::new()?, schema, Some(properties.build()))?))
    }

    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        self.0.write(batch).map_err(SpillFile::fault)
    }

    pub fn finish(self) -> Result<ParquetFile> {
        ParquetFile::open(Arc::new(self.0.into_inner().map_err(SpillFile::fault)?))
    }
}
