//! One file of records: its entry in the manifest, and its columns.

use std::sync::{Arc, LazyLock};

use arrow::datatypes::{DataType, Fields, Schema, SchemaRef};
use serde::{Deserialize, Serialize};

use crate::base::Result;
use crate::parquet::{ParquetFile, TableFileInfo};
use crate::rules::RecordKind;
use crate::schema::{Time, types};
use crate::state::checksums::Checksums;
use crate::state::shard::Shard;
use crate::storage::Store;

/// The first columns of a segment. The values follow them.
pub static HEADER_COLUMNS: LazyLock<SchemaRef> = LazyLock::new(|| {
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
    #[serde(default)]
    pub checksums: Checksums,
    /// About what its records take in memory. Zero in format 1.
    #[serde(default)]
    pub decoded_bytes: u64,
    /// `None` in format 1.
    #[serde(default)]
    pub bounds: Option<SegmentBounds>,
}

/// What a reader can know of a segment's records without opening it.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct SegmentBounds {
    /// Their earliest time.
    pub oldest: Time,
    /// Their least and their greatest sequence number.
    pub sequences: (u64, u64),
    /// Without any, the file has no columns for values.
    pub has_cells: bool,
}

impl SegmentBounds {
    pub(super) fn of(headers: &[RecordHeader]) -> Option<Self> {
        let of_one = |&RecordHeader { time, kind, sequence, .. }| Self {
            oldest: time,
            sequences: (sequence, sequence),
            has_cells: kind.has_cells(),
        };
        headers.iter().map(of_one).reduce(Self::and)
    }

    pub(super) fn and(self, other: Self) -> Self {
        Self {
            oldest: self.oldest.min(other.oldest),
            sequences: (self.sequences.0.min(other.sequences.0), self.sequences.1.max(other.sequences.1)),
            has_cells: self.has_cells || other.has_cells,
        }
    }
}

impl RecordSegment {
    pub fn bytes_in_memory(&self) -> usize {
        self.decoded_bytes.max(2 * self.bytes) as usize
    }

    /// Whether it may have a record in this period, which includes its end.
    pub fn overlaps(&self, (earliest, latest): (Time, Time)) -> bool {
        self.newest >= earliest && self.bounds.is_none_or(|bounds| bounds.oldest <= latest)
    }

    pub fn may_have_sequence(&self, sequence: u64) -> bool {
        self.bounds
            .is_none_or(|SegmentBounds { sequences: (least, most), .. }| (least..=most).contains(&sequence))
    }

    pub fn shard(&self) -> Shard {
        Shard::of_path(&self.path)
    }

    /// Opens the file for `work`, and names it in any error about its content.
    pub(super) fn with_file<T>(
        &self,
        store: &Store,
        work: impl FnOnce(ParquetFile) -> Result<T>,
    ) -> Result<T> {
        let name = store.name_of(&self.path);
        let info = TableFileInfo { name: Some(name.clone()), ..TableFileInfo::default() };
        let opened = ParquetFile::open(self.checksums.blob(store, &self.path, self.bytes));
        opened.and_then(|file| work(file.in_table(info))).map_err(|error| error.in_table_file(&name))
    }
}

/// A record without its values.
#[derive(Debug, Clone, Copy)]
pub struct RecordHeader {
    pub key: u128,
    pub time: Time,
    pub kind: RecordKind,
    /// That of the drop or repair that wrote it. See [`Attempt::sequence`](crate::state::Attempt::sequence).
    pub sequence: u64,
}

/// The columns under which a segment holds these values.
pub fn stored_fields(values: &Schema) -> Fields {
    values
        .fields()
        .iter()
        .map(|field| types::field(&format!("value:{}", field.name()), field.data_type().clone()))
        .collect()
}

pub fn key_of(bytes: &[u8]) -> Option<u128> {
    bytes.try_into().ok().map(u128::from_be_bytes)
}

/// All columns of a segment whose records have these values.
pub fn full_schema(values: &Schema) -> SchemaRef {
    Arc::new(Schema::new([&HEADER_COLUMNS.fields()[..], &stored_fields(values)[..]].concat()))
}
