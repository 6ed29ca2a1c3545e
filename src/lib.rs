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
//! [`Project`] has a method for each command, with an example. Every call blocks. From async code, call through something like
//! tokio's `spawn_blocking`.
//!
//! Options may gain fields in any release. So start from their `default()`, and set the fields that you need.
//!
//! | Cargo feature | What it adds |
//! |---|---|
//! | `cli` | the `annals` command |
//! | `databases` | tables that take their drops from PostgreSQL, or through an ADBC driver |
//! | `http` | the worker's HTTP server: health, metrics and the status page |
//!
//! All are on by default. The library needs none.

// What only a missing feature uses stays where it belongs.
#![cfg_attr(
    not(all(feature = "cli", feature = "databases", feature = "http")),
    allow(dead_code, unused_imports)
)]

mod api;
mod base;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "cli")]
mod cluster;
mod config;
#[cfg(feature = "databases")]
mod database;
mod delta;
mod inbox;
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
/// The version of Arrow whose batches annals takes and gives.
pub use arrow;
pub use base::{Error, ErrorKind, Result};
pub use delta::ProtocolReport;
pub use ops::{
    ApplyOptions, ArchiveChoice, ChangesOptions, CheckReport, Compacted, CorrectOptions, Diff, DiffSummary,
    Difference, ErasureEffects, Fault, ForgetOptions, HistoryOptions, ImportOptions, Imported, InitOptions,
    InitReport, JoinOptions, MendedVersion, MigrateOptions, Migrated, Outcome, ProposedSetting, ReadOptions,
    RebuildOptions, Rebuilt, Reconciled, Released, Repaired, Report, RetractOptions, RollbackOptions,
    RolledBack, RowChanges, Rows, SlotReleased, Status, TableVersion, VacuumOptions, Vacuumed, Validity,
    Verified, VersionInfo,
};
pub use rules::Counts;
pub use service::Worker;
pub use state::ChangedSetting;
