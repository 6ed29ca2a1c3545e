//! The engine over many processes, which a scheduler such as Spark starts, connects and retries.
//!
//! The [`driver`] plans and commits as `apply` does, and reads no row. For the rest it asks for stages of
//! [tasks](task): hash the drop, [route](router) its rows to their shards, and merge each shard.
//! `docs/tasks/scale.md` describes what a scheduler has to do.

mod driver;
mod inbox;
mod job;
mod router;
mod scheduler;
pub mod task;

pub use driver::Cluster;
