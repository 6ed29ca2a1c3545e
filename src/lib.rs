//! annals keeps slowly changing dimensions (SCD type 2) in Delta Lake, from files dropped in a folder.
//!
//! ```no_run
//! use annals::{ApplyOptions, Project, ReadOptions};
//!
//! # fn main() -> annals::Result<()> {
//! let project = Project::load("annals.toml")?;
//! let report = project.apply("customers", "2026-03-01.parquet", &ApplyOptions::default())?;
//! println!("{} keys changed", report.counts.changed);
//! for batch in project.read("customers", &ReadOptions::default())? {
//!     println!("{} rows", batch?.num_rows());
//! }
//! # Ok(())
//! # }
//! ```
//!
//! Every call blocks. From async code, call through something like tokio's `spawn_blocking`.

mod actions;
#[doc(hidden)]
pub mod cli;
mod cluster;
mod columns;
mod config;
mod drops;
mod error;
mod history;
mod limits;
mod merge;
mod parquet_file;
mod progress;
mod project;
mod regroup;
mod room;
mod shards;
mod staging;
mod storage;
mod table;
mod time;
mod worker;

pub use actions::apply::{ApplyOptions, Outcome, Report};
pub use actions::read::{ReadOptions, Rows, TableVersion, Validity};
pub use error::{Error, ErrorKind, Result};
pub use history::Counts;
pub use project::Project;
