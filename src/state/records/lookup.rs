//! Records: the observations that the rows don't show, in Parquet segments sorted by key hash.
//!
//! Segments are only ever added or merged. Of a key's records at one time, those of the newest version
//! stand, so a correction needs no rewrite.

use std::sync::{Arc, LazyLock};

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Fields, Int8Type, Int64Type, Schema, SchemaRef};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::base::{Error, Result, RowAddress};
use crate::delta::DataFile;
use crate::parquet::ParquetFile;
use crate::rules::RecordKind;
use crate::schema::{Time, types};
use crate::state::shard::Shard;
use crate::table::DataFiles;

pub const FOLDER: &str = "_annals/records";

/// The columns that say whose record a row is. The values follow them.
pub static INDEX: LazyLock<SchemaRef> = LazyLock::new(|| {
    Arc::new(Schema::new(vec![
        types::field("key", DataType::FixedSizeBinary(16)),
        types::field("time", DataType::Int64),
        types::field("kind", DataType::Int8),
        types::field("version", DataType::Int64),
    ]))
});

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct RecordSegment {
    pub path: String,
    pub bytes: u64,
    pub records: usize,
    /// The latest time of any record in it.
    pub newest: Time,
}

impl RecordSegment {
    pub fn path(&self) -> &str {
        &self.path
    }

    pub fn records(&self) -> usize {
        self.records
    }

    pub fn newest(&self) -> Time {
        self.newest
    }

    pub fn shard(&self) -> Shard {
        Shard::of_path(&self.path)
    }

    pub fn file(&self) -> DataFile {
        DataFile { path: self.path.clone(), size: self.bytes, ..DataFile::default() }
    }
}

/// Whose record it is and what it says, without its values.
#[derive(Debug, Clone, Copy)]
pub struct RecordHeader {
    pub key: u128,
    pub time: Time,
    pub kind: RecordKind,
}

/// A record and where it is.
#[derive(Debug, Clone, Copy)]
pub struct FoundRecord {
    pub heading: RecordHeader,
    version: i64,
    /// A position in [`FoundRecords::groups`].
    group: u32,
    row: u32,
}

impl FoundRecord {
    /// For [`FoundRecords::read`].
    pub fn position(&self) -> RowAddress {
        RowAddress { chunk: self.group, row: self.row }
    }
}

/// The records of some keys.
#[derive(Default)]
pub struct FoundRecords {
    /// Those that still stand, in order of key and time.
    pub found: Vec<FoundRecord>,
    groups: Vec<(ParquetFile, usize)>,
}

impl FoundRecords {
    pub fn of(&self, key: u128) -> &[FoundRecord] {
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
        .map(|own| types::field(&format!("value:{}", own.name()), own.data_type().clone()))
        .collect()
}

fn key_of(bytes: &[u8]) -> Option<u128> {
    bytes.try_into().ok().map(u128::from_be_bytes)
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

impl DataFiles<'_> {
    /// Finds the records of `keys`. Segments with nothing from `since` on are not opened, so only what
    /// it finds from that time on is complete.
    pub fn find_records(
        &self,
        segments: &[RecordSegment],
        keys: KeySelection,
        since: Time,
    ) -> Result<FoundRecords> {
        let wanted = segments.par_iter().filter(|segment| {
            let (least, most) = segment.shard().keys();
            segment.newest >= since && keys.any_within(least, most)
        });
        let searched = wanted
            .map(|segment| self.with(&segment.file(), |file| search(&file, keys).map(|found| (file, found))));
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
        lookup.found.par_sort_by_key(|record| (record.heading.key, record.heading.time));
        lookup.found =
            lookup.found.chunk_by(|a, b| a.heading.key == b.heading.key).flat_map(standing).collect();
        Ok(lookup)
    }

    /// Fails unless every segment decodes in full, and has the records that the manifest says.
    pub fn check_segments(&self, segments: &[RecordSegment]) -> Result<()> {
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

    pub fn segment_schema(&self) -> SchemaRef {
        Arc::new(Schema::new([&INDEX.fields()[..], &stored_fields(&self.layout.values)[..]].concat()))
    }
}

/// The records of `keys` in each row group of a segment.
fn search(file: &ParquetFile, keys: KeySelection) -> Result<Vec<Vec<FoundRecord>>> {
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
                    found.push(FoundRecord {
                        heading: RecordHeader { key, time: times[at], kind },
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
fn standing(records: &[FoundRecord]) -> Vec<FoundRecord> {
    let newest = |records: &[FoundRecord], is_kind: fn(RecordKind) -> bool| {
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
