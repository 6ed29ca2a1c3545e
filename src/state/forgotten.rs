//! The keys that were erased, each as a salted hash with the time up to which it is kept out.

use std::collections::BTreeMap;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Serialize};

use crate::schema::Time;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct ForgottenKeys {
    salt: String,
    /// The latest of the times below, past which no key has to be looked up.
    until: Option<Time>,
    keys: BTreeMap<String, Time>,
}

impl ForgottenKeys {
    fn salted_hash(&self, key: u128) -> String {
        let hash = digest(&SHA256, &[self.salt.as_bytes(), &key.to_be_bytes()].concat());
        format!("{:032x}", hash.as_ref().first_chunk().map_or(0, |half| u128::from_be_bytes(*half)))
    }

    pub fn add(&mut self, key: u128, until: Time) {
        if self.keys.is_empty() {
            self.salt = uuid::Uuid::new_v4().simple().to_string();
        }
        self.until = self.until.max(Some(until));
        let known = self.keys.entry(self.salted_hash(key)).or_insert(until);
        *known = until.max(*known);
    }

    pub fn contains(&self, key: u128) -> bool {
        self.is_forgotten_at(key, Time::MIN)
    }

    #[inline]
    pub fn is_forgotten_at(&self, key: u128, time: Time) -> bool {
        Some(time) <= self.until && self.keys.get(&self.salted_hash(key)).is_some_and(|until| time <= *until)
    }
}
