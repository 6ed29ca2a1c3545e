//! What `compact`, `vacuum` and `forget` print.

use std::time::Duration;

use bytesize::ByteSize;
use serde_json::json;

use super::console::Console;
use crate::base::{Error, Result, counted, examples};
use crate::ops::forget::Erasure;
use crate::ops::{Catalog, ForgetOptions, VacuumOptions, compact, vacuum};
use crate::schema::printable;
use crate::table::Table;

pub fn with_table(table: &Table, fields: impl serde::Serialize) -> serde_json::Value {
    let mut json = json!(fields);
    json["table"] = json!(table.config.name);
    json
}

pub fn compact(table: &mut Table, out: &Console) -> Result<()> {
    let done = compact::compact(table)?;
    let text = done.version.map_or("already compact".to_owned(), |version| {
        format!(
            "compacted {} into {} ({}) as version {version}",
            counted(done.files_removed, "file"),
            done.files_added,
            ByteSize(done.bytes_written)
        )
    });
    out.result(&with_table(table, done), format_args!("{}: {text}", table.config.name))
}

pub fn vacuum(table: &mut Table, retain: Option<Duration>, is_dry_run: bool, out: &Console) -> Result<()> {
    let retain = retain.or(table.config.retain);
    let done = vacuum::vacuum(table, VacuumOptions { retain, dry_run: is_dry_run, erases: false })?;
    let text = format!(
        "{}: {} {} ({}). Versions {} to {} stay{}",
        table.config.name,
        if is_dry_run { "would delete" } else { "deleted" },
        counted(done.files, "file"),
        ByteSize(done.bytes),
        done.oldest_version,
        done.newest_version,
        if retain.is_none() { ", as neither --retain nor `maintenance.retain` is set" } else { "" }
    );
    let mut json = with_table(table, done);
    json["dry_run"] = json!(is_dry_run);
    out.result(&json, text)
}

pub fn forget(
    catalog: &Catalog,
    table: &mut Table,
    options: &ForgetOptions,
    is_confirmed: bool,
    out: &Console,
) -> Result<()> {
    let erasure = Erasure::plan(catalog, table, options)?;
    let effects = &erasure.effects;
    if effects.changes_nothing {
        let keys = printable(&examples(&effects.absent_keys, effects.keys));
        let text = format!(
            "{}: nothing was erased, since no file has {keys}. Check the spelling",
            table.config.name
        );
        return out.result(&with_table(table, effects), text);
    }
    let [first, last] = effects.versions_lost;
    let (these, them) = if effects.keys == 1 {
        ("this key".to_owned(), "it")
    } else {
        (format!("these {} keys", effects.keys), "them")
    };
    let mut text = format!(
        "{}: rows of {these}: {}. Erasing {them} ends time travel and rollback to versions {first} to {last}, for every key. No drop \
         from before can be retracted afterwards.",
        table.config.name, effects.rows
    );
    if let absent @ [_, ..] = &effects.absent_keys[..] {
        text += &format!("\nThe table has no row of {}. Check the spelling.", examples(absent, absent.len()));
    }
    if table.config.checks.quarantines {
        text += &format!(
            "\nIt also erases the rows of {these} in the quarantine, and those there whose key is NULL or cannot be read."
        );
    }
    for (drops, what) in [
        (
            &effects.drops,
            format!("still hold {}", if effects.keys == 1 { "the key" } else { "some of them" }),
        ),
        (&effects.unreadable_drops, format!("cannot be read, and may hold {them}")),
    ] {
        if !drops.is_empty() {
            text += &format!(
                "\nThese drops {what}. `--archive delete` deletes those in _applied/ and _dismissed/, and the others are yours to delete:"
            );
            text.extend(drops.iter().map(|drop| format!("\n  {}", printable(drop))));
        }
    }
    out.result(&with_table(table, effects), text)?;
    if !is_confirmed {
        return Err(Error::usage("nothing was erased. Add --yes to go ahead"));
    }
    let version = erasure.carry_out(table)?;
    let text = format!("{}: erased. The oldest version is now {version}", table.config.name);
    out.result(&with_table(table, json!({ "version": version })), text)
}
