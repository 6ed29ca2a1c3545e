//! Sorts batches of rows into buckets on disk, in one pass, so that each bucket can be read by itself.

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take_record_batch};

use super::error::Result;
use super::spill::{SpillBudget, SpilledBatch};

/// How much is gathered before it is split, so that the pieces are worth a read each.
const GATHERED_BYTES: usize = 16 << 20;

/// Splits one stream of batches. `bucket_of` gives each row's bucket. The pieces of a bucket keep their order.
pub fn regroup(
    batches: impl Iterator<Item = Result<RecordBatch>>,
    room: &SpillBudget,
    bucket_of: impl Fn(&RecordBatch) -> Result<Vec<usize>>,
) -> Result<Vec<(usize, SpilledBatch)>> {
    let (mut batches, mut gathered, mut bytes, mut pieces) = (batches.peekable(), Vec::new(), 0, Vec::new());
    while let Some(batch) = batches.next().transpose()? {
        bytes += batch.get_array_memory_size();
        gathered.push(batch);
        if bytes < GATHERED_BYTES && batches.peek().is_some() {
            continue;
        }
        let all = concat_batches(&gathered[0].schema(), &std::mem::take(&mut gathered))?;
        let mut rows: Vec<Vec<u32>> = Vec::new();
        for (bucket, row) in bucket_of(&all)?.into_iter().zip(0..) {
            rows.resize_with(rows.len().max(bucket + 1), Vec::new);
            rows[bucket].push(row);
        }
        for (bucket, rows) in rows.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
            pieces.push((bucket, room.shelve(&take_record_batch(&all, &UInt32Array::from(rows))?)?));
        }
        bytes = 0;
    }
    Ok(pieces)
}
