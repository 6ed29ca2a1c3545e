//! Amazon S3, and servers with the same API.

mod client;
mod connect;
mod listing;
mod prefix;
mod transport;

pub use connect::S3Settings;
pub use prefix::S3Prefix;
