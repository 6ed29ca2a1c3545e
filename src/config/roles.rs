//! Refuses settings that contradict each other.

use super::history_columns::HistoryBounds;
use super::section::Section;
use super::table::{FillNulls, TableConfig};
use crate::base::Result;
use crate::rules::{Mode, Repeats};
use crate::schema::TimeType;

/// Pairs of settings that may name the same column. Any other pair may not.
const COMPATIBLE: &[(&str, &str)] = &[
    ("key", "scope"),
    ("scope", "track"),
    ("scope", "ignore"),
    ("scope", "overwrite"),
    ("time.column", "time.tiebreak"),
    ("time.column", "columns.valid_from"),
    ("time.column", "exclude"),
    ("time.column", "ignore"),
    ("time.column", "overwrite"),
    ("time.tiebreak", "columns.valid_from"),
    ("time.tiebreak", "exclude"),
    ("time.tiebreak", "ignore"),
    ("deletes.column", "exclude"),
    ("deletes.column", "columns.deleted"),
];

pub fn check(table: &TableConfig, section: &Section) -> Result<()> {
    let roles = table.roles();
    for (at, (setting, name)) in roles.iter().enumerate() {
        let clashes = |other: &str| {
            let excludes_history = setting == "exclude" && other.starts_with("columns.");
            !excludes_history && !COMPATIBLE.contains(&(setting, other))
        };
        if let Some((other, _)) = roles[at + 1..].iter().find(|(other, same)| same == name && clashes(other))
        {
            return Err(section.error(
                setting,
                match other == setting {
                    true => format!("names `{name}` twice"),
                    false => {
                        format!("names `{name}`, and so does `{other}`. A column cannot have both roles")
                    }
                },
            ));
        }
    }
    if table.mode == Mode::Changes && !table.scope.is_empty() {
        return Err(section.error("scope", "limits what a snapshot deletes, and needs mode = \"snapshot\""));
    }
    if table.mode != Mode::Changes && table.staging.files.is_some() {
        return Err(section.error("files", "makes each file a drop, and so needs mode = \"changes\": one part of a snapshot would delete the keys of the others"));
    }
    if table.repeats != Repeats::First && table.time.column.is_none() {
        return Err(section.error("repeats", "needs `time.column`, unless it is \"keep_first\""));
    }
    if let FillNulls::Only(names) = &table.fill_nulls
        && let Some(name) = names.iter().find(|name| table.key.contains(name) || table.exclude.contains(name))
    {
        return Err(section.error(
            "fill_nulls",
            format!("names `{name}`, which is a key column or is excluded. Remove it"),
        ));
    }
    if let Some((setting, name)) = table.checks.columns().find(|(_, name)| !table.stores(name)) {
        let problem =
            format!("names `{name}`, but only a column that the table stores is checked. Remove it");
        return Err(section.section("checks")?.error(setting, problem));
    }
    if let Some((name, _)) = table.checks.allowed.iter().find(|(_, values)| values.is_empty()) {
        return Err(section
            .error(&format!("checks.allowed.{name}"), "is empty. List the values that the column may have"));
    }
    if let Some((name, _)) = table.skip_rows.iter().find(|(_, values)| values.is_empty()) {
        return Err(
            section.error(&format!("skip_rows.{name}"), "is empty. List the values whose rows are skipped")
        );
    }
    for (setting, names) in [("partition_by", &table.partition_by), ("csv.columns", &table.csv.columns)] {
        if let Some(at) = (0..names.len()).find(|at| names[..*at].contains(&names[*at])) {
            return Err(section.error(setting, format!("names `{}` twice", names[at])));
        }
    }
    check_bounds(table, section)
}

/// Checks `open_end`, `first_start` and `end_offset`. Without `time.type` the first drop decides the type, so
/// they need only suit one of the three.
fn check_bounds(table: &TableConfig, section: &Section) -> Result<()> {
    let any = [TimeType::Timestamp, TimeType::Date, TimeType::Integer];
    let kinds = table.time.kind.as_ref().map_or(&any[..], std::slice::from_ref);
    let problems: Option<Vec<_>> =
        kinds.iter().map(|kind| HistoryBounds::parse(&table.columns, *kind).err()).collect();
    match problems.and_then(|problems| problems.into_iter().next()) {
        Some((key, problem)) => Err(section.section("columns")?.error(key, problem)),
        None => Ok(()),
    }
}
