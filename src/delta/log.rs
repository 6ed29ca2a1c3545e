//! The Delta log: loading a version, following new commits, and checkpoints.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::{filter_record_batch, is_null};
use arrow::datatypes::{Schema, SchemaRef};
use arrow::json::writer::JsonArray;
use bytes::Bytes;
use chrono::{DateTime, Utc};
use delta_kernel::engine::arrow_data::EngineDataArrowExt;
use deltalake_core::kernel::engine::arrow_conversion::TryIntoArrow;
use deltalake_core::kernel::{Metadata, Protocol, StructType, Transaction};
use deltalake_core::logstore::{StorageConfig, default_logstore};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use serde::Deserialize;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_128;

use super::data_file::{DataFile, FilesByPath};
use crate::base::{Error, Result};
use crate::schema::types;
use crate::storage::{Store, runtime};

/// The `appId` of the `txn` action that carries the manifest's number.
pub const APP_ID: &str = "annals";

/// The store is rooted at the table, so no folder's name has to survive being a URL.
const ROOT: &str = "annals://table/";

const LAST_CHECKPOINT: &str = "_delta_log/_last_checkpoint";

/// Past this many new commits, a checkpoint is the quicker way to the newest.
const CATCH_UP: usize = 100;

/// How many entries are read from the start of a log that has no checkpoint, before the kernel takes over.
const YOUNG: usize = 12;

/// What the log says at one version.
#[derive(Clone)]
pub struct Snapshot {
    pub version: u64,
    pub metadata: Metadata,
    pub protocol: Protocol,
    pub schema: SchemaRef,
    pub files: FilesByPath,
    pub manifest: Option<i64>,
    /// A hash of this version's log entry, which tells it from that of a table made anew in its place.
    entry: Option<u128>,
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
        (self.version, self.entry, self.manifest) == (other.version, other.entry, other.manifest)
    }

    /// The snapshot after the commit that follows `previous`. `None` if the entry is beyond this reader.
    pub fn after(previous: Option<&Self>, entry: &Bytes) -> Option<Self> {
        let version = previous.map_or(0, |previous| previous.version + 1);
        let (mut metadata, mut protocol, mut manifest) =
            (None, None, previous.and_then(|previous| previous.manifest));
        let mut files = previous.map(|previous| previous.files.clone()).unwrap_or_default();
        let mut added = Vec::new();
        for action in serde_json::Deserializer::from_slice(entry).into_iter::<LogLine>() {
            let action = action.ok()?;
            (metadata, protocol) = (action.meta_data.or(metadata), action.protocol.or(protocol));
            manifest = action.txn.filter(|txn| txn.app_id == APP_ID).map(|txn| txn.version).or(manifest);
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
        Some(Self { version, metadata, protocol, schema, files, manifest, entry: Some(xxh3_128(entry)) })
    }
}

/// A Delta schema in the types that the engine works in.
pub fn arrow_schema(schema: &StructType) -> Result<SchemaRef> {
    let schema: Schema = schema.try_into_arrow()?;
    let fields = schema.fields().iter().map(|field| match types::for_delta(field.data_type()) {
        Ok(Some(data_type)) => Ok(types::field(field.name(), data_type)),
        _ => Err(Error::failed(format!(
            "the table's column `{}` has a type that annals cannot write",
            field.name()
        ))),
    });
    Ok(Arc::new(Schema::new(fields.collect::<Result<Vec<_>>>()?)))
}

/// What a commit says about itself.
pub struct LogEntry {
    /// The `commitInfo` action, or null.
    pub info: Value,
    pub changes_data: bool,
    /// With their paths and deletion vectors only.
    pub added: Vec<DataFile>,
    pub removed: Vec<DataFile>,
    pub manifest: Option<i64>,
}

impl LogEntry {
    pub fn operation(&self) -> &str {
        self.info["operation"].as_str().unwrap_or("unknown")
    }

    pub fn time(&self) -> Option<DateTime<Utc>> {
        DateTime::from_timestamp_millis(self.info["timestamp"].as_i64()?)
    }
}

#[derive(Clone)]
pub struct DeltaLog {
    store: Store,
    engine: Arc<dyn delta_kernel::Engine>,
}

pub fn entry_path(version: u64) -> String {
    format!("_delta_log/{version:020}.json")
}

impl DeltaLog {
    pub fn new(store: Store) -> Result<Self> {
        let root = url::Url::parse(ROOT).map_err(Error::bug_by)?;
        let delta = default_logstore(store.objects(), store.objects(), &root, &StorageConfig::default());
        Ok(Self { store, engine: runtime()?.block_on(async { delta.engine(None) }) })
    }

    /// The newest version or a given one. `None` if there is no table.
    pub fn load(&self, version: Option<u64>) -> Result<Option<Snapshot>> {
        if self.store.head(LAST_CHECKPOINT)?.is_none() {
            // A young table's few entries are read sooner than the kernel starts.
            match self.follow(None, version, YOUNG)? {
                Some(Some(snapshot)) if version.is_none_or(|wanted| wanted == snapshot.version) => {
                    return Ok(Some(snapshot));
                }
                Some(None) if self.versions()?.is_empty() => return Ok(None),
                _ => {}
            }
        }
        let (state, unreadable) = (self.open(version)?, |error| self.unreadable(error));
        let mut files = BTreeMap::new();
        let scan = state.clone().scan_builder().build().map_err(unreadable)?;
        for found in scan.scan_metadata(&*self.engine).map_err(unreadable)? {
            let batch =
                found.and_then(|found| found.scan_files.apply_selection_vector()?.try_into_record_batch());
            files.extend(
                scanned_files(&batch.map_err(unreadable)?)?.map(|file| (file.path.clone(), Arc::new(file))),
            );
        }
        Ok(Some(Snapshot {
            version: state.version(),
            metadata: state.table_configuration().metadata().clone(),
            protocol: state.table_configuration().protocol().clone(),
            schema: arrow_schema(&state.schema())?,
            files: Arc::new(files),
            manifest: state.get_app_id_version(APP_ID, &*self.engine).map_err(unreadable)?,
            entry: self.store.get(&entry_path(state.version()))?.map(|entry| xxh3_128(&entry)),
        }))
    }

    fn open(&self, version: Option<u64>) -> Result<delta_kernel::snapshot::SnapshotRef> {
        let builder = delta_kernel::Snapshot::builder_for(ROOT);
        let error = match version
            .into_iter()
            .fold(builder, |builder, version| builder.at_version(version))
            .build(&*self.engine)
        {
            Ok(state) => return Ok(state),
            Err(error) => error,
        };
        let oldest = self.versions()?.first().copied();
        Err(match version.zip(oldest).filter(|(wanted, oldest)| wanted < oldest) {
            Some((wanted, oldest)) => {
                Error::usage(format!("version {wanted} is no longer in the log. The oldest is {oldest}"))
            }
            None => self.unreadable(error),
        })
    }

    fn unreadable(&self, error: delta_kernel::Error) -> Error {
        if is_storage_fault(&error) {
            return self.store.fault("read", "_delta_log", error);
        }
        Error::failed(format!("cannot read the Delta log at {}: {error}", self.store.location()))
            .caused_by(error)
    }

    /// The newest version, reached without listing the log, which only grows.
    pub fn advance(&self, known: &Snapshot) -> Result<Option<Snapshot>> {
        if !self.still_has(known)? {
            return self.load(None);
        }
        self.follow(Some(known.clone()), None, CATCH_UP)?.map_or_else(|| self.load(None), Ok)
    }

    /// Applies the entries after a snapshot, up to a version or the newest. `None` if that takes more than `most`.
    fn follow(
        &self,
        mut snapshot: Option<Snapshot>,
        until: Option<u64>,
        most: usize,
    ) -> Result<Option<Option<Snapshot>>> {
        for _ in 0..most {
            let next = snapshot.as_ref().map_or(0, |snapshot| snapshot.version + 1);
            let entry = if until.is_none_or(|until| next <= until) {
                self.store.get(&entry_path(next))?
            } else {
                None
            };
            let Some(entry) = entry else { return Ok(Some(snapshot)) };
            snapshot = Snapshot::after(snapshot.as_ref(), &entry);
            if snapshot.is_none() {
                break;
            }
        }
        Ok(None)
    }

    pub fn has(&self, version: u64) -> Result<bool> {
        Ok(self.store.head(&entry_path(version))?.is_some())
    }

    /// Whether an entry that was just written after `base` is sure to be part of the table.
    pub fn follows_on(&self, base: Option<&Snapshot>) -> Result<bool> {
        match base {
            Some(base) => self.still_has(base),
            None => self.listed().map(|[_, checkpoints]| checkpoints.is_empty()),
        }
    }

    fn still_has(&self, snapshot: &Snapshot) -> Result<bool> {
        Ok(self
            .store
            .get(&entry_path(snapshot.version))?
            .is_some_and(|entry| Some(xxh3_128(&entry)) == snapshot.entry))
    }

    /// The versions that have an entry, and those that have a checkpoint, each in order.
    fn listed(&self) -> Result<[Vec<u64>; 2]> {
        let files = self.store.list("_delta_log")?;
        let names = files.iter().filter_map(|file| file.location.filename()?.split_once('.'));
        Ok(["json", "checkpoint."].map(|kind| {
            let mut versions: Vec<u64> = names
                .clone()
                .filter(|(_, rest)| rest.starts_with(kind))
                .filter_map(|(number, _)| number.parse().ok())
                .collect();
            versions.sort_unstable();
            versions
        }))
    }

    /// The versions that can still be read, oldest first. An entry is no use without all since a checkpoint.
    pub fn versions(&self) -> Result<Vec<u64>> {
        let [entries, checkpoints] = self.listed()?;
        let unbroken = entries.chunk_by(|a, b| a + 1 == *b).next_back().unwrap_or_default();
        let oldest = match unbroken.first() {
            None | Some(0) => 0,
            Some(first) => checkpoints.into_iter().find(|checkpoint| checkpoint + 1 >= *first).unwrap_or(0),
        };
        Ok(unbroken.iter().copied().filter(|version| *version >= oldest).collect())
    }

    /// How many of these versions, oldest first, were committed at or before a time in microseconds.
    pub fn committed_by(&self, versions: &[u64], time: i64) -> Result<usize> {
        let (mut low, mut high) = (0, versions.len());
        while low < high {
            let middle = low.midpoint(high);
            if self.time_of(versions[middle])?.map(|at| at.timestamp_micros()) <= Some(time) {
                low = middle + 1
            } else {
                high = middle
            }
        }
        Ok(low)
    }

    pub fn time_of(&self, version: u64) -> Result<Option<DateTime<Utc>>> {
        match self.entry(version)?.and_then(|entry| entry.time()) {
            None => Ok(self.store.head(&entry_path(version))?.map(|file| file.last_modified)),
            told => Ok(told),
        }
    }

    pub fn entry(&self, version: u64) -> Result<Option<LogEntry>> {
        let Some(bytes) = self.store.get(&entry_path(version))? else { return Ok(None) };
        let mut entry = LogEntry {
            info: Value::Null,
            changes_data: false,
            added: Vec::new(),
            removed: Vec::new(),
            manifest: None,
        };
        for action in serde_json::Deserializer::from_slice(&bytes).into_iter::<Value>() {
            let action = action.map_err(|error| Error::failed_by(error).about(entry_path(version)))?;
            entry.changes_data |=
                action["add"]["dataChange"] == true || action["remove"]["dataChange"] == true;
            for (files, kind) in [(&mut entry.added, "add"), (&mut entry.removed, "remove")] {
                let file = action.get(kind).map(|file| {
                    DataFile::deserialize(
                        json!({ "path": file["path"], "deletionVector": file["deletionVector"] }),
                    )
                });
                files.extend(
                    file.transpose().map_err(|error| Error::failed_by(error).about(entry_path(version)))?,
                );
            }
            if action["txn"]["appId"] == APP_ID {
                entry.manifest = action["txn"]["version"].as_i64();
            }
            if let Some(info) = action.get("commitInfo") {
                entry.info = info.clone();
            }
        }
        Ok(Some(entry))
    }

    /// Writes a checkpoint if one is due. They come less often on a long log, as each lists all its files.
    pub fn checkpoint_if_due(&self, version: u64) -> Result<()> {
        let interval = if version <= 200 { 10 } else { 100 };
        if version == 0 || !version.is_multiple_of(interval) {
            return Ok(());
        }
        self.checkpoint(version)
    }

    pub fn checkpoint(&self, version: u64) -> Result<()> {
        let written = self.open(Some(version))?.checkpoint(&*self.engine, None);
        written.map_err(|error| self.store.fault("write", LAST_CHECKPOINT, error))?;
        // The kernel leaves the hint alone when the checkpoint is there, as after a crash between the two.
        if self.store.head(LAST_CHECKPOINT)?.is_none() { self.drop_tombstones(version) } else { Ok(()) }
    }

    /// Takes the removed files out of a version's checkpoint: another writer may have noted their statistics.
    pub fn drop_tombstones(&self, version: u64) -> Result<()> {
        let path = format!("_delta_log/{version:020}.checkpoint.parquet");
        let bytes = self.store.get(&path)?.ok_or_else(|| self.store.missing(&path))?;
        let reader = ParquetRecordBatchReaderBuilder::try_new(bytes)?;
        let (mut writer, mut actions) = (ArrowWriter::try_new(Vec::new(), reader.schema().clone(), None)?, 0);
        for batch in reader.build()? {
            let batch = batch?;
            let is_kept = batch.column_by_name("remove").map(|removed| is_null(removed)).transpose()?;
            let kept = is_kept.map_or(Ok(batch.clone()), |is_kept| filter_record_batch(&batch, &is_kept))?;
            actions += kept.num_rows();
            writer.write(&kept)?;
        }
        self.store.put(LAST_CHECKPOINT, json!({ "version": version, "size": actions }).to_string().into())?;
        self.store.put(&path, writer.into_inner()?.into())
    }
}

/// The files in a batch of the kernel's scan.
fn scanned_files(batch: &RecordBatch) -> Result<impl Iterator<Item = DataFile> + use<>> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct ScannedFile {
        #[serde(flatten)]
        file: DataFile,
        file_constant_values: DataFile,
    }
    let mut writer =
        arrow::json::WriterBuilder::new().with_explicit_nulls(true).build::<_, JsonArray>(Vec::new());
    writer.write(batch).and_then(|()| writer.finish())?;
    let rows: Vec<ScannedFile> = serde_json::from_slice(&writer.into_inner()).map_err(Error::failed_by)?;
    Ok(rows
        .into_iter()
        .map(|row| DataFile { partition_values: row.file_constant_values.partition_values, ..row.file }))
}

/// Whether storage failed to answer, as opposed to the log being damaged.
fn is_storage_fault(error: &(dyn std::error::Error + 'static)) -> bool {
    match error.downcast_ref() {
        // Neither of these gives what it wraps as its `source`.
        Some(delta_kernel::Error::ObjectStore(_)) => true,
        Some(delta_kernel::Error::Backtraced { source, .. }) => is_storage_fault(&**source),
        _ => error.is::<object_store::Error>() || error.source().is_some_and(is_storage_fault),
    }
}
