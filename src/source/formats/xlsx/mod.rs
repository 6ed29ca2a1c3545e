//! Excel workbooks.

mod cells;
mod read;
mod table;

pub use read::Workbook;
