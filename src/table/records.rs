//! Records: the observations that the rows don't show, in Parquet segments sorted by key hash.
//!
//! Segments are only ever added or merged. Of a key's records at one time, those of the newest version
//! stand, so a correction needs no rewrite.

use std::sync::{Arc, LazyLock};

use arrow::array::{
    ArrayRef, AsArray, FixedSizeBinaryArray, Int8Array, Int64Array, RecordBatch, UInt32Array,
};
use arrow::compute::{concat_batches, take_record_batch};
use arrow::datatypes::{DataType, Fields, Int8Type, Int64Type, Schema, SchemaRef};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Attempt, DataFile, DataFiles};
use crate::columns::Name;
use crate::columns::types::field;
use crate::error::{Error, Result};
use crate::history::RecordKind;
use crate::parquet_file::{ParquetFile, Written, encode, rewrite};
use crate::shards::Position;
use crate::time::Time;

pub const FOLDER: &str = "_annals/records";

/// Small, so that finding one key reads little.
const GROUP_ROWS: usize = 8_192;

/// The columns that say whose record a row is. The values follow them.
static INDEX: LazyLock<SchemaRef> = LazyLock::new(|| {
    Arc::new(Schema::new(vec![
        field("key", DataType::FixedSizeBinary(16)),
        field("time", DataType::Int64),
        field("kind", DataType::Int8),
        field("version", DataType::Int64),
    ]))
});

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Segment {
    path: String,
    bytes: u64,
    records: usize,
    /// The latest time of any record in it.
    newest: Time,
}

impl Segment {
    pub fn path(&self) -> &str {
        &self.path
    }

    fn file(&self) -> DataFile {
        DataFile { path: self.path.clone(), size: self.bytes, ..DataFile::default() }
    }
}

/// Whose record it is and what it says, without its values.
#[derive(Debug, Clone, Copy)]
pub struct Heading {
    pub key: u128,
    pub time: Time,
    pub kind: RecordKind,
}

/// A record and where it is.
#[derive(Debug, Clone, Copy)]
pub struct Found {
    pub heading: Heading,
    version: i64,
    /// A position in [`Lookup::groups`].
    group: u32,
    row: u32,
}

impl Found {
    /// For [`Lookup::read`].
    pub fn position(&self) -> Position {
        Position { chunk: self.group, row: self.row }
    }
}

/// The records of some keys.
#[derive(Default)]
pub struct Lookup {
    /// Those that still stand, in order of key and time.
    pub found: Vec<Found>,
    groups: Vec<(ParquetFile, usize)>,
}

impl Lookup {
    pub fn of(&self, key: u128) -> &[Found] {
        let from = &self.found[self.found.partition_point(|record| record.heading.key < key)..];
        &from[..from.iter().take_while(|record| record.heading.key == key).count()]
    }

    /// The values of some records, as batches of `values`.
    pub fn read(&self, group: u32, rows: &[u32], values: &SchemaRef) -> Result<Vec<RecordBatch>> {
        let (file, group) = &self.groups[group as usize];
        let batches = file.read_as(*group, &Arc::new(Schema::new(stored_fields(values))), Some(rows))?;
        batches
            .iter()
            .map(|batch| Ok(RecordBatch::try_new(values.clone(), batch.columns().to_vec())?))
            .collect()
    }
}

fn stored_fields(values: &Schema) -> Fields {
    values
        .fields()
        .iter()
        .map(|own| field(&format!("value:{}", own.name()), own.data_type().clone()))
        .collect()
}

fn key_of(bytes: &[u8]) -> Option<u128> {
    bytes.try_into().ok().map(u128::from_be_bytes)
}

/// Which keys a lookup is for.
#[derive(Clone, Copy)]
pub enum Keys<'a> {
    /// In ascending order.
    Only(&'a [u128]),
    Within(u128, u128),
}

impl Keys<'_> {
    fn any_within(&self, least: u128, most: u128) -> bool {
        match self {
            Self::Only(keys) => {
                keys.get(keys.partition_point(|key| *key < least)).is_some_and(|key| *key <= most)
            }
            Self::Within(from, to) => least <= *to && *from <= most,
        }
    }
}

impl DataFiles<'_> {
    /// Finds the records of `keys`. Segments with nothing from `since` on are not opened, so only what
    /// it finds from that time on is complete.
    pub fn find_records(&self, segments: &[Segment], keys: Keys, since: Time) -> Result<Lookup> {
        let wanted =
            segments.par_iter().filter(|segment| segment.newest >= since && keys.any_within(0, u128::MAX));
        let searched = wanted
            .map(|segment| self.with(&segment.file(), |file| search(&file, keys).map(|found| (file, found))));
        let mut lookup = Lookup::default();
        for (file, groups) in searched.collect::<Result<Vec<_>>>()? {
            for (group, found) in groups.into_iter().enumerate().filter(|(_, found)| !found.is_empty()) {
                let position = lookup.groups.len() as u32;
                lookup.found.extend(found.into_iter().map(|record| Found { group: position, ..record }));
                lookup.groups.push((file.clone(), group));
            }
        }
        lookup.found.par_sort_by_key(|record| (record.heading.key, record.heading.time));
        lookup.found =
            lookup.found.chunk_by(|a, b| a.heading.key == b.heading.key).flat_map(standing).collect();
        Ok(lookup)
    }

    /// Fails unless every segment decodes in full, and has the records that the manifest says.
    pub fn check_segments(&self, segments: &[Segment]) -> Result<()> {
        let schema = self.segment_schema();
        segments.par_iter().try_for_each(|segment| {
            self.with(&segment.file(), |file| {
                file.groups().try_for_each(|group| file.read_as(group, &schema, None).map(drop))?;
                let is_whole = file.rows() == segment.records;
                is_whole
                    .then_some(())
                    .ok_or_else(|| Error::failed("it lacks records. Restore it from a backup"))
            })
        })
    }

    /// Writes the segments anew for this layout. `source` gives a column's name before, if it had one.
    pub fn migrate_records(
        &self,
        attempt: &Attempt,
        segments: &mut [Segment],
        source: impl Fn(&Name) -> Option<Name>,
    ) -> Result<()> {
        let values = self
            .layout
            .values
            .fields()
            .iter()
            .map(|own| source(&Name::of(own)).map(|old| Name::new(&format!("value:{old}"))));
        let sources: Vec<Option<Name>> =
            INDEX.fields().iter().map(|own| Some(Name::of(own))).chain(values).collect();
        segments.par_iter_mut().try_for_each(|segment| {
            let written =
                self.with(&segment.file(), |file| rewrite(&file, &self.segment_schema(), &sources))?;
            *segment = put_written(attempt, written, Some(segment.newest))?;
            Ok(())
        })
    }

    fn segment_schema(&self) -> SchemaRef {
        Arc::new(Schema::new([&INDEX.fields()[..], &stored_fields(&self.layout.values)[..]].concat()))
    }

    /// Adds records in order of key, merging in the newest segments once there are many. `values` gives
    /// the values of a range of the records.
    pub fn add_records(
        &self,
        attempt: &Attempt,
        segments: &mut Vec<Segment>,
        headings: &[Heading],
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
            let per_segment = self.tuning.row_group_rows * 8;
            let write = |start: usize| {
                let end = headings.len().min(start + per_segment);
                let groups =
                    (start..end).step_by(GROUP_ROWS).map(|from| batch(from..end.min(from + GROUP_ROWS)));
                put(attempt, &schema, groups, headings[start..end].iter().map(|heading| heading.time).max())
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
        let all = concat_batches(&schema, &batches)?;
        let keys = all.column(0).as_fixed_size_binary();
        let mut order: Vec<u32> = (0..all.num_rows() as u32).collect();
        order.sort_by_key(|row| keys.value(*row as usize));
        let groups = order
            .chunks(GROUP_ROWS)
            .map(|rows| Ok(take_record_batch(&all, &UInt32Array::from(rows.to_vec()))?));
        let newest = headings
            .iter()
            .map(|heading| heading.time)
            .chain(merged.iter().map(|segment| segment.newest))
            .max();
        segments.push(put(attempt, &schema, groups, newest)?);
        Ok(())
    }

    /// Takes the newest segments while each is not much larger than what is already being written.
    fn take_mergeable(&self, segments: &mut Vec<Segment>, mut records: usize) -> Vec<Segment> {
        let most_bytes = self.tuning.file_bytes as u64;
        let small = segments.iter().rev().take_while(|segment| segment.bytes < most_bytes / 2).count();
        if small < self.tuning.merge_at || records > self.tuning.row_group_rows {
            return Vec::new();
        }
        let (mut taken, mut bytes) = (0, 0);
        for segment in segments.iter().rev().take(small) {
            if bytes > most_bytes || (taken > 0 && segment.records > 2 * records) {
                break;
            }
            (taken, bytes, records) = (taken + 1, bytes + segment.bytes, records + segment.records);
        }
        segments.split_off(segments.len() - taken)
    }
}

fn put(
    attempt: &Attempt,
    schema: &SchemaRef,
    groups: impl Iterator<Item = Result<RecordBatch>>,
    newest: Option<Time>,
) -> Result<Segment> {
    put_written(attempt, encode(schema, groups)?, newest)
}

fn put_written(attempt: &Attempt, written: Written, newest: Option<Time>) -> Result<Segment> {
    let segment = Segment {
        path: attempt.new_path(FOLDER, "parquet"),
        bytes: written.bytes.len() as u64,
        records: written.metadata.file_metadata().num_rows() as usize,
        newest: newest.unwrap_or(Time::MAX),
    };
    attempt.put(&segment.path, written.bytes)?;
    Ok(segment)
}

fn index_columns(headings: &[Heading], version: u64) -> Result<Vec<ArrayRef>> {
    Ok(vec![
        Arc::new(FixedSizeBinaryArray::try_from_iter(
            headings.iter().map(|heading| heading.key.to_be_bytes()),
        )?),
        Arc::new(Int64Array::from_iter_values(headings.iter().map(|heading| heading.time))),
        Arc::new(Int8Array::from_iter_values(headings.iter().map(|heading| heading.kind as i8))),
        Arc::new(Int64Array::from_value(version.cast_signed(), headings.len())),
    ])
}

/// The records of `keys` in each row group of a segment.
fn search(file: &ParquetFile, keys: Keys) -> Result<Vec<Vec<Found>>> {
    let in_group = |group: usize| {
        let bounds = file.chunks(group, 0).next().and_then(|chunk| chunk.statistics());
        let bounds =
            bounds.and_then(|stats| key_of(stats.min_bytes_opt()?).zip(key_of(stats.max_bytes_opt()?)));
        let mut found = Vec::new();
        if bounds.is_some_and(|(least, most)| !keys.any_within(least, most)) {
            return Ok(found);
        }
        let mut rows = 0u32..;
        for batch in file.read_as(group, &INDEX, None)? {
            let numbers = |at: usize| batch.column(at).as_primitive::<Int64Type>().values();
            let (times, kinds, versions) =
                (numbers(1), batch.column(2).as_primitive::<Int8Type>(), numbers(3));
            for ((at, key), row) in batch.column(0).as_fixed_size_binary().iter().enumerate().zip(&mut rows) {
                let known = key.and_then(key_of).zip(RecordKind::from_stored(kinds.value(at)));
                let (key, kind) = known
                    .ok_or_else(|| Error::failed("a record is damaged. Restore the file from a backup"))?;
                if keys.any_within(key, key) {
                    found.push(Found {
                        heading: Heading { key, time: times[at], kind },
                        version: versions[at],
                        group: 0,
                        row,
                    });
                }
            }
        }
        Ok(found)
    };
    file.groups().into_par_iter().map(in_group).collect()
}

/// Those of one key's records, in order of time, that no later version has replaced.
fn standing(records: &[Found]) -> Vec<Found> {
    let newest = |records: &[Found], is_kind: fn(RecordKind) -> bool| {
        records.iter().filter(|record| is_kind(record.heading.kind)).map(|record| record.version).max()
    };
    let reset = newest(records, |kind| kind == RecordKind::Reset);
    let first_start = newest(records, |kind| kind == RecordKind::FirstStart);
    let mut kept = Vec::with_capacity(records.len());
    for instant in records.chunk_by(|a, b| a.heading.time == b.heading.time) {
        let latest = newest(instant, RecordKind::is_observation);
        kept.extend(instant.iter().filter(|record| {
            let version = Some(record.version);
            match record.heading.kind {
                RecordKind::Scope => true,
                RecordKind::Reset => false,
                RecordKind::FirstStart => version == first_start && version > reset,
                RecordKind::Values | RecordKind::Gone | RecordKind::Shown => {
                    version == latest && version > reset
                }
            }
        }));
    }
    kept
}
