//! The Delta log of one table: loading a version, following new commits, adding one, and checkpoints.

use std::sync::Arc;

use arrow::array::{AsArray, new_null_array};
use arrow::compute::{filter_record_batch, is_null};
use arrow::datatypes::Schema;
use bytes::Bytes;
use chrono::{DateTime, Utc};
use delta_kernel::snapshot::SnapshotRef;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::arrow::{ArrowWriter, ProjectionMask};
use roaring::RoaringTreemap;
use serde_json::json;
use xxhash_rust::xxh3::xxh3_128;

use super::data_file::{DataFile, UncommittedBytes};
use super::entry::{LAST_CHECKPOINT, LogEntry, entry_path};
use super::kernel::Kernel;
use super::partitions;
use super::snapshot::Snapshot;
use crate::base::{Blob, Diagnosis, Error, Result};
use crate::parquet::{ParquetFile, TableFileInfo};
use crate::schema::ColumnName;
use crate::storage::Store;

/// Past this many new commits, a checkpoint is the quicker way to the newest.
const CATCH_UP: usize = 100;

const CHECKPOINT_INTERVAL: u64 = 100;
const LARGE_CHECKPOINT_BYTES: u64 = 64 << 10;

#[derive(Clone)]
pub struct DeltaLog {
    pub store: Store,
    kernel: Kernel,
}

impl DeltaLog {
    pub fn new(store: Store) -> Result<Self> {
        Ok(Self { kernel: Kernel::new(store.clone())?, store })
    }

    /// The newest version or a given one. `None` if there is no table.
    pub fn load(&self, version: Option<u64>) -> Result<Option<Snapshot>> {
        if self.store.head(LAST_CHECKPOINT)?.is_none() && !self.has(0)? && self.versions()?.is_empty() {
            return Ok(None);
        }
        self.kernel.replay(self.open(version)?).map(Some)
    }

    fn open(&self, version: Option<u64>) -> Result<SnapshotRef> {
        self.kernel.open(version).or_else(|error| {
            let oldest = self.versions()?.first().copied();
            Err(match version.zip(oldest).filter(|(wanted, oldest)| wanted < oldest) {
                Some((wanted, oldest)) => {
                    Error::usage(format!("version {wanted} is no longer in the log. The oldest is {oldest}"))
                        .diagnosed(Diagnosis::Gone)
                }
                None => error,
            })
        })
    }

    /// The newest version. It reads the entries after `known` one by one, and so does not list the log, which
    /// only grows.
    pub fn advance(&self, known: &Snapshot) -> Result<Option<Snapshot>> {
        if !self.still_has(known)? {
            return self.load(None);
        }
        let mut snapshot = known.clone();
        for _ in 0..CATCH_UP {
            let Some(entry) = self.store.get(&entry_path(snapshot.version + 1))? else {
                return Ok(Some(snapshot));
            };
            let Some(next) = Snapshot::after(Some(&snapshot), &entry) else { break };
            snapshot = next;
        }
        self.load(None)
    }

    /// The version after `previous`, or the first.
    pub fn next(&self, previous: Option<&Snapshot>) -> Result<(Snapshot, LogEntry)> {
        let version = previous.map_or(0, |previous| previous.version + 1);
        let (path, missing) = (entry_path(version), || self.store.missing(&entry_path(version)));
        let bytes = self.store.get(&path)?.ok_or_else(missing)?;
        let snapshot = match Snapshot::after(previous, &bytes) {
            Some(snapshot) => snapshot,
            None => self.load(Some(version))?.ok_or_else(missing)?,
        };
        let mut entry = parse_entry(&path, &bytes)?;
        for file in entry.added.iter_mut().chain(&mut entry.removed).chain(&mut entry.change_files) {
            file.mapping.clone_from(&snapshot.mapping);
        }
        Ok((snapshot, entry))
    }

    pub fn has(&self, version: u64) -> Result<bool> {
        Ok(self.store.head(&entry_path(version))?.is_some())
    }

    /// Whether the log goes on past a version. If that has no entry, it is a gap and not the next to be written.
    pub fn goes_beyond(&self, version: u64) -> Result<bool> {
        let is_later_entry =
            |name: &String| name.strip_suffix(".json").and_then(|number| number.parse().ok()) > Some(version);
        Ok(self.store.names_after("_delta_log", &format!("{version:020}.json"))?.iter().any(is_later_entry))
    }

    /// Whether an entry just written after `base` is sure to be part of the table. If a vacuum has deleted
    /// the entry of `base`, the new version's number may have been free only because it was vacuumed too.
    pub fn base_is_intact(&self, base: Option<&Snapshot>) -> Result<bool> {
        match base {
            Some(base) => self.still_has(base),
            None => self.listed().map(|[_, checkpoints]| checkpoints.is_empty()),
        }
    }

    fn still_has(&self, snapshot: &Snapshot) -> Result<bool> {
        Ok(self
            .store
            .get(&entry_path(snapshot.version))?
            .is_some_and(|entry| Some(xxh3_128(&entry)) == snapshot.entry_hash))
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

    /// The versions that can still be read, oldest first. A version needs every log entry since a checkpoint,
    /// or since version 0.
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
        self.time_of_entry(version, self.entry(version)?.as_ref())
    }

    /// The same, for an entry that has been read.
    pub fn time_of_entry(&self, version: u64, entry: Option<&LogEntry>) -> Result<Option<DateTime<Utc>>> {
        match entry.and_then(LogEntry::time) {
            None => Ok(self.store.head(&entry_path(version))?.map(|file| file.last_modified)),
            time => Ok(time),
        }
    }

    pub fn entry(&self, version: u64) -> Result<Option<LogEntry>> {
        let path = entry_path(version);
        self.store.get(&path)?.map(|bytes| parse_entry(&path, &bytes)).transpose()
    }

    /// Writes a log entry unless its version is taken, and returns whether the version now holds this entry.
    /// After an error the write may still have succeeded, or may land a little later.
    pub fn write_entry(&self, version: u64, entry: &Bytes) -> Result<bool> {
        let path = entry_path(version);
        let created = self.store.create(&path, entry.clone());
        if matches!(created, Ok(true)) {
            return created;
        }
        // A write whose reply was lost looks like a failure, and the client's retry of it looks like a
        // conflict. So read the entry back.
        match self.store.get(&path)? {
            Some(found) if found == entry && created.is_err() => self.store.sync(&path).map(|()| true),
            Some(found) => Ok(found == entry),
            None => Err(created
                .err()
                .unwrap_or_else(|| self.store.fault("write", &path, "another write of it is under way"))),
        }
    }

    /// Opens a data file, with its partition values and its deleted rows. `schema` has the partition columns'
    /// types.
    pub fn open_file(&self, file: &DataFile, schema: &Schema) -> Result<ParquetFile> {
        if let Some(UncommittedBytes(blob)) = &file.uncommitted {
            return ParquetFile::open(blob.clone());
        }
        let open = || {
            let mut info = TableFileInfo {
                name: Some(self.store.name_of(&file.object())),
                constants: partitions::constants(file, schema)?,
                deleted: self.deleted_rows(file)?,
            };
            let parquet = ParquetFile::open(self.bytes_of(file, file.size)?)?;
            if let Some(narrowing) = &file.narrowing {
                info.deleted.insert_range(0..parquet.rows() as u64);
                info.deleted -= &narrowing.rows;
                let later = schema
                    .fields()
                    .iter()
                    .filter(|field| narrowing.later_columns.contains(&ColumnName::of(field)));
                info.constants
                    .extend(later.map(|field| (ColumnName::of(field), new_null_array(field.data_type(), 1))));
            }
            Ok(parquet.in_table(info))
        };
        open().map_err(|error| self.file_error(file, error))
    }

    /// A file of so many bytes, with the table's names for its columns.
    pub fn bytes_of(&self, file: &DataFile, size: u64) -> Result<Arc<dyn Blob>> {
        let stored = self.store.blob(&file.object(), size);
        file.mapping.as_ref().map_or(Ok(stored.clone()), |mapping| mapping.open(stored))
    }

    /// The rows of a data file that its deletion vector marks.
    pub fn deleted_rows(&self, file: &DataFile) -> Result<RoaringTreemap> {
        file.deletion_vector
            .as_ref()
            .map_or(Ok(RoaringTreemap::new()), |vector| self.kernel.deleted_rows(vector))
    }

    /// Names a data file in an error about its content.
    pub fn file_error(&self, file: &DataFile, error: Error) -> Error {
        error.in_table_file(&self.store.name_of(&file.object()))
    }

    /// Writes a checkpoint if one is due. They come less often on a long log, as each lists all its files.
    pub fn checkpoint_if_due(&self, version: u64) -> Result<()> {
        let interval = if version <= 200 { 10 } else { CHECKPOINT_INTERVAL };
        if version == 0 || !version.is_multiple_of(interval) {
            return Ok(());
        }
        self.checkpoint(version)?;
        self.thin_out(version.saturating_sub(3 * CHECKPOINT_INTERVAL))
    }

    /// Whether a commit may delete this version's checkpoint, so that the log must not begin with it.
    pub fn may_lose_checkpoint(version: u64) -> bool {
        version.is_multiple_of(CHECKPOINT_INTERVAL) && !version.is_multiple_of(20 * CHECKPOINT_INTERVAL)
    }

    /// Deletes a large checkpoint that newer ones have replaced. Each lists the files that the last week's commits have removed,
    /// so all of them together would grow with the square of those commits.
    fn thin_out(&self, version: u64) -> Result<()> {
        let path = checkpoint_path(version);
        if Self::may_lose_checkpoint(version)
            && self.store.head(&path)?.is_some_and(|file| file.size > LARGE_CHECKPOINT_BYTES)
            && self.has(version - 1)?
        {
            self.store.delete(&path)?;
        }
        Ok(())
    }

    pub fn checkpoint(&self, version: u64) -> Result<()> {
        self.kernel.checkpoint(self.open(Some(version))?)?;
        // The kernel does not write `_last_checkpoint` if the checkpoint already exists, as after a crash
        // between the two writes. `drop_tombstones` writes it.
        let lacks_hint = self.store.head(LAST_CHECKPOINT)?.is_none()
            && self.store.head(&checkpoint_path(version))?.is_some();
        if lacks_hint { self.drop_tombstones(version) } else { Ok(()) }
    }

    /// The paths of the sidecar files that a checkpoint in JSON or Parquet refers to, as it spells them.
    pub fn sidecars_of(&self, checkpoint: &str) -> Result<Vec<String>> {
        let Some(bytes) = self.store.get(checkpoint)? else { return Ok(Vec::new()) };
        if checkpoint.ends_with(".json") {
            let actions = serde_json::Deserializer::from_slice(&bytes)
                .into_iter::<serde_json::Value>()
                .map_while(Result::ok);
            return Ok(actions
                .filter_map(|action| Some(action["sidecar"]["path"].as_str()?.to_owned()))
                .collect());
        }
        let (reader, mut paths) = (ParquetRecordBatchReaderBuilder::try_new(bytes)?, Vec::new());
        let only_paths = ProjectionMask::columns(reader.parquet_schema(), ["sidecar.path"]);
        for batch in reader.with_projection(only_paths).build()? {
            let batch = batch?;
            let columns = batch
                .columns()
                .iter()
                .filter_map(|sidecars| sidecars.as_struct_opt()?.column(0).as_string_opt::<i32>());
            paths.extend(columns.flatten().flatten().filter(|path| !path.is_empty()).map(str::to_owned));
        }
        Ok(paths)
    }

    /// Rewrites a checkpoint without its `remove` actions, where another writer's statistics could still show
    /// erased values. Also writes `_last_checkpoint`.
    pub fn drop_tombstones(&self, version: u64) -> Result<()> {
        let path = checkpoint_path(version);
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

fn checkpoint_path(version: u64) -> String {
    format!("_delta_log/{version:020}.checkpoint.parquet")
}

fn parse_entry(path: &str, bytes: &[u8]) -> Result<LogEntry> {
    LogEntry::parse(bytes).map_err(|error| Error::failed_by(error).about(path))
}
