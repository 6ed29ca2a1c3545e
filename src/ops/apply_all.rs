//! `annals apply`: takes the drops that a user has named, one by one, as a batch, or split by a column.

use std::path::Path;
use std::time::Instant;

use super::application::{ApplyOptions, ArrivalClock};
use super::batch::Batch;
use super::catalog::Catalog;
use super::engine::{Engine, ThisProcess};
use super::report::Report;
use super::split::SplitDrop;
use super::{apply, rejected};
use crate::base::{Error, Result};
use crate::source::undone;
use crate::storage::FileSet;
use crate::table::Table;

/// Reports each drop, and ends with the first that is rejected, as its error.
pub fn apply_all(
    catalog: &Catalog,
    cluster: Option<&dyn Engine>,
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
    let goes_alone =
        cluster.is_some() || options.split_by.is_some() || options.replaces.is_some() || options.dry_run;
    if (options.batch || config.staging.batch) && !goes_alone {
        let (sources, started): (Vec<&FileSet>, _) = (sources.iter().collect(), Instant::now());
        let batch = Batch {
            sources: &sources,
            options,
            arrived: ArrivalClock::Now,
            goes_on: &|was_rejected| !was_rejected,
        };
        return sources
            .iter()
            .zip(batch.apply(table)?)
            .try_for_each(|(source, applied)| tell(source, started, applied));
    }
    sources.iter().enumerate().try_for_each(|(position, source)| {
        let (engine, started) = (cluster.unwrap_or(&ThisProcess), Instant::now());
        match options.split_by.as_ref().map(|column| SplitDrop::open(table, source, column, options)) {
            None => tell(
                source,
                started,
                apply::apply_with(engine, table, source, options, ArrivalClock::Now.at_position(position)),
            ),
            Some(Err(error)) => tell(source, started, Err(error)),
            Some(Ok(split)) => split.drops().try_for_each(|(time, drop)| {
                tell(&drop, Instant::now(), split.apply(table, time, &drop, options))
            }),
        }
    })
}

/// Refuses to begin a table beside applied drops, unless it is being made again from those.
fn check_may_begin(catalog: &Catalog, table: &mut Table, sources: &[FileSet]) -> Result<()> {
    if table.config.staging.location.is_none() || table.newest()?.is_some() {
        return Ok(());
    }
    // `apply` needs no staging, so one that cannot be reached is no fault.
    let Ok(Some(staging)) = catalog.staging(&table.config) else { return Ok(()) };
    let undone = rejected::undone(table, &staging).unwrap_or_default();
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
            options.batch && (splits || replaces || options.dry_run),
            "--batch cannot go with --split-by, --replaces or --dry-run. Leave it out",
        ),
    ];
    problems.into_iter().find(|(is_so, _)| *is_so).map_or(Ok(()), |(_, problem)| Err(Error::usage(problem)))
}
