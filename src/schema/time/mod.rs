//! A table's time: its type, and how it is read from text, file names and columns.

mod axis;
mod column;
mod name_format;

pub use axis::{MICROS_PER_DAY, Time, TimeAxis, TimeType};
pub use name_format::NameFormat;
