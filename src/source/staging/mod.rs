//! A staging folder: finding drops, telling when they are ready, and moving them out of the way.

mod disk;
pub mod readiness;
mod s3;
pub mod staging;

pub use staging::{APPLIED, Disposal, REASON_SUFFIX, REJECTED, Staging};
