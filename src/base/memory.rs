//! The memory that all tables of a process share, handed out as leases.

use std::sync::atomic::{AtomicUsize, Ordering};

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
}

impl Drop for MemoryLease {
    fn drop(&mut self) {
        LEASED.fetch_sub(self.0, Ordering::Relaxed);
    }
}

/// The part of [`LEASED`] that caches hold.
static CACHED: AtomicUsize = AtomicUsize::new(0);

/// Spare memory for something that only saves time, and is kept from one drop to the next.
pub struct CacheLease(MemoryLease);

impl CacheLease {
    /// `None` if all caches together would take more than a quarter of the spare memory.
    pub fn of(bytes: usize, spare: usize) -> Option<Self> {
        let with_these = |cached: usize| Some(cached + bytes).filter(|all| *all <= spare / 4);
        CACHED.fetch_update(Ordering::Relaxed, Ordering::Relaxed, with_these).ok()?;
        LEASED.fetch_add(bytes, Ordering::Relaxed);
        Some(Self(MemoryLease(bytes)))
    }
}

impl Drop for CacheLease {
    fn drop(&mut self) {
        CACHED.fetch_sub(self.0.0, Ordering::Relaxed);
    }
}

/// Returns the memory that these threads have freed to the operating system. The allocator would otherwise
/// keep it until the threads are busy again.
#[allow(unsafe_code, reason = "the call takes no pointer, and any thread may make it at any time")]
pub fn release_freed_memory(threads: &rayon::ThreadPool) {
    threads.broadcast(|_| unsafe { libmimalloc_sys::mi_collect(true) });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cache_leases_share_a_quarter_and_leave_less_for_work() {
        let first = CacheLease::of(200, 1000).unwrap();
        assert!(CacheLease::of(51, 1000).is_none());
        assert_eq!(MemoryLease::of(1000, 1000).0, 800);
        drop(first);
        assert!(CacheLease::of(250, 1000).is_some());
        assert_eq!(MemoryLease::of(1000, 1000).0, 1000);
    }
}
