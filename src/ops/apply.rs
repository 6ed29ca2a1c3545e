//! Applies one drop as one commit.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use arrow::datatypes::FieldRef;
use serde::Serialize;

use super::engine::{Engine, OpenedBy, PreparedDrop, ThisProcess};
use super::migrate;
use crate::base::{Error, ErrorKind, Result, catching_panics};
use crate::merge::{Arrival, MergeOutput};
use crate::rules::{Counts, Coverage, Mode};
use crate::schema::{ColumnName, TimeAxis, printable};
use crate::source::{
    DropPurpose, DropTimeSource, OpenDrop, SchemaPlan, Staging, TableKnowledge, TimeLimit, timing,
};
use crate::state::{LedgerEntry, Manifest};
use crate::storage::FileSet;
use crate::table::{CommitSummary, PendingCommit, Table, TableState};

/// How to apply a drop.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ApplyOptions {
    /// The drop's time: ISO 8601, or an integer for integer time.
    pub as_of: Option<String>,
    /// Check and count, but change nothing.
    pub dry_run: bool,
    /// Let through a snapshot that is empty, or deletes more than `max_share`.
    pub allow_deletes: bool,
    /// Let through a drop that changes more than `max_changed_share`.
    pub allow_changes: bool,
    /// Apply the drop even if it has been applied before.
    pub again: bool,
}

/// What became of a drop.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// It is a new version of the table.
    Applied,
    /// An earlier version holds it.
    AlreadyApplied,
    /// It would be accepted.
    DryRun,
    /// It changed nothing; see [`Report::error`].
    Rejected,
}

impl Outcome {
    /// As the JSON spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Applied => "applied",
            Self::AlreadyApplied => "already_applied",
            Self::DryRun => "dry_run",
            Self::Rejected => "rejected",
        }
    }
}

/// What became of a drop, as `--json` prints it.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The table's name in the configuration.
    pub table: String,
    /// The name of the drop's file or folder.
    pub drop: String,
    /// What became of it.
    pub outcome: Outcome,
    /// The Delta version that holds the drop.
    pub version: Option<u64>,
    /// Its observations. All zero unless it was applied now, or tried.
    #[serde(flatten)]
    pub counts: Counts,
    /// How long it took.
    pub seconds: f64,
    /// Why it was rejected.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

impl Report {
    pub(crate) fn new(table: &str, drop: &str, outcome: Outcome, started: Instant) -> Self {
        let (table, drop) = (table.to_owned(), drop.to_owned());
        let seconds = (started.elapsed().as_secs_f64() * 1e4).round() / 1e4;
        Self { table, drop, outcome, version: None, counts: Counts::default(), seconds, error: None }
    }

    /// A rejection as a report. Any other error stays one.
    pub(crate) fn of_rejection(table: &str, drop: &str, error: Error, started: Instant) -> Result<Self> {
        if error.kind() != ErrorKind::Rejected {
            return Err(error);
        }
        Ok(Self { error: Some(error.to_string()), ..Self::new(table, drop, Outcome::Rejected, started) })
    }
}

/// Which time a clock-timed drop gets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ArrivalClock {
    Now,
    /// The file's modification time, so that drops that waited in staging keep the time of their delivery.
    WhenModified,
}

/// Puts the drop's name before the reason for its rejection.
pub fn with_drop_name(source: &FileSet) -> impl Fn(Error) -> Error {
    |error| if error.kind() == ErrorKind::Rejected { error.about(printable(&source.name)) } else { error }
}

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
        let mut base = Some(up_to_date(table)?);
        let fixed = base.iter().flatten().flat_map(|base| fixed_columns(base)).collect();
        let has_skimmed = AtomicBool::new(false);
        let mut apply = |skims| {
            let (drop, content) = engine.open(
                source,
                table,
                TableKnowledge { fixed_columns: Some(&fixed), skims, takes_unparsed: true, guesses: None },
            )?;
            let application = DropApplication { engine, source, content, drop, options, arrived };
            table.until_committed(|table| {
                let base = base.take().map_or_else(|| up_to_date(table), Ok)?;
                application.try_on(table, base.as_deref())
            })
        };
        match apply(Some(&has_skimmed)) {
            Err(error) if error.kind() == ErrorKind::Rejected && has_skimmed.load(Ordering::Relaxed) => {
                tracing::debug!("reading all of the drop's text first, since: {error}");
                apply(None)
            }
            outcome => outcome,
        }
    };
    let (outcome, version, counts) = catching_panics(run).map_err(with_drop_name(source))?;
    Ok(Report { version, counts, ..Report::new(&table.config.name, &source.name, outcome, started) })
}

/// The columns whose types no drop can change.
pub fn fixed_columns(base: &TableState) -> impl Iterator<Item = FieldRef> {
    let is_fixed = |field: &&FieldRef| !base.manifest.empty_columns.contains(ColumnName::of(field).folded());
    base.snapshot.schema.fields().iter().filter(is_fixed).cloned()
}

struct DropApplication<'a> {
    engine: &'a dyn Engine,
    source: &'a FileSet,
    drop: OpenDrop,
    content: u128,
    options: &'a ApplyOptions,
    arrived: ArrivalClock,
}

impl DropApplication<'_> {
    /// `None` if another writer committed first.
    fn try_on(
        &self,
        table: &mut Table,
        base: Option<&TableState>,
    ) -> Result<Option<(Outcome, Option<u64>, Counts)>> {
        let config = table.config.clone();
        let manifest = match base {
            Some(base) => base.manifest.clone(),
            None => Manifest::of_new_table(
                &config,
                timing::time_type(&config, &self.drop, config.time.column.as_ref())?,
            ),
        };
        let axis = TimeAxis::new(manifest.time_type, config.time.zone);
        let when = DropTimeSource::of(&config, axis, &self.source.name, self.options.as_of.as_deref())?;
        let identity = when.identity(self.content, self.source);
        if let Some(base) = base.filter(|_| !self.options.again)
            && let Some(version) = table.applied_drops(base)?.version_of(identity)
        {
            return Ok(Some((Outcome::AlreadyApplied, Some(version), Counts::default())));
        }

        let schema_plan = SchemaPlan::of(&self.drop, &config, base, &manifest, DropPurpose::Apply)?;
        schema_plan.warnings.iter().for_each(|warning| table.warn_once(warning.clone()));
        let arrival = self.arrival(table, base, &schema_plan, when)?;
        let prepared = PreparedDrop {
            table,
            base,
            manifest: &manifest,
            source: self.source,
            drop: &self.drop,
            schema_plan: &schema_plan,
            arrival: &arrival,
        };

        let mut manifest = manifest.clone();
        let attempt = table.attempt(base).with_dry_run(self.options.dry_run);
        let mut output = MergeOutput::new(&attempt, &mut manifest);
        let (counts, stats) = self.engine.merge(&prepared, &mut output)?;
        let MergeOutput { added, removed, .. } = output;
        schema_plan.record(&mut manifest, prepared.times(&stats).map(|(earliest, _)| earliest), |at| {
            stats.filled.contains(&at)
        })?;
        let coverage = match counts.quarantined {
            0 => Coverage::AllKeys,
            _ if stats.has_unreadable_key && config.mode == Mode::Snapshot => Coverage::NoDeletions,
            _ => Coverage::WithGaps,
        };
        if coverage == Coverage::NoDeletions {
            let drop = printable(&self.source.name);
            tracing::warn!(table = %config.name, "{drop} deletes nothing, since the key of a bad row cannot be read and may be anyone's");
        }
        manifest.drops.append(
            &attempt,
            LedgerEntry::new(&attempt, identity, &self.source.name, arrival.time, coverage),
        )?;
        manifest.newest_drop = manifest.newest_drop.max(arrival.time);
        let summary = CommitSummary {
            drop: Some(self.source.name.clone()),
            as_of: arrival.time.map(|time| axis.kind.show(time)),
            counts: Some(counts),
            ..CommitSummary::default()
        };
        let commit = PendingCommit {
            operation: "APPLY",
            summary,
            schema: schema_plan.layout.schema.clone(),
            added,
            removed,
            manifest,
        };
        if self.options.dry_run {
            return table.check_commit(base, &commit).map(|()| Some((Outcome::DryRun, None, counts)));
        }
        Ok(table.commit(base, attempt, commit)?.map(|version| (Outcome::Applied, Some(version), counts)))
    }

    /// Gives the drop its time, and its place among the table's drops.
    fn arrival(
        &self,
        table: &mut Table,
        base: Option<&TableState>,
        schema_plan: &SchemaPlan,
        when: DropTimeSource,
    ) -> Result<Arrival> {
        let (config, now) = (table.config.clone(), table.clock.now());
        let arrived = if self.arrived == ArrivalClock::Now { now } else { self.source.modified.min(now) };
        let newest = base.and_then(|base| base.manifest.newest_time());
        let time = when.time(&config, schema_plan.layout.axis, arrived, newest)?;
        let time_limit = TimeLimit::new(&config, &schema_plan.layout, now);
        if let Some(time) = time.filter(|time| time_limit.excludes(*time)) {
            let (problem, remedy) = time_limit.why_excluded(time);
            return Err(Error::rejected(format!("the drop's time {problem}. {remedy}")));
        }
        let mut arrival = Arrival {
            time,
            corrects: None,
            later: Vec::new(),
            time_limit,
            live_keys: base.map_or(0, |base| base.manifest.live_keys),
            allow_deletes: self.options.allow_deletes,
            allow_changes: self.options.allow_changes,
        };
        if let Some((base, time)) = base.zip(time).filter(|(_, time)| Some(*time) <= newest) {
            timing::check_lateness(&config, &base.manifest, time)?;
            let mut drops = table.applied_drops(base)?.coverage_since(time);
            arrival.corrects = drops.remove(&time);
            let with_gaps = drops.values().take_while(|coverage| **coverage != Coverage::AllKeys).count();
            arrival.later = drops.into_iter().take(with_gaps + 1).collect();
        }
        Ok(arrival)
    }
}
