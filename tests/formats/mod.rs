//! The file formats of drops.

mod chunks;
mod containers;
mod csv;
mod fuzz;
mod json;
mod misreads;
mod parquet;
