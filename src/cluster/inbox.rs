//! Keeps the pieces that a shard receives on disk. With many shards the pieces are small, so they are joined
//! into row groups large enough to read efficiently.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use bytes::Bytes;

use crate::base::{Blob, Result, SpillFile, Tuning, decoded_bytes};
use crate::parquet::{ParquetFile, encode};

pub struct PieceInbox {
    schema: SchemaRef,
    tuning: Tuning,
    spill_file: Arc<SpillFile>,
    files: Vec<Arc<dyn Blob>>,
    /// Small pieces that wait to be joined: their batches, their row count and their bytes.
    small: (Vec<RecordBatch>, usize, usize),
}

impl PieceInbox {
    pub fn new(schema: SchemaRef, tuning: Tuning) -> Result<Self> {
        Ok(Self {
            schema,
            tuning,
            spill_file: Arc::new(SpillFile::new()?),
            files: Vec::new(),
            small: Default::default(),
        })
    }

    pub fn receive(&mut self, piece: Bytes) -> Result<()> {
        let (file, Tuning { row_group_rows, file_bytes, .. }) =
            (ParquetFile::open(Arc::new(piece.clone()))?, self.tuning);
        if file.rows() >= row_group_rows / 2 || piece.len() >= file_bytes / 4 {
            self.files.push(self.spill_file.keep(&piece)?);
            return Ok(());
        }
        let (batches, rows, bytes) = &mut self.small;
        for group in file.groups() {
            for batch in file.read_as(group, &self.schema, None)? {
                (*rows, *bytes) = (*rows + batch.num_rows(), *bytes + decoded_bytes(&batch));
                batches.push(batch);
            }
        }
        if *rows >= row_group_rows || *bytes >= file_bytes { self.join_small() } else { Ok(()) }
    }

    fn join_small(&mut self) -> Result<()> {
        let (batches, rows, _) = std::mem::take(&mut self.small);
        if rows > 0 {
            let joined = encode(&self.schema, [Ok(concat_batches(&self.schema, &batches)?)])?;
            self.files.push(self.spill_file.keep(&joined.bytes)?);
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Vec<Arc<dyn Blob>>> {
        self.join_small().map(|()| self.files)
    }
}
