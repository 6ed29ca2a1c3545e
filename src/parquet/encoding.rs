//! Chooses how a file's columns are encoded: their pages, dictionaries and statistics.

use std::collections::HashSet;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::Schema;
use parquet::basic::Compression;
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use parquet::schema::types::ColumnPath;

use super::calendar;
use crate::schema::hash;

/// Each column's dictionary takes memory from the start, and the row groups of a wider table are too short to
/// gain much from one.
const MOST_DICTIONARIES: usize = 400;

/// How many of a column's first values show whether a dictionary would pay.
const SAMPLE_ROWS: usize = 2048;

/// How many of a column's first bytes show whether Snappy would pay.
pub const SAMPLE_BYTES: usize = 32 << 10;

/// Small pages and an index of them, for a file in which single keys are looked up.
#[derive(Clone)]
pub struct Paging {
    pub page_rows: usize,
    /// The top-level columns whose bounds the index has for each page.
    pub key: Vec<usize>,
}

fn writer_properties(schema: &Schema, codec: Option<Compression>) -> WriterPropertiesBuilder {
    WriterProperties::builder()
        .set_compression(codec.unwrap_or(Compression::SNAPPY))
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_dictionary_enabled(schema.flattened_fields().len() <= MOST_DICTIONARIES)
        .set_dictionary_page_size_limit(256 << 10)
        .set_key_value_metadata(Some(vec![calendar::proleptic_mark()]))
}

/// `samples` are the first values of some top-level columns, by position. Without a `codec`, it is Snappy wherever that pays.
pub fn properties_for<'a>(
    schema: &Schema,
    codec: Option<Compression>,
    paging: Option<&Paging>,
    samples: impl Iterator<Item = (usize, &'a ArrayRef)>,
) -> WriterPropertiesBuilder {
    let path = |at: usize| ColumnPath::new(vec![schema.field(at).name().clone()]);
    // Parquet panics on a file in which only some chunks have a page index, and copied chunks have none.
    let mut properties = writer_properties(schema, codec).set_offset_index_disabled(paging.is_none());
    if let Some(Paging { page_rows, key }) = paging {
        properties = properties.set_data_page_row_count_limit(*page_rows).set_write_batch_size(*page_rows);
        for at in key {
            properties = properties.set_column_statistics_enabled(path(*at), EnabledStatistics::Page);
        }
    }
    for (at, values) in samples.filter(|(_, values)| is_too_varied(values)) {
        properties = properties.set_column_dictionary_enabled(path(at), false);
        if codec.is_none()
            && values.to_data().buffers().last().is_some_and(|bytes| !is_worth_compressing(bytes))
        {
            properties = properties.set_column_compression(path(at), Compression::UNCOMPRESSED);
        }
    }
    properties
}

/// Whether Snappy saves a sixth of the first bytes. On UUIDs and measurements it takes the longest, and saves next to nothing.
pub fn is_worth_compressing(bytes: &[u8]) -> bool {
    let sample = &bytes[..bytes.len().min(SAMPLE_BYTES)];
    snap::raw::Encoder::new()
        .compress_vec(sample)
        .is_ok_and(|compressed| 6 * compressed.len() <= 5 * sample.len())
}

/// Whether a column has so many distinct values, some 10,000 or more, that a dictionary would save little. Building it takes
/// time, and each lookup of a row has to read all of it.
fn is_too_varied(values: &ArrayRef) -> bool {
    if values.len() < SAMPLE_ROWS || values.data_type().is_nested() {
        return false;
    }
    let sample = values.slice(0, SAMPLE_ROWS);
    let filled = SAMPLE_ROWS - sample.null_count();
    filled >= SAMPLE_ROWS / 4
        && 10 * hash::cells(&sample).into_iter().collect::<HashSet<_>>().len() > 9 * filled
}
