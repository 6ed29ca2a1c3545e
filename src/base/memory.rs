//! The memory that all tables of a process share: its limit, leases that never wait, and turns that do.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::allocator;
use super::error::{Error, Result};
use super::gate::{Gate, Turn};

/// `memory_limit`, which is the process's and no table's.
static LIMIT: AtomicUsize = AtomicUsize::new(2 << 30);

/// The least limit that is kept to whatever the shape of the data. Under a lower one, nothing more is refused.
const LEAST_STRICT_LIMIT: usize = 256 << 20;

const WAITING: &str =
    "waiting for other work to free memory. With a higher `memory_limit`, more runs side by side";

pub fn set_limit(bytes: u64) {
    LIMIT.store(usize::try_from(bytes).unwrap_or(usize::MAX), Ordering::Relaxed);
}

pub fn limit() -> usize {
    LIMIT.load(Ordering::Relaxed).max(LEAST_STRICT_LIMIT)
}

/// Refuses something that must be in memory all at once, if it takes more than one `share` of the limit.
/// `what` is the subject of a sentence, and `remedy` the way out that needs no more memory.
pub fn check_fits(bytes: usize, share: usize, what: impl FnOnce() -> String, remedy: &str) -> Result<()> {
    if bytes <= limit() / share {
        return Ok(());
    }
    let [needed, allowed, enough] =
        [bytes, limit() / share, bytes.saturating_mul(share)].map(|bytes| bytes.div_ceil(1 << 20));
    Err(Error::failed(format!(
        "{} would take {needed} MiB of memory, and the limit for that is {allowed} MiB. {remedy}, or raise `memory_limit` to {enough}MiB",
        what()
    )))
}

/// For what the threads of one table hold while they work on a drop or a compaction.
pub fn turn_for_work(bytes: usize) -> Turn {
    static WORK: Gate = Gate::new(WAITING);
    WORK.enter(bytes, limit() / 3 * 2, Duration::MAX)
}

/// For the unpacked pages of a row group. The holder may be a reader that nobody reads from any more, or
/// may be waiting for this very thread, so the wait has an end.
pub fn turn_for_pages(bytes: usize) -> Turn {
    static PAGES: Gate = Gate::new(WAITING);
    PAGES.enter(bytes, limit() / 3, Duration::from_secs(120))
}

/// The bytes that are leased now, over all tables.
static LEASED: AtomicUsize = AtomicUsize::new(0);

/// A share of the process's spare memory, until it is dropped.
pub struct MemoryLease(pub usize);

impl MemoryLease {
    /// Leases up to `wanted` of the `spare` bytes, and never waits. If other tables have leased them all,
    /// this still gets up to an eighth, and the caller spills more.
    pub fn of(wanted: usize, spare: usize) -> Self {
        let share = |leased: usize| wanted.min(spare.saturating_sub(leased).max(spare / 8));
        let before =
            LEASED.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |leased| Some(leased + share(leased)));
        Self(share(before.unwrap_or_default()))
    }

    pub fn give_back(&mut self, bytes: usize) {
        self.0 -= bytes;
        LEASED.fetch_sub(bytes, Ordering::Relaxed);
    }
}

impl Drop for MemoryLease {
    fn drop(&mut self) {
        LEASED.fetch_sub(self.0, Ordering::Relaxed);
    }
}

/// The allocator keeps freed memory for a second, in case it is wanted again. That is quicker, but with large
/// buffers it can double what the process takes. So work that handles those calls this between its steps.
pub fn release_if_over_limit() {
    const LOOK_EVERY: Duration = Duration::from_millis(2);
    static LOOKED: Mutex<Option<Instant>> = Mutex::new(None);
    let Some(mut looked) =
        LOOKED.try_lock().filter(|looked| looked.is_none_or(|then| then.elapsed() > LOOK_EVERY))
    else {
        return;
    };
    if resident_bytes() > Some(limit()) {
        allocator::release();
    }
    *looked = Some(Instant::now());
}

/// `None` on a system other than Linux.
fn resident_bytes() -> Option<usize> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes: usize = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes << 10)
}
