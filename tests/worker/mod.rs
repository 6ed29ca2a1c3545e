//! The worker: staging, HTTP and alerts.

mod landing;
mod many_tables;
mod page;
mod rejected;
mod service;
mod staging;
mod webhook;
