//! Values that arrive as text: character encodings, numbers, dates and booleans.

mod dates;
mod decode;
mod numbers;
mod profile;
mod values;

pub use decode::TextDecoder;
pub use profile::{ColumnProfile, common_type};
pub use values::{SOFT_NULLS, Spelling};
