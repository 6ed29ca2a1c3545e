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
}

fn tag(key: u128) -> u32 {
    key as u32 >> 12
}

impl ForgottenKeys {
    fn salted_hash(&self, key: u128) -> String {
        let hash = digest(&SHA256, &[self.salt.as_bytes(), &key.to_be_bytes()].concat());
        format!("{:032x}", hash.as_ref().first_chunk().map_or(0, |half| u128::from_be_bytes(*half)))
    }

    pub fn add(&mut self, key: u128, until: Time) {
        if self.keys.is_empty() {
            self.salt = uuid::Uuid::new_v4().simple().to_string();
            self.tags = Some(BTreeSet::new());
        }
        self.tags.iter_mut().for_each(|tags| tags.extend([tag(key)]));
        self.until = self.until.max(Some(until));
        let known = self.keys.entry(self.salted_hash(key)).or_insert(until);
        *known = until.max(*known);
    }

    pub fn contains(&self, key: u128) -> bool {
        self.is_forgotten_at(key, Time::MIN)
    }

    #[inline]
    pub fn is_forgotten_at(&self, key: u128, time: Time) -> bool {
        Some(time) <= self.until
            && self.tags.as_ref().is_none_or(|tags| tags.contains(&tag(key)))
            && self.keys.get(&self.salted_hash(key)).is_some_and(|until| time <= *until)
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
