//! Applies several drops as one commit.
//!
//! Each drop is merged into a preview of the table as those before it leave it, so that it is judged and counted just as if they
//! had been committed. Files that a later drop replaces are deleted again, and the commit is the difference between the first
//! table and the last.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Instant;

use super::application::{APPLY, Admission, ApplyOptions, ArrivalClock, DropRequest, with_drop_name};
use super::engine::ThisProcess;
use super::joined::{JoinedDrops, MOST_JOINED};
use super::migrate;
use super::report::{Outcome, Report};
use crate::base::{Diagnosis, ErrorKind, Result, catching_panics};
use crate::delta::DataFile;
use crate::state::{Attempt, HASHES_FOLDER, MOST_STEPS, QUARANTINE_FOLDER, cached_id, rows_id};
use crate::storage::FileSet;
use crate::table::{CommitSummary, PendingCommit, Table, TableState};

/// Drops that are to share a commit, in order.
pub struct Batch<'a> {
    pub sources: &'a [&'a FileSet],
    pub options: &'a ApplyOptions,
    pub arrived: ArrivalClock,
    /// Asked after a drop, with whether that was rejected.
    pub goes_on: &'a (dyn Fn(bool) -> bool + Sync),
}

/// One try at the batch's commit.
struct BatchAttempt<'a> {
    batch: &'a Batch<'a>,
    attempt: Attempt,
    /// The table after the drops so far.
    state: Option<Arc<TableState>>,
    /// For each of them, the version that had it already, if any.
    taken: Vec<Result<Option<u64>>>,
    /// For each that is new.
    summaries: Vec<CommitSummary>,
}

impl Batch<'_> {
    /// What became of each drop, up to the one after which the batch has ended. Any error but a rejection ends it, and so does a
    /// file whose writer may not have finished.
    pub fn apply(&self, table: &mut Table) -> Result<Vec<Result<Report>>> {
        let (started, name) = (Instant::now(), table.config.name.clone());
        let try_once = |table: &mut Table| {
            let base = migrate::up_to_date(table, false)?;
            let attempt = table.attempt(base.as_deref());
            let mut own = BatchAttempt {
                batch: self,
                attempt,
                state: base.clone(),
                taken: Vec::new(),
                summaries: Vec::new(),
            };
            own.take_all(table)?;
            let BatchAttempt { attempt, state, mut taken, summaries, .. } = own;
            let counts: Vec<_> = summaries.iter().filter_map(|summary| summary.counts).collect();
            let Some(last) = state.filter(|_| !summaries.is_empty()) else {
                // It may come from a version that others have replaced, and then the batch is tried again.
                let fault =
                    taken.pop_if(|last| last.as_ref().is_err_and(|error| error.kind() == ErrorKind::Failed));
                return fault.transpose().map(|_| Some((None, taken, counts)));
            };
            let commit = difference(base.as_deref(), &last, summaries);
            Ok(table.commit(base.as_deref(), attempt, commit)?.map(|version| (Some(version), taken, counts)))
        };
        let (version, taken, counts) = catching_panics(|| table.until_committed(try_once))?;
        let mut counts = counts.into_iter();
        let report = |(source, taken): (&&FileSet, Result<Option<u64>>)| {
            let report = |outcome| Report::new(&name, &source.name, outcome, started);
            Ok(match taken.map_err(with_drop_name(source))? {
                None => {
                    Report { version, counts: counts.next().unwrap_or_default(), ..report(Outcome::Applied) }
                }
                earlier => Report { version: earlier, ..report(Outcome::AlreadyApplied) },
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
            let files_before = self.attempt.written().len();
            match self.take_joined(table, &rest[..rest.len().min(most_joined)])? {
                Ok(()) => {}
                // One of them is at fault. It may be in the second half.
                Err(tried @ 2..) => {
                    self.attempt.discard(|at, _| at >= files_before)?;
                    most_joined = tried / 2;
                    continue;
                }
                Err(_) => {
                    self.attempt.discard(|at, _| at >= files_before)?;
                    let taken = catching_panics(|| self.take_alone(table, next));
                    self.attempt.discard(|at, _| taken.is_err() && at >= files_before)?;
                    self.taken.push(taken);
                }
            }
            most_joined = MOST_JOINED;
            self.discard_replaced()?;
            let goes_on = match self.taken.last() {
                Some(Err(error)) => {
                    error.kind() == ErrorKind::Rejected
                        && !error.is(Diagnosis::CutShort)
                        && (self.batch.goes_on)(true)
                }
                _ => (self.batch.goes_on)(false),
            };
            if !goes_on {
                break;
            }
        }
        Ok(())
    }

    fn request(&self, source: &'a FileSet) -> DropRequest<'a> {
        DropRequest { engine: &ThisProcess, source, options: self.batch.options, arrived: self.batch.arrived }
    }

    /// Takes as many of the first drops as can be joined. If that is none, or they are rejected together, it says how many it has
    /// tried.
    fn take_joined(&mut self, table: &mut Table, sources: &[&'a FileSet]) -> Result<Result<(), usize>> {
        let Some(base) = self.state.clone().filter(|_| sources.len() > 1) else { return Ok(Err(0)) };
        let Some(mut joined) = JoinedDrops::after(table, &base)? else { return Ok(Err(0)) };
        let mut taken = Vec::new();
        for source in sources {
            let has_room = joined.has_room_for(source, table.tuning);
            let join = || {
                self.request(source).with_open(table, Some(&joined.state.clone()), |table, application| {
                    Ok(match application.admit(table, Some(&joined.state))? {
                        Admission::AlreadyApplied(version) => Some(Some(version)),
                        Admission::New(admitted) => {
                            joined.add(table, application, &admitted, &self.attempt)?.then_some(None)
                        }
                    })
                })
            };
            // Whatever is wrong with a drop shows again when it is taken alone.
            match has_room.then(|| catching_panics(join)) {
                Some(Ok(Some(earlier))) => taken.push(Ok(earlier)),
                _ => break,
            }
        }
        let merged = joined.merge(table, &base, &self.attempt);
        match merged.and_then(|commit| commit.map_or(Ok(()), |commit| self.add(table, commit))) {
            Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
            Ok(()) if !taken.is_empty() => {
                self.taken.append(&mut taken);
                Ok(Ok(()))
            }
            _ => Ok(Err(taken.len())),
        }
    }

    fn take_alone(&mut self, table: &mut Table, source: &'a FileSet) -> Result<Option<u64>> {
        let base = self.state.clone();
        self.request(source).with_open(table, base.as_deref(), |table, application| {
            match application.admit(table, base.as_deref())? {
                Admission::AlreadyApplied(version) => Ok(Some(version)),
                Admission::New(admitted) => {
                    let commit = application.merge(table, base.as_deref(), &admitted, &self.attempt)?;
                    self.add(table, commit).map(|()| None)
                }
            }
        })
    }

    fn add(&mut self, table: &Table, mut commit: PendingCommit) -> Result<()> {
        let mut summary = std::mem::take(&mut commit.summary);
        self.state = Some(Arc::new(table.preview(self.state.as_deref(), &self.attempt, commit)?));
        if summary.drops.is_empty() {
            self.summaries.push(summary)
        } else {
            self.summaries.append(&mut summary.drops)
        }
        self.attempt.next_step();
        Ok(())
    }

    fn discard_replaced(&self) -> Result<()> {
        let Some(TableState { snapshot, manifest }) = self.state.as_deref() else { return Ok(()) };
        let live: HashSet<String> =
            snapshot.files().flat_map(DataFile::objects).chain(manifest.paths().map(str::to_owned)).collect();
        let live_rows: HashSet<u64> = snapshot.files.keys().map(|path| rows_id(path)).collect();
        self.attempt.discard(|_, path| match path.strip_prefix(HASHES_FOLDER) {
            Some(name) => {
                cached_id(name.trim_start_matches('/')).is_some_and(|rows| !live_rows.contains(&rows))
            }
            None => !live.contains(path) && !path.starts_with(QUARANTINE_FOLDER),
        })
    }
}

/// The commit that leads from one state to another.
fn difference(base: Option<&TableState>, last: &TableState, mut drops: Vec<CommitSummary>) -> PendingCommit {
    let (added, removed) = match base {
        Some(base) => {
            (last.snapshot.files_not_in(&base.snapshot), base.snapshot.files_not_in(&last.snapshot))
        }
        None => (last.snapshot.files().collect(), Vec::new()),
    };
    PendingCommit {
        operation: APPLY,
        summary: if drops.len() == 1 {
            drops.remove(0)
        } else {
            CommitSummary { drops, ..CommitSummary::default() }
        },
        schema: last.snapshot.schema.clone(),
        added: added.into_iter().cloned().collect(),
        removed: removed.into_iter().cloned().collect(),
        manifest: last.manifest.clone(),
    }
}
