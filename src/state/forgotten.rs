//! The keys that were erased, each as a salted hash with the time up to which it is kept out.

use std::collections::{BTreeMap, BTreeSet};

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::schema::Time;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ForgottenKeys {
    salt: String,
    /// The latest of the times below, past which no key has to be looked up.
    until: Option<Time>,
    keys: BTreeMap<String, Time>,
    /// A few bits of each key's hash, which rule most other keys out without a salted hash. `None` if a key was
    /// erased in format 1.
    #[serde(default)]
    tags: Option<BTreeSet<u32>>,
    /// Those of `keys` that were erased before a key column became text.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    before_widening: BTreeSet<String>,
    /// The keys that stay out until the source has deleted them, each with the start of the version that was live. An earlier
    /// deletion is old news.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    still_in_source: BTreeMap<String, Time>,
    /// The Delta version that last erased each key. Formats 1 and 2 did not note it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    erased_in: BTreeMap<String, u64>,
}

/// What a drop says of the forgotten keys that the source has yet to delete.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Sightings {
    /// The time of each key's latest row that is no deletion.
    rows: BTreeMap<String, Time>,
    /// The time of each key's earliest deletion.
    deletions: BTreeMap<String, Time>,
}

impl Sightings {
    pub fn add(&mut self, other: Self) {
        other.rows.into_iter().for_each(|(key, time)| keep_best(&mut self.rows, key, time, Time::max));
        other
            .deletions
            .into_iter()
            .for_each(|(key, time)| keep_best(&mut self.deletions, key, time, Time::min));
    }

    /// The keys that it deletes, each with the time.
    pub fn deletions(&self) -> Vec<(String, Time)> {
        self.deletions.clone().into_iter().collect()
    }

    /// Whether a key comes back after its deletion.
    pub fn has_return(&self) -> bool {
        self.deletions.iter().any(|(key, deleted)| self.rows.get(key) > Some(deleted))
    }
}

fn keep_best(times: &mut BTreeMap<String, Time>, key: String, time: Time, best: fn(Time, Time) -> Time) {
    times.entry(key).and_modify(|known| *known = best(*known, time)).or_insert(time);
}

fn tag(key: u128) -> u32 {
    key as u32 >> 12
}

impl ForgottenKeys {
    fn salted_hash(&self, key: u128) -> String {
        let hash = digest(&SHA256, &[self.salt.as_bytes(), &key.to_be_bytes()].concat());
        format!("{:032x}", hash.as_ref().first_chunk().map_or(0, |half| u128::from_be_bytes(*half)))
    }

    /// Keeps a key out up to a time. `version` is the Delta version that erases it.
    pub fn add(&mut self, key: u128, until: Time, version: u64) {
        if self.keys.is_empty() {
            self.salt = uuid::Uuid::new_v4().simple().to_string();
            self.tags = Some(BTreeSet::new());
        }
        if let Some(tags) = &mut self.tags {
            tags.insert(tag(key));
        }
        self.erased_in.insert(self.salted_hash(key), version);
        self.keep_out(self.salted_hash(key), until);
    }

    fn keep_out(&mut self, key: String, until: Time) {
        self.until = self.until.max(Some(until));
        keep_best(&mut self.keys, key, until, Time::max);
    }

    /// Keeps an added key out until the source deletes it. `live_since` is the start of its current version.
    pub fn await_deletion(&mut self, key: u128, live_since: Time) {
        self.still_in_source.insert(self.salted_hash(key), live_since);
    }

    pub fn stop_awaiting_deletion(&mut self, key: u128) {
        self.still_in_source.remove(&self.salted_hash(key));
    }

    pub fn awaits_deletion(&self, key: u128) -> bool {
        self.still_in_source.contains_key(&self.salted_hash(key))
    }

    /// Notes a skipped row.
    pub fn sight(&self, key: u128, time: Time, is_deletion: bool, sightings: &mut Sightings) {
        let key = self.salted_hash(key);
        match self.still_in_source.get(&key) {
            Some(live_since) if is_deletion && time >= *live_since => {
                keep_best(&mut sightings.deletions, key, time, Time::min)
            }
            Some(_) if !is_deletion => keep_best(&mut sightings.rows, key, time, Time::max),
            _ => {}
        }
    }

    /// The keys that a snapshot of the whole source at this time deletes by lacking them, each with that time.
    pub fn lacked_by(&self, snapshot: &Sightings, time: Time) -> Vec<(String, Time)> {
        let is_lacked =
            |key: &&String| !snapshot.rows.contains_key(*key) && self.keys.get(*key) < Some(&time);
        self.still_in_source.keys().filter(is_lacked).map(|key| (key.clone(), time)).collect()
    }

    /// From now on the key is kept out only up to its deletion.
    pub fn note_deletion(&mut self, key: String, time: Time) {
        self.still_in_source.remove(&key);
        self.keep_out(key, time);
    }

    /// Whether the key was erased by this Delta version or a later one.
    pub fn is_erased_since(&self, key: u128, version: u64) -> bool {
        !self.erased_in.is_empty()
            && self.may_have(key)
            && self.erased_in.get(&self.salted_hash(key)) >= Some(&version)
    }

    /// The Delta version of the last erasure, or 0.
    pub fn last_erasure(&self) -> u64 {
        self.erased_in.values().copied().max().unwrap_or(0)
    }

    #[inline]
    fn may_have(&self, key: u128) -> bool {
        self.tags.as_ref().is_none_or(|tags| tags.contains(&tag(key)))
    }

    #[inline]
    pub fn is_forgotten_at(&self, key: u128, time: Time) -> bool {
        (Some(time) <= self.until || !self.still_in_source.is_empty())
            && self.may_have(key)
            && self.is_kept_out(&self.salted_hash(key), time)
    }

    fn is_kept_out(&self, key: &str, time: Time) -> bool {
        self.keys.get(key).is_some_and(|until| time <= *until) || self.still_in_source.contains_key(key)
    }

    /// Notes that a key column becomes text.
    pub fn widen(&mut self) {
        self.before_widening = self.keys.keys().cloned().collect();
    }

    pub fn has_any_from_before_widening(&self) -> bool {
        !self.before_widening.is_empty()
    }

    /// For the hash of a key as it would have been read before its column became text.
    pub fn was_forgotten_before_widening(&self, key: u128, time: Time) -> bool {
        self.is_forgotten_at(key, time) && self.before_widening.contains(&self.salted_hash(key))
    }
}
