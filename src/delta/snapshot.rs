//! What the log says at one version, and how one more entry changes that.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use delta_kernel::table_features::TableFeature;
use deltalake_core::kernel::{Metadata, Protocol, StructType, Transaction};
use serde::Deserialize;
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_128;

use super::data_file::{DataFile, FilesByPath};
use super::entry::{APP_ID, in_commit_timestamp};
use super::mapping::ColumnMapping;
use super::schema::arrow_schema;
use crate::base::{Error, Result};

/// What the log says at one version.
#[derive(Clone)]
pub struct Snapshot {
    pub version: u64,
    pub metadata: Metadata,
    pub protocol: Protocol,
    pub schema: SchemaRef,
    pub mapping: Option<Arc<ColumnMapping>>,
    pub files: FilesByPath,
    /// The configuration of the metadata domains that a writer has to heed.
    pub(super) domains: BTreeMap<String, Value>,
    /// In milliseconds since 1970, if its commit has one.
    pub in_commit_timestamp: Option<i64>,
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
    domain_metadata: Option<DomainMetadata>,
}

#[derive(Deserialize)]
struct DomainMetadata {
    domain: String,
    configuration: String,
    removed: bool,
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
            other.files.get(&file.path).is_some_and(|same| {
                same.deletion_vector == file.deletion_vector && same.narrowing == file.narrowing
            })
        };
        self.files().filter(|file| !is_shared(file)).collect()
    }

    /// Whether a file that both versions have shows the same rows in both. It may not, once a column is renamed or dropped.
    pub fn reads_files_like(&self, other: &Self) -> bool {
        ColumnMapping::agree(&self.mapping, &other.mapping)
    }

    /// The files whose rows may not all be in the other version just as they are here.
    pub fn files_that_differ_from<'a>(&'a self, other: &Self) -> Vec<&'a DataFile> {
        if self.reads_files_like(other) { self.files_not_in(other) } else { self.files().collect() }
    }

    pub fn is_partitioned_like(&self, other: &Self) -> bool {
        let stored_names = |snapshot: &Self| -> Vec<String> {
            let file = DataFile::default().under(&snapshot.mapping);
            snapshot
                .metadata
                .partition_columns()
                .iter()
                .map(|name| file.stored_name(name).to_owned())
                .collect()
        };
        stored_names(self) == stored_names(other)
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
        let (mut added, mut domains) =
            (Vec::new(), previous.map(|previous| previous.domains.clone()).unwrap_or_default());
        for action in serde_json::Deserializer::from_slice(entry).into_iter::<LogLine>() {
            let action = action.ok()?;
            (metadata, protocol) = (action.meta_data.or(metadata), action.protocol.or(protocol));
            txn_version =
                action.txn.filter(|txn| txn.app_id == APP_ID).map(|txn| txn.version).or(txn_version);
            added.extend(action.add);
            match action.domain_metadata {
                Some(DomainMetadata { domain, removed: true, .. }) => drop(domains.remove(&domain)),
                Some(noted) => {
                    drop(domains.insert(noted.domain, noted.configuration.parse().unwrap_or_default()))
                }
                None => {}
            }
            if let Some(removed) = action.remove {
                Arc::make_mut(&mut files).remove(&removed.path);
            }
        }
        let (schema, mapping) = match &metadata {
            Some(metadata) => columns_in(metadata).ok()?,
            None => (previous?.schema.clone(), previous?.mapping.clone()),
        };
        if metadata.is_some() && previous.is_some_and(|previous| previous.mapping != mapping) {
            added = files.values().map(|file| DataFile::clone(file)).chain(added).collect();
        }
        for file in added {
            Arc::make_mut(&mut files).insert(file.path.clone(), Arc::new(file.under(&mapping)));
        }
        let metadata = metadata.or_else(|| Some(previous?.metadata.clone()))?;
        let protocol = protocol.or_else(|| Some(previous?.protocol.clone()))?;
        Some(Self {
            version,
            metadata,
            protocol,
            schema,
            mapping,
            files,
            domains,
            in_commit_timestamp: in_commit_timestamp(entry),
            txn_version,
            emptied_entry: None,
            entry_hash: Some(xxh3_128(entry)),
        })
    }

    pub fn property(&self, name: &str) -> Option<&str> {
        property(&self.metadata, name)
    }

    /// Whether the protocol names a feature that writers have to know.
    pub fn lists(&self, feature: &TableFeature) -> bool {
        self.protocol.writer_features().is_some_and(|listed| listed.contains(feature))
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

/// Spark takes a property's name in any letter case, and other writers store it as it was typed.
fn property<'a>(metadata: &'a Metadata, name: &str) -> Option<&'a str> {
    let properties = metadata.configuration();
    let in_other_case =
        || properties.iter().find(|(stored, _)| stored.eq_ignore_ascii_case(name)).map(|(_, value)| value);
    properties.get(name).or_else(in_other_case).map(String::as_str)
}

/// [`Snapshot::schema`] and [`Snapshot::mapping`].
pub(super) fn columns_in(metadata: &Metadata) -> Result<(SchemaRef, Option<Arc<ColumnMapping>>)> {
    let schema = metadata.parse_schema().map_err(Error::failed_by)?;
    Ok((arrow_schema(&schema)?, ColumnMapping::of(&schema, |name| property(metadata, name))?.map(Arc::new)))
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
