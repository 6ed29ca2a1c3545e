//! Finds the drop that is to be retracted or replaced, and makes sure that the table can be known without it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::datatypes::Schema;

use crate::base::{Error, Result, examples, nearest, shell_word};
use crate::config::{MigrationStep, TableConfig, settings_for_drop};
use crate::rules::{Coverage, DeletionStyle, Mode, Retraction, ScopedSnapshot};
use crate::schema::{Time, printable};
use crate::state::{Attempt, LedgerEntry, MOST_STEPS, Manifest, RecordHeader, RecordReader};
use crate::storage::Store;
use crate::table::{Table, TableState};

/// Why the table's settings rule retractions out, if they do.
fn why_unretractable(config: &TableConfig) -> Option<&'static str> {
    let is_tracked = |name| {
        config
            .track
            .as_ref()
            .map_or(!config.ignore.contains(name) && !config.overwrite.contains(name), |track| {
                track.contains(name)
            })
    };
    let is_shown = |name| config.key.contains(name) || is_tracked(name);
    match config.mode {
        Mode::Changes => None,
        _ if config.is_among_changes() => None,
        _ if config.time.column.is_some() => {
            Some("where a snapshot with `time.column` puts a version depends on the snapshots before it")
        }
        _ if config.deletes.style == DeletionStyle::Ignore => {
            Some("under `deletes.style = \"ignore\"` nothing shows which keys the later snapshots had")
        }
        _ if config.scope.is_empty() => None,
        _ if config.fills_cells() || !config.overwrite.is_empty() => {
            Some("with `scope`, nothing shows which snapshot a filled or overwritten value is from")
        }
        _ if config.deletes.column.is_some()
            || !config.time.tiebreak.is_empty()
            || !config.scope.iter().all(is_shown) =>
        {
            Some(
                "with `scope`, the rows show which keys the later snapshots had only if its columns are tracked, and there is no `deletes.column` or tiebreak",
            )
        }
        _ => None,
    }
}

/// How to be rid of a drop that cannot be retracted.
fn rollback_remedy(table: &str, entry: &LedgerEntry) -> String {
    let anew = "the other drops to a new table at another `location`";
    match entry.version.checked_sub(1) {
        Some(before) => format!(
            "Run `annals rollback {table} --to-version {before}`, and then apply the later drops again: with a worker, `dismiss` this one \
             and `retry` the rest. If that version has been vacuumed, apply {anew}"
        ),
        None => format!("Apply {anew}"),
    }
}

fn overlaps_import(manifest: &Manifest, time: Option<Time>) -> bool {
    manifest.imported_until.is_some_and(|until| time.is_none_or(|time| time <= until))
}

/// Whether a drop's observations need the journal to be told from others. Its *peers* are the drops of its own time, or all
/// drops if their rows have the times.
pub fn needs_journal(config: &TableConfig, manifest: &Manifest, time: Option<Time>, has_peers: bool) -> bool {
    why_unretractable(config).is_none() && (has_peers || overlaps_import(manifest, time))
}

/// What the table's drops from `time` on have observed, by time. For a snapshot among changes only the snapshots count.
pub fn drops_since(table: &mut Table, base: &TableState, time: Time) -> Result<Vec<(Time, Coverage)>> {
    match table.config.is_among_changes() {
        true => Ok(base.manifest.snapshot_times()),
        false => Ok(table.applied_drops(base)?.coverage_since(time)),
    }
}

fn unknown_drop(
    table: &str,
    manifest: &Manifest,
    all: &[LedgerEntry],
    name: &str,
    version: Option<u64>,
) -> Error {
    // A wild guess could make someone retract the wrong drop.
    let is_alike = |other: &&str| {
        other.rsplit('/').next() == name.rsplit('/').next() || strsim::damerau_levenshtein(other, name) <= 1
    };
    let hint = match (version, nearest(name, all.iter().map(|entry| entry.name.as_str()).filter(is_alike))) {
        (Some(version), _) if all.iter().any(|entry| entry.name == name) => format!(" in version {version}."),
        (_, hint) if hint.is_empty() => ".".to_owned(),
        (_, hint) => printable(&hint),
    };
    let import = if manifest.imported_until.is_some() { ". An import cannot be retracted" } else { "" };
    Error::usage(format!(
        "table `{table}` holds no drop or correction `{}`{hint} `annals history {table} --all` has the names{import}",
        printable(name)
    ))
}

/// The table's drops of one name.
pub struct NamedDrops<'a> {
    config: &'a Arc<TableConfig>,
    store: &'a Store,
    manifest: &'a Manifest,
    all: Vec<LedgerEntry>,
    /// Oldest first, and at least one.
    pub named: Vec<LedgerEntry>,
}

impl<'a> NamedDrops<'a> {
    /// With a `version`, only those of that Delta version.
    pub fn find(table: &'a Table, manifest: &'a Manifest, name: &str, version: Option<u64>) -> Result<Self> {
        let (config, all) = (&table.config, manifest.drops.entries(&table.store)?);
        let is_named = |entry: &&LedgerEntry| {
            entry.name == name && version.is_none_or(|version| entry.version == version)
        };
        let named: Vec<LedgerEntry> = all.iter().filter(is_named).cloned().collect();
        if named.is_empty() {
            return Err(unknown_drop(&config.name, manifest, &all, name, version));
        }
        Ok(Self { config, store: &table.store, manifest, all, named })
    }

    /// Those for the kind of the last of them that stands. [`Self::withdraw`] needs the table to have them.
    pub fn settings(&self) -> Arc<TableConfig> {
        let last = self.named.iter().max_by_key(|entry| self.retracted_in(entry).is_none());
        let is_snapshot =
            last.is_some_and(|last| self.manifest.snapshot_sequences().contains(&last.sequence()));
        if is_snapshot { settings_for_drop(self.config, "", true) } else { self.config.clone() }
    }

    /// The Delta version that retracted a drop.
    pub fn retracted_in(&self, entry: &LedgerEntry) -> Option<u64> {
        self.manifest.drops.retracted.get(&entry.sequence()).copied()
    }

    /// The name under which the last of them settles ties: its own, or that of the first drop that was in its place.
    pub fn first_name_in_place(&self) -> Option<&str> {
        let last = self.named.iter().rfind(|entry| self.retracted_in(entry).is_none())?.sequence();
        let rank = self.manifest.drops.ranks.get(&last).unwrap_or(&last);
        self.all.iter().find(|entry| entry.sequence() == *rank).map(|entry| entry.name.as_str())
    }

    /// Chooses the one that stands and `is_meant`. Of several in one batch it is the last.
    pub fn withdraw(&self, is_meant: impl Fn(&LedgerEntry) -> bool) -> Result<Option<RetractionPlan>> {
        let standing = |entry: &&LedgerEntry| self.retracted_in(entry).is_none();
        let mut meant: Vec<&LedgerEntry> =
            self.named.iter().rev().filter(standing).filter(|entry| is_meant(entry)).collect();
        meant.dedup_by_key(|entry| entry.version);
        let entry = match meant[..] {
            [] => return Ok(None),
            [only] => only,
            [newest, ..] => {
                return Err(Error::usage(format!(
                    "several drops are named `{}`, in versions {}. Choose one with --version",
                    printable(&newest.name),
                    examples(meant.iter().map(|entry| entry.version), meant.len())
                )));
            }
        };
        let others = self.all.iter().filter(standing).filter(|other| other.sequence() != entry.sequence());
        let (snapshots, is_among_changes) =
            (self.manifest.snapshot_sequences(), self.config.is_among_changes());
        let is_peer = |other: &&LedgerEntry| {
            other.time == entry.time && snapshots.contains(&other.sequence()) == is_among_changes
        };
        let peers: Vec<&LedgerEntry> = others.clone().filter(is_peer).collect();
        let is_in_reach = |other: &&LedgerEntry| !self.config.scope.is_empty() && other.time >= entry.time;
        let scoped: Vec<&LedgerEntry> = others.clone().filter(is_in_reach).collect();
        self.check_knowable(entry, &peers, &scoped)?;
        let ledger = &self.manifest.drops;
        let retraction = Retraction {
            sequence: entry.sequence(),
            time: entry.time,
            is_listed: entry.journaled && self.config.mode == Mode::Changes,
            is_replaced: false,
            has_overwritten: self.config.of_table().mode == Mode::Snapshot
                && !self.config.overwrite.is_empty(),
            unlisted: self.unlisted(entry.time, &peers),
            retracted: ledger.retracted.keys().copied().collect(),
            ranks: ledger.ranks.clone(),
            scoped: self.with_scopes(entry, scoped)?,
        };
        Ok(Some(RetractionPlan {
            entry: entry.clone(),
            rules: retraction,
            is_journaled: needs_journal(self.config, self.manifest, entry.time, !peers.is_empty()),
            own_columns: self.own_columns(entry, others.clone().next().is_none()),
            newest_other: others.filter_map(|other| other.time).max(),
        }))
    }

    /// The columns that only this drop is known to have had, under their names of then and of now.
    fn own_columns(&self, entry: &LedgerEntry, is_alone: bool) -> Vec<String> {
        if is_alone && self.manifest.imported_until.is_none() {
            return self.manifest.columns_since.keys().cloned().collect();
        }
        let mut columns = entry.new_columns.clone();
        for step in self.config.migrations.iter().flat_map(|migration| &migration.steps) {
            if let MigrationStep::Rename(from, to) = step
                && columns.iter().any(|column| column == from.folded())
            {
                columns.push(to.folded().to_owned());
            }
        }
        columns
    }

    fn is_sealed(&self, entry: &LedgerEntry) -> bool {
        Some(entry.version) < self.manifest.drops.sealed
    }

    /// See [`Retraction::scoped`].
    fn with_scopes<'b>(
        &self,
        entry: &'b LedgerEntry,
        mut snapshots: Vec<&'b LedgerEntry>,
    ) -> Result<Vec<ScopedSnapshot>> {
        let Some(since) = entry.time.filter(|_| !self.config.scope.is_empty()) else { return Ok(Vec::new()) };
        let reader = RecordReader { store: self.store, values: &Arc::new(Schema::empty()) };
        let drops: HashSet<_> = self.all.iter().map(|entry| (entry.time, entry.sequence())).collect();
        // A record of format 1 does not name its drop, and counts for all of its time.
        let mut covered = HashMap::<(Time, Option<u64>), HashSet<u128>>::new();
        for RecordHeader { key, time, sequence, .. } in reader.scopes_since(&self.manifest.records, since)? {
            covered
                .entry((time, drops.contains(&(Some(time), sequence)).then_some(sequence)))
                .or_default()
                .insert(key);
        }
        snapshots.push(entry);
        snapshots.sort_by_key(|entry| {
            (
                entry.time,
                self.manifest.drops.ranks.get(&entry.sequence()).copied().unwrap_or(entry.sequence()),
            )
        });
        let with_scopes = |entry: &LedgerEntry| {
            let (sequence, time) = (entry.sequence(), entry.time?);
            let scopes = covered.get(&(time, Some(sequence))).or(covered.get(&(time, None)));
            Some(ScopedSnapshot { sequence, time, scopes: scopes.cloned().unwrap_or_default() })
        };
        Ok(snapshots.into_iter().filter_map(with_scopes).collect())
    }

    /// `scoped` are the other snapshots from its time on, in a table with `scope`.
    fn check_knowable(
        &self,
        entry: &LedgerEntry,
        peers: &[&LedgerEntry],
        scoped: &[&LedgerEntry],
    ) -> Result<()> {
        let (table, drop) = (&self.config.name, printable(&shell_word(&entry.name)));
        let is_mingled =
            peers.iter().any(|peer| !peer.journaled) || overlaps_import(self.manifest, entry.time);
        let why = match why_unretractable(self.config) {
            _ if self.is_sealed(entry) => {
                return Err(Error::rejected(format!(
                    "{drop} cannot be retracted, since a `reconcile`, a `rebuild` for other drops or an older release's `forget` came after it. Mend single values with `annals correct`{}",
                    if self.config.mode == Mode::Snapshot && entry.time < self.manifest.reconciled_at {
                        ""
                    } else {
                        ", or apply a drop that has the right rows for the same times"
                    }
                )));
            }
            Some(why) => why,
            None if entry.backfilled => "it has backfilled a column of earlier versions",
            None if entry.time.is_some_and(|time| self.manifest.hides_fills_after(time, self.config)) => {
                "the release that applied the next snapshot did not record which cells it had filled from this one"
            }
            None if is_mingled && !entry.journaled => {
                "it was applied by an older release, which did not note which observations were its own"
            }
            None if scoped.iter().any(|other| other.quarantine.is_some()) => {
                "with `scope`, nothing shows which keys were in the bad rows of a later snapshot"
            }
            None => return Ok(()),
        };
        let remedy = rollback_remedy(table, entry);
        Err(Error::rejected(format!("{drop} cannot be retracted, since {why}. {remedy}")))
    }

    /// See [`Retraction::unlisted`].
    fn unlisted(&self, time: Option<Time>, peers: &[&LedgerEntry]) -> Vec<(u64, Coverage)> {
        let is_snapshot = self.config.mode == Mode::Snapshot;
        let unlisted = peers.iter().filter(|peer| is_snapshot || !peer.journaled || self.is_sealed(peer));
        // Changes from before the journal are known only together, so the last drop stands for all.
        let unlisted = unlisted
            .rev()
            .take(if is_snapshot { usize::MAX } else { 1 })
            .map(|peer| (peer.sequence(), peer.coverage()));
        let import = (self.manifest.drops.sealed.unwrap_or(0) * MOST_STEPS, Coverage::AllKeys);
        unlisted.chain(overlaps_import(self.manifest, time).then_some(import)).collect()
    }
}

/// A drop that is about to be taken out.
pub struct RetractionPlan {
    pub entry: LedgerEntry,
    pub rules: Retraction,
    /// See [`Arrival::is_journaled`](crate::merge::Arrival::is_journaled).
    pub is_journaled: bool,
    own_columns: Vec<String>,
    /// The latest time of the drops that remain.
    newest_other: Option<Time>,
}

impl RetractionPlan {
    /// The columns that the drop has added stay, but other drops need not have them.
    pub fn release_columns(&self, manifest: &mut Manifest) {
        let own = manifest.columns_since.iter_mut().filter(|(column, _)| self.own_columns.contains(column));
        own.for_each(|(_, since)| *since = Time::MAX);
    }

    /// Without the newest snapshot, no live key's `overwrite` values would be known.
    pub fn check_leaves_values(&self, table: &str) -> Result<()> {
        let is_newest = self.newest_other.is_some_and(|other| Some(other) < self.entry.time);
        if !(self.rules.has_overwritten && is_newest) {
            return Ok(());
        }
        Err(Error::rejected(format!(
            "{} cannot be retracted while it is the newest snapshot, since the values that it overwrote are gone. Apply the right \
             file with --replaces, or take it out otherwise. {}",
            printable(&shell_word(&self.entry.name)),
            rollback_remedy(table, &self.entry)
        )))
    }

    pub fn record(&self, manifest: &mut Manifest, attempt: &Attempt) {
        let sequence = self.entry.sequence();
        manifest.drops.retracted.insert(sequence, attempt.version());
        manifest.drops.ranks.remove(&sequence);
        if self.rules.is_replaced {
            manifest.drops.ranks.insert(attempt.sequence(), self.rules.rank_of(sequence));
        }
        manifest.newest_drop = self.newest_other;
    }
}
