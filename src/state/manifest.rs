//! The manifest: the root of all that annals remembers at one version. `docs/internals/format.md` describes it.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Fields, Schema};
use bytes::Bytes;
use chrono::{DateTime, Utc};
use deltalake_core::kernel::StructType;
use object_store::ObjectMeta;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::attempt::Attempt;
use super::carried::Carried;
use super::checksums::Checksums;
use super::corrections::Correction;
use super::forgotten::ForgottenKeys;
use super::ledger::DropLedger;
use super::names::{MANIFESTS_FOLDER, attempt_of, version_of};
use super::progress::FetchProgress;
use super::records::{FormerRecords, RecordSegment};
use super::settings::{self, ChangedSetting};
use super::snapshots::{ListedSnapshot, coverage_by_time};
use crate::base::{Diagnosis, Error, Result};
use crate::config::{Migration, TableConfig, declared_columns};
use crate::delta::{arrow_schema, delta_schema};
use crate::rules::{Coverage, LogPlace};
use crate::schema::{ColumnName, Hashing, Time, TimeType, TransformStep, has_leaf};
use crate::storage::Store;

const FORMAT: u64 = 3;

/// Begins a manifest's last field, whose value is the CRC-32 of all bytes before this.
const CHECKSUM_FIELD: &str = r#","checksum":""#;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Manifest {
    format: u64,
    /// The number of the attempt that wrote it.
    pub number: i64,
    /// The commit's time, in milliseconds since 1970.
    pub committed_at: i64,
    /// The time of the last commit of a drop or an import.
    pub delivered_at: i64,
    /// The settings that give the rows their meaning, each in one spelling.
    settings: BTreeMap<String, String>,
    pub time_type: TimeType,
    #[serde(default)]
    pub hashing: Hashing,
    /// The columns that only records hold.
    hidden_columns: Option<StructType>,
    /// For each column that a drop has had, the earliest time of data that had it.
    pub columns_since: BTreeMap<String, Time>,
    /// The columns that got their type from a drop, and have never held a value.
    pub empty_columns: BTreeSet<String>,
    /// The columns that take a duration as the integer in its file, whatever its unit, since they may hold such
    /// integers already. `None` in a manifest from before durations were read, where it is all columns of integers.
    #[serde(default)]
    pub raw_durations: Option<BTreeSet<String>>,
    /// The decimal mark that a drop of text has last proved.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub decimal_mark: Option<char>,
    /// For `key = "*"`, the folded names of the key's columns.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub row_key: Vec<String>,
    /// See [`TableConfig::lasting_transforms`].
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub transforms: BTreeMap<String, Vec<TransformStep>>,
    /// For the position of each key column that has become text or was text, the name of its first type.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub former_key_types: BTreeMap<usize, String>,
    pub migrations: Vec<AppliedMigration>,
    pub newest_drop: Option<Time>,
    /// The newest time in rows that did not come from drops.
    pub imported_until: Option<Time>,
    /// The table's newest time when another writer's change was last accepted. A change to a value has no time
    /// of its own, so any earlier snapshot could undo it.
    #[serde(default)]
    pub reconciled_at: Option<Time>,
    /// The time of the newest snapshot from before format 3, which did not record the cells that it had filled.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unrecorded_fills_until: Option<Time>,
    /// For a feed, the last change that the table has had, in the order of the source's log.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub log_end: Option<LogPlace>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fetched: Option<FetchProgress>,
    pub highest_surrogate: i64,
    pub rows: u64,
    pub live_keys: u64,
    /// A hash of the set of data files.
    pub files: String,
    pub drops: DropLedger,
    /// In a table of changes, its snapshots and truncations, retracted ones too.
    #[serde(default)]
    pub snapshots: Carried<Vec<ListedSnapshot>>,
    pub records: Vec<RecordSegment>,
    /// Which drop said what, where that is not plain from the ledger.
    #[serde(default)]
    pub journal: Vec<RecordSegment>,
    /// Those that stand, oldest first.
    #[serde(default)]
    pub corrections: Carried<Vec<Correction>>,
    /// The highest number that a correction was ever given.
    #[serde(default)]
    pub highest_correction: u64,
    pub forgotten: Carried<ForgottenKeys>,
    /// How many stored rows drops have changed since the table was last compacted in full.
    pub edited_rows: u64,
    /// The version of that compaction.
    pub compacted: Option<u64>,
    /// Files that compaction leaves alone: they are full, sorted by key, and hold only closed versions.
    pub settled_files: BTreeSet<String>,
    /// The version that a rollback restores. Other commits have none.
    pub restores: Option<u64>,
    /// True for a version that another tool wrote before annals took the table over. Such a version has no
    /// manifest, and this one was made up from the settings.
    #[serde(skip)]
    pub is_foreign: bool,
    /// For a version from the audit, whose `records` are those of a later one: how its own differed.
    #[serde(skip)]
    pub former_records: Option<Arc<FormerRecords>>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct AppliedMigration {
    pub name: String,
    pub checksum: String,
}

impl From<&Migration> for AppliedMigration {
    fn from(migration: &Migration) -> Self {
        Self { name: migration.name.clone(), checksum: migration.checksum.clone() }
    }
}

impl Manifest {
    pub fn new(config: &TableConfig, time_type: TimeType) -> Self {
        Self {
            format: FORMAT,
            settings: settings::recorded(config, time_type),
            time_type,
            hashing: Hashing::Weighted,
            raw_durations: Some(BTreeSet::new()),
            ..Self::default()
        }
    }

    /// For a table that a first drop or an import creates, and so starts with its migrations behind it.
    pub fn of_new_table(config: &TableConfig, time_type: TimeType) -> Self {
        let awaited =
            declared_columns(config).into_iter().map(|(name, _)| (name.folded().to_owned(), Time::MAX));
        let migrations = config.migrations.iter().map(Into::into).collect();
        Self { migrations, columns_since: awaited.collect(), ..Self::new(config, time_type) }
    }

    /// As much as it takes to read the version's rows. It names no file and no key.
    pub fn for_audit(&self) -> Self {
        let mut kept = Self {
            format: FORMAT,
            settings: self.settings.clone(),
            time_type: self.time_type,
            hashing: self.hashing,
            empty_columns: self.empty_columns.clone(),
            row_key: self.row_key.clone(),
            former_key_types: self.former_key_types.clone(),
            migrations: self.migrations.clone(),
            imported_until: self.imported_until,
            ..Self::default()
        };
        *kept.snapshots =
            self.standing_snapshots().filter(|listed| listed.is_truncation()).cloned().collect();
        kept
    }

    /// `config` has the names that hold after the migration.
    pub fn record_migration(&mut self, migration: &Migration, config: &TableConfig) {
        self.migrations.push(migration.into());
        self.record_settings(config);
    }

    pub fn record_settings(&mut self, config: &TableConfig) {
        self.settings = settings::recorded(config, self.time_type);
    }

    pub fn record_transforms(&mut self, config: &TableConfig) {
        self.transforms = config.lasting_transforms();
        self.settings.extend(settings::hash_key(config).map(|(setting, value)| (setting.to_owned(), value)));
    }

    /// Refuses settings under which a column's new values would not match its stored ones, or a hash would lie among clear values.
    pub fn check_transforms(&self, config: &TableConfig, schema: &Schema) -> Result<()> {
        let (configured, table) = (config.lasting_transforms(), &config.name);
        for field in schema.fields() {
            let name = ColumnName::of(field);
            let is_empty = self.empty_columns.contains(name.folded());
            let has_values =
                self.rows > 0 && !is_empty && self.columns_since.get(name.folded()) != Some(&Time::MAX);
            let [from, to] = [&self.transforms, &configured]
                .map(|all| all.get(name.folded()).cloned().unwrap_or_default());
            if has_values && from != to && config.stores(&name) {
                return Err(Error::config(format!(
                    "`transform` gives `{name}` the steps {}, but the values in table `{table}` have had {}. Set it back, or `read` \
                     the table into a file and `import` that at another `location`",
                    json!(to),
                    json!(from)
                )));
            }
            if config.hashes(&name) && *field.data_type() != DataType::Utf8 && !is_empty {
                return Err(Error::config(format!(
                    "`transform` hashes `{name}`, which is no string in table `{table}`. Make it one with a migration"
                )));
            }
        }
        Ok(())
    }

    /// The settings under which this version was written: with the names from before later migrations, and the conventions from
    /// before later rebuilds.
    pub fn settings_within(&self, config: &TableConfig) -> TableConfig {
        settings::with_recorded_conventions(
            config.after_migrations(self.migrations.len()),
            &self.settings,
            self.time_type,
        )
    }

    /// The settings with the key that the table was made with.
    pub fn with_own_key(&self, config: &TableConfig) -> TableConfig {
        let names: Vec<String> =
            self.settings.get("key").and_then(|key| serde_json::from_str(key).ok()).unwrap_or_default();
        config.with_key(names.iter().map(|name| ColumnName::new(name)).collect(), self.migrations.len())
    }

    /// The records, and the journal.
    pub fn record_lists(&mut self) -> [&mut Vec<RecordSegment>; 2] {
        [&mut self.records, &mut self.journal]
    }

    /// For a commit after which nobody can know what the earlier drops have said.
    pub fn seal_drops(&mut self, version: u64) {
        self.drops.sealed = Some(version);
        self.journal.clear();
    }

    pub fn path(number: i64) -> String {
        format!("{MANIFESTS_FOLDER}/{number:019}.json")
    }

    /// The numbers of all attempts that have a manifest, whether or not they were committed, in order.
    pub fn stored_numbers(store: &Store) -> Result<Vec<i64>> {
        let number = |file: &ObjectMeta| {
            file.location.filename()?.strip_suffix(".json").and(attempt_of(file.location.filename()?))
        };
        let mut numbers: Vec<i64> = store.list(MANIFESTS_FOLDER)?.iter().filter_map(number).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// As it is stored: in today's format, and ending with its checksum.
    pub fn encode(&mut self) -> Result<Bytes> {
        self.format = FORMAT;
        let mut bytes = serde_json::to_vec(self).map_err(Error::bug_by)?;
        bytes.pop();
        bytes.extend(checksum_field(&bytes).as_bytes());
        Ok(bytes.into())
    }

    pub fn read(store: &Store, number: i64) -> Result<Self> {
        let path = Self::path(number);
        let damaged = |cause: &dyn std::fmt::Display| {
            let remedy = "`_annals/` is part of the table: copy and restore it together with the rest. Without a backup, `rollback` to an earlier version";
            Error::failed(format!("{}: {cause}. {remedy}", store.name_of(&path)))
                .diagnosed(Diagnosis::Damaged)
        };
        let bytes = store.get(&path)?.ok_or_else(|| damaged(&"the file is missing"))?;
        let json: serde_json::Value = serde_json::from_slice(&bytes)
            .map_err(|error| damaged(&format!("the file is damaged ({error})")).caused_by(error))?;
        let (body, last_field) = bytes.split_at(bytes.len().saturating_sub(checksum_field(&[]).len()));
        let has_checksum = json.get("checksum").is_some();
        let is_intact = last_field == checksum_field(body).as_bytes();
        match json["format"].as_u64().unwrap_or_default() {
            format if format > FORMAT => {
                let found = format!(
                    "{} has format {format}, and this annals reads up to {FORMAT}. Upgrade annals",
                    store.location()
                );
                return Err(match has_checksum && !is_intact {
                    true => damaged(&format!("its checksum is wrong, or {found}")),
                    false => Error::failed(found),
                });
            }
            1 if !has_checksum => {}
            _ if is_intact => {}
            _ => return Err(damaged(&"the file is damaged: its checksum is wrong")),
        }
        let mut manifest: Self =
            serde_json::from_value(json).map_err(|error| damaged(&error).caused_by(error))?;
        if manifest.format < 3 {
            manifest.unrecorded_fills_until = manifest.newest_drop;
        }
        // Format 1 has no checksum, and sums of these must not overflow.
        let sizes = manifest
            .records
            .iter()
            .chain(&manifest.journal)
            .flat_map(|segment| [segment.bytes, segment.records as u64]);
        let is_sane = sizes
            .chain([manifest.rows, manifest.live_keys, manifest.edited_rows])
            .all(|count| count < 1 << 48);
        if is_sane && manifest.number == number {
            Ok(manifest)
        } else {
            Err(damaged(&"the file is damaged: one of its numbers is impossible"))
        }
    }

    /// Reads the lists that have files of their own.
    pub fn load_lists(&mut self, store: &Store) -> Result<()> {
        self.corrections.load(store)?;
        self.snapshots.load(store)?;
        self.forgotten.load(store)
    }

    pub fn store_long_lists(&mut self, attempt: &Attempt) -> Result<()> {
        self.corrections.store_if_long(attempt)?;
        self.snapshots.store_if_long(attempt)?;
        self.forgotten.store_if_long(attempt)
    }

    /// When the last drop or import was committed, if any has been.
    pub fn last_drop_at(&self) -> Option<DateTime<Utc>> {
        DateTime::from_timestamp_millis(self.delivered_at).filter(|_| self.delivered_at > 0)
    }

    /// The Delta version that it was committed with.
    pub fn version(&self) -> u64 {
        version_of(self.number)
    }

    /// The files under `_annals/` that it refers to, with their checksums.
    pub fn segments(&self) -> impl Iterator<Item = (&str, &Checksums)> {
        let lists = [self.corrections.file(), self.forgotten.file(), self.snapshots.file()];
        self.drops.segments().chain(lists.into_iter().flatten()).chain(
            self.records
                .iter()
                .chain(&self.journal)
                .map(|segment| (segment.path.as_str(), &segment.checksums)),
        )
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.segments().map(|(path, _)| path)
    }

    /// The counts that each shard of a cluster changes: rows, live keys and edited rows.
    pub fn totals(&mut self) -> [&mut u64; 3] {
        [&mut self.rows, &mut self.live_keys, &mut self.edited_rows]
    }

    /// The newest time of any drop or imported row. A drop from before it is late.
    pub fn newest_time(&self) -> Option<Time> {
        self.newest_drop.max(self.imported_until)
    }

    /// Those of [`Self::snapshots`] that were not retracted.
    pub fn standing_snapshots(&self) -> impl Iterator<Item = &ListedSnapshot> {
        self.snapshots.iter().filter(|listed| !self.drops.retracted.contains_key(&listed.sequence))
    }

    /// Their times, without the truncations.
    pub fn snapshot_times(&self) -> Vec<(Time, Coverage)> {
        let snapshots = self.standing_snapshots().filter(|listed| !listed.is_truncation());
        coverage_by_time(snapshots.map(|listed| (listed.time, listed.coverage)))
    }

    /// The sequence numbers of the drops that are snapshots among changes.
    pub fn snapshot_sequences(&self) -> HashSet<u64> {
        self.snapshots.iter().filter(|listed| !listed.is_truncation()).map(|listed| listed.sequence).collect()
    }

    /// Whether a snapshot after `time` may have filled cells without a record of which.
    pub fn hides_fills_after(&self, time: Time, config: &TableConfig) -> bool {
        config.places_late_snapshots() && config.fills_cells() && Some(time) < self.unrecorded_fills_until
    }

    pub fn has_raw_durations(&self, field: &Field) -> bool {
        let name = ColumnName::of(field);
        let is_old = || {
            self.columns_since.contains_key(name.folded())
                && has_leaf(field.data_type(), &|leaf| *leaf == DataType::Int64)
        };
        self.raw_durations.as_ref().map_or_else(is_old, |raw| raw.contains(name.folded()))
    }

    pub fn hidden_fields(&self) -> Result<Fields> {
        let schema = self.hidden_columns.as_ref().map(arrow_schema).transpose()?;
        Ok(schema.map(|schema| schema.fields().clone()).unwrap_or_default())
    }

    pub fn set_hidden_fields(&mut self, fields: Fields) -> Result<()> {
        self.hidden_columns =
            if fields.is_empty() { None } else { Some(delta_schema(&Schema::new(fields))?) };
        Ok(())
    }

    /// The recorded settings that the configuration has changed.
    pub fn changed_settings(&self, config: &TableConfig) -> Vec<ChangedSetting> {
        settings::changes(&self.settings, config, self.time_type)
    }

    /// Refuses a configuration under which the table's rows would mean something else.
    pub fn check_settings(&self, config: &TableConfig) -> Result<()> {
        let (changes, name) = (self.changed_settings(config), &config.name);
        let remedy = match changes.iter().all(ChangedSetting::can_be_rebuilt) {
            _ if changes.is_empty() => return Ok(()),
            true => format!(
                "run `annals rebuild {name}` to convert the table. After a rebuild, reload the worker"
            ),
            false => "start a new table at another `location`".to_owned(),
        };
        let show = |ChangedSetting { setting, from, to }| {
            format!("`{setting}` is {to} here but {from} in the table")
        };
        Err(Error::config(format!(
            "the configuration of table `{name}` differs from the one it was made with: {}. Set it back, or {remedy}",
            changes.into_iter().map(show).collect::<Vec<_>>().join("; ")
        )))
    }
}

/// The end of a manifest that begins with these bytes.
fn checksum_field(before: &[u8]) -> String {
    format!("{CHECKSUM_FIELD}{:08x}\"}}", crc32fast::hash(before))
}
