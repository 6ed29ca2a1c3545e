//! The trait that a file format implements: it turns bytes into record batches, and gives each row's place in
//! the file for messages.

use std::sync::Arc;

use crate::base::{Blob, Result};
use crate::config::TableConfig;
use crate::parquet::ParquetFile;
use crate::source::column::DropColumn;

pub trait Format: Sync {
    /// Whether a file is meant to be of this format, even if it is damaged or still being written.
    fn recognises(&self, name: &str, blob: &dyn Blob) -> Result<bool>;

    /// Whether a file in staging has been written to its end.
    fn completeness(&self, blob: &dyn Blob) -> Result<Completeness>;

    /// Whether a row group can be read without reading what comes before it, as the tasks of a cluster need.
    fn is_splittable(&self) -> bool {
        false
    }

    /// A format that can only be read from start to end puts its batches in a [`Spool`](super::spool::Spool).
    fn read(&self, blob: Arc<dyn Blob>, name: &str, config: &TableConfig) -> Result<DecodedFile>;
}

#[derive(Debug, PartialEq, Eq)]
pub enum Completeness {
    Whole,
    /// With what is missing, as in "waiting for …".
    Lacks(&'static str),
    /// The bytes don't tell, so the file counts as whole once it has stopped changing.
    Unknown,
}

pub struct DecodedFile {
    /// The batches, as row groups that the engine can read in any order and more than once.
    pub batches: ParquetFile,
    /// One for each column of the batches, under the file's own name for it.
    pub columns: Vec<DropColumn>,
    pub places: RowPlaces,
}

/// Where a user would find each row in the file.
pub struct RowPlaces {
    /// What a place is called, such as "line".
    unit: &'static str,
    /// The rows whose place is not the one after the previous row's, each with its place.
    jumps: Vec<(usize, usize)>,
}

impl RowPlaces {
    /// Until told otherwise, the first row is at place 1, and each further row at the next.
    pub fn new(unit: &'static str) -> Self {
        Self { unit, jumps: vec![(0, 1)] }
    }

    /// Rows must be given in order.
    pub fn set(&mut self, row: usize, place: usize) {
        if self.of(row) != place {
            self.jumps.push((row, place));
        }
    }

    pub fn of(&self, row: usize) -> usize {
        let (from, place) = self.jumps[self.jumps.partition_point(|(from, _)| *from <= row) - 1];
        place + row - from
    }

    /// Such as "line 12".
    pub fn show(&self, row: usize) -> String {
        format!("{} {}", self.unit, self.of(row))
    }
}
