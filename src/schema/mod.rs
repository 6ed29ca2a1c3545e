//! Columns of any Delta type: their names, types, conversion, hashes and text.

mod convert;
pub mod hash;
mod json;
mod leaves;
mod lengths;
mod name;
mod text;
mod time;
pub mod type_names;
pub mod types;

pub use convert::{BadValue, convert, convert_stored};
pub use hash::Hashing;
pub use json::{JsonCells, JsonObject};
pub use leaves::{has_leaf, map_leaves};
pub use lengths::TextLengths;
pub use name::ColumnName;
pub use text::{CellPrinter, printable, show_key};
pub use time::{MICROS_PER_DAY, NameFormat, Time, TimeAxis, TimeType};
pub use types::{EITHER_ZONE, FieldChanges};
