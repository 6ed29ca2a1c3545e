//! One blocking interface over local disk and the clouds. No other layer knows which of them it is using.
//!
//! A write that returns is durable, unless its documentation says otherwise.

mod backend;
mod cloud;
mod disk;
mod file_set;
mod file_system;
mod landing;
mod location;
mod runtime;
mod secrets;
mod seen;
mod settings;
mod store;
mod stores;
mod syncs;

pub use backend::FOLDER_MARKER_SUFFIX;
pub use file_set::{FileSet, FileStamp, PortableFileSet};
pub use landing::{Disposal, LandingFolder, REASON_SUFFIX, Subscription, TEMPORARY, name_without_suffix};
pub use location::{Cloud, Location};
pub use runtime::runtime;
pub use settings::{StorageSettings, StoreSettings, check_endpoint};
pub use store::{Store, StoreLayer};
pub use stores::Stores;
pub use syncs::PendingSyncs;
