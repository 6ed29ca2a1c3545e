//! The ledger: which drops have been applied, as which Delta version, and which of them were retracted.
//!
//! The newest few are in the manifest. Older ones are in segments, and two segments of equal size are merged,
//! like carries in a binary counter. So a commit costs about the same however many drops came before.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::attempt::{Attempt, MOST_STEPS};
use super::checksums::Checksums;
use super::names::DROPS_FOLDER;
use crate::base::{Error, Result};
use crate::rules::Coverage;
use crate::schema::Time;
use crate::storage::Store;

const RECENT: usize = 16;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct DropLedger {
    recent: Vec<LedgerEntry>,
    segments: Vec<LedgerSegment>,
    /// For the sequence number of each retracted drop, the Delta version that retracted it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub retracted: BTreeMap<u64, u64>,
    /// For that of each drop that has replaced another, the sequence number with which it settles ties.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub ranks: BTreeMap<u64, u64>,
    /// The Delta version of the last commit that has voided the journal. No drop from before it can be retracted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sealed: Option<u64>,
    /// The Delta version of the last rollback, which may have taken drops out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rolled_back_in: Option<u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LedgerEntry {
    /// The drop's identity, as 32 hexadecimal digits.
    pub id: String,
    pub name: String,
    pub time: Option<Time>,
    pub version: u64,
    /// How many drops came before it in its batch.
    #[serde(default, skip_serializing_if = "is_default")]
    pub step: u64,
    /// Whether the journal tells its observations from those of other drops.
    #[serde(default, skip_serializing_if = "is_default")]
    pub journaled: bool,
    /// The columns that it was the first to have, unless it created the table.
    #[serde(default, skip_serializing_if = "is_default")]
    pub new_columns: Vec<String>,
    /// Whether it gave such a column's values to versions that had begun before it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub backfilled: bool,
    /// If it had bad rows.
    #[serde(default, skip_serializing_if = "is_default")]
    pub quarantine: Option<QuarantineNote>,
    /// Absent before format 3, and for a drop that is no file or folder.
    #[serde(default, skip_serializing_if = "is_default")]
    pub file: Option<FileFacts>,
}

/// A drop's file or folder, as it was when it was applied.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct FileFacts {
    pub bytes: u64,
    /// In microseconds since 1970.
    pub modified: i64,
    /// The inode of a single file on disk.
    #[serde(default, skip_serializing_if = "is_default")]
    pub inode: Option<u64>,
    /// Where a clock-timed drop got its time.
    #[serde(default, skip_serializing_if = "is_default")]
    pub clock: Option<ClockReading>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClockReading {
    /// The moment at which it was applied.
    Applied,
    Modified,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct QuarantineNote {
    /// The attempt whose files hold the rows.
    pub attempt: i64,
    pub coverage: Coverage,
}

impl LedgerEntry {
    pub fn new(attempt: &Attempt, id: u128, name: &str, time: Option<Time>, coverage: Coverage) -> Self {
        Self {
            id: format!("{id:032x}"),
            name: name.to_owned(),
            time,
            version: attempt.version(),
            step: attempt.step(),
            journaled: false,
            new_columns: Vec::new(),
            backfilled: false,
            file: None,
            quarantine: (coverage != Coverage::AllKeys)
                .then(|| QuarantineNote { attempt: attempt.number(), coverage }),
        }
    }

    pub fn identity(&self) -> Option<u128> {
        u128::from_str_radix(&self.id, 16).ok()
    }

    /// See [`Attempt::sequence`].
    pub fn sequence(&self) -> u64 {
        self.version.saturating_mul(MOST_STEPS).saturating_add(self.step)
    }

    pub fn coverage(&self) -> Coverage {
        self.quarantine.map_or(Coverage::AllKeys, |note| note.coverage)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct LedgerSegment {
    path: String,
    drops: usize,
    #[serde(default)]
    checksums: Checksums,
}

impl DropLedger {
    pub fn segments(&self) -> impl Iterator<Item = (&str, &Checksums)> {
        self.segments.iter().map(|segment| (segment.path.as_str(), &segment.checksums))
    }

    /// How many drops it has that were not retracted.
    pub fn standing(&self) -> usize {
        let all = self.recent.len() + self.segments.iter().map(|segment| segment.drops).sum::<usize>();
        all.saturating_sub(self.retracted.len())
    }

    pub fn recent(&self) -> &[LedgerEntry] {
        &self.recent
    }

    /// The entries of one of [`Self::segments`].
    pub fn read(&self, store: &Store, position: usize) -> Result<Vec<LedgerEntry>> {
        let LedgerSegment { path, drops, checksums } = &self.segments[position];
        let bytes = checksums.read(store, path)?;
        let entries = serde_json::Deserializer::from_slice(&bytes).into_iter::<LedgerEntry>();
        let entries: Vec<LedgerEntry> =
            entries.map_while(|entry| entry.ok().filter(|entry| entry.identity().is_some())).collect();
        if entries.len() != *drops {
            return Err(Error::failed(format!(
                "{}/{path} is damaged. Restore it from a backup",
                store.location()
            )));
        }
        Ok(entries)
    }

    /// The entry that was added last.
    pub fn last(&self, store: &Store) -> Result<Option<LedgerEntry>> {
        match (self.recent.last(), self.segments.len().checked_sub(1)) {
            (None, Some(newest)) => Ok(self.read(store, newest)?.pop()),
            (recent, _) => Ok(recent.cloned()),
        }
    }

    /// All entries, oldest first, those of retracted drops too.
    pub fn entries(&self, store: &Store) -> Result<Vec<LedgerEntry>> {
        let stored = (0..self.segments.len()).map(|position| self.read(store, position));
        Ok([stored.collect::<Result<Vec<_>>>()?.concat(), self.recent.clone()].concat())
    }

    pub fn append(&mut self, attempt: &Attempt, entry: LedgerEntry) -> Result<()> {
        self.recent.push(entry);
        if self.recent.len() < RECENT {
            return Ok(());
        }
        let mut drops = self.recent.len();
        let mut lines = Vec::new();
        for entry in self.recent.drain(..) {
            serde_json::to_writer(&mut lines, &entry).map_err(Error::bug_by)?;
            lines.push(b'\n');
        }
        while let Some(older) = self.segments.pop_if(|older| older.drops <= drops) {
            lines.splice(0..0, older.checksums.read(attempt.store(), &older.path)?);
            drops += older.drops;
        }
        let (path, checksums) = (attempt.new_path(DROPS_FOLDER, ".jsonl"), Checksums::of(&lines));
        attempt.put(&path, lines.into())?;
        self.segments.push(LedgerSegment { path, drops, checksums });
        Ok(())
    }
}
