//! The commands that begin a project or a table.

pub mod check;
pub mod databases;
pub mod demo;
pub mod import;
pub mod init;
