//! A data file that a scan has opened.

use std::ops::Range;

use crate::delta::DataFile;
use crate::parquet::ParquetFile;

pub struct OpenFile {
    pub file: DataFile,
    pub parquet: ParquetFile,
    /// The id of its first row group, among those of all files in the scan.
    pub first_group_id: u32,
}

impl OpenFile {
    pub fn group_id(&self, group: usize) -> u32 {
        self.first_group_id + group as u32
    }

    pub fn group_ids(&self) -> Range<u32> {
        self.first_group_id..self.group_id(self.parquet.groups().len())
    }
}
