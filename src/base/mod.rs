//! What every layer uses: errors, the clock, limits and sizes, the memory budget, spilling to disk, and
//! progress bars.

mod batches;
mod blob;
mod buckets;
mod clock;
mod error;
pub mod limits;
mod memory;
mod parallel;
pub mod progress;
mod spill;
mod spill_file;
mod tuning;
mod wording;

pub use batches::{choose_rows, in_batches, regroup, sorted_rows};
pub use blob::Blob;
pub use buckets::{BucketedRun, Bucketer, HashBuckets, KeyHashed, RowAddress, RowSet, join_by_key};
pub use clock::Clock;
pub use error::{BoxedError, Error, ErrorKind, Result, thread_fault};
pub use memory::{CacheLease, MemoryLease, release_freed_memory};
pub use parallel::in_order;
pub use spill::{SpillBudget, SpillVec, SpilledBatch};
pub use spill_file::SpillFile;
pub use tuning::{GroupSize, Tuning};
pub use wording::{EXAMPLES, counted, examples, nearest};
