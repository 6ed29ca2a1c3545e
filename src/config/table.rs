//! The settings of one table.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::DataType;
use chrono::{DateTime, Utc};
use globset::GlobMatcher;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

use super::checks::CheckSettings;
use super::csv::CsvSettings;
use super::deletes::DeleteSettings;
use super::feeds::{Envelope, FEEDS, Feed, FeedTime};
use super::fetch::FetchSettings;
use super::history_columns::HistoryColumnSettings;
use super::migrations::{AddedKey, Migration, MigrationStep};
use super::service::Secret;
use super::staging::StagingSettings;
use super::timing::TimeSettings;
use super::written::{ByColumn, FromSetting, OrFlag, Scalar, Scalars, parsed};
use crate::rules::{DeletionStyle, Mode, Repeats};
use crate::schema::{ColumnName, HashKey, Transform, TransformStep};
use crate::storage::Location;

#[derive(Debug, Clone, SmartDefault, Deserialize, JsonSchema)]
#[serde(default)]
pub struct TableConfig {
    #[serde(skip)]
    pub name: String,
    /// The Delta table: a folder, or a cloud's URL.
    #[serde(with = "Scalar")]
    #[schemars(extend("format" = "location"))]
    #[default(Location::Disk(PathBuf::new()))]
    pub location: Location,
    /// The columns that identify an entity, or "*" for snapshots without a key.
    #[serde(with = "Scalars")]
    pub key: Vec<ColumnName>,
    /// Whether NULL is a value in the key's columns.
    pub null_keys: bool,
    /// Whether a drop is the whole source, or only what changed.
    #[default(Mode::Changes)]
    pub mode: Mode,
    /// A pattern such as "full_*". Drops of these names are snapshots, whatever `mode` and `feed` say.
    #[serde(with = "Scalar")]
    pub snapshots: Option<GlobMatcher>,
    /// In the settings for such a drop, those of its table.
    #[serde(skip)]
    pub table_of_changes: Option<Arc<TableConfig>>,
    /// The tool that writes the drops.
    #[serde(with = "Scalar")]
    #[schemars(extend("enum" = FEEDS.each_ref().map(|feed| feed.name)))]
    pub feed: Option<&'static Feed>,
    /// The columns that say which part of the source a snapshot covers.
    #[serde(with = "Scalars")]
    pub scope: Vec<ColumnName>,
    /// From a column's name in the drop to its name in the table.
    #[serde(with = "ByColumn")]
    pub rename: Vec<(ColumnName, ColumnName)>,
    /// The Delta types of new columns.
    #[serde(with = "ByColumn")]
    pub types: Vec<(ColumnName, DataType)>,
    /// Columns that are not stored.
    #[serde(with = "Scalars")]
    pub exclude: Vec<ColumnName>,
    /// Columns, each with the values for which a row does not count as part of the source.
    #[serde(with = "ByColumn")]
    pub skip_rows: Vec<(ColumnName, Vec<String>)>,
    /// Columns, each with what is done to its text: trim, lower, upper, empty_is_null or hash.
    #[serde(with = "ByColumn")]
    pub transform: Vec<(ColumnName, Transform)>,
    /// The secret with which `transform` hashes.
    #[serde(with = "Scalar")]
    pub hash_key: Option<Secret<String>>,
    /// The columns that the first drop must have, each with the setting that a typing error would undo.
    #[serde(skip)]
    pub required_columns: Vec<(&'static str, ColumnName)>,
    /// Columns that settings name, and that drops need not have.
    #[serde(with = "Scalars")]
    pub optional_columns: Vec<ColumnName>,
    /// Columns in which a change starts a new version. By default, all that have no other role.
    #[serde(with = "Scalars")]
    pub track: Option<Vec<ColumnName>>,
    /// Columns that are stored but not tracked.
    #[serde(with = "Scalars")]
    pub ignore: Vec<ColumnName>,
    /// Columns that are updated in place.
    #[serde(with = "Scalars")]
    pub overwrite: Vec<ColumnName>,
    /// The columns in which NULL keeps the previous value, or true for all.
    #[serde(with = "OrFlag")]
    #[default(FillNulls::Only(Vec::new()))]
    pub fill_nulls: FillNulls,
    /// Texts with which a cell keeps the previous value.
    #[serde(with = "Scalars")]
    pub unchanged: Vec<String>,
    /// Which repeated observations start a version.
    #[default(Repeats::First)]
    pub repeats: Repeats,
    /// What to do with a column that the table lacks.
    #[default(NewColumns::Add)]
    pub new_columns: NewColumns,
    /// What to do when a drop lacks a column.
    #[default(MissingColumns::Reject)]
    pub missing_columns: MissingColumns,
    /// Whether replaced rows are marked, where their files would be rewritten.
    pub deletion_vectors: bool,
    /// Whether Delta's change data feed is written. By default, as the table has it.
    pub change_feed: Option<bool>,
    /// The codec of all new data files.
    pub compression: Option<Codec>,
    /// The columns by which a new table is partitioned.
    #[serde(with = "Scalars")]
    pub partition_by: Vec<ColumnName>,
    /// Whether a new table has Delta's column mapping.
    pub column_mapping: bool,
    /// The type of a new column of times without a zone.
    #[default(Zoneless::TimestampNtz)]
    pub zoneless: Zoneless,
    /// The table is overdue this long after its last drop, such as "1d".
    #[serde(with = "Scalar")]
    pub expect_every: Option<Duration>,
    #[serde(skip)]
    #[schemars(!skip, flatten)]
    pub staging: StagingSettings,
    #[serde(skip)]
    #[schemars(!skip, flatten)]
    pub fetch: FetchSettings,
    /// Where the times of versions come from.
    pub time: TimeSettings,
    /// The history columns.
    pub columns: HistoryColumnSettings,
    /// How deletions are recognised and shown.
    pub deletes: DeleteSettings,
    /// What a drop must satisfy.
    pub checks: CheckSettings,
    /// How text is read.
    pub csv: CsvSettings,
    /// How JSON is read.
    pub json: JsonSettings,
    /// How workbooks are read.
    pub xlsx: WorkbookSettings,
    /// What the worker does between drops.
    pub maintenance: MaintenanceSettings,
    #[serde(skip)]
    pub migrations: Vec<Migration>,
    #[serde(skip)]
    pub migrations_folder: PathBuf,
    /// Names that migrations have renamed or dropped. A setting may name them without a warning.
    #[serde(skip)]
    pub retired: Vec<ColumnName>,
    /// The last columns of the key, which migrations have added to it.
    #[serde(skip)]
    pub added_keys: Vec<AddedKey>,
}

#[derive(Debug, Clone, SmartDefault, Deserialize, JsonSchema)]
#[serde(default)]
pub struct JsonSettings {
    /// The field whose array has the rows, in a file that is one object. Dots go deeper.
    #[serde(with = "Scalar")]
    pub records: Option<ColumnName>,
}

#[derive(Debug, Clone, SmartDefault, Deserialize, JsonSchema)]
#[serde(default)]
pub struct WorkbookSettings {
    /// The name of the sheet to read.
    #[serde(with = "Scalar")]
    pub sheet: Option<String>,
}

#[derive(Debug, Clone, SmartDefault, Deserialize, JsonSchema)]
#[serde(default)]
pub struct MaintenanceSettings {
    /// How far back time travel reaches, such as "30d".
    #[serde(with = "Scalar")]
    pub retain: Option<Duration>,
    /// How far back annals itself can read earlier versions, such as "2555d". By default, as far as `retain`.
    #[serde(with = "Scalar")]
    pub audit: Option<Duration>,
    /// Whether the worker compacts the table.
    #[default(true)]
    pub compact: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Zoneless {
    TimestampNtz,
    Timestamp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum NewColumns {
    Add,
    Backfill,
    Ignore,
    Reject,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum MissingColumns {
    Reject,
    Null,
    Keep,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Codec {
    Snappy,
    Zstd,
}

#[derive(Debug, Clone)]
pub enum FillNulls {
    All,
    Only(Vec<ColumnName>),
}

impl FromSetting for FillNulls {
    fn from_setting(value: &toml::Value) -> Result<Self, String> {
        let named = Option::from_setting(value)?.unwrap_or_default();
        Ok(if value.as_bool() == Some(true) { Self::All } else { Self::Only(named) })
    }
}

parsed! {
    &'static Feed = |name| FEEDS.iter().find(|feed| feed.name == name).ok_or_else(|| format!("`{name}` is no feed"));
}

impl TableConfig {
    /// Whether a drop should have come by now. `last_drop_at` is the time of the last one's commit.
    pub fn is_overdue(&self, last_drop_at: Option<DateTime<Utc>>, now: DateTime<Utc>) -> bool {
        self.overdue_from(last_drop_at).is_some_and(|from| from <= now)
    }

    pub fn overdue_from(&self, last_drop_at: Option<DateTime<Utc>>) -> Option<DateTime<Utc>> {
        let wait = chrono::TimeDelta::from_std(self.expect_every?).ok()?;
        last_drop_at.map_or(Some(DateTime::UNIX_EPOCH), |last| last.checked_add_signed(wait))
    }

    /// Whether a column is a history column, or part of the key, the scope, the time or the tiebreak.
    pub fn identifies_versions(&self, name: &ColumnName) -> bool {
        let time = &self.of_table().time;
        let mut named = self.key.iter().chain(&self.scope).chain(&time.column).chain(&time.tiebreak);
        self.columns.contains(name) || named.any(|column| column == name)
    }

    /// Whether a worker takes its drops.
    pub fn is_watched(&self) -> bool {
        self.staging.location.is_some() || self.fetch.database.is_some()
    }

    /// Whether the key is the replicated table's primary key, and is not known yet.
    pub fn awaits_key(&self) -> bool {
        self.key.is_empty() && !self.null_keys && self.fetch.replicate.is_some()
    }

    /// Whether the settings or the feed let a drop say that a cell keeps its value.
    pub fn has_unchanged_cells(&self) -> bool {
        !self.unchanged.is_empty() || self.feed.is_some_and(|feed| feed.kept_cells.is_some())
    }

    /// Whether a whole row is its own key.
    pub fn is_keyless(&self) -> bool {
        self.key.is_empty() && self.null_keys
    }

    /// Whether a column is left out, by `exclude` or as one of the feed's own that no setting asks for.
    pub fn excludes(&self, name: &ColumnName) -> bool {
        let table = self.of_table();
        let mut wanted =
            self.key.iter().chain(self.track.iter().flatten()).chain(&self.ignore).chain(&self.overwrite);
        let is_feeds = |feed: &Feed| {
            feed.owns(name) || (feed.time == FeedTime::Chosen && table.time.column.as_ref() == Some(name))
        };
        self.exclude.contains(name)
            || (table.feed.is_some_and(is_feeds) && !wanted.any(|other| other == name))
    }

    /// Whether a drop's column of this name becomes one of the table's data columns.
    pub fn stores(&self, name: &ColumnName) -> bool {
        !self.excludes(name)
            && self.of_table().deletes.column.as_ref() != Some(name)
            && !self.columns.contains(name)
    }

    pub fn envelope(&self) -> Option<&'static Envelope> {
        self.feed?.envelope.as_ref()
    }

    /// The table's name for a drop's column.
    pub fn renamed(&self, name: ColumnName) -> ColumnName {
        self.rename.iter().find(|(from, _)| *from == name).map_or(name, |(_, to)| to.clone())
    }

    /// Whether `rename` or the feed takes a field out of a drop's column.
    pub fn lifts_from(&self, name: &ColumnName) -> bool {
        self.rename.iter().any(|(from, _)| name.rest_of(from.folded()).is_some())
            || self.envelope().is_some_and(|envelope| envelope.opens(name))
    }

    /// The type that the settings give a column.
    pub fn type_for(&self, name: &ColumnName) -> Option<&DataType> {
        if self.hashes(name) {
            return Some(&DataType::Utf8);
        }
        self.types.iter().find(|(typed, _)| typed == name).map(|(_, data_type)| data_type)
    }

    /// Whether times without a zone are read in `time.zone`.
    pub fn places_zoneless(&self) -> bool {
        self.zoneless == Zoneless::Timestamp
    }

    /// Whether drops need a time of their own, beside any that their rows have.
    pub fn needs_drop_time(&self) -> bool {
        self.mode == Mode::Snapshot || self.time.column.is_none()
    }

    /// Whether any snapshot can go in before those that the table has.
    pub fn places_late_snapshots(&self) -> bool {
        self.mode == Mode::Snapshot
            && self.time.column.is_none()
            && self.scope.is_empty()
            && (self.deletes.style != DeletionStyle::Ignore || self.is_among_changes())
    }

    /// Whether a feed's log position orders a key's changes. A time of the user's own choice is no time of the log.
    pub fn follows_log(&self) -> bool {
        let has_feeds_time = |feed: &Feed| matches!(feed.time, FeedTime::Column(name) if self.time.column == Some(ColumnName::new(name)));
        self.mode == Mode::Changes && !self.time.position.is_empty() && self.feed.is_some_and(has_feeds_time)
    }

    /// Whether a cell may take its key's previous value.
    pub fn fills_cells(&self) -> bool {
        !matches!(&self.fill_nulls, FillNulls::Only(names) if names.is_empty())
            || self.has_unchanged_cells()
            || self.missing_columns == MissingColumns::Keep
    }

    /// Whether a drop that comes without `--as-of` takes its time from the clock.
    pub fn is_clock_timed(&self) -> bool {
        self.needs_drop_time() && self.time.name_format.is_none()
    }

    /// The settings for the one drop that backfills `columns`: they count as `overwrite`, so they start no
    /// version.
    pub fn backfilling(&self, columns: &[ColumnName]) -> Cow<'_, Self> {
        let mut roles = Cow::Borrowed(self);
        for name in columns.iter().filter(|name| !self.overwrite.contains(name)) {
            roles.to_mut().overwrite.push(name.clone());
            roles.to_mut().track.iter_mut().for_each(|track| track.retain(|tracked| tracked != name));
        }
        roles
    }

    /// Each column that a setting other than `rename` names, with that setting.
    pub fn named_columns(&self) -> Vec<(String, &ColumnName)> {
        let mut named = self.roles();
        if let FillNulls::Only(names) = &self.fill_nulls {
            named.extend(names.iter().map(|name| ("fill_nulls".to_owned(), name)));
        }
        named.extend(self.checks.columns().map(|(setting, name)| (format!("checks.{setting}"), name)));
        named.extend(self.skip_rows.iter().map(|(name, _)| ("skip_rows".to_owned(), name)));
        named.extend(self.transform.iter().map(|(name, _)| ("transform".to_owned(), name)));
        named.extend(self.types.iter().map(|(name, _)| ("types".to_owned(), name)));
        named
    }

    /// Whether a setting may name a column that drops don't have.
    pub fn may_lack(&self, name: &ColumnName) -> bool {
        let is_feeds = |feed: &Feed| feed.owns(name) || ColumnName::new(feed.deletes_column) == *name;
        self.of_table().feed.is_some_and(is_feeds)
            || self.columns.contains(name)
            || self.retired.contains(name)
            || self.optional_columns.contains(name)
    }

    /// A warning for each setting that names a column which is not known.
    pub fn unknown_columns(&self, is_known: impl Fn(&ColumnName) -> bool) -> Vec<String> {
        let mut named = self.named_columns();
        named.extend(
            self.rename.iter().filter(|(_, to)| !is_known(to)).map(|(from, _)| ("rename".to_owned(), from)),
        );
        let unknown = named.into_iter().filter(|(_, name)| !is_known(name) && !self.may_lack(name));
        unknown
            .map(|(setting, name)| {
                format!("`{setting}` names the column `{name}`, which no drop has had. Check its spelling")
            })
            .collect()
    }

    /// Each column that a setting gives a role, with that setting.
    pub fn roles(&self) -> Vec<(String, &ColumnName)> {
        let lists: [(&str, &[ColumnName]); 9] = [
            ("key", &self.key),
            ("scope", &self.scope),
            ("time.column", self.time.column.as_slice()),
            ("time.tiebreak", &self.time.tiebreak),
            ("deletes.column", self.deletes.column.as_slice()),
            ("track", self.track.as_deref().unwrap_or_default()),
            ("ignore", &self.ignore),
            ("overwrite", &self.overwrite),
            ("exclude", &self.exclude),
        ];
        let data = lists
            .into_iter()
            .flat_map(|(setting, names)| names.iter().map(move |name| (setting.to_owned(), name)));
        data.chain(self.columns.all().map(|(setting, name)| (format!("columns.{setting}"), name))).collect()
    }

    /// Whether these are the settings of a snapshot in a table of changes.
    pub fn is_among_changes(&self) -> bool {
        self.table_of_changes.is_some()
    }

    /// The table's own settings, which give its columns their roles.
    pub fn of_table(&self) -> &Self {
        self.table_of_changes.as_deref().unwrap_or(self)
    }

    /// Whether a column only says when a change was made, so that a snapshot among the changes need not have it.
    pub fn times_only_changes(&self, name: &ColumnName) -> bool {
        let time = &self.of_table().time;
        self.is_among_changes() && time.column.iter().chain(&time.tiebreak).any(|timing| timing == name)
    }

    pub fn transform_of(&self, name: &ColumnName) -> Option<&Transform> {
        self.transform.iter().find(|(own, _)| own == name).map(|(_, transform)| transform)
    }

    pub fn hashes(&self, name: &ColumnName) -> bool {
        self.transform_of(name).is_some_and(Transform::hashes)
    }

    /// `None` unless a column is hashed.
    pub fn key_of_hashes(&self) -> Option<&HashKey> {
        self.transform.iter().find_map(|(_, transform)| transform.key.as_ref())
    }

    /// Whether no message or quarantine may show a column's values as they came. An excluded one may, if it places its row in the history.
    pub fn hides(&self, name: &ColumnName) -> bool {
        let places_the_row = self.identifies_versions(name) || self.deletes.column.as_ref() == Some(name);
        self.hashes(name) || (self.exclude.contains(name) && !places_the_row)
    }

    pub fn hides_any(&self) -> bool {
        self.key_of_hashes().is_some() || self.exclude.iter().any(|name| self.hides(name))
    }

    /// For a file that may have the table's own values, whose hashes must not be hashed again.
    pub fn passing_hashes(mut self) -> Self {
        self.transform.iter_mut().for_each(|(_, transform)| transform.passes_hashes = true);
        self
    }

    /// By folded name, the transforms that cannot change once their columns have values: new values would no longer match the old.
    pub fn lasting_transforms(&self) -> BTreeMap<String, Vec<TransformStep>> {
        let lasting = self.transform.iter().filter(|(name, own)| own.hashes() || self.key.contains(name));
        lasting.map(|(name, own)| (name.folded().to_owned(), own.steps.clone())).collect()
    }

    /// The settings with the column names as they were after the first `applied` migrations.
    pub fn after_migrations(&self, applied: usize) -> Self {
        let mut earlier = self.clone();
        for step in self.migrations.iter().skip(applied).flat_map(|migration| &migration.steps).rev() {
            match step {
                MigrationStep::Rename(from, to) => earlier.rename_column(to, from),
                MigrationStep::AddKey(_) => {
                    earlier.key.pop();
                    earlier.added_keys.pop();
                }
                _ => {}
            }
        }
        earlier
    }

    /// The settings with a key whose columns have the names from after the first `applied` migrations.
    pub fn with_key(&self, key: Vec<ColumnName>, applied: usize) -> Self {
        Self { key: key.into_iter().map(|name| self.last_name_of(name, applied)).collect(), ..self.clone() }
    }

    /// The last name of a column that has this one after the first `applied` migrations.
    pub fn last_name_of(&self, name: ColumnName, applied: usize) -> ColumnName {
        let steps = self.migrations.iter().skip(applied).flat_map(|migration| &migration.steps);
        steps.fold(name, |name, step| match step {
            MigrationStep::Rename(from, to) if *from == name => to.clone(),
            _ => name,
        })
    }

    pub(super) fn rename_column(&mut self, from: &ColumnName, to: &ColumnName) {
        let Self { time, columns, .. } = self;
        let filled = if let FillNulls::Only(names) = &mut self.fill_nulls { Some(names) } else { None };
        let lists =
            [&mut self.key, &mut self.scope, &mut self.ignore, &mut self.overwrite, &mut time.tiebreak];
        (lists.into_iter().chain(&mut self.track).chain(filled).flatten())
            .chain(&mut time.column)
            .chain(self.types.iter_mut().map(|(typed, _)| typed))
            .chain(self.skip_rows.iter_mut().map(|(skipping, _)| skipping))
            .chain(self.transform.iter_mut().map(|(transformed, _)| transformed))
            .chain(self.required_columns.iter_mut().map(|(_, required)| required))
            .chain(self.added_keys.iter_mut().map(|added| &mut added.name))
            .chain(&mut self.checks.not_null)
            .chain(self.checks.allowed.iter_mut().map(|(checked, _)| checked))
            .chain(self.rename.iter_mut().map(|(_, target)| target))
            .filter(|name| *name == from)
            .for_each(|name| *name = to.clone());
        columns.rename(from, to);
    }
}
