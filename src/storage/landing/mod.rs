//! Folders in which others put files, as staging is: on disk, and in any object store.

mod disk;
mod events;
mod folder;
mod remote;
mod restored;

pub use disk::DiskLanding;
pub use folder::{Disposal, LandingFolder, REASON_SUFFIX, Subscription, TEMPORARY, name_without_suffix};
pub use remote::RemoteLanding;
