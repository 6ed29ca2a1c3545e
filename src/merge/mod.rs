//! The engine: matches a drop against the table, works out the difference, and writes it as files.
//!
//! 1. The drop and the table are each boiled down to hashes and [split] into shards.
//! 2. [`matching`] finds, shard by shard, the keys that may differ.
//! 3. [`folding`] fetches values for those keys alone and runs the rules of `history` on them. It takes as
//!    many shards at once as memory allows, which is a [wave](waves): usually there is just one.
//! 4. [`write`] splices the files whose rows change and appends the new rows.
//!
//! For changes in time order, most splices are [`drafts`] that were written during the first step.

mod append;
mod backlog;
mod drafts;
mod edit;
mod folding;
mod forecast;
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

use self::edit::Edit;
use crate::drops::timing::Horizon;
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
