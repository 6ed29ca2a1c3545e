//! Splits rows by shard and sends them as pieces. A piece is one byte that says whether its rows are from the
//! drop or the table, followed by a Parquet file.

use arrow::array::RecordBatch;
use arrow::compute::interleave_record_batch;
use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use rayon::prelude::*;

use crate::base::{Result, Tuning, decoded_bytes};
use crate::parquet::encode;
use crate::state::Shard;

#[derive(Clone, Copy)]
pub enum PieceOwner {
    Drop,
    Table,
}

/// Takes a shard's number and the parts of a piece.
pub type SendPiece<'a> = &'a (dyn Fn(u32, &[&[u8]]) -> Result<()> + Sync);

pub struct Router<'a> {
    pub schema: SchemaRef,
    owner: PieceOwner,
    shards: u32,
    tuning: Tuning,
    send: SendPiece<'a>,
    gathered: Mutex<RouterBuffer>,
}

#[derive(Default)]
struct RouterBuffer {
    /// With each row's shard.
    batches: Vec<(RecordBatch, Vec<u32>)>,
    bytes: usize,
}

impl<'a> Router<'a> {
    pub fn new(
        owner: PieceOwner,
        schema: SchemaRef,
        shards: u32,
        tuning: Tuning,
        send: SendPiece<'a>,
    ) -> Self {
        Self { schema, owner, shards, tuning, send, gathered: Mutex::default() }
    }

    pub fn add(&self, batch: RecordBatch, keys: impl Iterator<Item = u128>) -> Result<()> {
        // Buffer enough for a full file for each shard, but no more than all threads can hold at once.
        let enough = (self.shards as usize * 2 * self.tuning.file_bytes)
            .min(self.tuning.spare_bytes / (self.tuning.threads + 2));
        let shards = keys.map(|key| Shard::of_key(key, self.shards).index).collect();
        let mut gathered = self.gathered.lock();
        gathered.bytes += decoded_bytes(&batch);
        gathered.batches.push((batch, shards));
        if gathered.bytes < enough {
            return Ok(());
        }
        let full = std::mem::take(&mut *gathered);
        drop(gathered);
        self.send_off(full)
    }

    pub fn finish(&self) -> Result<()> {
        let rest = std::mem::take(&mut *self.gathered.lock());
        self.send_off(rest)
    }

    fn send_off(&self, gathered: RouterBuffer) -> Result<()> {
        let mut rows = vec![Vec::new(); self.shards as usize];
        for (at, (_, shards)) in gathered.batches.iter().enumerate() {
            shards.iter().enumerate().for_each(|(row, shard)| rows[*shard as usize].push((at, row)));
        }
        let batches: Vec<&RecordBatch> = gathered.batches.iter().map(|(batch, _)| batch).collect();
        let per_file =
            self.tuning.rows_per_file(gathered.bytes / rows.iter().map(Vec::len).sum::<usize>().max(1));
        rows.par_iter().enumerate().try_for_each(|(shard, rows)| {
            evenly(rows, per_file).try_for_each(|rows| {
                let groups = evenly(rows, self.tuning.row_group_rows)
                    .map(|rows| Ok(interleave_record_batch(&batches, rows)?));
                (self.send)(shard as u32, &[&[self.owner as u8], &encode(&self.schema, groups)?.bytes])
            })
        })
    }
}

/// Splits items into the fewest slices of at most `most`, of about equal length so that the last is not tiny.
fn evenly<T>(items: &[T], most: usize) -> impl Iterator<Item = &[T]> {
    items.chunks(items.len().div_ceil(items.len().div_ceil(most).max(1)).max(1))
}
