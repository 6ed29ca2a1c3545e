//! A drop's place in time among the drops that the table already has.

use serde::{Deserialize, Serialize};

use crate::schema::Time;
use crate::source::TimeLimit;

#[derive(Clone, Serialize, Deserialize)]
pub struct Arrival {
    /// `None` for changes whose rows have their own times.
    pub time: Option<Time>,
    /// Whether the table has a drop of the same time.
    pub corrects: bool,
    /// The time of the first drop that the table has after it.
    pub next: Option<Time>,
    pub time_limit: TimeLimit,
    /// How many keys the table has live before it.
    pub live_keys: u64,
    pub allow_deletes: bool,
    pub allow_changes: bool,
}
