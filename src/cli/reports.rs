//! What the reporting commands print, as text or as JSON.

use serde_json::json;

use super::console::Console;
use super::text_table::TextTable;
use crate::api::Project;
use crate::base::{Error, Result, counted};
use crate::ops::query::verify;
use crate::ops::{
    CheckReport, MigrateOptions, Outcome, Reconciled, Report, RolledBack, Verified, VersionInfo,
};
use crate::rules::Counts;
use crate::schema::{printable, printable_list};

pub fn show_counts(counts: Counts) -> String {
    let Counts { inserted, changed, deleted, unchanged, quarantined, skipped } = counts;
    let bad_rows = if quarantined > 0 { format!(", {quarantined} quarantined") } else { String::new() };
    let forgotten = if skipped > 0 { format!(", {skipped} skipped as forgotten") } else { String::new() };
    format!(
        "{inserted} inserted, {changed} changed, {deleted} deleted, {unchanged} unchanged{bad_rows}{forgotten}"
    )
}

fn describe(report: &Report) -> String {
    let (drop, version, counts) =
        (printable(&report.drop), report.version.unwrap_or_default(), show_counts(report.counts));
    match report.outcome {
        Outcome::Applied => {
            format!("applied {drop} as version {version}: {counts} ({:.2} s)", report.seconds)
        }
        Outcome::AlreadyApplied => {
            let warning =
                report.warning.as_ref().map(|warning| format!(", but {warning}")).unwrap_or_default();
            format!("{drop} was already applied, as version {version}{warning}")
        }
        Outcome::DryRun => format!("dry run of {drop}: {counts}. Nothing was written"),
        Outcome::Rejected => {
            format!("rejected {}", printable_list(report.error.as_deref().unwrap_or_default()))
        }
    }
}

/// Ignores write errors: the drop has already been dealt with, and a closed pipe must not stop the next ones.
pub fn print_drop(report: &Report, out: &Console) {
    out.result(report, format_args!("{}: {}", report.table, describe(report))).ok();
}

pub fn log_drop(report: &Report, out: &Console) {
    let (table, outcome) = (&report.table, report.outcome.as_str());
    match report.outcome {
        // A log is out of reach of `forget`, so it gets no cell.
        Outcome::Rejected => {
            let what = printable(report.outline.as_ref().unwrap_or(&report.drop));
            tracing::warn!(%table, %outcome, "rejected {what}. The status page and the drop's report have the details")
        }
        _ if report.counts.quarantined > 0 || report.warning.is_some() => {
            tracing::warn!(%table, %outcome, "{}", describe(report))
        }
        _ => tracing::info!(%table, %outcome, "{}", describe(report)),
    }
    if out.is_json() {
        print_drop(report, out);
    }
}

/// Checks every table, and fails with the first one's error.
/// `project` is `None` if the reports were made offline.
pub fn check(
    reports: Vec<CheckReport>,
    project: Option<&Project>,
    is_strict: bool,
    out: &Console,
) -> Result<()> {
    let (mut first_error, warnings) =
        (None, reports.iter().map(|report| report.warnings.len()).sum::<usize>());
    for report in reports {
        let table = &report.table;
        let location =
            project.map(|project| project.settings(table)).transpose()?.map(|config| &config.location);
        let mut text = match (&report.error, report.version, location) {
            (None, _, None) => format!("{table}: ok, as far as its files show"),
            (None, Some(version), Some(location)) => format!("{table}: ok, version {version} at {location}"),
            (None, None, Some(location)) => {
                format!("{table}: ok, its first drop will create it at {location}")
            }
            (Some(_), ..) if first_error.is_none() => format!("{table}: failed"),
            (Some(error), ..) => format!("{table}: failed: {error}"),
        };
        text.extend(report.protocol.iter().map(|protocol| format!("\n{protocol}").replace('\n', "\n  ")));
        text.extend(report.settings.iter().map(|(setting, value)| format!("\n  {setting} = {value}")));
        out.result(&report, text)?;
        first_error = first_error.or(report.failure);
    }
    let strictly = || {
        Error::failed(format!("--strict allows no warning, and the log has {}", counted(warnings, "warning")))
    };
    first_error.or((is_strict && warnings > 0).then(strictly)).map_or(Ok(()), Err)
}

pub fn print_history(commits: Vec<VersionInfo>, out: &Console) -> Result<()> {
    if out.is_json() {
        return commits.iter().try_for_each(|commit| out.result(commit, ""));
    }
    let row = |commit: VersionInfo| {
        let time = commit.time.map(|time| time.format("%F %T").to_string()).unwrap_or_default();
        let what = commit
            .drop
            .or(commit.migration)
            .or(commit.restored_version.map(|version| format!("to version {version}")))
            .unwrap_or_default();
        let replaces = commit.replaces.map(|name| format!("replaces {name} ")).unwrap_or_default();
        let retracted = commit.retracted_version.map(|version| format!("{replaces}of version {version}"));
        let notes = [retracted, commit.reason, commit.expired.then(|| "expired".to_owned())];
        let what = notes
            .into_iter()
            .flatten()
            .fold(what, |what, note| format!("{what} ({note})").trim_start().to_owned());
        let counts = commit.counts.map(|counts| {
            [counts.inserted, counts.changed, counts.deleted, counts.unchanged].map(|count| count.to_string())
        });
        [commit.version.to_string(), time, commit.operation, what]
            .into_iter()
            .chain(counts.unwrap_or_default())
            .collect()
    };
    let rows: Vec<Vec<String>> = commits.into_iter().map(row).collect();
    out.line(TextTable::render(
        &[">version", "time (UTC)", "operation", "drop", ">inserted", ">changed", ">deleted", ">unchanged"],
        &rows,
    ))
}

pub fn verify(project: &Project, name: &str, out: &Console) -> Result<()> {
    let Verified { version, rows, live_keys, faults } = project.verify(name, |fault| {
        let json = json!({ "table": name, "key": fault.key, "fault": fault.fault, "detail": fault.detail });
        out.result(&json, printable(&fault.to_string())).ok();
    })?;
    if faults > 0 {
        return Err(verify::failure(name, faults));
    }
    let json =
        json!({ "table": name, "version": version, "rows": rows, "live_keys": live_keys, "faults": 0 });
    out.result(
        &json,
        format_args!(
            "{name}: version {version} is sound: {}, {}",
            counted(rows, "row"),
            counted(live_keys, "live key")
        ),
    )
}

pub fn migrate(project: &Project, only: Option<&str>, options: &MigrateOptions, out: &Console) -> Result<()> {
    let chosen = only.map(|name| project.settings(name)).transpose()?;
    for config in chosen.map_or(project.tables(), std::slice::from_ref) {
        let mut count = 0;
        let exists = project.migrate_each(&config.name, options, |done| {
            count += 1;
            let name = &done.migration;
            let text = done.version.map_or(format!("would apply {name}"), |version| {
                format!("applied {name} as version {version}")
            });
            out.result(&json!(done), format_args!("{}: {}", config.name, printable(&text))).ok();
        })?;
        if count == 0 && !out.is_json() {
            let waits = !exists && !config.migrations.is_empty();
            let why = if waits {
                "the table does not exist yet. Its first drop will create it, migrations included"
            } else {
                "no migration is pending"
            };
            out.line(format_args!("{}: {why}", config.name))?;
        }
    }
    Ok(())
}

pub fn print_rollback(name: &str, done: &RolledBack, out: &Console) -> Result<()> {
    let to = done.restored_version;
    let mut text = match done.version {
        Some(version) => format!(
            "version {version} restores version {to}. The drops in between can be applied again. Any that the worker had taken are \
             undone: run `annals retry {name}` or `annals dismiss {name}`"
        ),
        None => format!("dry run of a rollback to version {to}. Nothing was written"),
    };
    for (verb, names) in [("undoes", &done.undone), ("reinstates", &done.reinstated)] {
        text.extend(names.iter().flatten().map(|name| format!("\n  {verb} {}", printable(name))));
    }
    out.table_result(name, done, text)
}

pub fn print_reconciled(table: &str, done: &Reconciled, out: &Console) -> Result<()> {
    let text = match (done.version, done.keys) {
        (None, _) => "no other writer has changed its rows".to_owned(),
        (Some(version), Some(keys)) => {
            format!("accepted another writer's changes to {}, as version {version}", counted(keys, "key"))
        }
        (Some(version), None) => format!(
            "accepted another writer's changes as version {version}. The version before them has been vacuumed, so the whole table now counts as imported history"
        ),
    };
    out.table_result(table, done, text)
}
