//! A data file, as the Delta log describes it.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};

use super::mapping::ColumnMapping;
use super::stats;
use super::vectors::DeletionVector;
use crate::base::Blob;
use crate::schema::ColumnName;
use crate::storage::Location;

/// The fields of an `add` action that annals keeps.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct DataFile {
    /// Exactly as the log spells it, which is percent-encoded.
    pub path: String,
    pub size: u64,
    pub partition_values: BTreeMap<String, Option<String>>,
    /// Delta's statistics, as JSON.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stats: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deletion_vector: Option<DeletionVector>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base_row_id: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub default_row_commit_version: Option<u64>,
    /// The tool that has laid its rows out by the table's clustering columns.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clustering_provider: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tags: Option<BTreeMap<String, Option<String>>>,
    /// That of the version in which the file was found. Its statistics and partition values are by stored name too.
    #[serde(skip)]
    pub mapping: Option<Arc<ColumnMapping>>,
    #[serde(skip)]
    pub uncommitted: Option<UncommittedBytes>,
    #[serde(skip)]
    pub narrowing: Option<Arc<Narrowing>>,
}

/// The part of a file that belongs to a version which is no longer in the log.
#[derive(Debug, PartialEq)]
pub struct Narrowing {
    pub rows: RoaringTreemap,
    /// Those that the table has gained since. They are read as NULL.
    pub later_columns: Vec<ColumnName>,
}

/// The bytes of a file that is not in the table yet. On a cluster, these are the rows that a task was sent
/// from a file that spans several shards.
#[derive(Clone)]
pub struct UncommittedBytes(pub Arc<dyn Blob>);

impl std::fmt::Debug for UncommittedBytes {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{} bytes", self.0.size())
    }
}

/// The files of a version, by path.
pub type FilesByPath = Arc<BTreeMap<String, Arc<DataFile>>>;

impl DataFile {
    /// A hash of its partition values, if it has any.
    pub fn partition_hash(&self) -> Option<u64> {
        let values = &self.partition_values;
        (!values.is_empty()).then(|| BuildHasherDefault::<DefaultHasher>::new().hash_one(values))
    }

    pub fn under(self, mapping: &Option<Arc<ColumnMapping>>) -> Self {
        Self { mapping: mapping.clone(), ..self }
    }

    /// Whether the same bytes would give the same rows for both.
    pub fn is_read_like(&self, other: &Self) -> bool {
        ColumnMapping::agree(&self.mapping, &other.mapping) && self.later_columns() == other.later_columns()
    }

    /// See [`Narrowing::later_columns`].
    pub fn later_columns(&self) -> &[ColumnName] {
        self.narrowing.as_ref().map_or(&[], |narrowing| &narrowing.later_columns)
    }

    pub fn stored_name<'a>(&'a self, column: &'a str) -> &'a str {
        self.mapping
            .as_ref()
            .and_then(|mapping| mapping.column(column))
            .map_or(column, |mapped| &mapped.stored_name)
    }

    /// One of a column's statistics, such as its `nullCount`.
    pub fn statistic(&self, statistic: &str, column: &str) -> Option<serde_json::Value> {
        let mut all: serde_json::Value = serde_json::from_str(self.stats.as_deref()?).ok()?;
        Some(all.get_mut(statistic)?.get_mut(self.stored_name(column))?.take())
    }

    /// Where it is in the table's folder.
    pub fn object(&self) -> String {
        percent_decode_str(&self.path).decode_utf8_lossy().into_owned()
    }

    /// With a path from the table's folder, if the log has an absolute one that lies there.
    pub fn relative_to(self, table: &Location) -> Self {
        let object = self.object();
        let absolute = object.strip_prefix("file:").unwrap_or(&object);
        let place = Location::parse(absolute, "/".as_ref())
            .ok()
            .filter(|_| absolute.starts_with('/') || absolute.contains("://"));
        place
            .and_then(|place| place.within(table))
            .map_or(self.clone(), |path| Self { path: path.replace('%', "%25"), ..self })
    }

    /// The paths of the file and of its deletion vector's file, if it has one.
    pub fn objects(&self) -> impl Iterator<Item = String> {
        [self.object()].into_iter().chain(self.deletion_vector.as_ref().and_then(DeletionVector::object))
    }

    /// Its rows, or without statistics a generous guess.
    pub fn likely_rows(&self) -> usize {
        self.rows().unwrap_or(self.size as usize / 8)
    }

    /// Its rows, including those that a deletion vector marks. `None` if it has no statistics.
    pub fn rows(&self) -> Option<usize> {
        self.stats.as_deref().and_then(stats::rows)
    }
}
