//! The steps of a rebuild, which share one commit: the rules give the rows new spans, and the files get new columns.

use serde::Serialize;

use super::{columns, drops};
use crate::base::{Error, Result};
use crate::config::TableConfig;
use crate::merge::Repair;
use crate::ops::repair::shared;
use crate::ops::report::Outcome;
use crate::ops::soundness::SoundnessCheck;
use crate::ops::takeover;
use crate::rules::{DeletionStyle, RecordKind};
use crate::state::ChangedSetting;
use crate::table::{Layout, Operation, Stamp, Table, Transaction};

/// What became of a rebuild.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Rebuilt {
    /// [`Outcome::AlreadyApplied`] if no setting had changed.
    pub outcome: Outcome,
    /// The Delta version that has the new settings, or `None` for a dry run.
    pub version: Option<u64>,
    /// The settings that it has changed.
    pub settings: Vec<ChangedSetting>,
}

/// How to rebuild a table.
#[derive(Debug, Clone, Default)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[non_exhaustive]
pub struct RebuildOptions {
    /// Try the conversion, and keep nothing of it.
    #[cfg_attr(feature = "cli", arg(long))]
    pub dry_run: bool,
}

pub fn rebuild(table: &mut Table, options: &RebuildOptions) -> Result<Rebuilt> {
    let base = |table: &mut Table| {
        let stored = table.newest_as_stored()?.ok_or_else(|| table.not_yet_created())?;
        table.check_safe_to_build_on(&stored)?;
        takeover::complete(table, stored).map(Some)
    };
    let (rebuilt, commit) =
        Transaction::run(table, Operation::Rebuild, options.dry_run, base, |transaction| {
            let base = transaction.existing()?;
            let wanted = transaction.table.config.after_migrations(base.manifest.migrations.len());
            let settings = base.manifest.changed_settings(&wanted);
            let version = settings.is_empty().then_some(base.snapshot.version);
            if !settings.is_empty() {
                transaction.keep_files_for_later_steps();
                convert(transaction, &wanted)?;
            }
            Ok(Rebuilt { outcome: Outcome::AlreadyApplied, version, settings })
        })?;
    Ok(Rebuilt { outcome: Outcome::of(commit), version: commit.version().or(rebuilt.version), ..rebuilt })
}

fn convert(transaction: &mut Transaction, wanted: &TableConfig) -> Result<()> {
    drops::change_kind(transaction, wanted)?;
    let mut former = transaction.existing()?.manifest.settings_within(&transaction.table.config);
    let mut timing = wanted.time.column.iter().chain(&wanted.time.tiebreak);
    if let Some(name) = timing.find(|name| former.columns.contains(name) && wanted.stores(name)) {
        return Err(Error::config(format!(
            "`{name}` would become a data column, which the stored rows lack. Add it to `exclude`"
        )));
    }
    // A stamp of the real start can be made only from rows that show it.
    let lacks =
        |stamp: Stamp| stamp.follows_start() && Stamp::all_in(&former.columns).all(|(own, _)| own != stamp);
    if Stamp::all_in(&wanted.columns).any(|(stamp, _)| lacks(stamp)) {
        former.columns.first_start = None;
        restyle(transaction, &former, false)?;
    }
    // The rules must find the flags of the former style, so the `deleted` column is added before them and removed after them.
    let mut restyled = wanted.clone();
    if matches!(former.deletes.style, DeletionStyle::Flag | DeletionStyle::Record)
        && wanted.columns.deleted.is_none()
    {
        restyled.columns.deleted = former.columns.deleted.clone();
        restyled.columns.deleted_values = former.columns.deleted_values.clone();
    }
    let mut unstyled = restyled.clone();
    (unstyled.deletes.style, unstyled.columns.first_start) =
        (former.deletes.style, former.columns.first_start);
    change_columns(transaction, &unstyled)?;
    restyle(transaction, &restyled, former.columns.deleted.is_none() && wanted.columns.deleted.is_some())?;
    change_columns(transaction, wanted)?;
    transaction.discard_replaced()?;
    let state = transaction.existing()?;
    let layout = transaction.table.layout(&state)?;
    let soundness =
        SoundnessCheck::of(&transaction.table.data(&layout), state.snapshot.files().collect())?.summary()?;
    soundness.map(drop).map_err(|faults| {
            Error::rejected(format!(
                "the history would not be sound under the new settings: {faults}. Imported rows that are flagged may not say when they \
                 were deleted, and `end_offset` must not be longer than a version. Set the settings back"
            ))
        })
}

fn change_columns(transaction: &mut Transaction, config: &TableConfig) -> Result<()> {
    let state = transaction.existing()?;
    if state.manifest.changed_settings(config).is_empty() {
        return Ok(());
    }
    transaction.add(columns::convert(transaction.table, &state, config, &transaction.attempt)?)
}

/// `lacks_flags` says that the `deleted` column is new, and still false everywhere.
fn restyle(transaction: &mut Transaction, config: &TableConfig, lacks_flags: bool) -> Result<()> {
    let state = transaction.existing()?;
    if state.manifest.changed_settings(config).is_empty() && !lacks_flags {
        return Ok(());
    }
    let table = &*transaction.table;
    let former = table.layout(&state)?.rules;
    let layout = Layout::new(
        config,
        state.snapshot.schema.clone(),
        &state.manifest.hidden_fields()?,
        &state.manifest,
    )?;
    let first_starts = [former.first_start, layout.rules.first_start];
    let repair = (Repair::Restyle { former: former.style, first_starts }, shared::timeless(table, &layout));
    let (mut step, _) = shared::merge(transaction, &layout, &state.manifest, repair, "rebuild")?;
    step.manifest.record_settings(config);
    // The rows no longer show which keys a snapshot has lacked.
    if config.deletes.style == DeletionStyle::Ignore
        && former.style != DeletionStyle::Ignore
        && !step.manifest.snapshots.is_empty()
    {
        step.manifest.snapshots.clear();
        step.manifest.seal_drops(transaction.attempt.version());
    }
    if let [Some(_), None] = first_starts {
        let writer = table.data(&layout).record_writer(&transaction.attempt);
        step.manifest.records =
            writer.consolidate(&step.manifest.records, |record| record.kind != RecordKind::FirstStart)?;
    }
    transaction.add(step)
}
