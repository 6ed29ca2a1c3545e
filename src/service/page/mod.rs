//! The status page at `/`, and the JSON behind it under `/api/`.

mod access;
mod api;
pub mod routes;

pub use routes::PageState;
