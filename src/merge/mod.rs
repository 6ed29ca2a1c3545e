//! The engine: matches a drop against the table, works out the difference, and writes it as files.

mod append;
mod arrival;
mod backlog;
mod drafts;
mod edit;
mod folding;
mod forecast;
pub mod guards;
mod key_filter;
mod load;
mod matching;
mod observations;
mod pool;
mod sieve;
mod splice;
mod split;
mod successor;
mod surrogates;
mod waves;
mod write;

pub use arrival::Arrival;
pub use guards::Tally;
pub use pool::ValueCache;
pub use split::{MergeBase, MergeJob};
pub use surrogates::Numbering;
pub use write::Output;
