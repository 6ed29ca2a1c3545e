//! What `status`, `retry` and `dismiss` print.

use std::collections::BTreeMap;

use bytesize::ByteSize;

use super::args::RejectedArgs;
use super::console::Console;
use super::text_table::TextTable;
use crate::api::Project;
use crate::base::{Error, Result, examples};
use crate::ops::{Released, Status};
use crate::schema::printable;

#[rustfmt::skip]
const HEADINGS: [&str; 11] = [
    "table", ">version", ">live keys", ">waiting", ">rejected", ">quarantined", ">live", ">old versions", ">state", "last drop (UTC)", "health",
];

/// A table that cannot be read stops no other. Without `is_check`, the first one's error is the command's.
pub fn print(project: &Project, is_check: bool, out: &Console) -> Result<()> {
    let (mut rows, mut troubled, mut first_error) = (Vec::new(), Vec::new(), None);
    let mut lags = BTreeMap::new();
    for config in project.tables() {
        let name = &config.name;
        match project.status(name) {
            Ok(status) => {
                for warning in status.warning.iter().chain(&status.problem) {
                    tracing::warn!(table = %name, "{warning}");
                }
                if out.is_json() {
                    out.result(&status, "")?;
                }
                lags.extend(config.fetch.database.as_ref().zip(status.lag_bytes));
                let troubles = status.troubles().join(", ");
                troubled.extend((!troubles.is_empty()).then(|| format!("{name} ({troubles})")));
                rows.push(row(status, troubles));
            }
            Err(error) => {
                troubled.push(format!("{name} (faulty)"));
                match first_error {
                    None if !is_check => first_error = Some(error),
                    _ => tracing::error!(table = %name, "{error}"),
                }
            }
        }
    }
    if !out.is_json() {
        out.line(TextTable::render(&HEADINGS, &rows))?;
        lags.iter().try_for_each(|(database, bytes)| {
            out.line(format_args!("Database `{database}` keeps {} of log for annals.", ByteSize(*bytes)))
        })?;
    }
    if is_check && !troubled.is_empty() {
        return Err(Error::failed(format!(
            "not all tables are well: {}",
            examples(&troubled, troubled.len())
        )));
    }
    first_error.map_or(Ok(()), Err)
}

fn row(status: Status, troubles: String) -> Vec<String> {
    let version = status.version.map_or("none".to_owned(), |version| version.to_string());
    let counts = [status.live_keys, status.waiting as u64, status.rejected as u64, status.quarantined as u64];
    let sizes =
        [status.live_bytes, status.old_bytes, status.state_bytes].map(|bytes| ByteSize(bytes).to_string());
    let last_drop = status.last_drop_at.map_or("none".to_owned(), |time| time.format("%F %R").to_string());
    let health = if troubles.is_empty() { "well".to_owned() } else { troubles };
    let figures = counts.map(|count| count.to_string()).into_iter().chain(sizes);
    [status.table, version].into_iter().chain(figures).chain([last_drop, health]).collect()
}

pub fn retry(project: &Project, args: &RejectedArgs, out: &Console) -> Result<()> {
    print_released(
        args,
        &project.retry(&args.table, args.drop.as_deref())?,
        "will be tried again. A running worker sees changed settings and migrations only after SIGHUP",
        out,
    )
}

pub fn dismiss(project: &Project, args: &RejectedArgs, out: &Console) -> Result<()> {
    print_released(args, &project.dismiss(&args.table, args.drop.as_deref())?, "is dismissed", out)
}

pub fn release(project: &Project, database: &str, out: &Console) -> Result<()> {
    let done = project.release(database)?;
    let outcome = match done.bytes {
        Some(bytes) => {
            format!("dropped the slot `{}`, which held back {} of log", done.slot, ByteSize(bytes))
        }
        None => format!("there is no slot `{}`", done.slot),
    };
    out.result(&done, format_args!("{database}: {outcome}"))
}

fn print_released(args: &RejectedArgs, released: &[Released], outcome: &str, out: &Console) -> Result<()> {
    if released.is_empty() && !out.is_json() {
        return out.line(format_args!("{}: there is no rejected drop", args.table));
    }
    released.iter().try_for_each(|one| {
        out.result(one, format_args!("{}: {} {outcome}", one.table, printable(&one.drop)))
    })
}
