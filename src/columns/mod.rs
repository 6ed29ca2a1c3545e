//! Columns of any Delta type: their names, types, conversion, hashes and text.

pub mod cells;
mod convert;
pub mod hash;
mod name;
mod text;
pub mod type_names;
pub mod types;

pub use convert::{Misfit, convert};
pub use name::Name;
pub use text::{Printer, printable, show_key};
