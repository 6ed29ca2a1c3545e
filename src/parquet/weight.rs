//! Works out what decoding a row group takes in memory, before it is decoded.
//!
//! A file's sizes say little about that: a dictionary holds a repeated text once, a run of equal list
//! elements takes a few bytes, and a few rows may be far larger than the others.

use std::sync::Arc;

use parquet::basic::Type as PhysicalType;
use parquet::column::page::PageReader;
use parquet::column::reader::{ColumnReader, ColumnReaderImpl, get_column_reader};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::reader::ChunkReader;
use parquet::file::serialized_reader::SerializedPageReader;

use super::precheck::PageSummary;
use crate::base::{BATCH_BYTES, BATCH_ROWS, Result, memory};

/// A column chunk that decodes to no more than this needs no closer look, however uneven its rows are.
const LIGHT_BYTES: usize = 4 << 20;

/// A dictionary with no longer entry is judged by its entries, without counting how often each is used.
const SHORT_TEXT_BYTES: usize = 1 << 10;

// Parquet's numbers for the encodings in which a value can take less than its own length.
const DICTIONARY_CODES: [i64; 2] = [2, 8];
const SHARED_PREFIXES: i64 = 7;

/// What one leaf column of a row group takes in memory.
#[derive(Debug, Clone, Copy, Default)]
pub struct Weight {
    /// All its rows, decoded.
    pub total: usize,
    /// About its largest row.
    pub densest: usize,
}

impl Weight {
    /// `rows` are those of the stored row group that the chunk belongs to.
    pub fn of(
        source: &(impl ChunkReader + Clone + 'static),
        chunk: &ColumnChunkMetaData,
        rows: usize,
        pages: &[PageSummary],
    ) -> Result<Self> {
        let (dictionary, data): (Vec<_>, Vec<_>) = pages.iter().partition(|page| page.is_dictionary);
        let dictionary_bytes = dictionary.iter().map(|page| page.unpacked).sum::<usize>();

        let fixed = (chunk.num_values().unsigned_abs() as usize).saturating_mul(value_bytes(chunk));
        let even = |total: usize| Self { total, densest: total.div_ceil(rows) };
        let open = || SerializedPageReader::new(Arc::new(source.clone()), chunk, rows, None);
        let measured = || measure(chunk, open()?, fixed / rows);

        let known_text = chunk.unencoded_byte_array_data_bytes().map(|bytes| bytes.unsigned_abs() as usize);
        let estimate = match known_text {
            _ if chunk.column_type() != PhysicalType::BYTE_ARRAY => even(fixed),
            // For this encoding, pyarrow's footer counts only what is not shared.
            _ if data.iter().any(|page| page.encoding == SHARED_PREFIXES) => return measured(),
            Some(text) if text <= LIGHT_BYTES => even(fixed.saturating_add(text)),

            _ => {
                let (coded, plain): (Vec<&PageSummary>, Vec<_>) =
                    data.iter().partition(|page| DICTIONARY_CODES.contains(&page.encoding));
                let codes: usize = coded.iter().map(|page| page.values).sum();
                let mean = dictionary.first().map_or(0, |page| page.unpacked / page.values.max(1));
                let longest = match codes.saturating_mul(dictionary_bytes) {
                    ..=LIGHT_BYTES => mean,
                    _ if dictionary_bytes <= SHORT_TEXT_BYTES / 4 => dictionary_bytes,
                    _ => open()?.get_next_page()?.map_or(0, |page| longest_entry(page.buffer())),
                };
                if longest > SHORT_TEXT_BYTES {
                    return measured();
                }
                let text = known_text
                    .unwrap_or(codes * mean + plain.iter().map(|page| page.unpacked).sum::<usize>());
                let densest =
                    plain.iter().map(|page| page.unpacked / page.values.max(1)).fold(longest, usize::max);
                let even = even(fixed.saturating_add(text));
                Self { densest: densest.max(even.densest), ..even }
            }
        };
        // Pages don't say how a list's elements are spread over its rows. If even the average row is too
        // large to hold, a closer look would fail as decoding does.
        let is_list = chunk.column_descr().max_rep_level() > 0;
        if is_list && estimate.total > 4 * LIGHT_BYTES && estimate.densest < memory::limit() / 8 {
            measured()
        } else {
            Ok(estimate)
        }
    }

    /// The same leaf column in two stored row groups that are read one after the other.
    pub fn then(self, next: Self) -> Self {
        Self { total: self.total.saturating_add(next.total), densest: self.densest.max(next.densest) }
    }
}

/// What the decoder of a column chunk holds: the dictionary and the largest other page, unpacked.
pub fn held_bytes(pages: &[PageSummary]) -> usize {
    let largest = |is_dictionary| {
        pages.iter().filter(|page| page.is_dictionary == is_dictionary).map(|page| page.unpacked).max()
    };
    [true, false].into_iter().filter_map(largest).sum()
}

/// What a value takes beside the bytes of its text.
pub fn value_bytes(chunk: &ColumnChunkMetaData) -> usize {
    let column = chunk.column_descr();
    let levels = if column.max_rep_level() > 0 { 8 } else { 0 };
    levels + column.type_length().max(8) as usize
}

/// A dictionary of texts holds each after its length.
fn longest_entry(mut dictionary: &[u8]) -> usize {
    let mut longest = 0;
    while let Some((length, rest)) = dictionary.split_first_chunk() {
        let length = rest.len().min(u32::from_le_bytes(*length) as usize);
        (longest, dictionary) = (longest.max(length), &rest[length..]);
    }
    longest
}

/// Goes through a chunk's values a few rows at a time, and keeps none of them.
fn measure(
    chunk: &ColumnChunkMetaData,
    pages: impl PageReader + 'static,
    usual_row: usize,
) -> Result<Weight> {
    let (step, width) = (if usual_row < SHORT_TEXT_BYTES { 16 } else { 1 }, value_bytes(chunk));
    match get_column_reader(chunk.column_descr_ptr(), Box::new(pages)) {
        ColumnReader::BoolColumnReader(reader) => measure_values(reader, step, width, |_| 0),
        ColumnReader::Int32ColumnReader(reader) => measure_values(reader, step, width, |_| 0),
        ColumnReader::Int64ColumnReader(reader) => measure_values(reader, step, width, |_| 0),
        ColumnReader::Int96ColumnReader(reader) => measure_values(reader, step, width, |_| 0),
        ColumnReader::FloatColumnReader(reader) => measure_values(reader, step, width, |_| 0),
        ColumnReader::DoubleColumnReader(reader) => measure_values(reader, step, width, |_| 0),
        ColumnReader::FixedLenByteArrayColumnReader(reader) => measure_values(reader, step, width, |_| 0),
        ColumnReader::ByteArrayColumnReader(reader) => measure_values(reader, step, width, |text| text.len()),
    }
}

fn measure_values<T: parquet::data_type::DataType>(
    mut reader: ColumnReaderImpl<T>,
    mut step: usize,
    width: usize,
    text_bytes: impl Fn(&T::T) -> usize,
) -> Result<Weight> {
    let (mut weight, mut definitions, mut repetitions, mut values) =
        (Weight::default(), Vec::new(), Vec::new(), Vec::new());
    loop {
        let (rows, _, levels) =
            reader.read_records(step, Some(&mut definitions), Some(&mut repetitions), &mut values)?;
        if rows == 0 {
            return Ok(weight);
        }
        let bytes = levels * width + values.iter().map(&text_bytes).sum::<usize>();
        weight = weight.then(Weight { total: bytes, densest: bytes.div_ceil(rows) });
        step = step.min(BATCH_BYTES / weight.densest.max(1)).max(1);
        definitions.clear();
        repetitions.clear();
        values.clear();
    }
}

/// How many rows of these columns are sure to make a batch of about the usual size. `other_bytes` are added
/// to each row.
pub fn safe_batch_rows(columns: &[Weight], other_bytes: usize) -> usize {
    let most_bytes = |rows: usize| {
        let each = columns.iter().map(|column| column.total.min(column.densest.saturating_mul(rows)));
        each.fold(other_bytes * rows, usize::saturating_add)
    };
    let halves = std::iter::successors(Some(BATCH_ROWS), |rows| Some(rows / 2));
    halves.take_while(|rows| *rows > 1).find(|rows| most_bytes(*rows) <= BATCH_BYTES * 3 / 2).unwrap_or(1)
}
