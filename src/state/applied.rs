//! What each new drop asks of the ledger, answered from memory.

use std::collections::{HashMap, HashSet};

use chrono::{DateTime, NaiveDate, Utc};
use xxhash_rust::xxh3::xxh3_64;

use super::attempt::MOST_STEPS;
use super::ledger::{ClockReading, DropLedger, LedgerEntry, QuarantineNote};
use super::snapshots::coverage_by_time;
use crate::base::Result;
use crate::rules::Coverage;
use crate::schema::{Time, iso_date_in};
use crate::storage::Store;

/// An entry without its texts.
#[derive(Clone, Copy)]
pub struct AppliedDrop {
    pub id: u128,
    name_hash: u64,
    date_in_name: Option<NaiveDate>,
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
    /// The dates in their names in order, each with such a position.
    dates: Vec<(NaiveDate, usize)>,
    /// The latest of their times and their files' times.
    newest: Option<Time>,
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
        let mut dates: Vec<_> =
            drops.iter().zip(0..).filter_map(|(drop, at)| Some((drop.date_in_name?, at))).collect();
        dates.sort_unstable();
        let newest =
            drops.iter().map(|drop| drop.time.max(drop.file.map(|(modified, _)| modified))).max().flatten();
        Self { drops, names, dates, newest }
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
    /// The modification time of that later drop's file.
    overridden_at: Option<i64>,
}

impl KnownDrop {
    /// For rows from a database, if another worker has fetched and committed since they were asked for.
    pub fn fetched_by_another(version: u64) -> Self {
        Self { version, retracted_in: None, overridden_in: None, overridden_at: None }
    }

    /// Whether a file of this time is newer than the one that has overridden the drop, and so no mere replay.
    pub fn is_delivered_anew(&self, modified: DateTime<Utc>) -> bool {
        self.retracted_in.is_none()
            && self.overridden_at.is_some_and(|then| then < modified.timestamp_micros())
    }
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

    /// The drops that stand, without most of those whose time and whose file's time are both before `time`.
    pub fn standing_since(&self, time: Time) -> impl Iterator<Item = &AppliedDrop> {
        let lists = self.lists().filter(move |list| list.newest >= Some(time));
        lists.flat_map(|list| &list.drops).filter(|drop| self.stands(drop))
    }

    /// The latest date in the name of a drop that stands.
    pub fn newest_date(&self) -> Option<NaiveDate> {
        let newest =
            |list: &IndexedDrops| list.dates.iter().rfind(|(_, at)| self.stands(&list.drops[*at])).copied();
        self.lists().filter_map(newest).map(|(date, _)| date).max()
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
        let overriding = namesakes.filter(overrides).max_by_key(|other| other.sequence);
        Some(KnownDrop {
            version: own.version,
            retracted_in: self.ledger.retracted.get(&own.sequence).copied(),
            overridden_in: overriding.map(|other| other.version),
            // Changes with their own times are often delivered under one name, and override nothing.
            overridden_at: overriding
                .and_then(|other| other.time.and(other.file))
                .map(|(modified, _)| modified),
        })
    }

    /// Whether a drop of another name has this time.
    pub fn has_other_at(&self, time: Time, name: &str) -> bool {
        let name_hash = xxh3_64(name.as_bytes());
        self.standing().any(|drop| drop.time == Some(time) && drop.name_hash != name_hash)
    }

    /// What the drops from this time on have observed, by time.
    pub fn coverage_since(&self, since: Time) -> Vec<(Time, Coverage)> {
        let coverage = |drop: &AppliedDrop| {
            let time = drop.time.filter(|time| *time >= since)?;
            Some((time, drop.quarantine.map_or(Coverage::AllKeys, |note| note.coverage)))
        };
        coverage_by_time(self.standing_since(since).filter_map(coverage))
    }

    /// The attempt and the step of each drop that has quarantined rows.
    pub fn quarantining(&self) -> HashSet<(i64, u64)> {
        self.standing()
            .filter_map(|drop| Some((drop.quarantine?.attempt, drop.sequence % MOST_STEPS)))
            .collect()
    }
}
