//! The command line. Results go to standard output; logs, progress and errors go to standard error.

mod args;
mod console;
mod csv;
mod demo;
mod diff;
mod formats;
mod init;
mod logging;
mod maintenance;
mod piped;
mod repairs;
mod reports;
mod run;
mod signals;
mod status;
mod text_table;

pub use run::main;
