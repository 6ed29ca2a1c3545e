//! `init`: proposes a table's settings from a sample drop, or from the history that another tool has kept.

mod command;
#[cfg(feature = "databases")]
mod database;
mod file;
mod history;
mod names;
mod proposal;
mod sample;
mod staging;

pub use command::{InitOptions, InitReport, ProposedSetting, init};
