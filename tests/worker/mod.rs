//! The worker: staging, HTTP and alerts.

mod landing;
mod many_tables;
mod page;
mod rejected;
mod service;
mod staging;
mod undone;
mod unfinished;
mod webhook;
