//! Everything under `_annals/`, and the names of the files that annals writes. `docs/internals/format.md` describes
//! both.

mod applied;
mod attempt;
pub mod audit_segments;
pub mod audit_trail;
mod carried;
mod checksums;
mod corrections;
mod forgotten;
mod hashes;
mod ledger;
mod manifest;
pub mod names;
pub mod notes;
mod progress;
mod quarantine;
mod records;
mod settings;
mod shard;
mod snapshots;

pub use applied::{AppliedDrop, AppliedDrops, KnownDrop, LedgerCache};
pub use attempt::{Attempt, AttemptTerms, MOST_STEPS};
pub use corrections::Correction;
pub use forgotten::{ForgottenKeys, Sightings};
pub use hashes::RowHashes;
pub use ledger::{ClockReading, FileFacts, LedgerEntry};
pub use manifest::{AppliedMigration, Manifest};
pub use names::{
    DROPS_FOLDER, HASHES_FOLDER, JOURNAL_FOLDER, LISTS_FOLDER, MANIFESTS_FOLDER, QUARANTINE_FOLDER,
    RECORDS_FOLDER, attempt_of, cached_id, random_bits, rows_id, version_of,
};
pub use notes::{NOTES_FOLDER, POSITION_NOTE, REJECTED_NOTES, SourcePosition, StagingNotes};
pub use progress::{FetchNotes, FetchProgress, LogProgress, TimeForm, Visibility, Watermark};
pub use quarantine::{QUARANTINE_COLUMNS, QuarantineFile, QuarantineWriter, QuarantinedRow, RowOwner};
pub use records::{
    BareRecord, FormerRecords, FoundRecord, FoundRecords, KeySelection, RecordHeader, RecordReader,
    RecordSegment, RecordWriter,
};
pub use settings::ChangedSetting;
pub use shard::Shard;
pub use snapshots::ListedSnapshot;
