//! Folders in which others put files, as staging is: on disk, and in any object store.

mod disk;
mod folder;
mod remote;

pub use disk::DiskLanding;
pub use folder::{Disposal, LandingFolder, REASON_SUFFIX, Subscription};
pub use remote::RemoteLanding;
