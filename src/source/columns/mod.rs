//! A drop's columns, and where their cells come from.

pub mod column;
pub mod connect;
pub mod envelope;
pub mod lift;
pub mod origins;
pub mod skip_rows;
