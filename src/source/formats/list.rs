//! The one list of formats.

use super::csv::Csv;
use super::format::Format;
use super::parquet::Parquet;
use crate::base::{Blob, Error, Result};

/// In the order in which they are asked whether they recognise a file.
const FORMATS: [&dyn Format; 2] = [&Parquet, &Csv];

/// `name` is the file's own.
pub fn format_of(name: &str, blob: &dyn Blob) -> Result<&'static dyn Format> {
    for format in FORMATS {
        if format.recognises(name, blob)? {
            return Ok(format);
        }
    }
    Err(Error::bug("no format took the file"))
}
