//! The file formats that a drop may have.

pub mod csv;

pub use csv::{Lines, NULLS, TextColumn};
