//! Reads a `[tables.NAME]` section.

use std::time::Duration;

use chrono_tz::Tz;

use super::csv::CsvSettings;
use super::history_columns::HistoryColumnSettings;
use super::roles;
use super::section::{Section, parse_zone};
use super::staging::{OnReject, StagingSettings};
use super::table::{
    DeleteSettings, FillNulls, MODES, MissingColumns, NewColumns, STYLES, TableConfig, TimeSettings,
};
use crate::base::Result;
use crate::rules::{DeletionStyle, Mode, Repeats};
use crate::schema::{ClockChange, ColumnName, NameFormat, TimeType};

#[rustfmt::skip]
const SETTINGS: &[&str] = &[
    "location", "staging", "key", "mode", "scope", "rename", "exclude", "track", "ignore", "overwrite",
    "fill_nulls", "repeats", "new_columns", "missing_columns", "deletion_vectors", "schedule", "after_apply",
    "on_reject", "settle", "stale", "marker", "time", "columns", "deletes", "csv", "maintenance", "types", "xlsx",
];

pub fn read(name: String, mut section: Section, migrations: &std::path::Path) -> Result<TableConfig> {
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
    let on_reject = if mode == Mode::Changes && is_clock_timed { OnReject::Hold } else { OnReject::Continue };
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
    let missing_columns =
        [("reject", MissingColumns::Reject), ("null", MissingColumns::Null), ("keep", MissingColumns::Keep)];
    let mut maintenance = section.section("maintenance")?;
    maintenance.allow(&["retain", "compact"])?;
    let mut xlsx = section.section("xlsx")?;
    xlsx.allow(&["sheet"])?;
    let table = TableConfig {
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
        types: section.types("types")?,
        sheet: xlsx.scalar("sheet")?,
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
        columns: HistoryColumnSettings::read(section.section("columns")?, deletes.style)?,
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

/// TOML reads `customer.id = "id"`, without quotes, as a section. It means the same as with them.
fn rename(section: &Section) -> Result<Vec<(ColumnName, ColumnName)>> {
    let mut pairs = Vec::new();
    for from in section.keys() {
        match section.section(&from) {
            Ok(fields) => pairs.extend(
                rename(&fields)?
                    .into_iter()
                    .map(|(field, to)| (ColumnName::new(&format!("{from}.{field}")), to)),
            ),
            Err(_) => pairs.extend(section.name(&from)?.map(|to| (ColumnName::new(&from), to))),
        }
    }
    Ok(pairs)
}

fn time(mut section: Section) -> Result<TimeSettings> {
    section.allow(&[
        "column",
        "name_format",
        "tiebreak",
        "type",
        "zone",
        "clock_change",
        "ties",
        "max_future",
    ])?;
    let readings = [
        ("reject", ClockChange::Reject),
        ("earlier", ClockChange::Earlier),
        ("tiebreak", ClockChange::Tiebreak),
    ];
    let clock_change = section.choice("clock_change", &readings)?.unwrap_or(ClockChange::Reject);
    if clock_change == ClockChange::Tiebreak && section.names("tiebreak")?.is_empty() {
        return Err(section
            .error("clock_change", "needs `time.tiebreak`, the column that orders the rows of that hour"));
    }
    let kinds =
        [("timestamp", TimeType::Timestamp), ("date", TimeType::Date), ("integer", TimeType::Integer)];
    Ok(TimeSettings {
        column: section.name("column")?,
        name_format: section.parsed("name_format", NameFormat::new)?,
        tiebreak: section.names("tiebreak")?,
        kind: section.choice("type", &kinds)?,
        zone: section.parsed("zone", parse_zone)?.unwrap_or(Tz::UTC),
        clock_change,
        last_tie_wins: section.choice("ties", &[("reject", false), ("last", true)])?.unwrap_or(false),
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
