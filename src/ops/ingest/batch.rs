//! Applies drops as one commit. A lone drop is a batch of one.
//!
//! Each drop is a step of the transaction, so that it is judged and counted just as if the drops before it had been committed.

use std::ops::Range;
use std::time::Instant;

use arrow::datatypes::Fields;

use super::admission::{Admission, NewDrop, fixed_columns, with_drop_name};
use super::admitted::Executor;
use super::joined::{JoinedDrops, MOST_JOINED};
use super::options::{ApplyOptions, ArrivalClock};
use super::retraction::NamedDrops;
use crate::base::{Diagnosis, Error, ErrorKind, Result, catching_panics};
use crate::config::settings_for_drop;
use crate::ops::report::{Outcome, Report};
use crate::ops::takeover;
use crate::ops::upkeep::migrate;
use crate::source::{DecodeOptions, DropOpener};
use crate::state::{KnownDrop, MOST_STEPS};
use crate::storage::FileSet;
use crate::table::{CommitSummary, Operation, Table, Transaction};

/// Drops that are to share a commit, in order.
pub struct Batch<'a> {
    pub sources: &'a [&'a FileSet],
    pub opener: &'a dyn DropOpener,
    /// `None` merges in this process.
    pub executor: Option<&'a dyn Executor>,
    pub options: &'a ApplyOptions,
    pub arrived: ArrivalClock,
    /// Asked after a drop, with whether that was rejected.
    pub goes_on: &'a (dyn Fn(bool) -> bool + Sync),
}

/// Whether a drop is at fault itself, and is not just unfinished or unreachable.
pub fn is_final_rejection(error: &Error) -> bool {
    error.kind() == ErrorKind::Rejected && !error.is(Diagnosis::CutShort)
}

enum Taken {
    Known(KnownDrop),
    Merged(Box<CommitSummary>),
}

impl<'a> Batch<'a> {
    /// A batch that ends with its first rejection.
    pub fn new(
        sources: &'a [&'a FileSet],
        opener: &'a dyn DropOpener,
        options: &'a ApplyOptions,
        arrived: ArrivalClock,
    ) -> Self {
        Self { sources, opener, executor: None, options, arrived, goes_on: &|was_rejected| !was_rejected }
    }

    /// For a batch of one.
    pub fn apply_one(&self, table: &mut Table) -> Result<Report> {
        let mut reports = self.apply(table).map_err(with_drop_name(self.sources[0]))?;
        reports.pop().ok_or_else(|| Error::bug("a batch has no drop"))?
    }

    /// What became of each drop, up to the one after which the batch has ended. Any error but a rejection ends it, and so does a
    /// file whose writer may not have finished.
    pub fn apply(&self, table: &mut Table) -> Result<Vec<Result<Report>>> {
        let started = Instant::now();
        let is_dry_run = self.options.dry_run;
        let base = |table: &mut Table| {
            if is_dry_run { takeover::base(table) } else { migrate::up_to_date(table, false) }
        };
        let (taken, commit) = catching_panics(|| {
            Transaction::run(table, Operation::Apply, is_dry_run, base, |transaction| {
                if is_dry_run {
                    migrate::try_pending(transaction)?;
                }
                self.take_all(transaction)
            })
        })?;
        let name = &table.config.name;
        let report = |(source, taken): (&&FileSet, Result<Taken>)| {
            Ok(match taken.map_err(with_drop_name(source))? {
                Taken::Known(known) => Report::of_known(name, &source.name, known, started),
                Taken::Merged(summary) => Report {
                    version: commit.version(),
                    counts: summary.counts.unwrap_or_default(),
                    ..Report::new(name, &source.name, Outcome::of(commit), started)
                },
            })
        };
        Ok(self.sources.iter().zip(taken).map(report).collect())
    }

    fn take_all(&self, transaction: &mut Transaction) -> Result<Vec<Result<Taken>>> {
        let count = self.sources.len().min(MOST_STEPS as usize);
        let mut taken: Vec<Result<Taken>> = Vec::new();
        let mut most_joined = MOST_JOINED;
        while taken.len() < count {
            let next = taken.len();
            let mut joined = Vec::new();
            match transaction.or_undo(|transaction| {
                self.take_joined(transaction, next..count.min(next + most_joined), &mut joined)
            }) {
                Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
                Ok(()) if !joined.is_empty() => taken.extend(joined.into_iter().map(Ok)),
                // One of them is at fault. It may be in the second half.
                _ if joined.len() > 1 => {
                    most_joined = joined.len() / 2;
                    continue;
                }
                _ => taken.push(catching_panics(|| self.take_alone(transaction, next))),
            }
            most_joined = MOST_JOINED;
            if next > 0 {
                transaction.discard_replaced()?;
            }
            let goes_on = match taken.last() {
                Some(Err(error)) => is_final_rejection(error) && (self.goes_on)(true),
                _ => (self.goes_on)(false),
            };
            if !goes_on {
                break;
            }
        }
        let summary = |taken: &Taken| {
            if let Taken::Merged(summary) = taken { Some(CommitSummary::clone(summary)) } else { None }
        };
        let mut drops: Vec<CommitSummary> = taken.iter().flatten().filter_map(summary).collect();
        match (drops.len(), taken.last()) {
            // The fault may come from a version that others have replaced, and then the batch is tried again.
            (0, Some(Err(error))) if error.kind() == ErrorKind::Failed => return Err(error.clone()),
            (1, _) => transaction.summary = drops.remove(0),
            _ => transaction.summary.drops = drops,
        }
        Ok(taken)
    }

    fn take_alone(&self, transaction: &mut Transaction, position: usize) -> Result<Taken> {
        self.with_open(transaction, position, |transaction, drop| {
            let base = transaction.state();
            match drop.admit(transaction.table, base.as_deref())? {
                Admission::AlreadyApplied(known) => Ok(Taken::Known(known)),
                Admission::New(admitted) => {
                    Ok(Taken::Merged(admitted.merge(transaction, self.executor)?.into()))
                }
            }
        })
    }

    /// Takes as many of the first drops as can be joined. After an error, `taken` has those that were tried together.
    fn take_joined(
        &self,
        transaction: &mut Transaction,
        positions: Range<usize>,
        taken: &mut Vec<Taken>,
    ) -> Result<()> {
        if positions.len() < 2 {
            return Ok(());
        }
        let Some(mut joined) = JoinedDrops::after(transaction)? else { return Ok(()) };
        for position in positions {
            if !joined.has_room_for(self.sources[position], transaction.table.tuning) {
                break;
            }
            let added = self.with_open(transaction, position, |transaction, drop| {
                Ok(match drop.admit(transaction.table, Some(&joined.state))? {
                    Admission::AlreadyApplied(known) => Some(Taken::Known(known)),
                    Admission::New(admitted) => {
                        joined.add(&admitted, transaction)?.map(|summary| Taken::Merged(summary.into()))
                    }
                })
            });
            // Whatever is wrong with a drop shows again when it is taken alone.
            let Ok(Some(added)) = added else { break };
            taken.push(added);
        }
        let mut counts = joined.merge(transaction)?.into_iter();
        for taken in taken {
            if let Taken::Merged(summary) = taken {
                summary.counts = counts.next();
            }
        }
        Ok(())
    }

    /// Opens a drop for `work`, which runs under the settings for the drop's kind.
    fn with_open<T>(
        &self,
        transaction: &mut Transaction,
        position: usize,
        work: impl FnMut(&mut Transaction, &NewDrop) -> Result<T>,
    ) -> Result<T> {
        let (table, options) = (&*transaction.table, self.options);
        let source = self.sources[position];
        let mut config = settings_for_drop(
            &table.config,
            &source.name,
            options.snapshot || self.opener.is_snapshot(source),
        );
        if let (Some(base), Some(name)) = (transaction.state(), &options.replaces) {
            let of_replaced =
                NamedDrops::find(table, &base.manifest, name, options.replaced_version)?.settings();
            if config.mode != of_replaced.mode && config.is_among_changes() {
                return Err(Error::usage(
                    "a snapshot cannot replace a drop of changes. Retract that, and then apply the snapshot",
                ));
            }
            config = of_replaced;
        }
        transaction.with_settings(config, |transaction| self.open(transaction, position, work))
    }

    /// Text is at first only skimmed, so `work` runs again if it rejects such a drop.
    fn open<T>(
        &self,
        transaction: &mut Transaction,
        position: usize,
        mut work: impl FnMut(&mut Transaction, &NewDrop) -> Result<T>,
    ) -> Result<T> {
        let (opener, source) = (self.opener, self.sources[position]);
        let as_of = opener.time_of(source).or(self.options.as_of.clone());
        let options = &ApplyOptions { as_of, ..self.options.clone() };
        let base = transaction.state();
        let fixed: Fields = base.iter().flat_map(|base| fixed_columns(base)).collect();
        let mut in_place_of = None;
        if let (Some(base), Some(name)) = (&base, &options.replaces) {
            let replaced =
                NamedDrops::find(transaction.table, &base.manifest, name, options.replaced_version)?;
            in_place_of = replaced.first_name_in_place().map(str::to_owned);
        }
        let mut decoding = DecodeOptions {
            fixed_columns: Some(&fixed),
            may_skim: self.executor.is_none(),
            takes_unparsed: true,
            guesses: None,
            in_place_of: in_place_of.as_deref(),
            decimal_mark: base.as_ref().and_then(|base| base.manifest.decimal_mark),
        };
        loop {
            let mut is_hasty = decoding.may_skim;
            let done = transaction.or_undo(|transaction| {
                let (rows, content) = opener.open(source, transaction.table, decoding)?;
                is_hasty &= rows.is_hasty();
                let arrived = self.arrived.at_position(position);
                let may_be_resent = opener.may_be_resent();
                work(transaction, &NewDrop { source, options, arrived, may_be_resent, rows, content })
            });
            match done {
                Err(error) if is_hasty && error.kind() == ErrorKind::Rejected => decoding.may_skim = false,
                done => return done,
            }
            tracing::debug!("reading all of the drop's text first, since its ends may have misled");
        }
    }
}
