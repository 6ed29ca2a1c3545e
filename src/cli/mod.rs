//! The command line. Results go to standard output; logs, progress and errors to standard error.

mod args;
mod csv;
mod demo;
mod formats;
mod grid;
mod init;
mod logging;
mod maintenance;
mod out;
mod reports;

use std::path::Path;
use std::process::ExitCode;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Instant;

use clap::{CommandFactory, Parser};

use crate::actions::apply::{self, ApplyOptions, Arrived, Outcome, Report};
use crate::actions::engine::{Engine, ThisProcess};
use crate::actions::{import, read};
use crate::cluster::{self, Cluster};
use crate::columns::printable;
use crate::drops::Source;
use crate::error::{Error, Result};
use crate::project::Project;
use crate::worker;
use args::{ApplyArgs, Cli, Command, ReadArgs};
use out::Out;

pub fn main() -> ExitCode {
    let cli = Cli::parse();
    logging::start(cli.log_format);
    let out = Out::new(cli.json);
    match run(&cli, &out) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever closed the pipe has all that they wanted.
        Err(_)
            if out.is_closed()
                && matches!(
                    cli.command,
                    Command::Read(_) | Command::History { .. } | Command::Diff { .. }
                ) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            logging::last_words(cli.log_format, &printable(&error.to_string()));
            ExitCode::from(error.kind().exit_code())
        }
    }
}

fn run(cli: &Cli, out: &Out) -> Result<()> {
    let project = || {
        let project = Project::load(&cli.config)?;
        rayon::ThreadPoolBuilder::new()
            .num_threads(project.tuning.threads)
            .build_global()
            .map_err(|error| Error::failed(format!("cannot start threads: {error}")))?;
        Ok::<_, Error>(project)
    };
    match &cli.command {
        Command::Demo { dir } => demo::run(dir.as_deref(), out),
        Command::Init { sample, key } => init::run(&cli.config, sample.as_deref(), key, out),
        Command::Migrate { table, dry_run } => reports::migrate(&project()?, table.as_deref(), *dry_run, out),
        Command::Compact { table } => maintenance::compact(&mut project()?.table(table)?, out),
        Command::Vacuum { table, retain, dry_run } => {
            maintenance::vacuum(&mut project()?.table(table)?, *retain, *dry_run, out)
        }
        Command::Forget { table, key, yes } => {
            let project = project()?;
            maintenance::forget(&project, &mut project.table(table)?, key, *yes, out)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Cli::command(), "annals", &mut script);
            out.line(String::from_utf8_lossy(&script).trim_end())
        }
        Command::Check => reports::check(&project()?, out),
        Command::Apply(args) => apply_all(&ThisProcess, &project()?, args, out),
        Command::Drive { apply, slots, shards } => {
            let project = project()?;
            apply_all(
                &Cluster { project: &project, slots: (*slots).into(), shards: *shards },
                &project,
                apply,
                out,
            )
        }
        Command::Task { cores } => cluster::task::run(*cores),
        Command::Run { once: true } => run_once(&project()?, out),
        Command::Run { once: false } => {
            let out = out.clone();
            worker::serve(project()?, move |report| reports::log_drop(report, &out))
        }
        Command::Import { table, file } => {
            let project = project()?;
            let (mut table, source) = (project.table(table)?, project.source(file)?);
            report_on(&table.config.clone().name, &source, out, || import::import(&mut table, &source))
        }
        Command::Read(args) => read_rows(&project()?, args, out),
        Command::History { table } => reports::history(&mut project()?.table(table)?, out),
        Command::Diff { table, from, to } => reports::diff(&mut project()?.table(table)?, *from, *to, out),
        Command::Status => reports::status(&project()?, out),
        Command::Verify { table } => reports::verify(&mut project()?.table(table)?, out),
        Command::Rollback { table, to_version } => {
            reports::rollback(&mut project()?.table(table)?, *to_version, out)
        }
        Command::Reconcile { table } => reports::reconcile(&mut project()?.table(table)?, out),
    }
}

fn apply_all(engine: &dyn Engine, project: &Project, args: &ApplyArgs, out: &Out) -> Result<()> {
    let mut table = project.table(&args.table)?;
    let options = ApplyOptions {
        as_of: args.as_of.clone(),
        dry_run: args.dry_run,
        allow_deletes: args.allow_deletes,
        again: args.again,
    };
    // A mistyped name should stop the command before any drop is applied.
    let sources: Vec<Source> = args.drops.iter().map(|path| project.source(path)).collect::<Result<_>>()?;
    sources.iter().try_for_each(|source| {
        report_on(&args.table, source, out, || {
            apply::apply_with(engine, &mut table, source, &options, Arrived::Now)
        })
    })
}

/// Prints what became of a drop. A rejection is printed as JSON if that was asked for, and is the error.
fn report_on(table: &str, source: &Source, out: &Out, work: impl FnOnce() -> Result<Report>) -> Result<()> {
    let started = Instant::now();
    let report = work().or_else(|error| Report::of_rejection(table, &source.name, error, started))?;
    if report.error.is_none() || out.is_json() {
        reports::print_drop(&report, out);
    }
    report.error.map_or(Ok(()), |reason| Err(Error::rejected(reason)))
}

fn run_once(project: &Project, out: &Out) -> Result<()> {
    let rejected = AtomicUsize::new(0);
    project.run_once(|report| {
        rejected.fetch_add((report.outcome == Outcome::Rejected).into(), Ordering::Relaxed);
        reports::print_drop(report, out);
    })?;
    match rejected.into_inner() {
        0 => Ok(()),
        1 => Err(Error::rejected("a drop was rejected. It is in _rejected/, beside a file that says why")),
        count => Err(Error::rejected(format!(
            "{count} drops were rejected. They are in _rejected/, each beside a file that says why"
        ))),
    }
}

fn read_rows(project: &Project, args: &ReadArgs, out: &Out) -> Result<()> {
    let mut table = project.table(&args.table)?;
    let format = args.format.or(out.is_json().then_some(formats::Format::Jsonl));
    let format = format
        .or_else(|| formats::Format::of_file(args.output.as_deref()?))
        .unwrap_or(formats::Format::Table);
    let rows = read::read(&mut table, &args.options())?;
    let order = [&table.config.key[..], std::slice::from_ref(&table.config.columns.valid_from)].concat();
    let output = formats::Output { format, is_raw: args.raw, order: &order };
    match args.output.as_deref().filter(|path| *path != Path::new("-")) {
        Some(path) => output.to_file(rows, path),
        None => output.to_stdout(rows, out),
    }
}
