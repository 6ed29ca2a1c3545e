//! The settings of one table.

use std::path::PathBuf;
use std::time::Duration;

use chrono_tz::Tz;

use super::csv::CsvSettings;
use super::migrations::Migration;
use super::roles;
use super::section::{Section, parse_duration, parse_zone};
use super::staging::{OnReject, StagingSettings};
use crate::base::Result;
use crate::schema::{ColumnName, NameFormat, TimeType};
use crate::storage::Location;

#[derive(Debug, Clone)]
pub struct TableConfig {
    pub name: String,
    pub location: Location,
    pub key: Vec<ColumnName>,
    pub mode: Mode,
    pub scope: Vec<ColumnName>,
    /// From the drop's name to the table's.
    pub rename: Vec<(ColumnName, ColumnName)>,
    pub exclude: Vec<ColumnName>,
    /// `None` for every column that has no other role.
    pub track: Option<Vec<ColumnName>>,
    pub ignore: Vec<ColumnName>,
    pub overwrite: Vec<ColumnName>,
    pub fill_nulls: FillNulls,
    pub repeats: Repeats,
    pub new_columns: NewColumns,
    pub missing_columns: MissingColumns,
    pub time: TimeSettings,
    pub columns: HistoryColumnSettings,
    pub deletes: DeleteSettings,
    pub staging: StagingSettings,
    pub csv: CsvSettings,
    pub deletion_vectors: bool,
    pub retain: Option<Duration>,
    pub compacts: bool,
    pub migrations: Vec<Migration>,
    pub migrations_folder: PathBuf,
    /// The names that migrations have taken away. No drop need ever have them.
    pub retired: Vec<ColumnName>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Snapshot,
    Changes,
}

/// Which of consecutive observations with the same tracked values become versions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Repeats {
    First,
    All,
    Last,
    Stored,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DeletionStyle {
    Close,
    Flag,
    Record,
    Ignore,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NewColumns {
    Add,
    Backfill,
    Ignore,
    Reject,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MissingColumns {
    Reject,
    Null,
    Keep,
}

#[derive(Debug, Clone)]
pub enum FillNulls {
    All,
    Only(Vec<ColumnName>),
}

#[derive(Debug, Clone)]
pub struct TimeSettings {
    pub column: Option<ColumnName>,
    pub name_format: Option<NameFormat>,
    pub tiebreak: Vec<ColumnName>,
    pub kind: Option<TimeType>,
    pub zone: Tz,
    pub max_future: Duration,
}

/// The history columns. Times stay text here, since the first drop may be what settles their type.
#[derive(Debug, Clone)]
pub struct HistoryColumnSettings {
    pub valid_from: ColumnName,
    pub valid_to: ColumnName,
    pub current: Option<ColumnName>,
    pub current_values: CurrentValues,
    pub deleted: Option<ColumnName>,
    pub surrogate: Option<ColumnName>,
    pub open_end: Option<String>,
    pub first_start: Option<String>,
    pub end_offset: Option<EndOffset>,
}

/// What the `current` column holds for yes and for no.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum CurrentValues {
    Boolean,
    Integers(i32, i32),
    Texts(String, String),
}

#[derive(Debug, Clone, Copy)]
pub enum EndOffset {
    Ticks(i64),
    Duration(Duration),
}

#[derive(Debug, Clone)]
pub struct DeleteSettings {
    pub column: Option<ColumnName>,
    /// In lower case. `None` for the usual spellings.
    pub values: Option<Vec<String>>,
    pub skip: Vec<String>,
    pub style: DeletionStyle,
    pub max_share: f64,
}

pub const MODES: [(&str, Mode); 2] = [("snapshot", Mode::Snapshot), ("changes", Mode::Changes)];

pub const STYLES: [(&str, DeletionStyle); 4] = [
    ("close", DeletionStyle::Close),
    ("flag", DeletionStyle::Flag),
    ("record", DeletionStyle::Record),
    ("ignore", DeletionStyle::Ignore),
];

#[rustfmt::skip]
const SETTINGS: &[&str] = &[
    "location", "staging", "key", "mode", "scope", "rename", "exclude", "track", "ignore", "overwrite",
    "fill_nulls", "repeats", "new_columns", "missing_columns", "deletion_vectors", "schedule", "after_apply",
    "on_reject", "settle", "stale", "marker", "time", "columns", "deletes", "csv", "maintenance",
];

impl TableConfig {
    pub fn read(name: String, mut section: Section, migrations: &std::path::Path) -> Result<Self> {
        section.allow(SETTINGS)?;
        let required =
            |key: &str, example: &str| section.error(key, format!("is required. Add {key} = {example}"));
        let location = section.location("location")?.ok_or_else(|| required("location", "\"lake/NAME\""))?;
        let key = Some(section.names("key")?)
            .filter(|key| !key.is_empty())
            .ok_or_else(|| required("key", "[\"id\"]"))?;
        let mode = section.choice("mode", &MODES)?.ok_or_else(|| {
            required(
                "mode",
                "\"snapshot\" if a drop is the whole source, or \"changes\" if it holds only what changed",
            )
        })?;
        let time = time(section.section("time")?)?;
        let deletes = deletes(section.section("deletes")?)?;
        let is_clock_timed = time.column.is_none() && time.name_format.is_none();
        let on_reject =
            if mode == Mode::Changes && is_clock_timed { OnReject::Hold } else { OnReject::Continue };
        let repeats = [
            ("keep_first", Repeats::First),
            ("keep_all", Repeats::All),
            ("keep_last", Repeats::Last),
            ("keep_stored", Repeats::Stored),
        ];
        let new_columns = [
            ("add", NewColumns::Add),
            ("backfill", NewColumns::Backfill),
            ("ignore", NewColumns::Ignore),
            ("reject", NewColumns::Reject),
        ];
        let missing_columns = [
            ("reject", MissingColumns::Reject),
            ("null", MissingColumns::Null),
            ("keep", MissingColumns::Keep),
        ];
        let mut maintenance = section.section("maintenance")?;
        maintenance.allow(&["retain", "compact"])?;
        let table = Self {
            migrations_folder: migrations.join(&name),
            migrations: Vec::new(),
            retired: Vec::new(),
            name,
            location,
            key,
            mode,
            scope: section.names("scope")?,
            rename: rename(&section.section("rename")?)?,
            exclude: section.names("exclude")?,
            track: section.has("track").then(|| section.names("track")).transpose()?,
            ignore: section.names("ignore")?,
            overwrite: section.names("overwrite")?,
            fill_nulls: match section.as_flag("fill_nulls") {
                Some(true) => FillNulls::All,
                Some(false) => FillNulls::Only(Vec::new()),
                None => FillNulls::Only(section.names("fill_nulls")?),
            },
            repeats: section.choice("repeats", &repeats)?.unwrap_or(Repeats::First),
            new_columns: section.choice("new_columns", &new_columns)?.unwrap_or(NewColumns::Add),
            missing_columns: section
                .choice("missing_columns", &missing_columns)?
                .unwrap_or(MissingColumns::Reject),
            columns: history_names(section.section("columns")?, deletes.style)?,
            staging: StagingSettings::read(&section, on_reject)?,
            csv: CsvSettings::read(section.section("csv")?)?,
            deletion_vectors: section.flag("deletion_vectors")?.unwrap_or(false),
            compacts: maintenance.flag("compact")?.unwrap_or(true),
            retain: maintenance.duration("retain")?,
            time,
            deletes,
        };
        roles::check(&table, &section)?;
        Ok(table)
    }

    /// Why this table's folders can't exist beside those of `other`, which may be itself.
    pub fn clash(&self, other: &Self) -> Option<String> {
        let folders = |table: &Self| {
            let all =
                [("location", Some(table.location.clone())), ("staging", table.staging.location.clone())];
            let named = |(key, place): (&str, Option<Location>)| {
                Some((format!("`tables.{}.{key}`", table.name), place?))
            };
            all.into_iter().filter_map(named).collect::<Vec<_>>()
        };
        let theirs = folders(other);
        folders(self).iter().find_map(|(name, own)| {
            let (other_name, _) =
                theirs.iter().find(|(other_name, place)| other_name != name && own.overlaps(place))?;
            Some(format!("{name} and {other_name} overlap at {own}. Give each a folder of its own"))
        })
    }

    /// Whether the history rests on a column's values.
    pub fn rests_on(&self, name: &ColumnName) -> bool {
        let mut named =
            self.key.iter().chain(&self.scope).chain(&self.time.column).chain(&self.time.tiebreak);
        self.columns.contains(name) || named.any(|own| own == name)
    }

    /// The table's name for a drop's column.
    pub fn renamed(&self, name: ColumnName) -> ColumnName {
        self.rename.iter().find(|(from, _)| *from == name).map_or(name, |(_, to)| to.clone())
    }

    /// Whether drops need a time of their own, beside any that their rows have.
    pub fn needs_drop_time(&self) -> bool {
        self.mode == Mode::Snapshot || self.time.column.is_none()
    }

    /// Whether a drop that comes without `--as-of` takes its time from the clock.
    pub fn is_clock_timed(&self) -> bool {
        self.needs_drop_time() && self.time.name_format.is_none()
    }
}

impl HistoryColumnSettings {
    /// Each history column with the setting that names it.
    pub fn all(&self) -> impl Iterator<Item = (&'static str, &ColumnName)> {
        let named = [
            ("surrogate", self.surrogate.as_ref()),
            ("valid_from", Some(&self.valid_from)),
            ("valid_to", Some(&self.valid_to)),
            ("current", self.current.as_ref()),
            ("deleted", self.deleted.as_ref()),
        ];
        named.into_iter().filter_map(|(setting, name)| Some((setting, name?)))
    }

    pub fn contains(&self, name: &ColumnName) -> bool {
        self.all().any(|(_, own)| own == name)
    }
}

fn rename(section: &Section) -> Result<Vec<(ColumnName, ColumnName)>> {
    let pair = |from: String| Ok(section.name(&from)?.map(|to| (ColumnName::new(&from), to)));
    section.keys().into_iter().filter_map(|from| pair(from).transpose()).collect()
}

fn time(mut section: Section) -> Result<TimeSettings> {
    section.allow(&["column", "name_format", "tiebreak", "type", "zone", "max_future"])?;
    let kinds =
        [("timestamp", TimeType::Timestamp), ("date", TimeType::Date), ("integer", TimeType::Integer)];
    Ok(TimeSettings {
        column: section.name("column")?,
        name_format: section.parsed("name_format", NameFormat::new)?,
        tiebreak: section.names("tiebreak")?,
        kind: section.choice("type", &kinds)?,
        zone: section.parsed("zone", parse_zone)?.unwrap_or(Tz::UTC),
        max_future: section.duration("max_future")?.unwrap_or(Duration::from_secs(86_400)),
    })
}

fn deletes(mut section: Section) -> Result<DeleteSettings> {
    section.allow(&["column", "values", "skip", "style", "max_share"])?;
    let spellings = |key: &str| -> Result<Option<Vec<String>>> {
        if section.has(key) && !section.has("column") {
            return Err(section.error(key, "needs `deletes.column`, the column that holds these values"));
        }
        Ok(section.list(key)?.map(|values| values.iter().map(|value| value.trim().to_lowercase()).collect()))
    };
    let share = |text: &str| {
        let share = text.parse().ok().filter(|share| (0.0..=1.0).contains(share));
        share.ok_or_else(|| format!("`{text}` is not a share from 0 to 1"))
    };
    Ok(DeleteSettings {
        column: section.name("column")?,
        values: spellings("values")?,
        skip: spellings("skip")?.unwrap_or_else(|| vec!["update_preimage".to_owned()]),
        style: section.choice("style", &STYLES)?.unwrap_or(DeletionStyle::Close),
        max_share: section.parsed("max_share", share)?.unwrap_or(0.5),
    })
}

fn history_names(mut section: Section, style: DeletionStyle) -> Result<HistoryColumnSettings> {
    #[rustfmt::skip]
    section.allow(&[
        "valid_from", "valid_to", "current", "current_values", "deleted", "surrogate", "open_end", "first_start",
        "end_offset",
    ])?;
    let optional = |key: &str, default: &str, is_on: bool| match section.as_flag(key) {
        Some(wanted) => Ok(wanted.then(|| ColumnName::new(default))),
        None => section.name(key).map(|name| name.or(is_on.then(|| ColumnName::new(default)))),
    };
    let needs_deleted = matches!(style, DeletionStyle::Flag | DeletionStyle::Record);
    let offset = |text: &str| match text.parse::<i64>() {
        Ok(ticks) if ticks >= 0 => Ok(EndOffset::Ticks(ticks)),
        _ => parse_duration(text).map(EndOffset::Duration).map_err(|problem| problem + ", or a whole number"),
    };
    let names = HistoryColumnSettings {
        valid_from: section.name("valid_from")?.unwrap_or_else(|| ColumnName::new("valid_from")),
        valid_to: section.name("valid_to")?.unwrap_or_else(|| ColumnName::new("valid_to")),
        current: optional("current", "is_current", true)?,
        current_values: current_values(&section)?,
        deleted: optional("deleted", "is_deleted", needs_deleted)?,
        surrogate: optional("surrogate", "record_id", false)?,
        open_end: section.scalar("open_end")?,
        first_start: section.scalar("first_start")?,
        end_offset: section.parsed("end_offset", offset)?,
    };
    if needs_deleted && names.deleted.is_none() {
        return Err(section.error("deleted", "cannot be false: this deletion style needs the column"));
    }
    if names.current.is_none() && section.has("current_values") {
        return Err(
            section.error("current_values", "has no column, since `current` is false. Remove one of them")
        );
    }
    Ok(names)
}

fn current_values(section: &Section) -> Result<CurrentValues> {
    let invalid = || {
        section
            .error("current_values", "must be two different values, for yes and no, such as [\"Y\", \"N\"]")
    };
    let Some(values) = section.list("current_values")? else { return Ok(CurrentValues::Boolean) };
    let [yes, no] = <[String; 2]>::try_from(values).ok().filter(|[yes, no]| yes != no).ok_or_else(invalid)?;
    if !section.is_list_of_integers("current_values") {
        return Ok(CurrentValues::Texts(yes, no));
    }
    yes.parse()
        .ok()
        .zip(no.parse().ok())
        .map(|(yes, no)| CurrentValues::Integers(yes, no))
        .ok_or_else(invalid)
}
