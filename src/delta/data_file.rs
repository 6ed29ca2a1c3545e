//! A data file as the Delta log has it, and how it is opened.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::Schema;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use super::vectors::DeletionVector;
use super::{partitions, stats};
use crate::base::{Blob, Error, Result};
use crate::parquet::{ParquetFile, TableFileInfo};
use crate::storage::Store;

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
    pub unstored: Option<UncommittedBytes>,
}

/// The bytes of a file that is in no version yet: rows that have moved to this task from a file of many shards.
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

    /// It and the file of its deletion vector.
    pub fn objects(&self) -> impl Iterator<Item = String> {
        [self.object()].into_iter().chain(self.deletion_vector.as_ref().and_then(DeletionVector::object))
    }

    /// Deleted ones too, if the statistics say.
    pub fn rows(&self) -> Option<usize> {
        self.stats.as_deref().and_then(stats::rows)
    }

    /// `schema` has the types of the partition columns.
    pub fn open(&self, store: &Store, schema: &Schema) -> Result<ParquetFile> {
        if let Some(UncommittedBytes(blob)) = &self.unstored {
            return ParquetFile::open(blob.clone());
        }
        let open = || {
            let deleted = self.deletion_vector.as_ref().map(|vector| vector.read(store)).transpose()?;
            let info = TableFileInfo {
                name: Some(self.name(store)),
                constants: partitions::constants(self, schema)?,
                deleted: deleted.unwrap_or_default(),
            };
            Ok(ParquetFile::open(store.blob(&self.object(), self.size))?.in_table(info))
        };
        open().map_err(|error| self.blame(store, error))
    }

    /// Names this file in an error about its content.
    pub fn blame(&self, store: &Store, error: Error) -> Error {
        error.in_table_file(&self.name(store))
    }

    fn name(&self, store: &Store) -> String {
        store.name_of(&self.object())
    }
}
