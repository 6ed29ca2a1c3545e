//! Collects the batches of a format that can only be read from start to end, so that they can be read again by
//! row group.

use std::sync::Arc;

use arrow::array::RecordBatch;

use super::context::ReadContext;
use super::rows::{Batches, FileRows, GroupDecoder};
use crate::base::{Error, GroupSize, KeptBatch, Result, or_error};
use crate::schema::leaves;

pub struct Spool<'a> {
    context: &'a ReadContext<'a>,
    batches: Vec<KeptBatch>,
    /// For each column, whether it holds more than NULLs and empty lists.
    pub has_values: Vec<bool>,
    pub rows: usize,
}

pub struct SpooledBatch {
    batch: KeptBatch,
    has_values: Vec<bool>,
}

impl<'a> Spool<'a> {
    pub fn new(columns: usize, context: &'a ReadContext) -> Self {
        Self { context, batches: Vec::new(), has_values: vec![false; columns], rows: 0 }
    }

    pub fn add(&mut self, batch: RecordBatch) -> Result<()> {
        self.keep(batch).map(|kept| self.add_kept(kept))
    }

    /// The first half of [`Self::add`], which threads can do side by side.
    pub fn keep(&self, batch: RecordBatch) -> Result<SpooledBatch> {
        let has_values = batch.columns().iter().map(leaves::has_values).collect();
        Ok(SpooledBatch { batch: self.context.spill.keep_batch(batch)?, has_values })
    }

    pub fn add_kept(&mut self, SpooledBatch { batch, has_values }: SpooledBatch) {
        if batch.rows() > 0 {
            self.rows += batch.rows();
            self.has_values.iter_mut().zip(has_values).for_each(|(found, own)| *found |= own);
            self.batches.push(batch);
        }
    }

    pub fn finish(self) -> FileRows {
        let tuning = self.context.tuning;
        let full = GroupSize { rows: tuning.row_group_rows, bytes: tuning.file_bytes / 2 };
        kept_rows(self.batches, (0..self.has_values.len()).collect(), full)
    }
}

/// Batches that have a file's columns at these `positions`, in row groups that each just reach the size of a `full` one.
pub fn kept_rows(batches: Vec<KeptBatch>, positions: Vec<usize>, full: GroupSize) -> FileRows {
    let (mut groups, mut sizes) = (Vec::<Vec<KeptBatch>>::new(), Vec::<GroupSize>::new());
    for batch in batches {
        let own = GroupSize { rows: batch.rows(), bytes: batch.bytes() };
        match groups.last_mut().zip(sizes.last_mut()) {
            Some((group, size)) if size.rows < full.rows && size.bytes < full.bytes => {
                *size = GroupSize { rows: size.rows + own.rows, bytes: size.bytes + own.bytes };
                group.push(batch);
            }
            _ => {
                sizes.push(own);
                groups.push(vec![batch]);
            }
        }
    }
    FileRows::new(KeptGroups { groups, positions }, sizes)
}

struct KeptGroups {
    groups: Vec<Vec<KeptBatch>>,
    positions: Vec<usize>,
}

impl GroupDecoder for KeptGroups {
    fn decode(self: Arc<Self>, group: usize, columns: &[usize], batch_rows: usize) -> Result<Batches> {
        let kept =
            |column| self.positions.binary_search(column).map_err(|_| Error::bug("a column was not kept"));
        let columns: Vec<usize> = columns.iter().map(kept).collect::<Result<_>>()?;
        Ok(Box::new((0..self.groups[group].len()).flat_map(move |at| {
            or_error(self.groups[group][at].read_columns(Some(columns.clone())).map(|batch| {
                let rows = batch.num_rows();
                (0..rows)
                    .step_by(batch_rows)
                    .map(move |start| Ok(batch.slice(start, batch_rows.min(rows - start))))
            }))
        })))
    }
}
