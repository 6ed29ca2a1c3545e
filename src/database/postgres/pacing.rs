//! The thread that reads replication streams.
//!
//! The server sends each change by itself. While the reader keeps up, each is also a packet of its own, which costs the server
//! more than decoding it did. So during a backlog the thread naps whenever it has read all there is, and the changes gather.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

use crate::base::{Error, Result, thread_fault};

const NAP: Duration = Duration::from_millis(20);

static BACKLOGS: AtomicUsize = AtomicUsize::new(0);

/// Has the thread nap, until it is dropped.
pub struct Backlog(());

impl Backlog {
    /// A read of more messages is one.
    pub const MESSAGES: usize = 5_000;

    pub fn begin() -> Self {
        BACKLOGS.fetch_add(1, Ordering::Relaxed);
        Self(())
    }
}

impl Drop for Backlog {
    fn drop(&mut self) {
        BACKLOGS.fetch_sub(1, Ordering::Relaxed);
    }
}

pub fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: LazyLock<Result<Runtime>> = LazyLock::new(|| {
        let nap = || {
            if BACKLOGS.load(Ordering::Relaxed) > 0 {
                std::thread::sleep(NAP);
            }
        };
        let mut builder = Builder::new_multi_thread();
        builder
            .worker_threads(1)
            .thread_name("annals-slots")
            .on_thread_park(nap)
            .enable_all()
            .build()
            .map_err(thread_fault)
    });
    RUNTIME.as_ref().map_err(Error::clone)
}
