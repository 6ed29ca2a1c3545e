//! Versions that are no longer in the Delta log. A vacuum keeps what each commit has changed, and a read undoes that again.

pub mod keep;
pub mod past;
pub mod tidy;
mod writer;
