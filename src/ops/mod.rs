//! What can be done to a table, one file for each command. Nothing here prints.

pub mod apply;
mod catalog;
pub mod check;
pub mod compact;
mod comparison;
pub mod diff;
mod engine;
pub mod forget;
pub mod import;
mod init;
pub mod migrate;
pub mod quarantine;
pub mod read;
pub mod reconcile;
pub mod rollback;
mod soundness;
mod split;
pub mod status;
pub mod sweep;
mod takeover;
pub mod vacuum;
pub mod verify;
pub mod versions;

pub use apply::{ApplyOptions, ArrivalClock, Outcome, Report};
pub use catalog::Catalog;
pub use check::CheckReport;
pub use diff::{Diff, Difference};
pub use engine::{Engine, PreparedDrop, ThisProcess};
pub use init::Proposal;
pub use read::{ReadOptions, Rows, TableVersion, Validity};
pub use split::SplitDrop;
pub use vacuum::VacuumOptions;
pub use versions::VersionInfo;
