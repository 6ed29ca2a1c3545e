//! Parses the command line, and calls the command.

use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use clap::{CommandFactory, Parser};

use super::args::{ApplyArgs, ChangesArgs, Cli, Command, OutputArgs, ReadArgs};
use super::console::Console;
use super::formats::{OutputFormat, RowOutput};
use super::{demo, init, logging, maintenance, repairs, reports, signals, status};
use crate::base::{Error, Result, thread_fault};
use crate::cluster::{Cluster, task};
use crate::config::{AfterApply, TableConfig, json_schema};
use crate::delta::change_feed::COMMIT_VERSION;
use crate::ops::{
    self, Catalog, Engine, ForgetOptions, ImportOptions, Imported, InitOptions, Outcome, Report,
    RetractOptions, Rows, changes, import, quarantine, read,
};
use crate::schema::{ColumnName, printable_list};
use crate::service::run_once;
use crate::state::REJECTED_NOTES;

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    logging::start(cli.log_format);
    let out = Console::new(cli.json);
    match run(&cli, &out) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever closed the pipe has all that they wanted.
        Err(_)
            if out.is_closed()
                && matches!(
                    cli.command,
                    Command::Read(_)
                        | Command::Changes(_)
                        | Command::Quarantine { .. }
                        | Command::History { .. }
                        | Command::Diff { .. }
                ) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            logging::report_fatal_error(cli.log_format, &printable_list(&error.to_string()));
            ExitCode::from(error.kind().exit_code())
        }
    }
}

fn run(cli: &Cli, out: &Console) -> Result<()> {
    let catalog = || {
        let catalog = Catalog::load(&cli.config)?;
        rayon::ThreadPoolBuilder::new()
            .num_threads(catalog.tuning.threads)
            .build_global()
            .map_err(thread_fault)?;
        Ok::<_, Error>(catalog)
    };
    match &cli.command {
        Command::Demo { dir } => demo::run(dir.as_deref(), out),
        Command::Init { sample, key, mode, add, table } => {
            let options = InitOptions {
                sample: sample.clone(),
                key: key.clone(),
                mode: mode.clone(),
                add: *add,
                table: table.clone(),
            };
            init::run(&cli.config, &options, out)
        }
        Command::Migrate { table, dry_run } => reports::migrate(&catalog()?, table.as_deref(), *dry_run, out),
        Command::Compact { table } => maintenance::compact(&mut catalog()?.table(table)?, out),
        Command::Vacuum { table, retain, dry_run } => {
            maintenance::vacuum(&mut catalog()?.table(table)?, *retain, *dry_run, out)
        }
        Command::Retract { table, drop, version, dry_run } => repairs::retract(
            &mut catalog()?.table(table)?,
            drop,
            &RetractOptions { version: *version, dry_run: *dry_run },
            out,
        ),
        Command::Correct(args) => repairs::correct(&mut catalog()?.table(&args.table)?, args, out),
        Command::Rebuild { table, dry_run } => repairs::rebuild(&mut catalog()?.table(table)?, *dry_run, out),
        Command::Forget { table, key, keys_from, block, allow_return, archive, yes } => {
            let options = ForgetOptions {
                key: key.clone(),
                keys_from: keys_from.clone(),
                block: *block,
                allow_return: *allow_return,
                archive: *archive,
            };
            let catalog = catalog()?;
            maintenance::forget(&catalog, &mut catalog.table(table)?, &options, *yes, out)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Cli::command(), "annals", &mut script);
            out.line(String::from_utf8_lossy(&script).trim_end())
        }
        Command::Schema => out.line(format_args!("{:#}", json_schema())),
        Command::Check => reports::check(&catalog()?, out),
        Command::Apply(args) => apply_all(None, &catalog()?, args, out),
        Command::Drive { apply: ApplyArgs { split_by: Some(_), .. }, .. } => {
            Err(Error::usage("a cluster does not take --split-by. Use `annals apply`"))
        }
        Command::Drive { apply: ApplyArgs { batch: true, .. }, .. } => {
            Err(Error::usage("a cluster does not take --batch. Use `annals apply`"))
        }
        Command::Drive { apply: ApplyArgs { replaces: Some(_), .. }, .. } => {
            Err(Error::usage("a cluster does not take --replaces. Use `annals apply`"))
        }
        Command::Drive { apply, slots, shards } => {
            let catalog = catalog()?;
            apply_all(
                Some(&Cluster { catalog: &catalog, slots: (*slots).into(), shards: *shards }),
                &catalog,
                apply,
                out,
            )
        }
        Command::Task { cores } => task::run(*cores),
        Command::Run { once: true } => drain(&catalog()?, out),
        Command::Run { once: false } => {
            let out = out.clone();
            signals::serve(catalog()?, move |report| reports::log_drop(report, &out))
        }
        Command::Import { table, file, repair, dry_run } => import_history(
            &catalog()?,
            table,
            file,
            &ImportOptions { repair: *repair, dry_run: *dry_run },
            out,
        ),
        Command::Read(args) => read_rows(&catalog()?, args, out),
        Command::Changes(args) => changed_rows(&catalog()?, args, out),
        Command::Quarantine { table, drop, output } => {
            print_rows(quarantine::read(&mut catalog()?.table(table)?, drop.as_deref())?, &[], output, out)
        }
        Command::History { table, all } => reports::history(&mut catalog()?.table(table)?, *all, out),
        Command::Diff { table, from, to } => reports::diff(&mut catalog()?.table(table)?, *from, *to, out),
        Command::Status { check } => status::print(&catalog()?, *check, out),
        Command::Retry(args) => status::retry(&catalog()?, args, out),
        Command::Dismiss(args) => status::dismiss(&catalog()?, args, out),
        Command::Verify { table } => reports::verify(&mut catalog()?.table(table)?, out),
        Command::Rollback { table, to_version } => {
            reports::rollback(&mut catalog()?.table(table)?, *to_version, out)
        }
        Command::Reconcile { table } => reports::reconcile(&mut catalog()?.table(table)?, out),
    }
}

fn apply_all(cluster: Option<&dyn Engine>, catalog: &Catalog, args: &ApplyArgs, out: &Console) -> Result<()> {
    let table = &mut catalog.table(&args.table)?;
    ops::apply_all(catalog, cluster, table, &args.drops, &args.options(), &mut |report| {
        print_drop(report, out)
    })
}

/// A rejection is the command's error, and so is printed only under `--json`.
fn print_drop(report: &Report, out: &Console) {
    if report.error.is_none() || out.is_json() {
        reports::print_drop(report, out);
    }
}

fn import_history(
    catalog: &Catalog,
    name: &str,
    file: &Path,
    options: &ImportOptions,
    out: &Console,
) -> Result<()> {
    let (mut table, source, started) = (catalog.table(name)?, catalog.stores.find(file)?, Instant::now());
    let imported = import::import(&mut table, &source, options);
    let report = match &imported {
        Ok(Imported { report, mended }) => {
            mended.iter().try_for_each(|version| repairs::print_mended(&table, version, out))?;
            report.clone()
        }
        Err(error) => Report::of_rejection(name, &source.name, error.clone(), started)?,
    };
    print_drop(&report, out);
    imported.map(drop)
}

fn drain(catalog: &Catalog, out: &Console) -> Result<()> {
    let rejected = AtomicUsize::new(0);
    run_once(catalog, &|report| {
        rejected.fetch_add((report.outcome == Outcome::Rejected).into(), Ordering::Relaxed);
        reports::print_drop(report, out);
    })?;
    let keeps = |table: &&Arc<TableConfig>| table.staging.after_apply == AfterApply::Keep;
    let (keeping, moving): (Vec<_>, Vec<_>) = catalog.config.tables.iter().partition(keeps);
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

fn read_rows(catalog: &Catalog, args: &ReadArgs, out: &Console) -> Result<()> {
    let mut table = catalog.table(&args.table)?;
    print_rows(read::read(&mut table, &args.options())?, &key_and_start(&table.config), &args.output, out)
}

fn changed_rows(catalog: &Catalog, args: &ChangesArgs, out: &Console) -> Result<()> {
    let mut table = catalog.table(&args.table)?;
    let order = [vec![ColumnName::new(COMMIT_VERSION)], key_and_start(&table.config)].concat();
    print_rows(changes::changes(&mut table, &args.options())?, &order, &args.output, out)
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
