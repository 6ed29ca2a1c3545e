//! Stage 1: reads the drop, and as much of the table as the drop may concern, into digests.

mod awaited;
mod copyable;
mod drop;
mod planner;
mod sieve;

pub use planner::{ScanPlanner, Scans};
