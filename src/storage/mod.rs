//! One blocking interface over local disk and S3. No other layer knows which of them it is using.
//!
//! A write that returns is durable, unless its documentation says otherwise.

mod bucket;
mod disk;
mod location;
mod objects;
mod s3;
mod store;
mod syncs;

pub use disk::{create_folder, read_range, rename_new, sync_folder};
pub use location::Location;
pub use s3::S3Settings;
pub use store::{Store, StoreLayer, runtime};
pub use syncs::PendingSyncs;
