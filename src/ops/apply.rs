//! Applies one drop as one commit.

use std::time::Instant;

use super::application::{
    Admission, ApplyOptions, ArrivalClock, DropApplication, DropRequest, with_drop_name,
};
use super::engine::{Engine, OpenedBy, ThisProcess};
use super::migrate;
use super::report::{Outcome, Report};
use crate::base::{Result, catching_panics};
use crate::rules::Counts;
use crate::source::{OpenDrop, Staging, TableKnowledge};
use crate::state::KnownDrop;
use crate::storage::FileSet;
use crate::table::{Table, TableState};

pub fn apply(
    table: &mut Table,
    source: &FileSet,
    options: &ApplyOptions,
    arrived: ArrivalClock,
) -> Result<Report> {
    apply_with(&ThisProcess, table, source, options, arrived)
}

/// Applies a drop that has been listed in staging.
pub fn apply_staged(table: &mut Table, staging: &Staging, source: &FileSet) -> Result<Report> {
    let (options, arrived) = (&ApplyOptions::default(), ArrivalClock::WhenModified);
    let Some((followed, notes)) = staging.followed() else { return apply(table, source, options, arrived) };
    let rows = &followed.begin(notes)?.rows;
    let open = |table: &Table, knowledge: TableKnowledge| {
        let drop = OpenDrop::of_delta(source, rows, &table.config, table.tuning, knowledge);
        Ok((drop.map_err(|error| followed.explain(error))?, rows.content()))
    };
    apply_with(&OpenedBy(open), table, source, options, arrived)
}

pub fn apply_with(
    engine: &dyn Engine,
    table: &mut Table,
    source: &FileSet,
    options: &ApplyOptions,
    arrived: ArrivalClock,
) -> Result<Report> {
    let started = Instant::now();
    let run = || {
        // A table that cannot take any drop is no reason to reject this one, so it is checked first.
        let up_to_date = |table: &mut Table| migrate::up_to_date(table, options.dry_run);
        let first = up_to_date(table)?;
        let mut base = Some(first.clone());
        DropRequest { engine, source, options, arrived }.with_open(
            table,
            first.as_deref(),
            |table, application| {
                table.until_committed(|table| {
                    let base = base.take().map_or_else(|| up_to_date(table), Ok)?;
                    try_on(application, table, base.as_deref(), options.dry_run)
                })
            },
        )
    };
    let (tried, name) = (catching_panics(run).map_err(with_drop_name(source))?, &table.config.name);
    Ok(match tried {
        Tried::Known(known) => Report::of_known(name, &source.name, known, started),
        Tried::Merged(version, counts) => {
            let outcome = if version.is_some() { Outcome::Applied } else { Outcome::DryRun };
            Report { version, counts, ..Report::new(name, &source.name, outcome, started) }
        }
    })
}

enum Tried {
    Known(KnownDrop),
    /// With the new version, unless it was a dry run.
    Merged(Option<u64>, Counts),
}

/// `None` if another writer committed first.
fn try_on(
    application: &DropApplication,
    table: &mut Table,
    base: Option<&TableState>,
    is_dry_run: bool,
) -> Result<Option<Tried>> {
    let admitted = match application.admit(table, base)? {
        Admission::AlreadyApplied(known) => return Ok(Some(Tried::Known(known))),
        Admission::New(admitted) => admitted,
    };
    let attempt = table.attempt(base).with_dry_run(is_dry_run);
    let commit = application.merge(table, base, &admitted, &attempt)?;
    let counts = commit.summary.counts.unwrap_or_default();
    if is_dry_run {
        return table.check_commit(base, &commit).map(|()| Some(Tried::Merged(None, counts)));
    }
    Ok(table.commit(base, attempt, commit)?.map(|version| Tried::Merged(Some(version), counts)))
}
