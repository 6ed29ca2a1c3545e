//! What `compact`, `vacuum` and `forget` print.

use bytesize::ByteSize;
use serde_json::json;

use super::console::Console;
use crate::api::Project;
use crate::base::{Error, Result, counted, examples};
use crate::config::TableConfig;
use crate::ops::{ErasureEffects, ForgetOptions, VacuumOptions};
use crate::schema::printable;

pub fn compact(project: &Project, table: &str, out: &Console) -> Result<()> {
    let done = project.compact(table)?;
    let text = done.version.map_or("already compact".to_owned(), |version| {
        format!(
            "compacted {} into {} ({}) as version {version}",
            counted(done.files_removed, "file"),
            done.files_added,
            ByteSize(done.bytes_written)
        )
    });
    out.table_result(table, done, text)
}

pub fn vacuum(project: &Project, table: &str, options: &VacuumOptions, out: &Console) -> Result<()> {
    let retain = options.retain.or(project.settings(table)?.maintenance.retain);
    let done = project.vacuum(table, options)?;
    let text = format!(
        "{} {} ({}). Versions {} to {} stay{}",
        if options.dry_run { "would delete" } else { "deleted" },
        counted(done.files, "file"),
        ByteSize(done.bytes),
        done.oldest_version,
        done.newest_version,
        if retain.is_none() { ", as neither --retain nor `maintenance.retain` is set" } else { "" }
    );
    let mut json = json!(done);
    json["dry_run"] = json!(options.dry_run);
    out.table_result(table, json, text)
}

pub fn forget(
    project: &Project,
    table: &str,
    options: &ForgetOptions,
    is_confirmed: bool,
    out: &Console,
) -> Result<()> {
    let config = project.settings(table)?;
    let mut changes_nothing = false;
    let version = project.forget_if(table, options, |effects| {
        changes_nothing = effects.changes_nothing;
        out.table_result(table, effects, describe_erasure(effects, config))?;
        match is_confirmed || changes_nothing {
            true => Ok(()),
            false => Err(Error::usage("nothing was erased. Add --yes to go ahead")),
        }
    })?;
    if changes_nothing {
        return Ok(());
    }
    out.table_result(
        table,
        json!({ "version": version }),
        format_args!("erased. In the Delta log, the oldest version is now {version}"),
    )
}

fn describe_erasure(effects: &ErasureEffects, config: &TableConfig) -> String {
    if effects.changes_nothing {
        let keys = printable(&examples(&effects.absent_keys, effects.keys));
        return format!("nothing was erased, since no file has {keys}. Check the spelling");
    }
    let [first, last] = effects.versions_lost;
    let (these, them) = if effects.keys == 1 {
        ("this key".to_owned(), "it")
    } else {
        (format!("these {} keys", effects.keys), "them")
    };
    let mut text = format!(
        "rows of {these}: {}. Erasing {them} ends rollback, and other tools' time travel, to versions {first} to {last}. annals \
         still reads those within `maintenance.audit`, without {them}.",
        effects.rows
    );
    if let absent @ [_, ..] = &effects.absent_keys[..] {
        text += &format!("\nThe table has no row of {}. Check the spelling.", examples(absent, absent.len()));
    }
    if config.checks.quarantines() {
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
    text
}
