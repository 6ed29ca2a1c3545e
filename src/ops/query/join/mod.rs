//! `annals join`: facts, each with columns of the version that held for its key at its time.

mod columns;
mod command;
mod index;

pub use columns::JoinOptions;
pub use command::join;
