//! Sizes and rearranges Arrow batches: measuring, joining and dividing them, and choosing and sorting their rows.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch};
use arrow::compute::{concat_batches, filter_record_batch, interleave_record_batch};
use arrow::datatypes::Int32Type;
use rayon::iter::Either;

use super::error::Result;
use super::sorter::byte_order;

/// About how large a batch may be.
pub const BATCH_BYTES: usize = 8 << 20;

/// Small enough that a batch's columns and hashes stay in the processor's cache.
pub const BATCH_ROWS: usize = 8192;

/// What a batch's own rows take as plain arrays. Arrow's own count is that of the buffers, which may be shared
/// with other rows, or hold a repeated text only once.
pub fn decoded_bytes(batch: &RecordBatch) -> usize {
    let of_column = |column: &ArrayRef| {
        if let Some(views) = column.as_string_view_opt() {
            return views.total_bytes_len() + 4 * views.len();
        }
        let coded = column.as_dictionary_opt::<Int32Type>();
        match coded
            .and_then(|coded| Some((coded.keys(), coded.values().as_string_opt::<i32>()?.value_offsets())))
        {
            Some((codes, offsets)) => {
                let length =
                    |code: &i32| offsets.get(*code as usize..).and_then(|ends| Some(ends.get(1)? - ends[0]));
                codes.values().iter().map(|code| 4 + length(code).unwrap_or(0) as usize).sum()
            }
            None => {
                column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_array_memory_size())
            }
        }
    };
    batch.columns().iter().map(of_column).sum()
}

/// About what each row takes. Sorting can bring the few large rows of many batches together.
fn row_sizes(batch: &RecordBatch) -> Vec<u32> {
    let mut sizes = vec![0u32; batch.num_rows()];
    for column in batch.columns() {
        let bytes = column.to_data().get_slice_memory_size().unwrap_or(0);
        let texts = column.as_string_opt::<i32>().map(|texts| texts.value_offsets());
        let offsets = texts
            .or(column.as_binary_opt::<i32>().map(|bytes| bytes.value_offsets()))
            .or(column.as_list_opt::<i32>().map(|lists| lists.value_offsets()));
        let units = offsets.map_or(column.len(), |offsets| (offsets[column.len()] - offsets[0]) as usize);
        let unit_bytes = (bytes / units.max(1)) as u32;
        for (row, size) in sizes.iter_mut().enumerate() {
            let length = offsets.map_or(1, |offsets| (offsets[row + 1] - offsets[row]) as u32);
            *size = size.saturating_add(length.saturating_mul(unit_bytes));
        }
    }
    sizes
}

/// The batches, or the error that stands in their way as the only item.
pub fn or_error<T>(batches: Result<impl Iterator<Item = Result<T>>>) -> impl Iterator<Item = Result<T>> {
    match batches {
        Ok(batches) => Either::Left(batches),
        Err(error) => Either::Right(std::iter::once(Err(error))),
    }
}

/// Runs of batches that each just reach so many rows or bytes. None is empty.
pub fn gathered(
    mut batches: impl Iterator<Item = Result<RecordBatch>>,
    most_rows: usize,
    most_bytes: usize,
) -> impl Iterator<Item = Result<Vec<RecordBatch>>> {
    let mut next = move || {
        let (mut run, mut rows, mut bytes) = (Vec::new(), 0, 0);
        while rows < most_rows
            && bytes < most_bytes
            && let Some(batch) = batches.next().transpose()?
        {
            (rows, bytes) = (rows + batch.num_rows(), bytes + decoded_bytes(&batch));
            run.push(batch);
        }
        Ok((!run.is_empty()).then_some(run))
    };
    std::iter::from_fn(move || next().transpose())
}

/// Joins small batches into ones of the usual size.
pub fn coalesce(
    batches: impl Iterator<Item = Result<RecordBatch>>,
) -> impl Iterator<Item = Result<RecordBatch>> {
    let join = |run: Vec<RecordBatch>| Ok(concat_batches(run[0].schema_ref(), &run)?);
    gathered(batches, BATCH_ROWS, BATCH_BYTES / 2).map(move |run| run.and_then(join))
}

/// Divides items into runs of at most `most_rows` that each make a batch of the usual size.
pub fn batch_ranges<T>(
    items: &[T],
    most_rows: usize,
    bytes_of: impl Fn(&T) -> usize,
) -> impl Iterator<Item = Range<usize>> {
    let mut start = 0;
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = items[start..].iter().take(most_rows).take_while(|item| {
            let is_room = bytes < BATCH_BYTES;
            bytes += bytes_of(item);
            is_room
        });
        let end = start + fitting.count();
        (start < end).then(|| std::mem::replace(&mut start, end)..end)
    })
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

/// Each row of the batches as its batch and its row there, in [`byte_order`].
pub fn sorted_rows<'a, K: Ord>(
    batches: &[RecordBatch],
    bytes: impl Fn(usize, usize) -> &'a [u8],
    tie: impl Fn(usize, usize) -> K,
) -> Vec<(usize, usize)> {
    let rows: Vec<(usize, usize)> =
        (0..batches.len()).flat_map(|at| (0..batches[at].num_rows()).map(move |row| (at, row))).collect();
    let order = byte_order(rows.len(), |at| bytes(rows[at].0, rows[at].1), |at| tie(rows[at].0, rows[at].1));
    order.map(|at| rows[at]).collect()
}

/// The rows that `order` names, each by its batch and its row there, in batches of at most `most_rows`.
pub fn in_batches<'a>(
    batches: &'a [RecordBatch],
    order: &'a [(usize, usize)],
    most_rows: usize,
) -> impl Iterator<Item = Result<RecordBatch>> {
    let row_bytes: Vec<Vec<u32>> = batches.iter().map(row_sizes).collect();
    let batches: Vec<&RecordBatch> = batches.iter().collect();
    batch_ranges(order, most_rows, move |(batch, row)| row_bytes[*batch][*row] as usize)
        .map(move |rows| Ok(interleave_record_batch(&batches, &order[rows])?))
}
