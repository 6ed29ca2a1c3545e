//! The engine's paths for large tables and large drops.

mod bulk;
mod cluster;
mod file_sizes;
mod late_cost;
mod lookups;
pub mod splicing;
