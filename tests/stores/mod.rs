//! The clouds, and their credentials.

mod clouds;
mod credentials;
mod profiles;
mod s3;
