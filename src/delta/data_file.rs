//! A data file, as the Delta log describes it.

use std::collections::BTreeMap;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::stats;
use super::vectors::DeletionVector;
use crate::base::Blob;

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
    #[serde(skip)]
    pub uncommitted: Option<UncommittedBytes>,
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
    /// Where it is in the table's folder.
    pub fn object(&self) -> String {
        percent_decode_str(&self.path).decode_utf8_lossy().into_owned()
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
