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

mod api;
mod base;
#[doc(hidden)]
pub mod cli;
mod cluster;
mod config;
mod delta;
mod merge;
mod ops;
mod parquet;
mod rules;
mod schema;
mod service;
mod source;
mod state;
mod storage;
mod table;

pub use api::Project;
pub use base::{Error, ErrorKind, Result};
pub use ops::{ApplyOptions, Outcome, ReadOptions, Report, Rows, TableVersion, Validity};
pub use rules::Counts;
