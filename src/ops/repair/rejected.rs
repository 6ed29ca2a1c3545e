//! `annals retry` and `annals dismiss`, and the rejected and undone drops that they are for.

use chrono::{DateTime, SecondsFormat, Utc};
use serde::Serialize;
use serde_json::Value;

use crate::base::{Error, ErrorKind, Result, nearest, shell_word};
use crate::config::TableConfig;
use crate::inbox::{Inbox, Rejection, UndoneDrop, Verdict};
use crate::ops::catalog::Catalog;
use crate::ops::query::quarantine;
use crate::rules::Mode;
use crate::schema::{TimeType, printable};
use crate::table::Table;

/// A rejected or undone drop that has been put back in staging, or given up.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Released {
    /// The table's name in the configuration.
    pub table: String,
    /// The name that it had in `_rejected/` or `_applied/`.
    pub drop: String,
}

/// A rejected drop, as the status page shows it.
#[derive(Serialize)]
pub struct ShownRejection {
    drop: String,
    error: Value,
    time: Value,
    remedies: Vec<Remedy>,
}

#[derive(Serialize)]
struct Remedy {
    /// When it is the one to take.
    when: &'static str,
    command: String,
}

/// Oldest first, so that drops of one name get their suffixes in order. A drop that is dismissed by name also loses its quarantined rows.
pub fn release(catalog: &Catalog, name: &str, drop: Option<&str>, verdict: Verdict) -> Result<Vec<Released>> {
    let mut table = catalog.table(name)?;
    let drop = drop.map(|drop| drop.trim_end_matches('/'));
    let released = |drop: &str| Released { table: name.to_owned(), drop: drop.to_owned() };
    let staging = catalog.inbox(&table.config)?;
    let (mut rejections, mut undone) = match &staging {
        Some(staging) => waiting_for_verdict(&mut table, &**staging)?,
        None => Default::default(),
    };
    if let Some(drop) = drop {
        let names =
            rejections.iter().map(|one| one.name.as_str()).chain(undone.iter().map(|one| one.name.as_str()));
        let hint = nearest(drop, names);
        rejections.retain(|rejection| rejection.name == drop);
        undone.retain(|undone| undone.name == drop);
        if rejections.is_empty() && undone.is_empty() {
            if verdict == Verdict::Dismiss && quarantine::dismiss(&mut table, drop)? {
                return Ok(vec![released(drop)]);
            }
            return Err(Error::usage(printable(&format!(
                "table `{name}` has no rejected drop `{drop}`{hint}"
            ))));
        }
    }
    let no_staging = || Error::usage(format!("table `{name}` has no `staging`, and so no rejected drops"));
    let staging = &staging.ok_or_else(no_staging)?;
    undone.iter().try_for_each(|drop| staging.release_undone(&mut table, drop, verdict))?;
    rejections.iter().try_for_each(|rejection| staging.release_rejected(rejection, verdict))?;
    if verdict == Verdict::Retry {
        let restarts = staging.restart_if_lost(&mut table);
        if rejections.is_empty() && restarts? {
            return Ok(vec![released("snapshot")]);
        }
    }
    let rejected =
        rejections.iter().filter(|rejection| rejection.has_drop()).map(|rejection| &rejection.name);
    Ok(undone.iter().map(|drop| &drop.name).chain(rejected).map(|drop| released(drop)).collect())
}

/// Rejected drops can be dealt with even while the table cannot be read.
fn waiting_for_verdict(table: &mut Table, staging: &dyn Inbox) -> Result<(Vec<Rejection>, Vec<UndoneDrop>)> {
    let rejections = Rejection::oldest_first(staging.rejections()?);
    match staging.undone(table) {
        Err(error) if error.kind() == ErrorKind::Unavailable || rejections.is_empty() => Err(error),
        undone => Ok((rejections, undone.unwrap_or_default())),
    }
}

/// Up to `most`, the newest first.
pub fn newest(catalog: &Catalog, config: &TableConfig, most: usize) -> Result<Vec<ShownRejection>> {
    let Some(staging) = catalog.inbox(config)? else { return Ok(Vec::new()) };
    let describe = |rejection: Rejection| {
        let mut reason = rejection.reason()?;
        let remedies = remedies(catalog, config, &rejection.name, rejection.place, &reason);
        let [error, time] =
            ["error", "time"].map(|field| reason.get_mut(field).map(Value::take).unwrap_or_default());
        Ok(ShownRejection { drop: rejection.name, error, time, remedies })
    };
    Rejection::oldest_first(staging.rejections()?)
        .into_iter()
        .rev()
        .filter(Rejection::has_drop)
        .take(most)
        .map(describe)
        .collect()
}

/// A command about a table, which can be pasted into a shell in any folder.
pub fn command_line(catalog: &Catalog, command: &[&str], table: &str, operand: Option<&str>) -> String {
    let path = std::path::absolute(&catalog.config.path).unwrap_or_default();
    let (path, operands) = (path.to_string_lossy(), [table].into_iter().chain(operand));
    let end_of_flags = operands.clone().any(|word| word.starts_with('-')).then_some("--");
    let words = ["annals", "--config", &path]
        .into_iter()
        .chain(command.iter().copied())
        .chain(end_of_flags)
        .chain(operands);
    words.map(shell_word).collect::<Vec<_>>().join(" ")
}

fn remedies(
    catalog: &Catalog,
    config: &TableConfig,
    name: &str,
    place: Option<String>,
    reason: &Value,
) -> Vec<Remedy> {
    let line = |command: &[&str], operand| command_line(catalog, command, &config.name, Some(operand));
    let mut remedies = Vec::new();
    let is_known = |flag: &&str| ["--allow-deletes", "--allow-changes", "--again"].contains(flag);
    let flags: Vec<&str> = reason["needed_flag"].as_str().unwrap_or_default().split(' ').collect();
    if let Some(place) = place.as_deref().filter(|_| flags.iter().all(is_known)) {
        let modified = reason["modified"].as_str().and_then(|time| time.parse().ok());
        let as_of = modified
            .filter(|_| config.is_clock_timed())
            .map(|time| format!("--as-of={}", as_drop_time(config, time)));
        let apply: Vec<&str> = ["apply"].into_iter().chain(flags.clone()).chain(as_of.as_deref()).collect();
        let command = format!("{} && {}", line(&apply, place), line(&["dismiss"], name));
        let when = if config.places_late_snapshots() || !config.needs_drop_time() {
            "If the drop is right as it is"
        } else {
            "If the drop is right as it is, and no later one has been applied"
        };
        remedies.push(Remedy { when, command });
    }
    if config.fetch.query.is_some() && flags.iter().all(is_known) {
        let snapshot = (config.mode == Mode::Changes && name.starts_with("snapshot")).then_some("--snapshot");
        let apply: Vec<&str> = ["apply"].into_iter().chain(flags).chain(snapshot).collect();
        let command =
            format!("{} && {}", command_line(catalog, &apply, &config.name, None), line(&["dismiss"], name));
        remedies.push(Remedy { when: "If the database's rows are right as they are", command });
    }
    remedies.push(Remedy {
        when: "Once the drop is repaired, or the settings are and the worker has been reloaded with SIGHUP",
        command: line(&["retry"], name),
    });
    remedies.push(Remedy { when: "To go on without it", command: line(&["dismiss"], name) });
    remedies
}

fn as_drop_time(config: &TableConfig, modified: DateTime<Utc>) -> String {
    match config.time.kind {
        Some(TimeType::Date) => modified.with_timezone(&config.time.zone).date_naive().to_string(),
        _ => modified.to_rfc3339_opts(SecondsFormat::Micros, true),
    }
}
