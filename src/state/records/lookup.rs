//! Finds the records of some keys, reading only the row groups that may hold them.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::{concat_batches, interleave_record_batch};
use arrow::datatypes::{Int8Type, Int64Type, Schema, SchemaRef};
use rayon::prelude::*;

use super::segment::{self, HEADER_COLUMNS, RecordHeader, RecordSegment};
use crate::base::{Error, Result, RowAddress};
use crate::parquet::ParquetFile;
use crate::rules::RecordKind;
use crate::schema::Time;
use crate::storage::Store;

/// A record and where it is.
#[derive(Debug, Clone, Copy)]
pub struct FoundRecord {
    pub header: RecordHeader,
    /// A position in [`FoundRecords::groups`].
    group: u32,
    row: u32,
}

impl FoundRecord {
    /// For [`FoundRecords::read`].
    pub fn address(&self) -> RowAddress {
        RowAddress { group_id: self.group, row: self.row }
    }
}

/// The records of some keys.
#[derive(Default)]
pub struct FoundRecords {
    /// In order of key, time and sequence.
    pub found: Vec<FoundRecord>,
    groups: Vec<(ParquetFile, usize)>,
}

impl FoundRecords {
    pub fn of(&self, key: u128) -> &[FoundRecord] {
        let from = &self.found[self.found.partition_point(|record| record.header.key < key)..];
        &from[..from.iter().take_while(|record| record.header.key == key).count()]
    }

    /// The values of some records, as batches of `values`.
    pub fn read(&self, group: u32, rows: &[u32], values: &SchemaRef) -> Result<Vec<RecordBatch>> {
        let (file, group) = &self.groups[group as usize];
        let batches =
            file.read_as(*group, &Arc::new(Schema::new(segment::stored_fields(values))), Some(rows))?;
        batches
            .iter()
            .map(|batch| Ok(RecordBatch::try_new(values.clone(), batch.columns().to_vec())?))
            .collect()
    }

    /// Reads the values of all records, and returns a way to get those of any range of them as one batch.
    pub fn read_all(
        &self,
        values: &SchemaRef,
    ) -> Result<impl Fn(Range<usize>) -> Result<RecordBatch> + Sync> {
        let mut rows = vec![Vec::new(); self.groups.len()];
        self.found.iter().for_each(|record| rows[record.group as usize].push(record.row));
        rows.iter_mut().for_each(|rows| rows.sort_unstable());
        let read = |(group, rows): (usize, &Vec<u32>)| {
            let batches = if rows.is_empty() { Vec::new() } else { self.read(group as u32, rows, values)? };
            Ok(concat_batches(values, &batches)?)
        };
        let batches: Vec<RecordBatch> = rows.par_iter().enumerate().map(read).collect::<Result<_>>()?;
        let place = |record: &FoundRecord| {
            let group = record.group as usize;
            (group, rows[group].partition_point(|row| *row < record.row))
        };
        let places: Vec<(usize, usize)> = self.found.iter().map(place).collect();
        Ok(move |range: Range<usize>| {
            Ok(interleave_record_batch(&batches.iter().collect::<Vec<_>>(), &places[range])?)
        })
    }
}

/// Which keys a lookup is for.
#[derive(Clone, Copy)]
pub enum KeySelection<'a> {
    /// In ascending order.
    Only(&'a [u128]),
    Within(u128, u128),
}

impl KeySelection<'_> {
    fn any_within(&self, least: u128, most: u128) -> bool {
        match self {
            Self::Only(keys) => {
                keys.get(keys.partition_point(|key| *key < least)).is_some_and(|key| *key <= most)
            }
            Self::Within(from, to) => least <= *to && *from <= most,
        }
    }
}

/// Reads a table's segments.
#[derive(Clone, Copy)]
pub struct RecordReader<'a> {
    pub store: &'a Store,
    /// The values that each record carries.
    pub values: &'a SchemaRef,
}

impl RecordReader<'_> {
    /// Finds the records of `keys`. Segments with no record at or after `since` are skipped, so the result is
    /// complete only from that time on.
    pub fn find(&self, segments: &[RecordSegment], keys: KeySelection, since: Time) -> Result<FoundRecords> {
        let mut lookup = self.find_all(segments, keys, (since, Time::MAX))?;
        lookup.found =
            lookup.found.chunk_by(|a, b| a.header.key == b.header.key).flat_map(still_valid).collect();
        Ok(lookup)
    }

    /// Shows each row group's records to `visit`, those too that newer ones have replaced.
    pub fn scan<T: Send>(
        &self,
        segments: &[&RecordSegment],
        visit: impl Fn(&mut dyn Iterator<Item = RecordHeader>) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let in_file = |file: ParquetFile| {
            let in_group = |group| {
                visit(
                    &mut search(&file, group, KeySelection::Within(0, u128::MAX))?
                        .into_iter()
                        .map(|found| found.header),
                )
            };
            file.groups().into_par_iter().map(in_group).collect::<Result<Vec<T>>>()
        };
        let visited = segments.par_iter().map(|segment| segment.with_file(self.store, in_file));
        Ok(visited.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// Which scope values the snapshots from `since` on have covered, retracted ones too.
    pub fn scopes_since(&self, segments: &[RecordSegment], since: Time) -> Result<Vec<RecordHeader>> {
        let segments: Vec<_> = segments.iter().filter(|segment| segment.newest >= since).collect();
        let is_wanted = |record: &RecordHeader| record.kind == RecordKind::Scope && record.time >= since;
        Ok(self.scan(&segments, |records| Ok(records.filter(is_wanted).collect::<Vec<_>>()))?.concat())
    }

    /// Like [`Self::find`], for a period. No record replaces another, which is how the journal is read.
    pub fn find_all(
        &self,
        segments: &[RecordSegment],
        keys: KeySelection,
        period: (Time, Time),
    ) -> Result<FoundRecords> {
        let wanted = segments.par_iter().filter(|segment| {
            let (least, most) = segment.shard().keys();
            segment.overlaps(period) && keys.any_within(least, most)
        });
        let searched = wanted.map(|segment| {
            segment.with_file(self.store, |file| {
                let found = file.groups().into_par_iter().map(|group| search(&file, group, keys));
                found.collect::<Result<Vec<_>>>().map(|found| (file, found))
            })
        });
        let mut lookup = FoundRecords::default();
        for (file, groups) in searched.collect::<Result<Vec<_>>>()? {
            for (group, found) in groups.into_iter().enumerate().filter(|(_, found)| !found.is_empty()) {
                let position = lookup.groups.len() as u32;
                lookup
                    .found
                    .extend(found.into_iter().map(|record| FoundRecord { group: position, ..record }));
                lookup.groups.push((file.clone(), group));
            }
        }
        lookup
            .found
            .par_sort_by_key(|record| (record.header.key, record.header.time, record.header.sequence));
        Ok(lookup)
    }

    /// Fails unless every segment decodes in full, and has the records that the manifest says.
    pub fn check(&self, segments: &[RecordSegment]) -> Result<()> {
        let schema = segment::full_schema(self.values);
        segments.par_iter().try_for_each(|segment| {
            segment.with_file(self.store, |file| {
                file.groups().try_for_each(|group| file.stream_as(group, &schema, None)?.try_for_each(|batch| batch.map(drop)))?;
                let is_whole = file.rows() == segment.records;
                is_whole
                    .then_some(())
                    .ok_or_else(|| Error::failed("it has a different number of records than the manifest says. Restore it from a backup"))
            })
        })
    }
}

/// The records of `keys` in a row group of a segment.
fn search(file: &ParquetFile, group: usize, keys: KeySelection) -> Result<Vec<FoundRecord>> {
    let bounds = file.chunks(group, 0).next().and_then(|chunk| chunk.statistics());
    let bounds = bounds.and_then(|stats| {
        segment::key_of(stats.min_bytes_opt()?).zip(segment::key_of(stats.max_bytes_opt()?))
    });
    let mut found = Vec::new();
    if bounds.is_some_and(|(least, most)| !keys.any_within(least, most)) {
        return Ok(found);
    }
    let mut rows = 0u32..;
    for batch in file.read_as(group, &HEADER_COLUMNS, None)? {
        let numbers = |at: usize| batch.column(at).as_primitive::<Int64Type>().values();
        let (times, kinds, versions) = (numbers(1), batch.column(2).as_primitive::<Int8Type>(), numbers(3));
        for ((at, key), row) in batch.column(0).as_fixed_size_binary().iter().enumerate().zip(&mut rows) {
            let known = key.and_then(segment::key_of).zip(RecordKind::from_stored(kinds.value(at)));
            let (key, kind) =
                known.ok_or_else(|| Error::failed("a record is damaged. Restore the file from a backup"))?;
            if keys.any_within(key, key) {
                found.push(FoundRecord {
                    header: RecordHeader {
                        key,
                        time: times[at],
                        kind,
                        sequence: versions[at].cast_unsigned(),
                    },
                    group: 0,
                    row,
                });
            }
        }
    }
    Ok(found)
}

/// Those of one key's records, in order of time, that no later version has replaced.
fn still_valid(records: &[FoundRecord]) -> Vec<FoundRecord> {
    let newest = |records: &[FoundRecord], is_kind: fn(RecordKind) -> bool| {
        records.iter().filter(|record| is_kind(record.header.kind)).map(|record| record.header.sequence).max()
    };
    let reset = newest(records, |kind| kind == RecordKind::Reset);
    let first_start = newest(records, |kind| kind == RecordKind::FirstStart);
    let mut kept = Vec::with_capacity(records.len());
    for same_time in records.chunk_by(|a, b| a.header.time == b.header.time) {
        let latest = newest(same_time, |kind| {
            kind.is_observation() || matches!(kind, RecordKind::Unobserved | RecordKind::Retracted)
        });
        kept.extend(same_time.iter().filter(|record| {
            let version = Some(record.header.sequence);
            match record.header.kind {
                RecordKind::Scope => true,
                RecordKind::FirstStart => version == first_start && version > reset,
                RecordKind::Values | RecordKind::Gone | RecordKind::Shown | RecordKind::Unobserved => {
                    version == latest && version > reset
                }
                _ => false,
            }
        }));
    }
    kept
}
