//! The SCD2 rules: one key's observations in, its versions out. No I/O and no clock.

mod fill;
pub mod fold;
mod marks;
mod notes;
mod spans;
mod timeline;
mod versions;

pub use fold::{
    CellLookup, Counts, DropTiming, NewRecord, Observation, RowRef, RowValues, RowVersion, Rules, Span,
    StoredVersion,
};
pub use timeline::{KeyHistory, Record, RecordKind};
