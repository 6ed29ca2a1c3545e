//! Reads a `[tables.NAME]` section.

use super::deletes::REMOVED_COLUMN;
use super::placeholders::Placeholders;
use super::replication;
use super::section::Section;
use super::staging::OnReject;
use super::table::TableConfig;
use super::transforms::settle_transforms;
use super::written::parse_glob;
use super::{databases, roles, settings};
use crate::base::Result;
use crate::rules::Mode;
use crate::schema::ColumnName;

/// Settings that, where a table has them itself, make these defaults give way.
#[rustfmt::skip]
const DISPLACED_DEFAULTS: [(&str, &[&str]); 6] = [
    ("query", &["staging", "source", "files", "after_apply", "batch", "feed"]),
    ("replicate", &["staging", "source", "files", "after_apply", "batch", "feed", "time.type", "deletes.time"]),
    ("replicate", SUPPLIED_BY_FEED),
    ("source", &["staging", "files", "after_apply", "batch", "time.name_format"]),
    ("staging", &["source"]),
    ("feed", SUPPLIED_BY_FEED),
];

#[rustfmt::skip]
const SUPPLIED_BY_FEED: &[&str] = &[
    "mode", "unchanged", "time.column", "time.unit", "time.tiebreak", "time.ties", "deletes.column", "deletes.values", "deletes.skip",
];

pub fn read(name: String, mut section: Section, migrations: &std::path::Path) -> Result<TableConfig> {
    for (own, displaced) in DISPLACED_DEFAULTS {
        if section.has_own(own) {
            displaced.iter().for_each(|setting| section.ignore_default(setting));
        }
    }
    let mut table: TableConfig = section.read(settings::of("defaults"))?;
    table.fetch = section.read(settings::of("defaults"))?;
    table.fetch.settle(&section)?;
    if table.fetch.replicate.is_some() {
        table.feed = Some(&replication::FEED);
    }
    let modes = "\"snapshot\" if a drop is the whole source, or \"changes\" if it holds only what changed";
    for (key, is_there, example) in [
        ("location", section.has("location"), "\"lake/NAME\""),
        ("key", !table.key.is_empty() || table.awaits_key(), "[\"id\"]"),
        ("mode", section.has("mode") || table.feed.is_some(), modes),
    ] {
        if !is_there {
            return Err(section.error(key, format!("is required. Add {key} = {example}")));
        }
    }
    if table.key == [ColumnName::new("*")] {
        if table.mode != Mode::Snapshot {
            return Err(section.error(
                "key",
                "is \"*\", which needs mode = \"snapshot\": a change cannot say which row it replaces",
            ));
        }
        table.key.clear();
        table.null_keys = true;
    }
    table.migrations_folder = migrations.join(&name);
    table.name = name;
    let feed = table.feed;
    table.time.settle(&section.section("time")?, feed, table.is_keyless())?;
    table.deletes.settle(&section.section("deletes")?, feed)?;
    table.columns.settle(&section.section("columns")?, table.deletes.style)?;
    table.csv.settle(&section.section("csv")?, feed)?;
    table.staging = section.read(settings::of("defaults"))?;
    table.staging.settle(&section)?;
    settle_across_sections(&mut table, &section)?;
    if table.fetch.database.is_some() {
        databases::settle_table(&mut table, &section)?;
    }
    roles::check(&table, &section)?;
    Ok(table)
}

/// Fills in the settings that depend on those of other sections.
fn settle_across_sections(table: &mut TableConfig, section: &Section) -> Result<()> {
    let feed = table.feed;
    if table.staging.source.is_some() && table.time.name_format.is_some() {
        return Err(section.error("source", "times its drops by their commits. Remove `time.name_format`"));
    }
    if table.mode == Mode::Changes {
        if table.staging.source.is_some() {
            table.deletes.column.get_or_insert_with(|| ColumnName::new(REMOVED_COLUMN));
        }
        if !section.has("on_reject") && (table.is_clock_timed() || table.staging.source.is_some()) {
            table.staging.on_reject = OnReject::Hold;
        }
        if table.staging.files.is_none() {
            table.staging.files = feed.and_then(|feed| parse_glob(feed.files?).ok());
        }
    }
    table.unchanged.extend(feed.iter().flat_map(|feed| feed.unchanged).map(ToString::to_string));
    table.csv.placeholders = Placeholders::of(&table.unchanged);
    if table.places_zoneless() {
        table.csv.zone.get_or_insert(table.time.zone);
    }
    let named = [
        ("exclude", table.exclude.clone()),
        ("skip_rows", table.skip_rows.iter().map(|(name, _)| name.clone()).collect()),
        ("transform", table.transform.iter().map(|(name, _)| name.clone()).collect()),
    ];
    for (setting, names) in named.into_iter().filter(|(setting, _)| section.has_own(setting)) {
        let inner = section.section(setting).ok();
        let is_own = |name: &ColumnName| inner.as_ref().is_none_or(|inner| !inner.is_default(name.as_str()));
        table.required_columns.extend(names.into_iter().filter(is_own).map(|name| (setting, name)));
    }
    settle_transforms(table, section)
}
