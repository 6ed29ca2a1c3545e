//! A history table at one version: the roles of its columns, its data files, and the commit of a new version.

mod commit;
mod data_files;
mod foreign;
mod handle;
mod history_columns;
mod layout;
mod scan;

pub use commit::{CommitOutcome, CommitSummary, OPTIMIZE, PendingCommit};
pub use data_files::{DataFiles, HASHES, rows_id};
pub use handle::{Table, TableState};
pub use history_columns::HistoryColumns;
pub use layout::{ColumnSlot, Layout, MISSING};
pub use scan::{BloomCache, ExactKeys, OpenFile, ScanRequest, TableBlooms, TableRowDigest, TableScan};
