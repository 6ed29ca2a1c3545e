//! Adds segments of records, merges them, and writes them anew.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, FixedSizeBinaryArray, Int8Array, Int64Array, RecordBatch};
use arrow::datatypes::SchemaRef;
use rayon::prelude::*;

use super::lookup::{KeySelection, RecordReader};
use super::segment::{self, HEADER_COLUMNS, RecordHeader, RecordSegment, SegmentBounds};
use crate::base::{Bucketer, Result, Tuning, in_batches, sorted_rows};
use crate::parquet::{EncodedFile, ParquetFile, ParquetWriter, encode, rewrite, same_names};
use crate::schema::{ColumnName, Time};
use crate::state::attempt::Attempt;
use crate::state::checksums::Checksums;
use crate::state::names::JOURNAL_FOLDER;
use crate::state::shard::Shard;

/// Small, so that finding one key reads little.
const GROUP_ROWS: usize = 8_192;

/// Writes segments as part of an attempt.
#[derive(Clone, Copy)]
pub struct RecordWriter<'a> {
    pub reader: RecordReader<'a>,
    pub attempt: &'a Attempt,
    pub folder: &'static str,
    /// The keys that are worked on. New segments are named for them.
    pub shard: Shard,
    pub tuning: Tuning,
}

impl RecordWriter<'_> {
    pub fn of_journal(self) -> Self {
        Self { folder: JOURNAL_FOLDER, ..self }
    }

    /// Writes the segments anew for this layout. `source` gives a column's name before, if it had one. Some of those names may
    /// be those of `constants`.
    pub fn migrate(
        &self,
        segments: &mut [RecordSegment],
        source: impl Fn(&ColumnName) -> Option<ColumnName>,
        constants: &[(ColumnName, ArrayRef)],
    ) -> Result<()> {
        let stored = |name: &ColumnName| ColumnName::new(&format!("value:{name}"));
        let constants: Vec<_> = constants.iter().map(|(name, value)| (stored(name), value.clone())).collect();
        let values = self
            .reader
            .values
            .fields()
            .iter()
            .map(|field| source(&ColumnName::of(field)).as_ref().map(stored));
        let sources: Vec<Option<ColumnName>> =
            HEADER_COLUMNS.fields().iter().map(|field| Some(ColumnName::of(field))).chain(values).collect();
        segments.par_iter_mut().filter(|segment| has_cells(segment.bounds)).try_for_each(|segment| {
            let written = segment.with_file(self.reader.store, |file| {
                rewrite(&file.with_constants(&constants), &segment::full_schema(self.reader.values), &sources)
            })?;
            *segment = self.put(segment.shard(), written, Some(segment.newest), segment.bounds)?;
            Ok(())
        })
    }

    /// Writes those segments anew that have a record which `is_erased`. All others stay as they are, replaced ones too.
    pub fn erase(
        &self,
        segments: &[RecordSegment],
        is_erased: impl Fn(&RecordHeader) -> bool + Sync,
    ) -> Result<Vec<RecordSegment>> {
        let of_segment = |segment: &RecordSegment| {
            let kept = self.reader.scan(&[segment], |records| {
                Ok(Vec::from_iter(
                    records.zip(0u32..).filter(|(record, _)| !is_erased(record)).map(|(_, row)| row),
                ))
            })?;
            match kept.iter().map(Vec::len).sum() {
                0 => return Ok(None),
                count if count == segment.records => return Ok(Some(segment.clone())),
                _ => {}
            }
            let schema = self.schema_for(segment.bounds);
            let written = segment.with_file(self.reader.store, |file| {
                let mut writer = ParquetWriter::new(&schema, 0)?;
                for (group, rows) in kept.iter().enumerate() {
                    writer.add_from(&file, group, Some(rows), &same_names(&schema))?;
                }
                writer.finish()
            })?;
            self.put(segment.shard(), written, Some(segment.newest), segment.bounds).map(Some)
        };
        segments.par_iter().map(of_segment).filter_map(Result::transpose).collect()
    }

    fn schema_for(&self, bounds: Option<SegmentBounds>) -> SchemaRef {
        if has_cells(bounds) { segment::full_schema(self.reader.values) } else { HEADER_COLUMNS.clone() }
    }

    /// Writes all valid records anew, in segments whose keys don't overlap. It leaves out those for which `keeps` is false.
    pub fn consolidate(
        &self,
        segments: &[RecordSegment],
        keeps: impl Fn(&RecordHeader) -> bool,
    ) -> Result<Vec<RecordSegment>> {
        let records: usize = segments.iter().map(|segment| segment.records).sum();
        let bytes: usize = segments.iter().map(RecordSegment::bytes_in_memory).sum();
        let memory_per_record = 200 + 3 * bytes / records.max(1);
        let bucketer = Bucketer::new(records, self.tuning.spare_bytes / 2 / memory_per_record, 0);
        let mut consolidated = Vec::new();
        for (least, most) in bucketer.buckets().map(|bucket| bucketer.keys_of(bucket)) {
            let mut lookup = self.reader.find(segments, KeySelection::Within(least, most), Time::MIN)?;
            lookup.found.retain(|record| keeps(&record.header));
            let headers: Vec<RecordHeader> = lookup.found.iter().map(|record| record.header).collect();

            let mut written = Vec::new();
            self.add(&mut written, &headers, lookup.read_all(self.reader.values)?)?;
            consolidated.append(&mut written);
        }
        Ok(consolidated)
    }

    /// Adds records, which are in order of key. Once there are many small segments, the newest are merged in.
    /// `values` gives the values of a range of the records.
    pub fn add(
        &self,
        segments: &mut Vec<RecordSegment>,
        headers: &[RecordHeader],
        values: impl Fn(Range<usize>) -> Result<RecordBatch> + Sync,
    ) -> Result<()> {
        if headers.is_empty() {
            return Ok(());
        }
        let older = self.take_mergeable(segments, headers.len());
        let bounds =
            older.iter().fold(SegmentBounds::of(headers), |all, other| Some(all?.and(other.bounds?)));
        let schema = self.schema_for(bounds);
        let batch = |range: Range<usize>| {
            let mut columns = header_columns(&headers[range.clone()])?;
            if has_cells(bounds) {
                columns.extend_from_slice(values(range)?.columns());
            }
            Ok(RecordBatch::try_new(schema.clone(), columns)?)
        };
        let newest = |range: Range<usize>| headers[range].iter().map(|header| header.time).max();
        if !older.is_empty() {
            let newest = older.iter().map(|segment| segment.newest).max().max(newest(0..headers.len()));
            segments.push(self.put(
                self.shard,
                self.merge(&older, batch(0..headers.len())?)?,
                newest,
                bounds,
            )?);
            return Ok(());
        }
        let write = |start: usize| {
            let end = headers.len().min(start + self.tuning.file_rows());
            let groups = (start..end).step_by(GROUP_ROWS).map(|from| batch(from..end.min(from + GROUP_ROWS)));
            self.put(self.shard, encode(&schema, groups)?, newest(start..end), bounds)
        };
        let starts: Vec<usize> = (0..headers.len()).step_by(self.tuning.file_rows()).collect();
        segments.extend(starts.into_par_iter().map(write).collect::<Result<Vec<_>>>()?);
        Ok(())
    }

    /// One file of the `older` segments and the `new` records.
    fn merge(&self, older: &[RecordSegment], new: RecordBatch) -> Result<EncodedFile> {
        let (schema, mut batches) = (new.schema(), Vec::new());
        for segment in older {
            let read = |file: ParquetFile| {
                file.groups().map(|group| file.read_as(group, &schema, None)).collect::<Result<Vec<_>>>()
            };
            batches.extend(segment.with_file(self.reader.store, read)?.into_iter().flatten());
        }
        batches.push(new);
        let keys: Vec<_> = batches.iter().map(|batch| batch.column(0).as_fixed_size_binary()).collect();
        let order = sorted_rows(&batches, |batch, row| keys[batch].value(row), |_, _| ());
        encode(&schema, in_batches(&batches, &order, GROUP_ROWS))
    }

    fn put(
        &self,
        shard: Shard,
        encoded: EncodedFile,
        newest: Option<Time>,
        bounds: Option<SegmentBounds>,
    ) -> Result<RecordSegment> {
        let segment = RecordSegment {
            path: self.attempt.new_path(self.folder, &shard.suffix()),
            bytes: encoded.bytes.len() as u64,
            records: encoded.metadata.file_metadata().num_rows() as usize,
            newest: newest.unwrap_or(Time::MAX),
            checksums: Checksums::of(&encoded.bytes),
            bounds,
            decoded_bytes: ParquetFile::open(Arc::new(encoded.bytes.clone()))?.decoded_bytes() as u64,
        };
        self.attempt.put(&segment.path, encoded.bytes)?;
        Ok(segment)
    }

    /// Takes the newest segments while each is not much larger than what is already being written.
    fn take_mergeable(&self, segments: &mut Vec<RecordSegment>, mut records: usize) -> Vec<RecordSegment> {
        let full = self.tuning.file_bytes;
        let small = segments.iter().rev().take_while(|segment| segment.bytes_in_memory() < full).count();
        if small < self.tuning.merge_at || records > self.tuning.row_group_rows {
            return Vec::new();
        }
        let (mut taken, mut bytes) = (0, 0);
        for segment in segments.iter().rev().take(small) {
            if bytes >= full || (taken > 0 && segment.records > 2 * records) {
                break;
            }
            (taken, bytes, records) =
                (taken + 1, bytes + segment.bytes_in_memory(), records + segment.records);
        }
        segments.split_off(segments.len() - taken)
    }
}

fn has_cells(bounds: Option<SegmentBounds>) -> bool {
    bounds.is_none_or(|bounds| bounds.has_cells)
}

fn header_columns(headers: &[RecordHeader]) -> Result<Vec<ArrayRef>> {
    Ok(vec![
        Arc::new(FixedSizeBinaryArray::try_from_iter(headers.iter().map(|header| header.key.to_be_bytes()))?),
        Arc::new(Int64Array::from_iter_values(headers.iter().map(|header| header.time))),
        Arc::new(Int8Array::from_iter_values(headers.iter().map(|header| header.kind as i8))),
        Arc::new(Int64Array::from_iter_values(headers.iter().map(|header| header.sequence.cast_signed()))),
    ])
}
