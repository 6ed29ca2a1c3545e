//! Columns of any Delta type: their names, types, conversion, hashes and text.

mod convert;
pub mod foreign_types;
pub mod hash;
mod json;
mod key_hash;
pub mod leaves;
mod lengths;
mod lenient;
mod literal;
pub mod log_position;
pub mod micros;
mod name;
mod text;
mod time;
mod transform;
pub mod type_names;
pub mod types;

pub use convert::{BadValue, check_precision, convert, convert_stored};
pub use hash::Hashing;
pub use json::{JsonCells, JsonObject};
pub use key_hash::KeyHashing;
pub use leaves::{has_leaf, map_leaf_types, map_leaves};
pub use lengths::TextLengths;
pub use lenient::read_leniently;
pub use literal::value_of_type;
pub use micros::MICROS_PER_DAY;
pub use name::ColumnName;
pub use text::{CellPrinter, LIST_BREAK, printable, printable_list, show_key};
pub use time::{ClockChange, NameFormat, Time, TimeAxis, TimeType, WHICH_HOUR, Zone, iso_date_in};
pub use transform::{HashKey, Transform, TransformStep};
pub use types::{EITHER_ZONE, FieldChanges};
