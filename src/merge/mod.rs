//! The engine: matches a drop against the table, works out the difference, and writes it as files.
//!
//! 1. The drop and the table are each boiled down to hashes and [split] into shards.
//! 2. [`matching`] finds, shard by shard, the keys that may differ.
//! 3. [`folding`] fetches values for those keys alone and runs the rules of `history` on them. It takes as
//!    many shards at once as memory allows, which is a [wave](waves): usually there is just one.
//! 4. [`write`] splices the files whose rows change and appends the new rows.

mod append;
mod backlog;
mod folding;
mod guards;
mod key_filter;
mod load;
mod matching;
mod observations;
pub mod pool;
mod sieve;
mod splice;
mod split;
mod successor;
pub mod surrogates;
mod waves;
mod write;

pub use guards::{Tally, check_not_empty};
pub use split::{Ground, Split};
pub use write::Output;

use serde::{Deserialize, Serialize};

use crate::drops::timing::Horizon;
use crate::history::{Span, Version};
use crate::shards::Position;
use crate::time::Time;

/// A drop's place among those before it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Arrival {
    /// `None` for changes whose rows have their own times.
    pub time: Option<Time>,
    /// Whether the table has a drop of the same time.
    pub corrects: bool,
    /// The time of the first drop after it.
    pub next: Option<Time>,
    pub horizon: Horizon,
    pub allow_deletes: bool,
}

/// A change to a stored row.
#[derive(Clone)]
struct Edit {
    at: Position,
    was: Span,
    /// `None` removes the row.
    becomes: Option<Version>,
}
