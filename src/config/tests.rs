//! Tests of reading a configuration.

use std::path::Path;

use super::project::Config;
use super::settings;
use super::staging::OnReject;
use crate::base::{ErrorKind, Result};
use crate::rules::Mode;
use crate::storage::Location;

const TABLE: &str = "[tables.t]\nlocation = \"lake\"\nkey = [\"id\"]\nmode = \"snapshot\"\n";

fn parse(text: &str) -> Result<Config> {
    Config::parse(text, Path::new("/project/annals.toml"), &|name| {
        (name == "ROOT").then(|| "/data".to_owned())
    })
}

#[track_caller]
fn assert_refused(text: &str, words: &[&str]) {
    let error = parse(text).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    for word in words {
        assert!(error.to_string().contains(word), "`{word}` is not in: {error}");
    }
}

#[test]
fn paths_are_relative_to_the_file_and_variables_are_expanded() {
    let config = parse(&format!("{TABLE}staging = \"${{ROOT}}/in/../$${{x}}\"")).unwrap();
    assert_eq!(config.tables[0].location, Location::Disk("/project/lake".into()));
    assert_eq!(config.tables[0].staging.location, Some(Location::Disk("/data/${x}".into())));
}

#[test]
fn a_database_takes_the_place_of_staging_and_contradictions_are_refused() {
    let shop = "[defaults]\nstaging = 'in'\nmode = 'snapshot'\ndatabase = 'shop'\n[databases.shop]\nurl = 'postgres://db'\n";
    let with = |of_database: &str, of_table: &str| {
        format!("{shop}{of_database}\n[tables.t]\nlocation = 'lake'\n{of_table}")
    };
    let table = parse(&with("", "replicate = 't'")).unwrap().tables.remove(0);
    assert!(table.staging.location.is_none() && table.awaits_key());
    assert_eq!((table.mode, table.staging.on_reject), (Mode::Changes, OnReject::Hold));
    assert!(parse(&with("", "key = 'id'")).unwrap().tables[0].fetch.database.is_none());
    for (of_database, of_table, word) in [
        ("", "replicate = 't'\nquery = 'q'", "Remove one"),
        ("", "replicate = 't'\nstaging = 'in'", "cannot go with `database`"),
        ("", "replicate = 't'\ndatabase = 'shoq'", "[databases.shoq]"),
        ("", "replicate = 't'\ntime.column = 'at'", "supplied by `replicate`"),
        ("", "replicate = 't'\non_reject = 'continue'", "quarantine"),
        ("", "query = 'q'", "`tables.t.key` is required"),
        ("", "query = 'q'\nkey = 'id'\nresync = '0 0 * * *'", "needs mode = \"changes\""),
        ("driver = 'd'", "replicate = 't'", "without a `driver`"),
        ("slot = 'a; b'", "replicate = 't'", "lower-case"),
    ] {
        assert_refused(&with(of_database, of_table), &[word]);
    }
}

#[test]
fn an_unknown_setting_gets_its_line_and_the_nearest_name() {
    assert_refused(
        &format!("{TABLE}\noverwirte = []"),
        &["annals.toml:6", "tables.t.overwirte", "`overwrite`"],
    );
    assert_refused(&format!("{TABLE}[tables.t.time]\ncolum = \"x\""), &["annals.toml:6", "`column`"]);
    assert_refused(&format!("[servce]\n{TABLE}"), &["annals.toml:1", "`service`"]);
    assert_refused("[tables.t]\nlocaton = \"lake\"", &["annals.toml:2", "`location`"]);
}

#[test]
fn each_bad_setting_is_refused_by_name() {
    for (setting, words) in [
        ("staging = \"${NOWHERE}\"", &["NOWHERE", "not set"][..]),
        ("staging = \"lake/in\"", &["overlap"]),
        ("staging = \"hdfs://bucket/in\"", &["s3://"]),
        ("staging = \"C:\\drops\"", &["single quotes"]),
        ("repeats = \"keep_all\"", &["time.column"]),
        ("repeats = \"all\"", &["\"keep_all\""]),
        ("settle = \"soon\"", &["settle", "\"5s\""]),
        ("schedule = \"0 2 30 2 *\"", &["schedule"]),
        ("exclude = [\"ID\"]", &["`id`", "exclude"]),
        ("track = [\"a\"]\nignore = [\"a\"]", &["track", "ignore"]),
        ("ignore = true", &["list of column names"]),
        ("time = { zone = \"Mars/Olympus\" }", &["time.zone"]),
        ("time = { name_format = \"%H\" }", &["name_format"]),
        ("time = { type = \"date\" }\ncolumns = { end_offset = \"1h\" }", &["end_offset", "whole days"]),
        (
            "time = { type = \"integer\" }\ncolumns = { open_end = \"9999-12-31\" }",
            &["open_end", "whole number"],
        ),
        ("columns = { open_end = \"never\" }", &["open_end"]),
        ("columns = { valid_to = \"valid_from\" }", &["valid_from", "valid_to"]),
        ("columns = { current_values = [\"Y\"] }", &["two different values"]),
        ("columns = { deleted = false }\ndeletes = { style = \"flag\" }", &["deleted"]),
        ("deletes = { max_share = 50 }", &["0 to 1"]),
        ("deletes = { values = [\"D\"] }", &["deletes.column"]),
    ] {
        assert_refused(&format!("{TABLE}{setting}"), words);
    }
}

#[test]
fn location_key_and_mode_are_required() {
    for line in TABLE.lines().skip(1) {
        let name = line.split(' ').next().unwrap();
        assert_refused(&TABLE.replace(line, ""), &[&format!("`tables.t.{name}` is required")]);
    }
    assert_refused("", &["no table"]);
}

#[test]
fn two_tables_cannot_share_a_folder() {
    assert_refused(
        &format!("{TABLE}{}", TABLE.replace(".t]", ".u]")),
        &["tables.u.location", "tables.t.location"],
    );
}

#[test]
fn only_clock_timed_changes_hold_on_a_rejection_by_default() {
    let on_reject = |text: String| parse(&text).unwrap().tables[0].staging.on_reject;
    let changes = TABLE.replace("snapshot", "changes");
    assert_eq!(on_reject(changes.clone()), OnReject::Hold);
    assert_eq!(on_reject(changes + "time = { column = \"t\" }"), OnReject::Continue);
    assert_eq!(on_reject(TABLE.to_owned()), OnReject::Continue);
}

const DEFAULTS: &str = "[defaults]\nlocation = '${ROOT}/lake/{table}'\nstaging = 'in/{table}'\nkey = ['{table}_id']\nmode = 'snapshot'\n";

#[test]
fn a_tables_own_setting_wins_over_a_default_setting_by_setting() {
    let text = format!(
        "{DEFAULTS}expect_every = '1d'\nbatch = true\ntime = {{ zone = 'Europe/Oslo', name_format = '%Y' }}\n\
         [tables.a]\n[tables.b]\nkey = ['{{table}}']\ntime.zone = 'UTC'\nexpect_every = false\nbatch = false\n\
         [tables.c]\ntime = false\nstaging = false"
    );
    let config = parse(&text).unwrap();
    let [a, b, c] = &config.tables[..] else { panic!("{config:?}") };
    assert_eq!(a.location, Location::Disk("/data/lake/a".into()));
    assert_eq!(b.staging.location, Some(Location::Disk("/project/in/b".into())));
    assert_eq!([a.key[0].as_str(), b.key[0].as_str()], ["a_id", "{table}"]);
    assert_eq!([a.time.zone.to_string(), b.time.zone.to_string()], ["Europe/Oslo", "UTC"]);
    assert!(b.time.name_format.is_some() && c.time.name_format.is_none() && c.staging.location.is_none());
    assert!(a.expect_every.is_some() && b.expect_every.is_none() && a.staging.batch && !b.staging.batch);
}

#[test]
fn a_default_that_does_not_suit_a_table_gives_way() {
    let text = format!(
        "{DEFAULTS}batch = true\nkeep_applied = '1d'\ntime = {{ name_format = '%Y', unit = 'ms' }}\ndeletes.values = ['x']\n\
         columns.surrogate_type = 'uuid'\n[tables.a]\nsource = 'other'\n[tables.b]\nfeed = 'debezium'"
    );
    let config = parse(&text).unwrap();
    let [a, b] = &config.tables[..] else { panic!("{config:?}") };
    assert_eq!(a.staging.location, Some(Location::Disk("/project/other".into())));
    assert!(!a.staging.batch && a.staging.keep_applied.is_none() && a.time.unit.is_none());
    assert_eq!((b.mode, b.deletes.values.as_ref().unwrap().len()), (Mode::Changes, 2));
}

#[test]
fn a_bad_default_is_refused_at_its_own_line() {
    assert_refused(
        &format!("{DEFAULTS}setle = '1s'\n[tables.a]"),
        &["annals.toml:6", "`defaults.setle`", "`settle`"],
    );
    assert_refused(
        &format!("{DEFAULTS}settle = 'soon'\n[tables.a]"),
        &["annals.toml:6", "`defaults.settle`, for table `a`,"],
    );
    assert_refused(
        &format!("{}[tables.a]\n[tables.b]", DEFAULTS.replace("in/{table}", "in")),
        &["annals.toml:7", "overlap"],
    );
}

#[test]
fn a_schedule_follows_its_zone_through_a_clock_change() {
    let config = parse(&format!("{TABLE}schedule = '0 6 * * *'\nschedule_zone = 'Europe/Oslo'")).unwrap();
    let next = |now: &str| config.tables[0].staging.next_run(now.parse().unwrap()).unwrap().to_rfc3339();
    assert_eq!(next("2026-03-27T12:00:00Z"), "2026-03-28T05:00:00+00:00");
    assert_eq!(next("2026-03-28T12:00:00Z"), "2026-03-29T04:00:00+00:00");
}

#[test]
fn a_bad_webhook_is_not_quoted() {
    let error =
        parse(&format!("[service]\nwebhook = 'hooks.example/s3cret'\n{TABLE}")).unwrap_err().to_string();
    assert!(error.contains("https://") && !error.contains("s3cret"), "{error}");
}

/// Each setting under an object of the schema, by its dotted name.
fn settings_in(schema: &serde_json::Value, prefix: &str) -> Vec<(String, serde_json::Value)> {
    let of = |(name, own): (&String, &serde_json::Value)| match own["properties"].is_object() {
        true => settings_in(own, &format!("{prefix}{name}.")),
        false => vec![(format!("{prefix}{name}"), own.clone())],
    };
    schema["properties"].as_object().unwrap().iter().flat_map(of).collect()
}

#[test]
fn every_setting_of_the_schema_is_read_with_its_choices_and_is_in_the_manual() {
    let manual =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/reference/settings.md")).unwrap();
    for (name, schema) in settings_in(settings::of("defaults"), "") {
        assert!(manual.contains(&format!("`{}`", name.rsplit('.').next().unwrap())), "{name}");
        let with = |value| format!("{DEFAULTS}[tables.t]\n{name} = {value}");
        assert_refused(&with("[[1]]"), &[&format!("`tables.t.{name}`")]);
        if let Some(choices) = schema["enum"].as_array() {
            let listed: Vec<String> = choices.iter().map(ToString::to_string).collect();
            let error = parse(&with("'?'")).unwrap_err().to_string();
            assert!(error.ends_with(&format!("is not one of {}", listed.join(", "))), "{error}");
        }
    }
}
