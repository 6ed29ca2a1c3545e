//! The SCD2 rules: one key's observations in, its versions out. No I/O and no clock.

mod among_changes;
pub mod audit;
mod corrections;
mod counts;
mod fill;
mod fold;
mod history;
mod implied;
mod journal;
mod log_order;
mod observation;
mod point;
mod record;
mod recording;
mod retraction;
mod roles;
mod settings;
mod span;
mod span_builder;
pub mod story;
#[cfg(test)]
mod testing;
mod timeline;
mod values;
mod versions;

pub use among_changes::{SnapshotsAmongChanges, TruncationState};
pub use counts::Counts;
pub use fold::{DropScopes, KeyChanges, KeyFold, KeyRepair};
pub use history::{KeyCorrection, KeyHistory, Opening, RowVersion, StoredVersion};
pub use journal::JournalEntry;
pub use observation::{Coverage, DropTiming, Observation};
pub use record::{NewRecord, Record, RecordKind};
pub use retraction::{Retraction, ScopedSnapshot};
pub use settings::{LogOrder, LogPlace, Mode, Repeats, Rules};
pub use span::{DeletionStyle, Span};
pub use values::{CellLookup, RowRef, RowValues};
