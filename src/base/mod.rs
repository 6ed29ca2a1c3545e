//! What every layer uses: errors, the clock, limits and sizes, the memory budget, spilling to disk, and
//! progress bars.

pub mod allocator;
pub mod backoff;
mod batches;
mod blob;
mod buckets;
mod clock;
mod damage;
mod error;
mod gate;
pub mod limits;
pub mod memory;
mod parallel;
pub mod progress;
mod shared_threads;
mod sorter;
mod spill;
mod spill_file;
mod tuning;
mod wording;

pub use batches::{
    BATCH_BYTES, BATCH_ROWS, batch_ranges, choose_rows, coalesce, decoded_bytes, gathered, in_batches,
    or_error, sorted_rows,
};
pub use blob::{Blob, BlobReader, WatchedBlob};
pub use buckets::{BucketedRun, Bucketer, HashBuckets, KeyHashed, RUN_ROWS, RowAddress, RowSet, join_by_key};
pub use clock::Clock;
pub use damage::{decoding, is_expected_panic};
pub use error::{BoxedError, Diagnosis, Error, ErrorKind, Result, catching_panics, thread_fault};
pub use memory::MemoryLease;
pub use parallel::{Weighed, hand_over, in_order, read_ahead, run_ahead};
pub use shared_threads::on_shared_threads;
pub use sorter::{ByteSorter, byte_order};
pub use spill::{KeptBatch, SpillBudget, SpillVec, regroup};
pub use spill_file::SpillFile;
pub use tuning::{GroupSize, Tuning};
pub use wording::{EXAMPLES, column_and_value, counted, examples, nearest, shell_word};
