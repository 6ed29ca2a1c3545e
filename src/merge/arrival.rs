//! A drop's place in time among the drops that the table already has.

use serde::{Deserialize, Serialize};

use crate::rules::Coverage;
use crate::schema::Time;
use crate::source::TimeLimit;

#[derive(Clone, Serialize, Deserialize)]
pub struct Arrival {
    /// `None` for changes whose rows have their own times.
    pub time: Option<Time>,
    /// What the table's drops of the same time have observed, if it has any.
    pub corrects: Option<Coverage>,
    /// The table's drops after it, up to the first that has observed all keys.
    pub later: Vec<(Time, Coverage)>,
    pub time_limit: TimeLimit,
    /// How many keys the table has live before it.
    pub live_keys: u64,
    pub allow_deletes: bool,
    pub allow_changes: bool,
}
