//! The commands that read, set up and keep up a table, and the library behind them.

mod answers;
mod basics;
mod changes;
mod examples;
mod init;
mod library;
pub mod maintenance;
mod pipelines;
mod reading;
mod task_pages;
mod verify;
