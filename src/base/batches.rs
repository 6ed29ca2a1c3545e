//! Rearranges the rows of Arrow batches: choosing some, sorting them, and spilling them by bucket.

use arrow::array::{BooleanArray, RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, filter_record_batch, interleave_record_batch, take_record_batch};

use super::error::Result;
use super::spill::{SpillBudget, SpilledBatch};

/// How many bytes are buffered before they are split by bucket, so that the pieces are not too small to read
/// efficiently.
const GATHERED_BYTES: usize = 16 << 20;

/// Splits a stream of batches by bucket and spills the pieces. `bucket_of` gives each row's bucket. A
/// bucket's pieces keep their order.
pub fn regroup(
    batches: impl Iterator<Item = Result<RecordBatch>>,
    budget: &SpillBudget,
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
            pieces.push((bucket, budget.spill_batch(&take_record_batch(&all, &UInt32Array::from(rows))?)?));
        }
        bytes = 0;
    }
    Ok(pieces)
}

/// Keeps the rows of `batch` whose numbers are in `wanted`. `numbers` holds each row's number. Both lists are
/// ascending.
pub fn choose_rows(batch: &RecordBatch, numbers: &[u32], wanted: &[u32]) -> Result<RecordBatch> {
    let mut wanted = wanted[wanted.partition_point(|row| Some(row) < numbers.first())..].iter().peekable();
    let is_wanted = numbers.iter().map(|row| {
        while wanted.next_if(|next| *next < row).is_some() {}
        wanted.peek() == Some(&row)
    });
    Ok(filter_record_batch(batch, &BooleanArray::new(is_wanted.collect(), None))?)
}

/// Each row of the batches as its batch and its row there, sorted by what `rank` gives for those. Rows of
/// equal rank keep their order.
pub fn sorted_rows<K: Ord>(batches: &[RecordBatch], rank: impl Fn(usize, usize) -> K) -> Vec<(usize, usize)> {
    let mut order: Vec<(usize, usize)> =
        (0..batches.len()).flat_map(|at| (0..batches[at].num_rows()).map(move |row| (at, row))).collect();
    order.sort_unstable_by_key(|&(batch, row)| (rank(batch, row), batch, row));
    order
}

/// The rows that `order` names, each by its batch and its row there, in batches of `batch_rows`.
pub fn in_batches<'a>(
    batches: &'a [RecordBatch],
    order: &'a [(usize, usize)],
    batch_rows: usize,
) -> impl Iterator<Item = Result<RecordBatch>> {
    let batches: Vec<&RecordBatch> = batches.iter().collect();
    order.chunks(batch_rows).map(move |rows| Ok(interleave_record_batch(&batches, rows)?))
}
