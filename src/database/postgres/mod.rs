//! PostgreSQL, with nothing else installed: queries by `COPY`, and logical replication by `pgoutput`.

mod address;
mod cells;
mod changes;
mod copy;
mod inherited;
mod kinds;
mod pacing;
mod pgoutput;
mod queue;
mod replica;
mod session;
mod slot;
mod snapshot;
mod source_table;
mod stream;
mod values;

pub use copy::query;
pub use replica::Replica;
pub use session::Session;
pub use slot::release_slot;
pub use source_table::describe_for_init;
pub use stream::SlotReaders;
