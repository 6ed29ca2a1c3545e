//! Admits a drop: all that is decided about it before any of its rows is read.

use arrow::datatypes::FieldRef;

use super::admitted::AdmittedDrop;
use super::options::{ApplyOptions, ArrivalClock};
use super::overriding::{self, Suspicion};
use super::retraction::{self, NamedDrops, RetractionPlan};
use crate::base::{Error, ErrorKind, Result};
use crate::config::MissingColumns;
use crate::merge::Arrival;
use crate::rules::Mode;
use crate::schema::{ColumnName, Time, TimeAxis, printable};
use crate::source::{DropPurpose, DropTimeSource, OpenDrop, SchemaPlan, TimeLimit, file_order, timing};
use crate::state::{ClockReading, FileFacts, KnownDrop, LedgerEntry, Manifest};
use crate::storage::FileSet;
use crate::table::{Table, TableState};

/// Puts the drop's name before the reason for its rejection.
pub fn with_drop_name(source: &FileSet) -> impl Fn(Error) -> Error {
    |error| if error.kind() == ErrorKind::Rejected { error.about(printable(&source.name)) } else { error }
}

/// The columns whose types no drop can change.
pub fn fixed_columns(base: &TableState) -> impl Iterator<Item = FieldRef> {
    let is_fixed = |field: &&FieldRef| !base.manifest.empty_columns.contains(ColumnName::of(field).folded());
    base.snapshot.schema.fields().iter().filter(is_fixed).cloned()
}

/// A drop that is to be applied, with its files open.
pub struct NewDrop<'a> {
    pub source: &'a FileSet,
    pub options: &'a ApplyOptions,
    pub arrived: ArrivalClock,
    /// See [`DropOpener::may_be_resent`](crate::source::DropOpener::may_be_resent).
    pub may_be_resent: bool,
    pub rows: OpenDrop,
    /// The hash of its name and bytes.
    pub content: u128,
}

pub enum Admission<'a> {
    AlreadyApplied(KnownDrop),
    New(Box<AdmittedDrop<'a>>),
}

impl NewDrop<'_> {
    /// Does all that needs none of the drop's rows.
    pub fn admit(&self, table: &mut Table, base: Option<&TableState>) -> Result<Admission<'_>> {
        let Self { source, options, .. } = *self;
        let config = table.config.clone();
        let mut manifest = match base {
            Some(base) => base.manifest.clone(),
            None => Manifest::of_new_table(
                &config,
                timing::time_type(config.of_table(), &self.rows, config.of_table().time.column.as_ref())?,
            ),
        };
        if let Some(step) = &self.rows.fetch {
            if let Some(base) = base.filter(|base| base.manifest.fetched != step.from) {
                return Ok(Admission::AlreadyApplied(KnownDrop::fetched_by_another(base.snapshot.version)));
            }
            manifest.fetched = Some(step.to.clone());
        }
        let axis = TimeAxis::new(manifest.time_type, config.time.zone);
        let (when, retraction) = match &options.replaces {
            Some(name) => self.replacing(table, &manifest, name)?,
            None => (DropTimeSource::of(&config, axis, &source.name, options.as_of.as_deref())?, None),
        };
        let identity = when.identity(self.content, source.modified);
        if let Some(base) = base.filter(|_| !options.again)
            && let Some(known) = table.applied_drops(base)?.find(identity)
            && (retraction.is_none() || known.retracted_in.is_some())
        {
            return match known.overridden_in {
                Some(version) if known.is_delivered_anew(source.modified) && self.may_be_resent => {
                    Err(overriding::of_overridden_file(version))
                }
                _ => Ok(Admission::AlreadyApplied(known)),
            };
        }
        if let Some(name) = options.replaces.as_ref().filter(|_| retraction.is_none()) {
            return Err(Error::usage(format!(
                "`{}` has been retracted already, so there is nothing to replace. Apply the drop without --replaces",
                printable(name)
            )));
        }
        if let Some(retraction) = &retraction {
            retraction.release_columns(&mut manifest);
        }
        let schema_plan = SchemaPlan::of(&self.rows, &config, base, &manifest, DropPurpose::Apply)?;
        schema_plan.warnings.iter().for_each(|warning| table.warn_once(warning.clone()));
        let arrival = self.arrival(table, base, &schema_plan, when, retraction.as_ref())?;
        let suspicion = base.map_or(Ok(None), |base| self.suspicion(table, base, when, &arrival))?;
        Ok(Admission::New(Box::new(AdmittedDrop {
            source,
            rows: &self.rows,
            config,
            manifest,
            is_first: base.is_none(),
            identity,
            schema_plan,
            arrival,
            file: self.file_facts(when),
            suspicion,
            is_vouched_for: options.again || retraction.is_some(),
            replaced: retraction,
        })))
    }

    fn suspicion(
        &self,
        table: &mut Table,
        base: &TableState,
        when: DropTimeSource,
        arrival: &Arrival,
    ) -> Result<Option<Suspicion>> {
        let Self { source, options, .. } = *self;
        Ok(match when {
            _ if options.again || options.replaces.is_some() || !self.may_be_resent => None,
            DropTimeSource::InName(time) if arrival.corrects.is_some() => {
                let ledger = &base.manifest.drops;
                let mut standing = ledger.entries(&table.store)?;
                let (snapshots, is_snapshot) =
                    (base.manifest.snapshot_sequences(), table.config.is_among_changes());
                standing.retain(|entry| {
                    !ledger.retracted.contains_key(&entry.sequence())
                        && snapshots.contains(&entry.sequence()) == is_snapshot
                });
                Suspicion::of_name(source, time, standing, &table.config)
            }
            _ if self.goes_by_its_file(when) => {
                file_order::earlier_delivery(source, self.content, &table.applied_drops(base)?)
                    .map(Suspicion::SentAgain)
            }
            _ => None,
        })
    }

    /// Whether only the drop's file says how old its data is, and the user has not vouched for it.
    fn goes_by_its_file(&self, when: DropTimeSource) -> bool {
        when == DropTimeSource::Clock && !self.options.again && !self.source.files.is_empty()
    }

    fn file_facts(&self, when: DropTimeSource) -> Option<FileFacts> {
        let Self { source, arrived, .. } = *self;
        let clock = if arrived == ArrivalClock::WhenModified {
            ClockReading::Modified
        } else {
            ClockReading::Applied
        };
        (!source.files.is_empty()).then(|| FileFacts {
            bytes: source.bytes(),
            modified: source.modified.timestamp_micros(),
            inode: source.inode(),
            clock: (when == DropTimeSource::Clock).then_some(clock),
        })
    }

    /// The time of the drop with this name, and its retraction unless that has been done.
    fn replacing(
        &self,
        table: &Table,
        manifest: &Manifest,
        name: &str,
    ) -> Result<(DropTimeSource, Option<RetractionPlan>)> {
        let Self { source, options, .. } = *self;
        if options.as_of.is_some() {
            return Err(Error::usage("a drop takes the time of the one that it replaces. Leave --as-of out"));
        }
        // With the time in its name, it has the identity that a worker would give it.
        let axis = TimeAxis::new(manifest.time_type, table.config.time.zone);
        let when =
            |time: Option<Time>| match (time, DropTimeSource::of(&table.config, axis, &source.name, None)) {
                (None, _) => DropTimeSource::Unneeded,
                (Some(time), Ok(DropTimeSource::InName(own))) if own == time => DropTimeSource::InName(time),
                (Some(time), _) => DropTimeSource::AsOf(time),
            };
        let drops = NamedDrops::find(table, manifest, name, options.replaced_version)?;
        let is_other = |entry: &LedgerEntry| {
            entry.identity() != Some(when(entry.time).identity(self.content, source.modified))
        };
        let mut retraction = drops.withdraw(|entry| options.again || is_other(entry))?;
        retraction.iter_mut().for_each(|retraction| retraction.rules.is_replaced = true);
        let entry = retraction.as_ref().map(|retraction| &retraction.entry).or(drops.named.last());
        Ok((when(entry.and_then(|entry| entry.time)), retraction))
    }

    /// Gives the drop its time, and its place among the table's drops.
    fn arrival(
        &self,
        table: &mut Table,
        base: Option<&TableState>,
        schema_plan: &SchemaPlan,
        when: DropTimeSource,
        replaced: Option<&RetractionPlan>,
    ) -> Result<Arrival> {
        let (config, now, name) = (table.config.clone(), table.clock.now(), &self.source.name);
        let modified = self.source.modified.min(now);
        let arrived = if self.arrived == ArrivalClock::WhenModified { modified } else { now };
        let newest = base.and_then(|base| base.manifest.newest_time());
        let mut time = when.time(&config, schema_plan.layout.axis, arrived, newest)?;
        if let Some(base) = base.filter(|_| self.goes_by_its_file(when)) {
            let applied = table.applied_drops(base)?;
            file_order::check_name(name, &applied, &config)?;
            if self.arrived != ArrivalClock::NowAfterAnother {
                time = file_order::time_if_late(name, modified, schema_plan.layout.axis, &applied, &config)?
                    .or(time);
            }
        }
        let time_limit = TimeLimit::new(&config, &schema_plan.layout, now);
        if let Some(time) = time.filter(|time| time_limit.excludes(*time)) {
            let (problem, remedy) = time_limit.why_excluded(time);
            return Err(Error::rejected_plainly(format!("the drop's time {problem}. {remedy}")));
        }
        let mut arrival = Arrival {
            time,
            deletion_time: when.of_deletions(&config, schema_plan.layout.axis, arrived)?,
            live_keys: base.map_or(0, |base| base.manifest.live_keys),
            // A replicated table's snapshot cannot be partial.
            allow_deletes: self.options.allow_deletes
                || self.rows.fetch.as_ref().is_some_and(|step| step.to.log.is_some()),
            allow_changes: self.options.allow_changes,
            ..Arrival::unguarded(time_limit)
        };
        let Some(base) = base else { return Ok(arrival) };
        if let Some(time) = time.filter(|time| Some(*time) <= newest) {
            replaced.map_or_else(|| timing::check_lateness(&config, &base.manifest, time), |_| Ok(()))?;
            arrival.place_among(retraction::drops_since(table, base, time)?);
            let applied = table.applied_drops(base)?;
            let keeps_columns = config.missing_columns == MissingColumns::Keep && schema_plan.is_partial();
            let is_whole_snapshot = config.mode == Mode::Snapshot && config.scope.is_empty();
            let overrides = replaced.is_none() && arrival.corrects.is_some();
            if keeps_columns && is_whole_snapshot && overrides && applied.has_other_at(time, name) {
                return Err(Error::rejected_plainly(
                    "it lacks columns, and would override another snapshot of the same time, whose values in them would be lost. \
                     Give it a time of its own with --as-of, or use --replaces",
                ));
            }
        }
        let has_peers =
            if time.is_some() { arrival.corrects.is_some() } else { base.manifest.drops.standing() > 0 };
        arrival.is_journaled = match replaced {
            Some(replaced) => replaced.is_journaled,
            None => retraction::needs_journal(&config, &base.manifest, time, has_peers),
        };
        Ok(arrival)
    }
}
