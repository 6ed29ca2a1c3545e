//! The Delta protocol: the log, table features, statistics, partitions and deletion vectors. It knows nothing of SCD2.

mod data_file;
mod log;
pub mod partitions;
pub mod protocol;
pub mod stats;
pub mod vectors;

pub use data_file::{DataFile, UncommittedBytes};
pub use log::{APP_ID, DeltaLog, LogEntry, Snapshot, arrow_schema, entry_path};
pub use stats::ColumnStats;
