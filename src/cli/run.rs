//! Parses the command line, and calls the command.

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use clap::{CommandFactory, Parser};

use super::args::{ApplyArgs, Cli, Command, OutputArgs};
use super::console::Console;
use super::formats::{OutputFormat, RowOutput};
use super::{demo, diff, init, logging, maintenance, piped, repairs, reports, signals, status};
use crate::api::Project;
use crate::base::{Error, Result};
use crate::config::{AfterApply, TableConfig, json_schema};
use crate::delta::change_feed::COMMIT_VERSION;
use crate::ops::{ImportOptions, Imported, Outcome, Report, Rows};
use crate::schema::{ColumnName, printable_list};
use crate::state::REJECTED_NOTES;

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    logging::start(cli.log_format);
    let out = Console::new(cli.json);
    match run(&cli, &out) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever closed the pipe has all that they wanted.
        Err(_) if out.is_closed() && only_prints(&cli.command) => ExitCode::SUCCESS,
        Err(error) => {
            logging::report_fatal_error(cli.log_format, &printable_list(&error.to_string()));
            ExitCode::from(error.kind().exit_code())
        }
    }
}

fn only_prints(command: &Command) -> bool {
    use Command::*;
    matches!(command, Read(_) | Changes(_) | Quarantine { .. } | History(_) | Diff(_) | Join(_))
}

fn run(cli: &Cli, out: &Console) -> Result<()> {
    let only = |tables: &[String]| Project::load_only(&cli.config, tables)?.take_global_threads();
    let project = || only(&[]);
    let print = |report: &Report| print_drop(report, out);
    match &cli.command {
        Command::Demo { dir } => demo::run(dir.as_deref(), out),
        Command::Init(options) => init::run(&cli.config, options, out),
        Command::Migrate { table, options } => reports::migrate(&project()?, table.as_deref(), options, out),
        Command::Compact { table } => maintenance::compact(&project()?, table, out),
        Command::Vacuum(args) => maintenance::vacuum(&project()?, &args.table, &args.options, out),
        Command::Retract { table, drop, options } => {
            repairs::print_retraction(table, &project()?.retract(table, drop, options)?, out)
        }
        Command::Correct(args) => {
            let done = project()?.correct(&args.table, &args.options())?;
            repairs::print(&args.table, &done, ["apply", "applied"], out)
        }
        Command::Rebuild(args) => {
            repairs::print_rebuild(&args.table, &project()?.rebuild(&args.table, &args.options)?, out)
        }
        Command::Forget { table, options, yes } => {
            maintenance::forget(&project()?, table, options, *yes, out)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Cli::command(), "annals", &mut script);
            out.line(String::from_utf8_lossy(&script).trim_end())
        }
        Command::Schema => out.line(format_args!("{:#}", json_schema())),
        Command::Check { tables, offline: false, strict } => {
            let project = only(tables)?;
            reports::check(project.check(), Some(&project), *strict, out)
        }
        Command::Check { tables, strict, .. } => {
            reports::check(Project::check_offline(&cli.config, tables)?, None, *strict, out)
        }
        Command::Apply { apply: ApplyArgs { table, drops, options, from_memory }, name } => {
            let project = project()?;
            if project.settings(table)?.fetch.database.is_none() && drops.is_empty() {
                return Err(Error::usage(format!(
                    "name a DROP to apply, since table `{table}` has no `database`"
                )));
            }
            let (drops, _folder) = piped::store(drops, name.as_deref())?;
            match from_memory {
                true => project.apply_frames(table, &drops, options, print),
                false => project.apply_all(table, &drops, options, print),
            }
        }
        Command::Drive { apply: ApplyArgs { table, drops, options, .. }, slots, shards } => {
            project()?.drive(table, drops, options, ((*slots).into(), *shards), print)
        }
        Command::Task { cores } => Project::run_task(*cores),
        Command::Run { tables, once: true } => drain(&only(tables)?, out),
        Command::Run { tables, once: false } => {
            let out = out.clone();
            signals::serve(&only(tables)?, move |report| reports::log_drop(report, &out))
        }
        Command::Import { table, file, options } => import_history(&project()?, table, file, options, out),
        Command::Read(args) => {
            let project = project()?;
            let order = key_and_start(project.settings(&args.table)?);
            print_rows(project.read(&args.table, &args.options())?, &order, &args.output, out)
        }
        Command::Changes(args) => {
            let project = project()?;
            let mut order = key_and_start(project.settings(&args.table)?);
            order.insert(0, ColumnName::new(COMMIT_VERSION));
            print_rows(project.changes(&args.table, &args.options())?, &order, &args.output, out)
        }
        Command::Quarantine { table, drop, output } => {
            print_rows(project()?.quarantine(table, drop.as_deref())?, &[], output, out)
        }
        Command::History(args) => {
            reports::print_history(project()?.history(&args.table, &args.options)?, out)
        }
        Command::Diff(args) => diff::run(&project()?, args, out),
        Command::Join(args) => {
            print_rows(project()?.join(&args.table, &args.facts, &args.options())?, &[], &args.output, out)
        }
        Command::Status { tables, check } => status::print(&only(tables)?, *check, out),
        Command::Retry(args) => status::retry(&project()?, args, out),
        Command::Dismiss(args) => status::dismiss(&project()?, args, out),
        Command::Release { database } => status::release(&project()?, database, out),
        Command::Verify { table } => reports::verify(&project()?, table, out),
        Command::Rollback { table, to_version, options } => {
            reports::print_rollback(table, &project()?.rollback_with(table, *to_version, options)?, out)
        }
        Command::Reconcile { table } => reports::print_reconciled(table, &project()?.reconcile(table)?, out),
    }
}

/// A rejection is the command's error, and so is printed only under `--json`.
fn print_drop(report: &Report, out: &Console) {
    if report.error.is_none() || out.is_json() {
        reports::print_drop(report, out);
    }
}

fn import_history(
    project: &Project,
    name: &str,
    file: &Path,
    options: &ImportOptions,
    out: &Console,
) -> Result<()> {
    let started = Instant::now();
    let imported = project.import(name, file, options);
    let report = match &imported {
        Ok(Imported { report, mended }) => {
            mended.iter().try_for_each(|version| repairs::print_mended(name, version, out))?;
            report.clone()
        }
        Err(error) => {
            let drop = file.file_name().unwrap_or_default().to_string_lossy();
            Report::of_rejection(name, &drop, error.clone(), started)?
        }
    };
    print_drop(&report, out);
    imported.map(drop)
}

fn drain(project: &Project, out: &Console) -> Result<()> {
    let rejected = AtomicUsize::new(0);
    project.run_once(|report| {
        rejected.fetch_add((report.outcome == Outcome::Rejected).into(), Ordering::Relaxed);
        reports::print_drop(report, out);
    })?;
    let keeps = |table: &&Arc<TableConfig>| {
        table.staging.after_apply == AfterApply::Keep || table.fetch.database.is_some()
    };
    let (keeping, moving): (Vec<_>, Vec<_>) = project.tables().iter().partition(keeps);
    let folders = [(moving, "_rejected/".to_owned()), (keeping, format!("the table's {REJECTED_NOTES}/"))];
    let folders: Vec<String> =
        folders.into_iter().filter(|(tables, _)| !tables.is_empty()).map(|(_, folder)| folder).collect();
    match (rejected.into_inner(), folders.join(" or ")) {
        (0, _) => Ok(()),
        (1, folder) => Err(Error::rejected(format!("a drop was rejected. A file in {folder} says why"))),
        (count, folder) => Err(Error::rejected(format!(
            "{count} drops were rejected. For each, a file in {folder} says why"
        ))),
    }
}

fn key_and_start(config: &TableConfig) -> Vec<ColumnName> {
    [&config.key[..], std::slice::from_ref(&config.columns.valid_from)].concat()
}

/// A short table is sorted by `order`.
fn print_rows(rows: Rows, order: &[ColumnName], args: &OutputArgs, out: &Console) -> Result<()> {
    let format = args.format.or(out.is_json().then_some(OutputFormat::Jsonl));
    let format =
        format.or_else(|| OutputFormat::of_file(args.output.as_deref()?)).unwrap_or(OutputFormat::Table);
    let output = RowOutput { format, is_raw: args.raw, order };
    match args.output.as_deref().filter(|path| *path != Path::new("-")) {
        Some(path) => output.to_file(rows, path),
        None => output.to_stdout(rows, out),
    }
}
