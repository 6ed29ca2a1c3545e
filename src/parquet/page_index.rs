//! A file's page index, with which a few rows are fetched without their neighbours' pages.

use std::ops::Range;

use arrow::array::ArrayRef;
use parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use parquet::file::metadata::{ColumnChunkMetaData, PageIndexPolicy, ParquetMetaDataReader};
use parquet::file::page_index::offset_index::PageLocation;

use super::footer::FileFooter;
use super::precheck::{self, PARQUET_FILE};
use crate::base::{Blob, Result, decoding, limits};

/// The least and the greatest value of a column in each page of a row group. They are NULL where they are not known.
pub struct PageBounds {
    pub first_rows: Vec<u32>,
    pub mins: ArrayRef,
    pub maxes: ArrayRef,
}

/// The footer together with its page index. `None` unless every column chunk has a sound one, since the file can be read without.
pub fn load(footer: &FileFooter, blob: &dyn Blob) -> Result<Option<FileFooter>> {
    let chunks = || footer.metadata().row_groups().iter().flat_map(|group| group.columns());
    let range = |start: Option<i64>, length: Option<i32>| {
        let (start, length) = (u64::try_from(start?).ok()?, u64::try_from(length?).ok()?);
        Some(start..start + length)
    };
    let of_offsets =
        |chunk: &ColumnChunkMetaData| range(chunk.offset_index_offset(), chunk.offset_index_length());
    let Some(mut parts) = chunks().map(of_offsets).collect::<Option<Vec<_>>>() else { return Ok(None) };
    parts
        .extend(chunks().filter_map(|chunk| range(chunk.column_index_offset(), chunk.column_index_length())));
    let start = parts.iter().map(|part| part.start).min().unwrap_or(0);
    // The decoder wants a byte more than the index has.
    let end = parts.iter().map(|part| part.end + 1).max().unwrap_or(0);
    if end > blob.size() || !(1..=limits::FOOTER_BYTES).contains(&(end - start)) {
        return Ok(None);
    }
    let bytes = blob.read(start..end)?;
    let decode = || {
        let mut reader = ParquetMetaDataReader::new_with_metadata(footer.metadata().clone())
            .with_page_index_policy(PageIndexPolicy::Optional);
        reader.read_page_indexes_sized(&bytes, end)?;
        footer.with_metadata(reader.finish()?, blob.size())
    };
    let is_well_formed = |part: &Range<u64>| {
        precheck::is_struct(&bytes[(part.start - start) as usize..(part.end - start) as usize])
    };
    let is_sound = |indexed: &FileFooter| {
        indexed.metadata().row_groups().iter().enumerate().all(|(at, group)| {
            let fits = |(leaf, chunk)| are_within(locations(indexed, at, leaf), chunk, group.num_rows());
            group.columns().iter().enumerate().all(fits)
        })
    };
    Ok(parts
        .iter()
        .all(is_well_formed)
        .then(|| decoding(PARQUET_FILE, decode).ok())
        .flatten()
        .filter(is_sound))
}

fn locations(indexed: &FileFooter, stored_group: usize, leaf: usize) -> &[PageLocation] {
    let index = indexed.metadata().offset_index().and_then(|index| index.get(stored_group)?.get(leaf));
    index.map_or(&[], |index| index.page_locations())
}

fn are_within(pages: &[PageLocation], chunk: &ColumnChunkMetaData, rows: i64) -> bool {
    let (start, length) = chunk.byte_range();
    let is_within = |page: &PageLocation| {
        let room = u64::try_from(page.offset)
            .ok()
            .filter(|at| *at >= start)
            .and_then(|at| (start + length).checked_sub(at));
        page.first_row_index < rows
            && page.compressed_page_size > 0
            && Some(page.compressed_page_size as u64) <= room
    };
    pages.first().is_some_and(|first| first.first_row_index == 0)
        && pages.is_sorted_by_key(|page| page.first_row_index)
        && pages.iter().all(is_within)
}

/// The bytes of the dictionaries and the pages that these rows of some top-level columns need.
pub fn ranges(indexed: &FileFooter, group: usize, columns: &[usize], rows: &[u32]) -> Vec<Range<u64>> {
    let (stored, mut ranges) = (indexed.stored_numbers(group).start, Vec::new());
    for leaf in columns.iter().flat_map(|column| indexed.leaves_of(*column)) {
        let (pages, mut rest) = (locations(indexed, stored, leaf), rows);
        let chunk_start = indexed.metadata().row_group(stored).column(leaf).byte_range().0;
        ranges.push(chunk_start..pages[0].offset as u64);
        while let Some(row) = rest.first() {
            let next = pages.partition_point(|page| page.first_row_index <= i64::from(*row));
            let PageLocation { offset, compressed_page_size, .. } = pages[next - 1];
            ranges.push(offset as u64..offset as u64 + compressed_page_size as u64);
            let end = pages.get(next).map_or(i64::MAX, |page| page.first_row_index);
            rest = &rest[rest.partition_point(|row| i64::from(*row) < end)..];
        }
    }
    ranges
}

/// For a top-level column that is not nested.
pub fn bounds(indexed: &FileFooter, group: usize, column: usize) -> Option<PageBounds> {
    let (stored, leaf) = (indexed.stored_numbers(group).start, indexed.leaves_of(column).start);
    let (metadata, field) = (indexed.metadata(), indexed.schema().field(column));
    let converter =
        StatisticsConverter::from_column_index(leaf, field, metadata.file_metadata().schema_descr()).ok()?;
    let (bounds, offsets) = (metadata.column_index()?, metadata.offset_index()?);
    let first_rows: Vec<u32> =
        locations(indexed, stored, leaf).iter().map(|page| page.first_row_index as u32).collect();
    let mins = converter.data_page_mins(bounds, offsets, [&stored]).ok()?;
    let maxes = converter.data_page_maxes(bounds, offsets, [&stored]).ok()?;
    ([mins.len(), maxes.len()] == [first_rows.len(); 2]).then_some(PageBounds { first_rows, mins, maxes })
}
