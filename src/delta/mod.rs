//! The Delta protocol: the log, table features, statistics, partitions and deletion vectors. It knows nothing
//! of SCD2.

mod data_file;
mod entry;
pub mod features;
mod kernel;
mod log;
pub mod partitions;
pub mod protocol;
mod schema;
mod snapshot;
pub mod stats;
#[cfg(test)]
mod testing;
pub mod vectors;

pub use data_file::{DataFile, UncommittedBytes};
pub use entry::{LogEntry, NewEntry, entry_path};
pub use log::DeltaLog;
pub use protocol::DeltaSettings;
pub use schema::{arrow_schema, delta_schema};
pub use snapshot::Snapshot;
pub use stats::ColumnStats;
