//! The commands that change the past.

mod audit;
mod drops_and_values;
pub mod erasure;
mod erasure_reach;
mod rebuild;
