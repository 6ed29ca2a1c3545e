//! The audit's files: what some consecutive versions had that the version after them lacks.
//!
//! No manifest names them, since a vacuum commits nothing. A segment exists once its note does, which is written last and deleted first.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use deltalake_core::kernel::StructType;
use object_store::ObjectMeta;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::checksums::Checksums;
use super::manifest::Manifest;
use super::names::random_bits;
use super::records::BareRecord;
use crate::base::{Error, Result};
use crate::delta::{DataFile, arrow_schema};
use crate::schema::{Time, types};
use crate::storage::Store;

pub const SEGMENTS_FOLDER: &str = "_annals/audit";

/// The columns that a segment's rows have after the table's: the version that has changed the row, and whether that has added it.
pub fn change_columns() -> [FieldRef; 2] {
    [types::field("(changed in)", DataType::Int64), types::field("(added)", DataType::Boolean)]
}

/// What the names of one segment's files share.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct SegmentId {
    /// The version after its last.
    pub until: u64,
    /// The version of the last erasure that its writer knew of.
    pub erasure: u64,
    random: u64,
}

impl SegmentId {
    pub fn new(until: u64, erasure: u64) -> Self {
        Self { until, erasure, random: random_bits() }
    }

    /// With the number that ends the name. A temporary file counts too.
    pub fn of_file(file: &ObjectMeta) -> Option<(Self, u64)> {
        let mut words = file.location.filename()?.trim_start_matches('.').split(['-', '.']);
        let mut number = |radix| u64::from_str_radix(words.next()?, radix).ok();
        Some((Self { until: number(10)?, erasure: number(10)?, random: number(16)? }, number(10)?))
    }

    pub fn path(self, number: u64, extension: &str) -> String {
        let Self { until, erasure, random } = self;
        format!("{SEGMENTS_FOLDER}/{until:020}-{erasure}-{random:016x}-{number}.{extension}")
    }
}

/// A segment as a listing shows it.
#[derive(Debug, Clone, Copy)]
pub struct ListedSegment {
    pub id: SegmentId,
    pub first: u64,
}

impl ListedSegment {
    pub fn all(store: &Store) -> Result<Vec<Self>> {
        Ok(Self::among(&store.list(SEGMENTS_FOLDER)?))
    }

    /// Vacuums that race may keep a version twice. The segments come in an order of preference that all agree on.
    pub fn among(files: &[ObjectMeta]) -> Vec<Self> {
        let notes = files.iter().filter(|file| file.location.extension() == Some("json"));
        let mut all =
            Vec::from_iter(notes.filter_map(SegmentId::of_file).map(|(id, first)| Self { id, first }));
        all.sort_by_key(|Self { id, first }| (Reverse((id.erasure, id.until)), *first, id.random));
        all
    }

    pub fn versions(&self) -> Range<u64> {
        self.first..self.id.until
    }

    pub fn note_path(&self) -> String {
        self.id.path(self.first, "json")
    }

    pub fn read(&self, store: &Store) -> Result<AuditSegment> {
        let path = self.note_path();
        let bytes = store.get(&path)?.ok_or_else(|| store.missing(&path))?;
        let note = serde_json::from_slice(&bytes).map_err(|error| store.damaged(&path).caused_by(error))?;
        Ok(AuditSegment { id: self.id, ..note })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct AuditSegment {
    #[serde(skip)]
    pub id: SegmentId,
    /// The table's columns in all its versions.
    pub schema: StructType,
    /// Likewise. See [`Manifest::for_audit`].
    pub manifest: Manifest,
    /// Whether it has every row of its last version, since the next has columns that cannot show them.
    pub is_whole: bool,
    /// When the version after its last was committed, in microseconds since 1970.
    pub ended_at: Option<i64>,
    /// In order. One that could not be read is missing.
    pub versions: Vec<AuditedVersion>,
    pub files: Vec<AuditFile>,
    pub records: Vec<ReplacedRecords>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct AuditedVersion {
    pub version: u64,
    /// That of its commit, in microseconds since 1970.
    pub time: Option<i64>,
    pub is_erasure: bool,
    /// None of its rows has a later `valid_from`.
    pub latest_start: Time,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct AuditFile {
    bytes: u64,
    pub rows: usize,
    pub checksums: Checksums,
}

impl AuditFile {
    pub fn of(bytes: &[u8], rows: usize) -> Self {
        Self { bytes: bytes.len() as u64, rows, checksums: Checksums::of(bytes) }
    }
}

/// A key's records before a commit that has replaced some of them.
#[derive(Clone, Serialize, Deserialize)]
pub struct ReplacedRecords {
    pub changed_in: u64,
    pub key: u128,
    pub records: Vec<BareRecord>,
}

impl AuditSegment {
    pub fn columns(&self) -> Result<SchemaRef> {
        arrow_schema(&self.schema)
    }

    pub fn file_schema(columns: &Schema) -> SchemaRef {
        Arc::new(Schema::new([&columns.fields()[..], &change_columns()].concat()))
    }

    /// One for each of [`Self::files`].
    pub fn data_files(&self) -> Vec<DataFile> {
        let described = |(number, file): (u64, &AuditFile)| DataFile {
            path: self.id.path(number, "parquet"),
            size: file.bytes,
            stats: Some(json!({ "numRecords": file.rows }).to_string()),
            ..DataFile::default()
        };
        (0..).zip(&self.files).map(described).collect()
    }

    /// Its files must be stored already.
    pub fn put(&self, store: &Store) -> Result<()> {
        let Some(first) = self.versions.first() else { return Ok(()) };
        store.put(
            &self.id.path(first.version, "json"),
            serde_json::to_vec(self).map_err(Error::bug_by)?.into(),
        )
    }
}
