//! What the log says at one version, and how one more entry changes that.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use deltalake_core::kernel::{Metadata, Protocol, StructType, Transaction};
use serde::Deserialize;
use xxhash_rust::xxh3::xxh3_128;

use super::data_file::{DataFile, FilesByPath};
use super::entry::APP_ID;
use super::schema::arrow_schema;
use crate::base::{Error, Result};

/// What the log says at one version.
#[derive(Clone)]
pub struct Snapshot {
    pub version: u64,
    pub metadata: Metadata,
    pub protocol: Protocol,
    pub schema: SchemaRef,
    pub files: FilesByPath,
    /// The version in annals' latest `txn` action, unless that has expired.
    pub txn_version: Option<i64>,
    /// A version since the last checkpoint whose entry holds nothing. Delta readers pass over such an entry,
    /// and so lose its changes without a word.
    pub emptied_entry: Option<u64>,
    /// A hash of this version's log entry, to notice a table that was deleted and created again in the same
    /// place.
    pub(super) entry_hash: Option<u128>,
}

/// A line of a log entry.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct LogLine {
    meta_data: Option<Metadata>,
    protocol: Option<Protocol>,
    txn: Option<Transaction>,
    add: Option<DataFile>,
    remove: Option<RemovedFile>,
}

#[derive(Deserialize)]
struct RemovedFile {
    path: String,
}

impl Snapshot {
    pub fn files(&self) -> impl Iterator<Item = &DataFile> {
        self.files.values().map(Arc::as_ref)
    }

    /// The files that the other version lacks, or has with other rows deleted.
    pub fn files_not_in<'a>(&'a self, other: &Self) -> Vec<&'a DataFile> {
        let is_shared = |file: &DataFile| {
            other.files.get(&file.path).is_some_and(|same| same.deletion_vector == file.deletion_vector)
        };
        self.files().filter(|file| !is_shared(file)).collect()
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        (self.version, self.entry_hash, self.txn_version)
            == (other.version, other.entry_hash, other.txn_version)
    }

    /// The snapshot after the commit that follows `previous`. `None` if the entry cannot be parsed here, so
    /// that the kernel has to load the version.
    ///
    /// The kernel can only load a version anew, which takes a listing of the log. A worker would pay that for
    /// each drop.
    pub fn after(previous: Option<&Self>, entry: &Bytes) -> Option<Self> {
        entry.contains(&b'{').then_some(())?;
        let version = previous.map_or(0, |previous| previous.version + 1);
        let (mut metadata, mut protocol, mut txn_version) =
            (None, None, previous.and_then(|previous| previous.txn_version));
        let mut files = previous.map(|previous| previous.files.clone()).unwrap_or_default();
        let mut added = Vec::new();
        for action in serde_json::Deserializer::from_slice(entry).into_iter::<LogLine>() {
            let action = action.ok()?;
            (metadata, protocol) = (action.meta_data.or(metadata), action.protocol.or(protocol));
            txn_version =
                action.txn.filter(|txn| txn.app_id == APP_ID).map(|txn| txn.version).or(txn_version);
            added.extend(action.add);
            if let Some(removed) = action.remove {
                Arc::make_mut(&mut files).remove(&removed.path);
            }
        }
        for file in added {
            Arc::make_mut(&mut files).insert(file.path.clone(), Arc::new(file));
        }
        let schema = match &metadata {
            Some(metadata) => arrow_schema(&metadata.parse_schema().ok()?).ok()?,
            None => previous?.schema.clone(),
        };
        let metadata = metadata.or_else(|| Some(previous?.metadata.clone()))?;
        let protocol = protocol.or_else(|| Some(previous?.protocol.clone()))?;
        Some(Self {
            version,
            metadata,
            protocol,
            schema,
            files,
            txn_version,
            emptied_entry: None,
            entry_hash: Some(xxh3_128(entry)),
        })
    }

    /// Spark takes a property's name in any letter case, and other writers store it as it was typed.
    pub fn property(&self, name: &str) -> Option<&str> {
        let properties = self.metadata.configuration();
        let in_other_case = || {
            properties.iter().find(|(stored, _)| stored.eq_ignore_ascii_case(name)).map(|(_, value)| value)
        };
        properties.get(name).or_else(in_other_case).map(String::as_str)
    }

    /// Whether a property is true under any spelling of its name and its value.
    pub fn is_on(&self, name: &str) -> bool {
        self.metadata.configuration().iter().any(|(stored, value)| {
            stored.eq_ignore_ascii_case(name) && value.trim().eq_ignore_ascii_case("true")
        })
    }

    /// The version before which the log may only be cleaned up all at once, since a feature was dropped there.
    pub fn protected_until(&self) -> u64 {
        self.property("delta.requireCheckpointProtectionBeforeVersion")
            .and_then(|text| text.parse().ok())
            .unwrap_or(0)
    }

    /// With the constraints and comments that [`Self::schema`] leaves out.
    pub fn delta_schema(&self) -> Result<StructType> {
        self.metadata.parse_schema().map_err(Error::failed_by)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::delta::testing;

    #[test]
    fn an_entry_adds_and_removes_files_and_only_annals_own_txn_counts() {
        let add = |path: &str| json!({ "add": { "path": path, "size": 1 } });
        let txn = |app: &str, version: i64| json!({ "txn": { "appId": app, "version": version } });
        let empty =
            testing::new_table(testing::lowest_protocol(), &[testing::column("id", "long")], json!({}));
        let first = Snapshot::after(Some(&empty), &testing::log_lines(&[add("a"), add("b"), txn(APP_ID, 7)]))
            .unwrap();
        let actions = [add("c"), json!({ "remove": { "path": "a" } }), txn("spark", 8)];
        let second = Snapshot::after(Some(&first), &testing::log_lines(&actions)).unwrap();
        assert_eq!((second.version, second.txn_version), (2, Some(7)));
        assert!(second.files.keys().eq(["b", "c"]));
        assert_eq!(second.files_not_in(&first)[0].path, "c");
    }

    #[test]
    fn an_entry_that_cannot_be_parsed_is_left_to_the_kernel() {
        assert!(Snapshot::after(None, &Bytes::from("{\"add\":")).is_none());
    }
}
