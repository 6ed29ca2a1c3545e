//! The ledger: which drops have been applied, and as which Delta version.
//!
//! The newest few are in the manifest. Older ones are in segments, and two segments of equal size are merged,
//! like carries in a binary counter. So a commit costs about the same however many drops came before.

use std::collections::{BTreeMap, HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::attempt::Attempt;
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
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LedgerEntry {
    /// The drop's identity, as 32 hexadecimal digits.
    id: String,
    name: String,
    time: Option<Time>,
    version: u64,
    /// If it had bad rows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    quarantine: Option<QuarantineNote>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct QuarantineNote {
    /// The attempt whose files hold the rows.
    attempt: i64,
    coverage: Coverage,
}

impl LedgerEntry {
    pub fn new(attempt: &Attempt, id: u128, name: &str, time: Option<Time>, coverage: Coverage) -> Self {
        let quarantine =
            (coverage != Coverage::AllKeys).then(|| QuarantineNote { attempt: attempt.number(), coverage });
        Self { id: format!("{id:032x}"), name: name.to_owned(), time, version: attempt.version(), quarantine }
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

/// An entry without its name.
#[derive(Clone, Copy)]
struct AppliedDrop {
    id: u128,
    time: Option<Time>,
    version: u64,
    quarantine: Option<QuarantineNote>,
}

impl AppliedDrop {
    fn of(entry: &LedgerEntry) -> Option<Self> {
        let LedgerEntry { time, version, quarantine, .. } = *entry;
        Some(Self { id: u128::from_str_radix(&entry.id, 16).ok()?, time, version, quarantine })
    }
}

/// The segments that have been read, each in order of identity.
#[derive(Default)]
pub struct LedgerCache {
    segments: HashMap<String, Vec<AppliedDrop>>,
    recent: Vec<AppliedDrop>,
}

impl LedgerCache {
    pub fn load(&mut self, store: &Store, ledger: &DropLedger) -> Result<AppliedDrops<'_>> {
        self.segments.retain(|path, _| ledger.segments.iter().any(|segment| segment.path == *path));
        for segment in &ledger.segments {
            if !self.segments.contains_key(&segment.path) {
                self.segments.insert(segment.path.clone(), read(store, segment)?);
            }
        }
        self.recent = ledger.recent.iter().filter_map(AppliedDrop::of).collect();
        self.recent.sort_by_key(|drop| drop.id);
        Ok(AppliedDrops(self))
    }
}

fn read(store: &Store, segment: &LedgerSegment) -> Result<Vec<AppliedDrop>> {
    let bytes = segment.checksums.read(store, &segment.path)?;
    let entries = serde_json::Deserializer::from_slice(&bytes).into_iter::<LedgerEntry>();
    let mut drops: Vec<AppliedDrop> = entries.map_while(|entry| AppliedDrop::of(&entry.ok()?)).collect();
    if drops.len() != segment.drops {
        return Err(Error::failed(format!(
            "{}/{} is damaged. Restore it from a backup",
            store.location(),
            segment.path
        )));
    }
    drops.sort_by_key(|drop| drop.id);
    Ok(drops)
}

/// The drops that a version of the table holds.
pub struct AppliedDrops<'a>(&'a LedgerCache);

impl AppliedDrops<'_> {
    fn lists(&self) -> impl Iterator<Item = &Vec<AppliedDrop>> {
        self.0.segments.values().chain([&self.0.recent])
    }

    /// The version that last applied this drop.
    pub fn version_of(&self, id: u128) -> Option<u64> {
        let last_in =
            |drops: &Vec<AppliedDrop>| drops[..drops.partition_point(|drop| drop.id <= id)].last().copied();
        self.lists().filter_map(last_in).filter(|drop| drop.id == id).map(|drop| drop.version).max()
    }

    /// The times of the drops from `since` on, each with what its drops have observed.
    pub fn coverage_since(&self, since: Time) -> BTreeMap<Time, Coverage> {
        let mut times = BTreeMap::new();
        for drop in self.lists().flatten() {
            let Some(time) = drop.time.filter(|time| *time >= since) else { continue };
            let own = drop.quarantine.map_or(Coverage::AllKeys, |note| note.coverage);
            times.entry(time).and_modify(|known| *known = own.min(*known)).or_insert(own);
        }
        times
    }

    /// The attempts that have quarantined rows of these drops.
    pub fn quarantining_attempts(&self) -> HashSet<i64> {
        self.lists().flatten().filter_map(|drop| Some(drop.quarantine?.attempt)).collect()
    }
}
