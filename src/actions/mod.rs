//! What can be done to a table, one file for each command. Nothing here prints.

pub mod apply;
pub mod check;
pub mod compact;
pub mod diff;
pub mod engine;
pub mod forget;
pub mod import;
pub mod init;
pub mod migrate;
pub mod read;
pub mod reconcile;
pub mod rollback;
mod soundness;
pub mod status;
pub mod takeover;
pub mod verify;
pub mod versions;
