//! The commands that look at a table.

pub mod changes;
pub mod column_changes;
pub mod comparison;
pub mod diff;
pub mod flagged;
pub mod join;
pub mod quarantine;
pub mod read;
pub mod rows;
pub mod status;
pub mod verify;
pub mod versions;
pub mod whole_keys;
