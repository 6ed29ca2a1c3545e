//! The values of the rows that a merge works on: where they are fetched from, and where they are then held.

mod cache;
mod source;

pub use cache::{FetchedRows, ValueCache};
pub use source::WaveValues;
