//! Plans an erasure, and carries it out.

use std::collections::HashSet;
use std::path::PathBuf;

use arrow::array::RecordBatch;
use serde::Serialize;

use super::drops::{self, SuspectDrop};
use super::rows::{self, search};
use crate::base::{Error, Result, examples};
use crate::delta::DataFile;
use crate::ops::catalog::Catalog;
use crate::ops::given_keys::GivenKeys;
use crate::ops::query::quarantine;
use crate::ops::takeover;
use crate::ops::upkeep::{sweep, vacuum};
use crate::rules::RecordKind;
use crate::schema::{ColumnName, Time, printable};
use crate::state::RecordHeader;
use crate::table::{CorrectedKeys, Operation, Step, Table, Transaction, file_sink};

/// What an erasure costs, and what it cannot reach.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct ErasureEffects {
    /// How many keys were given.
    pub keys: usize,
    /// Those that no data file has, as `id=7`. They may be mistyped.
    pub absent_keys: Vec<String>,
    /// How many versions the table has of them.
    pub rows: u64,
    /// The first and last version that leave the Delta log. Only the audit has them afterwards.
    pub versions_lost: [u64; 2],
    /// Drops in and below staging that hold one of the keys.
    pub drops: Vec<String>,
    /// Drops there that cannot be read, and so may hold one.
    pub unreadable_drops: Vec<String>,
    /// Whether no file has any of the keys, so that there is nothing to erase and no version is lost.
    pub changes_nothing: bool,
}

/// Which keys to erase.
#[derive(Debug, Clone, Default)]
#[cfg_attr(feature = "cli", derive(clap::Args))]
#[non_exhaustive]
pub struct ForgetOptions {
    /// For one key, each of its columns with its value.
    #[cfg_attr(feature = "cli", arg(long, required_unless_present = "keys_from", value_name = "COL=VALUE", value_parser = crate::base::column_and_value))]
    pub key: Vec<(String, String)>,
    /// For many, a file that has the key's columns, in any format that a drop may have.
    #[cfg_attr(feature = "cli", arg(long, value_name = "FILE", conflicts_with = "key"))]
    pub keys_from: Option<PathBuf>,
    /// Or rows that have the key's columns.
    #[cfg_attr(feature = "cli", arg(skip))]
    pub key_rows: Option<RecordBatch>,
    /// Keep the keys out of all later drops too.
    #[cfg_attr(feature = "cli", arg(long))]
    pub block: bool,
    /// Take later rows of a live key, even before the source has deleted it.
    #[cfg_attr(feature = "cli", arg(long, conflicts_with = "block"))]
    pub allow_return: bool,
    /// What to do with the drops in `_applied/` and `_dismissed/` that may hold a key. Without it, such drops stop the erasure.
    #[cfg_attr(feature = "cli", arg(long, value_name = "CHOICE"))]
    pub archive: Option<ArchiveChoice>,
}

/// What an erasure does with archived drops that may hold a key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
pub enum ArchiveChoice {
    /// Delete them whole.
    Delete,
    /// Leave them as they are.
    Keep,
}

impl ForgetOptions {
    fn keys(&self, catalog: &Catalog) -> Result<GivenKeys<'_>> {
        match &self.keys_from {
            Some(_) if !self.key.is_empty() => {
                Err(Error::usage("give either a key or a file of keys, and not both"))
            }
            Some(path) => catalog.stores.find(path).map(|file| GivenKeys::InFile(Box::new(file))),
            None => Ok(GivenKeys::One(&self.key)),
        }
    }
}

/// An erasure that has been planned.
pub struct Erasure<'a> {
    catalog: &'a Catalog,
    options: &'a ForgetOptions,
    suspects: Vec<SuspectDrop>,
    pub effects: ErasureEffects,
}

impl<'a> Erasure<'a> {
    /// It changes nothing.
    pub fn plan(catalog: &'a Catalog, table: &mut Table, options: &'a ForgetOptions) -> Result<Self> {
        if options.block && options.allow_return {
            return Err(Error::usage("keys cannot be both blocked and allowed to return. Choose one"));
        }
        let given = options.keys(catalog)?;
        let state = table.existing()?;
        let layout = table.layout(&state)?;
        let keys = &given.read(table, &layout)?;
        let data = table.data(&layout);
        let found = search(&data, state.snapshot.files().collect(), keys)?;
        let present: HashSet<&u128> = found.iter().flat_map(|found| &found.keys).collect();
        let mut absent_keys: Vec<String> =
            keys.iter().filter(|(key, _)| !present.contains(key)).map(|(_, shown)| shown.clone()).collect();
        absent_keys.sort_by(|a, b| natord::compare(a, b));
        let suspects = drops::find(catalog, table, &layout, keys)?;
        let places = |is_readable| {
            suspects.iter().filter(|drop| drop.is_readable == is_readable).map(SuspectDrop::place).collect()
        };
        let is_let_in = |key: &u128| options.allow_return && state.manifest.forgotten.awaits_deletion(*key);
        let is_needed = options.block
            || !present.is_empty()
            || suspects.iter().any(|drop| drop.is_readable)
            || keys.keys().any(is_let_in)
            || rows::is_any_elsewhere(table, &state, &data, keys)?;
        let oldest = table.log.versions()?.first().copied().unwrap_or_default();
        let effects = ErasureEffects {
            keys: keys.len(),
            absent_keys,
            rows: found.iter().map(|found| found.live_rows).sum(),
            versions_lost: [oldest, state.snapshot.version],
            drops: places(true),
            unreadable_drops: places(false),
            changes_nothing: !is_needed,
        };
        Ok(Self { catalog, options, suspects, effects })
    }

    /// Returns the oldest Delta version that remains. It is safe to run again after an error.
    pub fn carry_out(&self, table: &mut Table) -> Result<u64> {
        if self.effects.changes_nothing {
            return Ok(self.effects.versions_lost[0]);
        }
        let archived: Vec<&SuspectDrop> = self.suspects.iter().filter(|drop| drop.is_archived).collect();
        if !archived.is_empty() && self.options.archive.is_none() {
            return Err(Error::usage(printable(&format!(
                "nothing was erased, since archived drops hold the keys, or may: {}. Add `--archive delete` to delete those drops, \
                 or `--archive keep` to leave them",
                examples(archived.iter().map(|drop| drop.place()), archived.len())
            ))));
        }
        if let Some(staging) = self.catalog.inbox(&table.config)? {
            staging.erase_quotations()?;
        }
        let ((), commit) =
            Transaction::run(table, Operation::Forget, false, takeover::base, |transaction| {
                self.erase(transaction)
            })?;
        let version = commit.version().unwrap_or_default();
        let mut delete_old_files = || {
            quarantine::erase_forgotten(table, version)?;
            // A writer that was killed may have left its log entry under a temporary name.
            sweep::sweep(table)?;
            let vacuumed = vacuum::keep_only_newest(table)?;
            if self.options.archive == Some(ArchiveChoice::Delete) {
                archived.iter().try_for_each(|drop| drop.delete(self.catalog))?;
            }
            Ok(vacuumed.oldest_version)
        };
        delete_old_files().map_err(|error: Error| {
            error.about("old files still hold what was erased, so run `forget` again")
        })
    }

    fn erase(&self, transaction: &mut Transaction) -> Result<()> {
        let options = self.options;
        let given = options.keys(self.catalog)?;
        let base = transaction.existing()?;
        let Transaction { table, attempt, .. } = &*transaction;
        let layout = table.layout(&base)?;
        let data = table.data(&layout);
        let keys = &given.read(table, &layout)?;
        let mut manifest = base.manifest.clone();
        let _turn = table.tuning.take_turn(usize::MAX);
        let mut found = search(&data, base.snapshot.files().collect(), keys)?;
        // A retracted drop may be the latest, and could be applied again.
        let of_drops = manifest.drops.entries(&table.store)?.into_iter().map(|entry| entry.time);
        let of_records = manifest.records.iter().chain(&manifest.journal).map(|segment| Some(segment.newest));
        let times = found.iter().map(|file| file.newest).chain(of_drops).chain(of_records);
        let until = if options.block {
            Time::MAX
        } else {
            times.fold(manifest.newest_time(), Option::max).unwrap_or(Time::MIN)
        };
        let corrected = CorrectedKeys::new(&layout, &manifest.corrections)?;
        for key in keys.keys() {
            manifest.forgotten.add(*key, until, attempt.version());
            corrected.remove_from(&mut manifest.corrections, *key);
        }
        for (key, start) in found.iter().flat_map(|file| &file.current) {
            manifest.forgotten.await_deletion(*key, *start);
        }
        if options.allow_return || options.block {
            keys.keys().for_each(|key| manifest.forgotten.stop_awaiting_deletion(*key));
        }
        found.retain(|file| !file.keys.is_empty());
        for file in &found {
            manifest.rows = manifest.rows.saturating_sub(file.live_rows);
            manifest.live_keys = manifest.live_keys.saturating_sub(file.current.len() as u64);
        }
        let is_erased =
            |record: &RecordHeader| keys.contains_key(&record.key) && record.kind != RecordKind::Scope;
        manifest.records = data.record_writer(attempt).erase(&manifest.records, is_erased)?;
        manifest.journal = data.record_writer(attempt).of_journal().erase(&manifest.journal, is_erased)?;
        let removed: Vec<DataFile> = found.iter().map(|found| found.file.clone()).collect();
        let sources: Vec<_> =
            layout.schema.fields().iter().map(|field| Some(ColumnName::of(field))).collect();
        // A row group that loses a row is encoded anew, so its dictionaries and bounds lose the row's values too.
        let added = file_sink::rewrite([&data; 2], attempt, &removed, |sink, (at, parquet), group| {
            let is_kept = |row: &u32| found[at].rows[group].binary_search(row).is_err();
            let others = (0..parquet.rows_in(group) as u32).filter(is_kept).collect();
            sink.add_from(parquet, group, parquet.live(group, Some(others)).as_deref(), &sources)
        })?;
        // The feed must not show what is erased.
        transaction.add(Step {
            added,
            removed,
            change_files: Some(Vec::new()),
            ..Step::new(&layout.schema, manifest)
        })
    }
}
