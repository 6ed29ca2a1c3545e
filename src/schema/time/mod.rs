//! A table's time: its type, and how it is read from text, file names and columns.

mod axis;
mod kind;
mod name_format;

pub use axis::TimeAxis;
pub use kind::{MICROS_PER_DAY, Time, TimeType};
pub use name_format::NameFormat;
