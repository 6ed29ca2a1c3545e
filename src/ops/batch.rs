//! Applies several drops as one commit.
//!
//! Each drop is merged into a preview of the table as those before it leave it, so that it is judged and counted just as if they
//! had been committed. Files that a later drop replaces are deleted again, and the commit is the difference between the first
//! table and the last.

use std::time::Instant;

use super::application::{Admission, ApplyOptions, ArrivalClock, DropRequest, with_drop_name};
use super::engine::ThisProcess;
use super::joined::{JoinedDrops, MOST_JOINED};
use super::migrate;
use super::report::{Outcome, Report};
use super::steps::CommitSteps;
use crate::base::{Diagnosis, Error, ErrorKind, Result, catching_panics};
use crate::state::{KnownDrop, MOST_STEPS};
use crate::storage::FileSet;
use crate::table::{APPLY, CommitSummary, PendingCommit, Table};

/// Drops that are to share a commit, in order.
pub struct Batch<'a> {
    pub sources: &'a [&'a FileSet],
    pub options: &'a ApplyOptions,
    pub arrived: ArrivalClock,
    /// Asked after a drop, with whether that was rejected.
    pub goes_on: &'a (dyn Fn(bool) -> bool + Sync),
}

/// Whether a drop is at fault itself, and is not just unfinished or unreachable.
pub fn is_final_rejection(error: &Error) -> bool {
    error.kind() == ErrorKind::Rejected && !error.is(Diagnosis::CutShort)
}

/// One try at the batch's commit.
struct BatchAttempt<'a> {
    batch: &'a Batch<'a>,
    steps: CommitSteps,
    /// For each of the drops so far, what the table knew of it already, if anything.
    taken: Vec<Result<Option<KnownDrop>>>,
    /// For each that is new.
    summaries: Vec<CommitSummary>,
}

/// What came of joining the next drops.
enum Joining {
    Taken,
    /// So many were rejected together, or none could be joined.
    Failed {
        tried: usize,
    },
}

impl Batch<'_> {
    /// What became of each drop, up to the one after which the batch has ended. Any error but a rejection ends it, and so does a
    /// file whose writer may not have finished.
    pub fn apply(&self, table: &mut Table) -> Result<Vec<Result<Report>>> {
        let (started, name) = (Instant::now(), table.config.name.clone());
        let try_once = |table: &mut Table| {
            let base = migrate::up_to_date(table, false)?;
            let mut own = BatchAttempt {
                batch: self,
                steps: CommitSteps::after(table, base),
                taken: Vec::new(),
                summaries: Vec::new(),
            };
            own.take_all(table)?;
            let BatchAttempt { steps, mut taken, summaries: mut drops, .. } = own;
            let counts: Vec<_> = drops.iter().filter_map(|summary| summary.counts).collect();
            let summary = match drops.len() {
                0 => {
                    // It may come from a version that others have replaced, and then the batch is tried again.
                    let fault = taken
                        .pop_if(|last| last.as_ref().is_err_and(|error| error.kind() == ErrorKind::Failed));
                    return fault.transpose().map(|_| Some((None, taken, counts)));
                }
                1 => drops.remove(0),
                _ => CommitSummary { drops, ..CommitSummary::default() },
            };
            Ok(steps.commit(table, APPLY, summary)?.map(|version| (Some(version), taken, counts)))
        };
        let (version, taken, counts) = catching_panics(|| table.until_committed(try_once))?;
        let mut counts = counts.into_iter();
        let report = |(source, taken): (&&FileSet, Result<Option<KnownDrop>>)| {
            Ok(match taken.map_err(with_drop_name(source))? {
                None => Report {
                    version,
                    counts: counts.next().unwrap_or_default(),
                    ..Report::new(&name, &source.name, Outcome::Applied, started)
                },
                Some(known) => Report::of_known(&name, &source.name, known, started),
            })
        };
        Ok(self.sources.iter().zip(taken).map(report).collect())
    }
}

impl<'a> BatchAttempt<'a> {
    fn take_all(&mut self, table: &mut Table) -> Result<()> {
        let sources = &self.batch.sources[..self.batch.sources.len().min(MOST_STEPS as usize)];
        let mut most_joined = MOST_JOINED;
        while let rest @ [next, ..] = &sources[self.taken.len()..] {
            let files_before = self.steps.attempt.written().len();
            if let Joining::Failed { tried } =
                self.take_joined(table, &rest[..rest.len().min(most_joined)])?
            {
                self.steps.attempt.discard(|at, _| at >= files_before)?;
                // One of them is at fault. It may be in the second half.
                if tried > 1 {
                    most_joined = tried / 2;
                    continue;
                }
                let taken = catching_panics(|| self.take_alone(table, next));
                self.steps.attempt.discard(|at, _| taken.is_err() && at >= files_before)?;
                self.taken.push(taken);
            }
            most_joined = MOST_JOINED;
            self.steps.discard_replaced()?;
            let goes_on = match self.taken.last() {
                Some(Err(error)) => is_final_rejection(error) && (self.batch.goes_on)(true),
                _ => (self.batch.goes_on)(false),
            };
            if !goes_on {
                break;
            }
        }
        Ok(())
    }

    fn request(&self, source: &'a FileSet) -> DropRequest<'a> {
        let Batch { sources, options, arrived, .. } = *self.batch;
        let arrived = arrived.at_position(usize::from(!std::ptr::eq(source, sources[0])));
        DropRequest { engine: &ThisProcess, source, options, arrived }
    }

    /// Takes as many of the first drops as can be joined.
    fn take_joined(&mut self, table: &mut Table, sources: &[&'a FileSet]) -> Result<Joining> {
        let none_joins = Ok(Joining::Failed { tried: 0 });
        let Some(base) = self.steps.state.clone().filter(|_| sources.len() > 1) else { return none_joins };
        let Some(mut joined) = JoinedDrops::after(table, &base)? else { return none_joins };
        let mut taken = Vec::new();
        for source in sources {
            let has_room = joined.has_room_for(source, table.tuning);
            let join = || {
                self.request(source).with_open(table, Some(&base), |table, application| {
                    Ok(match application.admit(table, Some(&joined.state))? {
                        Admission::AlreadyApplied(known) => Some(Some(known)),
                        Admission::New(admitted) => {
                            joined.add(table, application, &admitted, &self.steps.attempt)?.then_some(None)
                        }
                    })
                })
            };
            // Whatever is wrong with a drop shows again when it is taken alone.
            match has_room.then(|| catching_panics(join)) {
                Some(Ok(Some(known))) => taken.push(Ok(known)),
                _ => break,
            }
        }
        let merged = joined.merge(table, &base, &self.steps.attempt);
        match merged.and_then(|commit| commit.map_or(Ok(()), |commit| self.add(table, commit))) {
            Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
            Ok(()) if !taken.is_empty() => {
                self.taken.append(&mut taken);
                Ok(Joining::Taken)
            }
            _ => Ok(Joining::Failed { tried: taken.len() }),
        }
    }

    fn take_alone(&mut self, table: &mut Table, source: &'a FileSet) -> Result<Option<KnownDrop>> {
        let base = self.steps.state.clone();
        self.request(source).with_open(table, base.as_deref(), |table, application| {
            match application.admit(table, base.as_deref())? {
                Admission::AlreadyApplied(known) => Ok(Some(known)),
                Admission::New(admitted) => {
                    let commit = application.merge(table, base.as_deref(), &admitted, &self.steps.attempt)?;
                    self.add(table, commit).map(|()| None)
                }
            }
        })
    }

    fn add(&mut self, table: &Table, mut commit: PendingCommit) -> Result<()> {
        let summaries = std::mem::take(&mut commit.summary).of_each_drop();
        self.steps.add(table, commit, summaries.len())?;
        self.summaries.extend(summaries);
        Ok(())
    }
}
