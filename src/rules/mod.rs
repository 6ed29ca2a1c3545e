//! The SCD2 rules: one key's observations in, its versions out. No I/O and no clock.

pub mod audit;
mod counts;
mod fill;
pub mod fold;
mod history;
mod observation;
mod record;
mod recording;
mod roles;
mod settings;
mod span;
mod span_builder;
#[cfg(test)]
mod testing;
mod timeline;
mod values;
mod versions;

pub use counts::Counts;
pub use fold::KeyChanges;
pub use history::{KeyHistory, RowVersion, StoredVersion};
pub use observation::{Coverage, DropTiming, Observation};
pub use record::{NewRecord, Record, RecordKind};
pub use settings::{Mode, Repeats, Rules};
pub use span::{DeletionStyle, Span};
pub use values::{CellLookup, RowRef, RowValues};
