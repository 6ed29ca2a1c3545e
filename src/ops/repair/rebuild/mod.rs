//! Converts a table to other history columns, or to another deletion style.

mod columns;
mod drops;
mod steps;

pub use steps::{RebuildOptions, Rebuilt, rebuild};
