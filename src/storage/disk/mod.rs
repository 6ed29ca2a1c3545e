//! Local and network file systems.

mod calls;
mod durable;
mod file;
mod folder;
mod landing;

pub use calls::read_range;
pub use file::DiskFile;
pub use folder::DiskFolder;
pub use landing::DiskLanding;
