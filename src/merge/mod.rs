//! The engine: matches a drop against the table, works out the difference, and writes it as files.
//!
//! [`write()`] takes a [`Merge`] through these stages, each of which is a folder:
//!
//! 1. [`scan`] reduces the drop's rows and the table's to digests, in buckets by the hash of their key.
//! 2. [`matching`] finds, bucket by bucket, the keys that may differ.
//! 3. [`fold`] runs the rules on those keys. It gets their values from [`values`]. Where most keys change, it runs them once
//!    for each shape of key, and notes the outcome in [`bulk`].
//! 4. [`plan`] decides what becomes of each data file, and which files are added.
//! 5. [`write`](mod@write) carries that plan out.
//!
//! Stages 2 to 5 take as many buckets at once as memory allows, which is a *wave*. Usually there is just one.

mod among_changes;
mod arrival;
mod bulk;
mod edit;
mod fold;
pub mod guards;
mod input;
mod job;
mod matching;
mod plan;
mod repair;
mod scan;
mod snapshot;
mod values;
mod write;

pub use arrival::Arrival;
pub use fold::Tally;
pub use input::Merge;
pub use job::{count, write};
pub use repair::Repair;
pub use write::MergeOutput;
