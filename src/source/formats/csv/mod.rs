//! CSV and TSV.

pub mod copy;
mod header;
mod records;

pub use copy::{Lines, NULLS, TextColumn};
