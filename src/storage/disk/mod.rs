//! Local and network file systems.

mod durable;
mod folder;

pub use folder::DiskFolder;
