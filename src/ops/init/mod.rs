//! `init`: proposes a table's settings from a sample drop.

mod names;
mod proposal;
mod sample;

pub use proposal::Proposal;
