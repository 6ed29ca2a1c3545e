//! The commands that look at a table.

pub mod changes;
pub mod comparison;
pub mod diff;
mod flagged;
pub mod join;
pub mod quarantine;
pub mod read;
pub mod rows;
pub mod status;
pub mod verify;
pub mod versions;
pub mod whole_keys;
