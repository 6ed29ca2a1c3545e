//! The step of a rebuild after which a table takes another kind of drop. It changes no row.

use crate::base::Result;
use crate::config::{FEEDS, FeedTime, TableConfig};
use crate::ops::soundness::SoundnessCheck;
use crate::rules::{DeletionStyle, Mode, RecordKind};
use crate::schema::ColumnName;
use crate::state::{LedgerEntry, ListedSnapshot, Manifest};
use crate::table::{Step, Transaction};

/// Gives the table the `wanted` mode and time column, and leaves its conventions as they are.
pub fn change_kind(transaction: &mut Transaction, wanted: &TableConfig) -> Result<()> {
    let state = transaction.existing()?;
    let former = state.manifest.settings_within(&transaction.table.config);
    let later = TableConfig { mode: wanted.mode, time: wanted.time.clone(), ..former.clone() };
    if state.manifest.changed_settings(&later).is_empty() {
        return Ok(());
    }
    let mut manifest = state.manifest.clone();
    match (former.mode, later.mode) {
        (Mode::Snapshot, Mode::Changes) => list_snapshots(transaction, &former, &mut manifest)?,
        _ => count_as_imported(transaction, &former, &mut manifest)?,
    }
    if later.mode == Mode::Snapshot {
        manifest.snapshots.clear();
    }
    manifest.record_settings(&later);
    transaction.add(Step::new(&state.snapshot.schema, manifest))
}

/// The drops so far become snapshots among the changes to come.
fn list_snapshots(transaction: &Transaction, former: &TableConfig, manifest: &mut Manifest) -> Result<()> {
    let entries = manifest.drops.entries(&transaction.table.store)?;
    // Where deletions are ignored, nothing shows which keys a snapshot had.
    let is_known =
        |time: &_| former.deletes.style != DeletionStyle::Ignore && Some(*time) > manifest.imported_until;
    let listed = |entry: &LedgerEntry| {
        let time = entry.time.filter(is_known)?;
        Some(ListedSnapshot { time, sequence: entry.sequence(), coverage: entry.coverage(), position: None })
    };
    let listed: Vec<ListedSnapshot> = entries.iter().filter_map(listed).collect();
    if listed.len() < entries.len() || !former.places_late_snapshots() || !former.overwrite.is_empty() {
        manifest.seal_drops(transaction.attempt.version());
    }
    *manifest.snapshots = listed;
    Ok(())
}

/// The new rules could not say what the drops so far have done. So the rows stand as they are.
fn count_as_imported(transaction: &Transaction, former: &TableConfig, manifest: &mut Manifest) -> Result<()> {
    let (state, table) = (transaction.existing()?, &*transaction.table);
    let layout = table.layout(&state)?;
    let data = table.data(&layout);
    let totals = SoundnessCheck::of(&data, state.snapshot.files().collect())?.summary()?;
    let recorded = manifest.records.iter().map(|segment| segment.newest).max();
    manifest.imported_until =
        manifest.newest_time().max(recorded).max(totals.ok().and_then(|totals| totals.newest));
    manifest.seal_drops(transaction.attempt.version());
    let has_feeds_time =
        |time| matches!(time, FeedTime::Column(name) if former.time.column == Some(ColumnName::new(name)));
    // Records have each change at its own time, and only the former log's order says where it belongs.
    if former.mode == Mode::Changes && FEEDS.iter().any(|feed| has_feeds_time(feed.time)) {
        let writer = data.record_writer(&transaction.attempt);
        manifest.records =
            writer.consolidate(&manifest.records, |record| record.kind == RecordKind::FirstStart)?;
        manifest.corrections.clear();
        manifest.snapshots.retain(|listed| !listed.is_truncation());
        manifest.log_end = None;
    }
    Ok(())
}
