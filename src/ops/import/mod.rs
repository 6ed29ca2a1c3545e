//! Creates a table from an existing history.

mod command;
mod overlaps;
mod rows;

pub use command::{ImportOptions, import};
pub use overlaps::MendedVersion;
