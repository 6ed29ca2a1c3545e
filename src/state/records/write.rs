//! Adds segments of records, merges them, and writes them anew.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, FixedSizeBinaryArray, Int8Array, Int64Array, RecordBatch};
use arrow::compute::interleave_record_batch;
use arrow::datatypes::SchemaRef;
use rayon::prelude::*;

use super::lookup::{FOLDER, FoundRecord, INDEX, KeySelection, RecordHeader, RecordSegment};
use crate::base::{Bucketer, Result};
use crate::merge::ValueCache;
use crate::parquet::{EncodedFile, ParquetFile, encode, rewrite};
use crate::rules::RecordKind;
use crate::schema::{ColumnName, Time};
use crate::state::attempt::Attempt;
use crate::state::shard::Shard;
use crate::table::DataFiles;

/// Small, so that finding one key reads little.
const GROUP_ROWS: usize = 8_192;

impl DataFiles<'_> {
    /// Writes the segments anew for this layout. `source` gives a column's name before, if it had one.
    pub fn migrate_records(
        &self,
        attempt: &Attempt,
        segments: &mut [RecordSegment],
        source: impl Fn(&ColumnName) -> Option<ColumnName>,
    ) -> Result<()> {
        let values = self
            .layout
            .values
            .fields()
            .iter()
            .map(|own| source(&ColumnName::of(own)).map(|old| ColumnName::new(&format!("value:{old}"))));
        let sources: Vec<Option<ColumnName>> =
            INDEX.fields().iter().map(|own| Some(ColumnName::of(own))).chain(values).collect();
        segments.par_iter_mut().try_for_each(|segment| {
            let written =
                self.with(&segment.file(), |file| rewrite(&file, &self.segment_schema(), &sources))?;
            *segment = put_written(attempt, segment.shard(), written, Some(segment.newest))?;
            Ok(())
        })
    }

    /// The records that still stand, but for those of `without`, in segments whose keys don't overlap.
    pub fn fold_records(
        &self,
        attempt: &Attempt,
        segments: &[RecordSegment],
        without: Option<u128>,
    ) -> Result<Vec<RecordSegment>> {
        let (records, bytes) = segments
            .iter()
            .fold((0, 0), |(records, bytes), own| (records + own.records, bytes + own.bytes as usize));
        let in_memory = 200 + 4 * bytes / records.max(1);
        let (splitter, mut folded) =
            (Bucketer::new(records, self.tuning.spare_bytes / 2 / in_memory, 0), Vec::new());
        for (least, most) in splitter.shards().map(|shard| splitter.keys_of(shard)) {
            let mut lookup = self.find_records(segments, KeySelection::Within(least, most), Time::MIN)?;
            lookup.found.retain(|record| {
                Some(record.heading.key) != without || record.heading.kind == RecordKind::Scope
            });
            let mut pool = ValueCache::new(self.layout)?;
            let positions = lookup.found.iter().map(FoundRecord::position).collect();
            let fetched =
                pool.fetch(positions, |group, rows| lookup.read(group, rows, &self.layout.values))?;
            let headings: Vec<RecordHeader> = lookup.found.iter().map(|record| record.heading).collect();
            let mut own = Vec::new();
            self.add_records(attempt, &mut own, &headings, |range| {
                pool.assemble(&lookup.found[range], |record, _| fetched.row(record.position()))
            })?;
            folded.append(&mut own);
        }
        Ok(folded)
    }

    /// Adds records in order of key, merging in the newest segments once there are many. `values` gives
    /// the values of a range of the records.
    pub fn add_records(
        &self,
        attempt: &Attempt,
        segments: &mut Vec<RecordSegment>,
        headings: &[RecordHeader],
        values: impl Fn(std::ops::Range<usize>) -> Result<RecordBatch> + Sync,
    ) -> Result<()> {
        if headings.is_empty() {
            return Ok(());
        }
        let schema = self.segment_schema();
        let batch = |range: std::ops::Range<usize>| {
            let columns = [
                index_columns(&headings[range.clone()], attempt.version())?,
                values(range)?.columns().to_vec(),
            ];
            Ok(RecordBatch::try_new(schema.clone(), columns.concat())?)
        };
        let merged = self.take_mergeable(segments, headings.len());
        if merged.is_empty() {
            let per_segment = self.tuning.file_rows();
            let write = |start: usize| {
                let end = headings.len().min(start + per_segment);
                let groups =
                    (start..end).step_by(GROUP_ROWS).map(|from| batch(from..end.min(from + GROUP_ROWS)));
                put(
                    attempt,
                    self.shard,
                    &schema,
                    groups,
                    headings[start..end].iter().map(|heading| heading.time).max(),
                )
            };
            let starts: Vec<usize> = (0..headings.len()).step_by(per_segment).collect();
            segments.extend(starts.into_par_iter().map(write).collect::<Result<Vec<_>>>()?);
            return Ok(());
        }
        let mut batches = Vec::new();
        for segment in &merged {
            let read = |file: ParquetFile| {
                file.groups().map(|group| file.read_as(group, &schema, None)).collect::<Result<Vec<_>>>()
            };
            batches.extend(self.with(&segment.file(), read)?.into_iter().flatten());
        }
        batches.push(batch(0..headings.len())?);
        let batches: Vec<&RecordBatch> = batches.iter().collect();
        let keys: Vec<_> = batches.iter().map(|batch| batch.column(0).as_fixed_size_binary()).collect();
        let mut order: Vec<(usize, usize)> =
            (0..batches.len()).flat_map(|at| (0..batches[at].num_rows()).map(move |row| (at, row))).collect();
        order.sort_by_key(|(at, row)| keys[*at].value(*row));
        let groups = order.chunks(GROUP_ROWS).map(|rows| Ok(interleave_record_batch(&batches, rows)?));
        let newest = headings
            .iter()
            .map(|heading| heading.time)
            .chain(merged.iter().map(|segment| segment.newest))
            .max();
        segments.push(put(attempt, self.shard, &schema, groups, newest)?);
        Ok(())
    }

    /// Takes the newest segments while each is not much larger than what is already being written.
    fn take_mergeable(&self, segments: &mut Vec<RecordSegment>, mut records: usize) -> Vec<RecordSegment> {
        let full = self.tuning.file_bytes as u64 / 2;
        let small = segments.iter().rev().take_while(|segment| segment.bytes < full).count();
        if small < self.tuning.merge_at || records > self.tuning.row_group_rows {
            return Vec::new();
        }
        let (mut taken, mut bytes) = (0, 0);
        for segment in segments.iter().rev().take(small) {
            if bytes >= full || (taken > 0 && segment.records > 2 * records) {
                break;
            }
            (taken, bytes, records) = (taken + 1, bytes + segment.bytes, records + segment.records);
        }
        segments.split_off(segments.len() - taken)
    }
}

fn put(
    attempt: &Attempt,
    shard: Shard,
    schema: &SchemaRef,
    groups: impl Iterator<Item = Result<RecordBatch>>,
    newest: Option<Time>,
) -> Result<RecordSegment> {
    put_written(attempt, shard, encode(schema, groups)?, newest)
}

fn put_written(
    attempt: &Attempt,
    shard: Shard,
    written: EncodedFile,
    newest: Option<Time>,
) -> Result<RecordSegment> {
    let segment = RecordSegment {
        path: attempt.new_path(FOLDER, &shard.suffix()),
        bytes: written.bytes.len() as u64,
        records: written.metadata.file_metadata().num_rows() as usize,
        newest: newest.unwrap_or(Time::MAX),
    };
    attempt.put(&segment.path, written.bytes)?;
    Ok(segment)
}

fn index_columns(headings: &[RecordHeader], version: u64) -> Result<Vec<ArrayRef>> {
    Ok(vec![
        Arc::new(FixedSizeBinaryArray::try_from_iter(
            headings.iter().map(|heading| heading.key.to_be_bytes()),
        )?),
        Arc::new(Int64Array::from_iter_values(headings.iter().map(|heading| heading.time))),
        Arc::new(Int8Array::from_iter_values(headings.iter().map(|heading| heading.kind as i8))),
        Arc::new(Int64Array::from_value(version.cast_signed(), headings.len())),
    ])
}
