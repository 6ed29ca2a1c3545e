//! The async runtime behind the blocking interface.

use std::sync::OnceLock;

use crate::base::{Error, Result, thread_fault};

const IDLE_THREAD: std::time::Duration = std::time::Duration::from_millis(100);

/// The runtime on which all storage calls, and the HTTP server, run.
pub fn runtime() -> Result<&'static tokio::runtime::Runtime> {
    static RUNTIME: OnceLock<Result<tokio::runtime::Runtime>> = OnceLock::new();
    // The Delta kernel reads a hundred log entries at once, each on a thread, and these must not linger.
    let start = || {
        tokio::runtime::Builder::new_multi_thread()
            .thread_name("annals-io")
            .thread_keep_alive(IDLE_THREAD)
            .enable_all()
            .build()
            .map_err(thread_fault)
    };
    RUNTIME.get_or_init(start).as_ref().map_err(Error::clone)
}
