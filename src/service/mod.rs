//! The worker: a thread for each table, which takes drops from staging in order, and the HTTP server beside
//! them.

mod http;
mod maintenance;
mod metrics;
mod once;
mod page;
mod serve;
mod table_worker;
mod watch;

pub use once::run_once;
pub use serve::serve;
