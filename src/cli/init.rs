//! `annals init`: writes a proposal as a commented configuration, and says why it chose as it did.

use std::io::Write;
use std::path::Path;

use serde_json::json;

use super::console::Console;
use crate::base::{Error, Result};
use crate::ops::Proposal;
use crate::schema::{ColumnName, printable};
use crate::storage::find_local;

/// A setting as it is written, in its section, with its reason.
struct SettingLine {
    section: &'static str,
    setting: String,
    reason: String,
}

pub fn run(path: &Path, sample: Option<&Path>, key: &[String], out: &Console) -> Result<()> {
    let taken =
        || Error::usage(format!("{} exists. Edit it, or name another file with --config", path.display()));
    if path.exists() {
        return Err(taken());
    }
    let key: Vec<ColumnName> = key.iter().map(|name| ColumnName::new(name)).collect();
    let proposal = match sample {
        Some(sample) => Proposal::from_sample(&find_local(sample)?, key)?,
        None => Proposal::without_sample(key),
    };
    let lines = proposed(&proposal);
    let written = std::fs::File::create_new(path)
        .and_then(|mut file| file.write_all(toml(&proposal, &lines).as_bytes()));
    written.map_err(|error| {
        Error::failed(format!("cannot write {}: {error}. Check the path", path.display())).caused_by(error)
    })?;
    let table = &proposal.table;
    let shown = lines.iter().map(|line| {
        printable(&format!("  {}{}: {}", prefix(line.section), line.setting, line.reason)) + "\n"
    });
    let next = sample.map_or("annals check".to_owned(), |_| format!("annals apply {table} SAMPLE --dry-run"));
    let reasons = lines
        .iter()
        .map(|line| json!({ "setting": prefix(line.section) + &line.setting, "reason": line.reason }));
    out.result(
        &json!({ "config": path, "table": table, "proposed": reasons.collect::<Vec<_>>() }),
        format_args!(
            "Wrote {} for the table `{table}`:\n{}Read it over, then try: {next}",
            path.display(),
            shown.collect::<String>()
        ),
    )
}

fn prefix(section: &str) -> String {
    if section.is_empty() { String::new() } else { format!("{section}.") }
}

/// A column's name as a TOML string, with `${` escaped so that it is not read as an environment variable.
fn quoted(name: &ColumnName) -> String {
    json!(name.as_str().replace("${", "$${")).to_string().replace('\x7f', "\\u007f")
}

fn proposed(proposal: &Proposal) -> Vec<SettingLine> {
    let line =
        |section, setting: String, reason: &String| SettingLine { section, setting, reason: reason.clone() };
    let Proposal { key, is_changes, time_column, name_format, deletes_column, .. } = proposal;
    let mut lines = vec![
        line("", format!("key = [{}]", key.0.iter().map(quoted).collect::<Vec<_>>().join(", ")), &key.1),
        line("", format!("mode = \"{}\"", if is_changes.0 { "changes" } else { "snapshot" }), &is_changes.1),
    ];
    lines.extend(
        time_column.iter().map(|(name, why)| line("time", format!("column = {}", quoted(name)), why)),
    );
    let name_format = name_format.iter().filter(|_| !is_changes.0 || time_column.is_none());
    lines.extend(name_format.map(|(format, why)| line("time", format!("name_format = \"{format}\""), why)));
    lines.extend(
        deletes_column.iter().map(|(name, why)| line("deletes", format!("column = {}", quoted(name)), why)),
    );
    lines
}

fn toml(proposal: &Proposal, lines: &[SettingLine]) -> String {
    let table = &proposal.table;
    let section = |name: &str| -> String {
        let in_section = lines.iter().filter(|line| line.section == name);
        in_section.map(|line| format!("{}  # {}\n", line.setting, printable(&line.reason))).collect()
    };
    let or_hint = |name: &str, hint: &str| {
        Some(section(name)).filter(|text| !text.is_empty()).unwrap_or_else(|| hint.to_owned())
    };
    let vectors = match proposal.is_changes.0 {
        true => {
            "# Without this, even a small drop rewrites every data file in which it changes a row. Some readers lack support for it.\n# deletion_vectors = true\n"
        }
        false => "",
    };
    let time = or_hint(
        "time",
        "# name_format = \"%Y-%m-%d\"  # the time in a drop's name; without it, a drop's time is when it arrives\n",
    );
    let deletes = or_hint("deletes", "# column = \"op\"  # marks the rows that are deletions\n");
    format!(
        "# Written by `annals init`. docs/settings.md describes every setting.\n\n\
         [tables.{table}]\n\
         location = \"lake/{table}\"  # the Delta table: a folder, or s3://bucket/prefix\n\
         staging = \"staging/{table}\"  # `annals run` applies what lands here\n\
         {}\
         # ignore = [\"loaded_at\"]  # stored, but a new value alone makes no version\n\
         {vectors}\n\
         [tables.{table}.time]\n{time}\n\
         [tables.{table}.deletes]\n{deletes}\n\
         [tables.{table}.maintenance]\n\
         retain = \"30d\"  # how far back time travel reaches; the history in the table is never shortened\n",
        section("")
    )
}
