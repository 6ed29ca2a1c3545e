//! What each new drop asks of the ledger, answered from memory.

use std::collections::{BTreeMap, HashMap, HashSet};

use chrono::NaiveDate;
use xxhash_rust::xxh3::xxh3_64;

use super::attempt::MOST_STEPS;
use super::ledger::{ClockReading, DropLedger, LedgerEntry, QuarantineNote};
use crate::base::Result;
use crate::rules::Coverage;
use crate::schema::{Time, iso_date_in};
use crate::storage::Store;

/// An entry without its texts.
#[derive(Clone, Copy)]
pub struct AppliedDrop {
    pub id: u128,
    name_hash: u64,
    pub date_in_name: Option<NaiveDate>,
    pub time: Option<Time>,
    /// Its file's modification time, and where it got its time if that was from the clock. `None` if these were not noted.
    pub file: Option<(i64, Option<ClockReading>)>,
    pub version: u64,
    sequence: u64,
    quarantine: Option<QuarantineNote>,
}

#[derive(Default)]
struct IndexedDrops {
    /// In order of identity.
    drops: Vec<AppliedDrop>,
    /// The hashes of their names in order, each with a position in that list.
    names: Vec<(u64, usize)>,
}

impl IndexedDrops {
    fn of(entries: &[LedgerEntry]) -> Self {
        let drop = |entry: &LedgerEntry| {
            let LedgerEntry { time, version, quarantine, .. } = *entry;
            Some(AppliedDrop {
                id: entry.identity()?,
                name_hash: xxh3_64(entry.name.as_bytes()),
                date_in_name: iso_date_in(&entry.name),
                time,
                file: entry.file.as_ref().map(|file| (file.modified, file.clock)),
                version,
                sequence: entry.sequence(),
                quarantine,
            })
        };
        let mut drops: Vec<AppliedDrop> = entries.iter().filter_map(drop).collect();
        drops.sort_by_key(|drop| drop.id);
        let mut names: Vec<(u64, usize)> = drops.iter().map(|drop| drop.name_hash).zip(0..).collect();
        names.sort_unstable();
        Self { drops, names }
    }

    fn with_id(&self, id: u128) -> impl Iterator<Item = &AppliedDrop> {
        self.drops[self.drops.partition_point(|drop| drop.id < id)..]
            .iter()
            .take_while(move |drop| drop.id == id)
    }

    fn with_name(&self, name_hash: u64) -> impl Iterator<Item = &AppliedDrop> {
        let from = &self.names[self.names.partition_point(|(hash, _)| *hash < name_hash)..];
        from.iter().take_while(move |(hash, _)| *hash == name_hash).map(|(_, at)| &self.drops[*at])
    }
}

/// The segments that have been read.
#[derive(Default)]
pub struct LedgerCache {
    segments: HashMap<String, IndexedDrops>,
    recent: IndexedDrops,
}

impl LedgerCache {
    pub fn load<'a>(&'a mut self, store: &Store, ledger: &'a DropLedger) -> Result<AppliedDrops<'a>> {
        self.segments.retain(|known, _| ledger.segments().any(|(path, _)| path == known));
        for (position, (path, _)) in ledger.segments().enumerate() {
            if !self.segments.contains_key(path) {
                self.segments.insert(path.to_owned(), IndexedDrops::of(&ledger.read(store, position)?));
            }
        }
        self.recent = IndexedDrops::of(ledger.recent());
        Ok(AppliedDrops { cache: self, ledger })
    }
}

/// A drop that the table has had before. The numbers are Delta versions.
#[derive(Debug, Clone, Copy)]
pub struct KnownDrop {
    pub version: u64,
    pub retracted_in: Option<u64>,
    /// That of a later drop with the same name and time, and other content.
    pub overridden_in: Option<u64>,
}

/// The drops that a version of the table holds.
pub struct AppliedDrops<'a> {
    cache: &'a LedgerCache,
    ledger: &'a DropLedger,
}

impl AppliedDrops<'_> {
    fn lists(&self) -> impl Iterator<Item = &IndexedDrops> {
        self.cache.segments.values().chain([&self.cache.recent])
    }

    fn stands(&self, drop: &AppliedDrop) -> bool {
        !self.ledger.retracted.contains_key(&drop.sequence)
    }

    /// The drops of this name, retracted ones too.
    pub fn named(&self, name: &str) -> impl Iterator<Item = &AppliedDrop> {
        let name_hash = xxh3_64(name.as_bytes());
        self.lists().flat_map(move |list| list.with_name(name_hash))
    }

    pub fn standing(&self) -> impl Iterator<Item = &AppliedDrop> {
        self.lists().flat_map(|list| &list.drops).filter(|drop| self.stands(drop))
    }

    /// The last time that this drop was applied. One that still stands comes before any that was retracted.
    pub fn find(&self, id: u128) -> Option<KnownDrop> {
        let own = self
            .lists()
            .flat_map(|list| list.with_id(id))
            .max_by_key(|drop| (self.stands(drop), drop.sequence))?;
        let overrides = |other: &&AppliedDrop| {
            other.sequence > own.sequence && other.time == own.time && self.stands(other)
        };
        let namesakes = self.lists().flat_map(|list| list.with_name(own.name_hash));
        Some(KnownDrop {
            version: own.version,
            retracted_in: self.ledger.retracted.get(&own.sequence).copied(),
            overridden_in: namesakes.filter(overrides).map(|other| other.version).max(),
        })
    }

    /// Whether a drop of another name has this time.
    pub fn has_other_at(&self, time: Time, name: &str) -> bool {
        let name_hash = xxh3_64(name.as_bytes());
        self.standing().any(|drop| drop.time == Some(time) && drop.name_hash != name_hash)
    }

    /// What the drops of this time have observed, if there are any, and then the later ones up to the first that has observed
    /// all keys.
    pub fn coverage_from(&self, since: Time) -> (Option<Coverage>, Vec<(Time, Coverage)>) {
        let mut times = BTreeMap::<Time, Coverage>::new();
        for drop in self.standing() {
            let Some(time) = drop.time.filter(|time| *time >= since) else { continue };
            let own = drop.quarantine.map_or(Coverage::AllKeys, |note| note.coverage);
            times.entry(time).and_modify(|known| *known = own.min(*known)).or_insert(own);
        }
        let same_time = times.remove(&since);
        let with_gaps = times.values().take_while(|coverage| **coverage != Coverage::AllKeys).count();
        (same_time, times.into_iter().take(with_gaps + 1).collect())
    }

    /// The attempt and the step of each drop that has quarantined rows.
    pub fn quarantining(&self) -> HashSet<(i64, u64)> {
        self.standing()
            .filter_map(|drop| Some((drop.quarantine?.attempt, drop.sequence % MOST_STEPS)))
            .collect()
    }
}
