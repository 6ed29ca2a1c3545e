//! What every layer uses: errors, the clock, limits and sizes, the memory budget, spilling to disk, and progress bars.

mod blob;
mod buckets;
mod clock;
mod error;
pub mod limits;
mod memory;
pub mod progress;
mod regroup;
mod spill;
mod spill_file;
mod tuning;

pub use blob::Blob;
pub use buckets::{BucketedRun, Bucketer, ByKey, HashBuckets, KeyHashed, RowAddress, RowSet, join_by_key};
pub use clock::Clock;
pub use error::{EXAMPLES, Error, ErrorKind, Result, examples, nearest};
pub use memory::{CacheLease, MemoryLease, release_freed_memory};
pub use regroup::regroup;
pub use spill::{SpillBudget, SpillVec, SpilledBatch};
pub use spill_file::SpillFile;
pub use tuning::Tuning;
