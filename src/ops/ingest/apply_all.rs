//! `annals apply`: takes the drops that a user has named, one by one, as a batch, or split by a column.

use std::path::Path;
use std::time::Instant;

use super::admitted::Executor;
use super::batch::Batch;
use super::options::{ApplyOptions, ArrivalClock};
use super::split::SplitDrop;
use crate::base::{Error, Result};
use crate::config::settings_for_drop;
use crate::inbox::{FetchDemand, undone};
use crate::ops::catalog::Catalog;
use crate::ops::report::Report;
use crate::source::DropOpener;
use crate::state::MOST_STEPS;
use crate::storage::FileSet;
use crate::table::Table;

/// Reports each drop, and ends with the first that is rejected, as its error.
pub fn apply_all(
    catalog: &Catalog,
    opener: &dyn DropOpener,
    executor: Option<&dyn Executor>,
    table: &mut Table,
    drops: &[impl AsRef<Path>],
    options: &ApplyOptions,
    report: &mut dyn FnMut(&Report),
) -> Result<()> {
    check_options(options, drops.len())?;
    let config = table.config.clone();
    // A mistyped name should stop the command before any drop is applied.
    let sources: Vec<FileSet> =
        drops.iter().map(|path| catalog.find_drop(&config, path.as_ref())).collect::<Result<_>>()?;
    if !options.dry_run {
        check_may_begin(catalog, table, &sources)?;
    }
    let mut tell = |source: &FileSet, started, applied: Result<Report>| {
        let told =
            applied.or_else(|error| Report::of_rejection(&config.name, &source.name, error, started))?;
        report(&told);
        told.error.map_or(Ok(()), |reason| Err(Error::rejected(reason)))
    };
    if sources.is_empty() && config.fetch.database.is_some() {
        return apply_fetched(catalog, table, options, &mut tell);
    }
    if config.fetch.replicate.is_some() && !options.snapshot {
        return Err(Error::usage(format!(
            "table `{}` takes its changes from its database's log. Name no drop, or apply a whole extract with --snapshot and --as-of",
            config.name
        )));
    }
    let goes_alone = executor.is_some() || options.replaces.is_some() || options.dry_run;
    let is_batch = !goes_alone && (options.batch || (config.staging.batch && options.split_by.is_none()));
    let at_once = if is_batch { MOST_STEPS as usize } else { 1 };
    let apply = |table: &mut Table,
                 opener: &dyn DropOpener,
                 sources: &[FileSet],
                 options: &ApplyOptions,
                 tell: Tell| {
        for (position, sources) in sources.chunks(at_once).enumerate() {
            let (sources, started) = (Vec::from_iter(sources), Instant::now());
            let batch = Batch {
                executor,
                ..Batch::new(&sources, opener, options, ArrivalClock::Now.at_position(position))
            };
            let reports = if is_batch { batch.apply(table)? } else { vec![batch.apply_one(table)] };
            sources.iter().zip(reports).try_for_each(|(source, applied)| tell(source, started, applied))?;
        }
        Ok(())
    };
    let Some(column) = &options.split_by else { return apply(table, opener, &sources, options, &mut tell) };
    for source in &sources {
        let started = Instant::now();
        match SplitDrop::new(table, source, column, options) {
            Err(error) => tell(source, started, Err(error))?,
            Ok(split) => {
                let snapshot = settings_for_drop(&config, &source.name, options.snapshot).is_among_changes();
                let options = &ApplyOptions { snapshot, ..options.clone() };
                apply(table, &split, &Vec::from_iter(split.drops()), options, &mut tell)?
            }
        }
    }
    Ok(())
}

/// Brings a table up to date with its database.
fn apply_fetched(catalog: &Catalog, table: &mut Table, options: &ApplyOptions, tell: Tell) -> Result<()> {
    let config = table.config.clone();
    let inbox = catalog.inbox(&config)?.ok_or_else(|| Error::bug("a database has no inbox"))?;
    if options.as_of.is_some() || options.split_by.is_some() || options.replaces.is_some() {
        return Err(Error::usage(
            "--as-of, --split-by and --replaces are for files. Leave them out, or name a drop",
        ));
    }
    if options.dry_run && config.fetch.replicate.is_some() {
        return Err(Error::usage("replication has no dry run, since it needs the slot. Use `annals check`"));
    }
    let demand = if options.snapshot { FetchDemand::Snapshot } else { FetchDemand::Now };
    let options = &ApplyOptions { snapshot: false, ..options.clone() };
    let mut started = Instant::now();
    while inbox.fetch(table, demand)? {
        for source in inbox.list()? {
            tell(
                &source,
                started,
                Batch::new(&[&source], &*inbox, options, ArrivalClock::Now).apply_one(table),
            )?;
            if !options.dry_run {
                inbox.finish(&source)?;
            }
        }
        started = Instant::now();
    }
    Ok(())
}

/// Reports what has become of a drop since it was started.
type Tell<'a> = &'a mut dyn FnMut(&FileSet, Instant, Result<Report>) -> Result<()>;

/// Refuses to begin a table beside applied drops, unless it is being made again from those.
fn check_may_begin(catalog: &Catalog, table: &mut Table, sources: &[FileSet]) -> Result<()> {
    if table.config.staging.location.is_none() || table.newest()?.is_some() {
        return Ok(());
    }
    // `apply` needs no staging, so one that cannot be reached is no fault.
    let Ok(Some(staging)) = catalog.inbox(&table.config) else { return Ok(()) };
    let undone = staging.undone(table).unwrap_or_default();
    if table.last_seen().is_some()
        || sources.iter().any(|source| undone.iter().any(|drop| drop.name == source.name))
    {
        return Ok(());
    }
    undone::check_none_before_first_drop(&undone, &table.config)
}

fn check_options(options: &ApplyOptions, drops: usize) -> Result<()> {
    let (splits, replaces) = (options.split_by.is_some(), options.replaces.is_some());
    let problems = [
        (replaces && drops > 1, "--replaces takes one drop. If it has several files, put them in a folder"),
        (
            splits && (replaces || options.as_of.is_some()),
            "--split-by gives the drops their times. Leave --as-of and --replaces out",
        ),
        (
            options.batch && (replaces || options.dry_run),
            "--batch cannot go with --replaces or --dry-run. Leave it out",
        ),
    ];
    problems.into_iter().find(|(is_so, _)| *is_so).map_or(Ok(()), |(_, problem)| Err(Error::usage(problem)))
}
