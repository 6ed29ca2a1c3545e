//! Everything under `_annals/`, and the names of the files that annals writes. `docs/format.md` describes both.

mod attempt;
mod forgotten;
mod hashes;
pub mod ledger;
pub mod manifest;
pub mod records;
mod shard;

pub use attempt::{Attempt, random_bits, version_of};
pub use forgotten::ForgottenKeys;
pub use hashes::RowHashes;
pub use ledger::{AppliedDrops, LedgerCache};
pub use manifest::{AppliedMigration, Manifest};
pub use records::{FoundRecord, FoundRecords, KeySelection, RecordHeader, RecordSegment};
pub use shard::Shard;
