//! Gets drops out of databases: by a query, or from PostgreSQL's log. It writes to no table.

mod adbc;
mod fetcher;
mod postgres;
mod query;
mod watermark;

pub use fetcher::{FetchedDrop, Fetcher, Round};
pub use postgres::{Replica, SlotReaders, describe_for_init, release_slot};
pub use query::QueryFetcher;
