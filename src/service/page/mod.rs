//! The status page at `/`, and the JSON behind it under `/api/`.

mod access;
mod api;
mod key_history;
mod memory;
mod overview;
pub mod routes;
mod state;

pub use state::PageState;
