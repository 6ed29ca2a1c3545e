//! The Delta protocol: the log, table features, statistics, partitions, deletion vectors and the change data
//! feed. It knows nothing of SCD2.

pub mod change_feed;
mod data_file;
mod entry;
pub mod features;
mod file_scheme;
pub mod identity;
mod kernel;
mod log;
mod mapping;
pub mod partitions;
pub mod protocol;
mod readers;
pub mod row_tracking;
mod schema;
mod snapshot;
pub mod stats;
mod stats_columns;
#[cfg(test)]
mod testing;
pub mod vectors;

pub use data_file::{DataFile, Narrowing, UncommittedBytes};
pub use entry::{LogEntry, NewEntry, entry_path};
pub use file_scheme::FileScheme;
pub use log::DeltaLog;
pub use mapping::ColumnMapping;
pub use protocol::{DeltaSettings, TableDefinition};
pub use readers::ProtocolReport;
pub use schema::{arrow_schema, delta_schema};
pub use snapshot::Snapshot;
pub use stats::ColumnStats;
