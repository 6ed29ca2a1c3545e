//! The status page at `/`, and the JSON behind it under `/api/`.

mod access;
mod api;
pub mod routes;
mod state;

pub use state::PageState;
