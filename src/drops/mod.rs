//! Drops: opening their files, matching their columns to the table's, and reading their rows.

mod deletes;
mod objects;
mod part;
mod partitions;
mod pass;
mod reader;
mod scan;
mod shape;
mod source;
mod text;
pub mod timing;

use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray, new_null_array};
use arrow::datatypes::DataType;
use rayon::prelude::*;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

pub use part::is_parquet;
pub use reader::{Conformed, Reader};
pub use scan::{Scan, Scanning, Seen, Sift, choose};
pub use shape::{Purpose, Shape};
pub use source::{Origin, Source, Stamp, is_hidden};
pub use text::NULLS;

use crate::columns::Name;
use crate::config::TableConfig;
use crate::error::{Error, ErrorKind, Result};
use part::{Arriving, ColumnOrigin, Part};

/// Bytes are hashed in blocks of this size, which is therefore part of a drop's identity.
const HASH_BLOCK: u64 = 4 << 20;

/// A drop whose footers have been read.
pub struct Opened {
    parts: Vec<Part>,
    /// Every row group that has rows, as a part and a group in it.
    chunks: Vec<(usize, usize)>,
}

/// Whatever is wrong with a drop's bytes rejects it.
fn rejecting(label: &str, error: Error) -> Error {
    let error = error.reclass(ErrorKind::Failed, ErrorKind::Rejected);
    if label.is_empty() { error } else { error.about(label) }
}

impl Opened {
    pub fn new(source: &Source, config: &TableConfig) -> Result<Self> {
        let stamps = source.data_files(config.staging.marker.as_deref());
        if source.files.iter().any(|file| file.path.starts_with("_delta_log")) {
            return Err(Error::rejected(
                "it is a Delta table, whose folder also holds rows that were replaced. Export its rows, or make it a table's `location` to take it over",
            ));
        }
        if stamps.is_empty() {
            return Err(Error::rejected("the folder holds no data files. Put the drop's files in it"));
        }
        let folder_types = partitions::types(stamps.iter().map(|stamp| stamp.path.as_path()));
        let open = |stamp: &&Stamp| {
            let label = stamp.path.to_string_lossy().into_owned();
            let name = if source.is_folder { &label } else { &source.name };
            let folders = partitions::columns(&stamp.path, &folder_types, config);
            Part::open(source.blob(stamp), name, label.clone(), folders, config)
                .map_err(|error| rejecting(&label, error))
        };
        let mut parts = in_order(stamps.par_iter().map(open))?;
        part::agree_on_types(&mut parts);
        let groups =
            parts.iter().enumerate().flat_map(|(at, part)| part.file.groups().map(move |group| (at, group)));
        let chunks = groups.filter(|(part, group)| parts[*part].file.rows_in(*group) > 0).collect();
        Ok(Self { parts, chunks })
    }

    pub fn rows(&self) -> usize {
        self.parts.iter().map(|part| part.file.rows()).sum()
    }

    pub fn chunks(&self) -> std::ops::Range<u32> {
        0..self.chunks.len() as u32
    }

    fn chunk(&self, chunk: u32) -> (&Part, usize) {
        let (part, group) = self.chunks[chunk as usize];
        (&self.parts[part], group)
    }

    pub fn rows_in(&self, chunk: u32) -> usize {
        let (part, group) = self.chunk(chunk);
        part.file.rows_in(group)
    }

    pub fn bytes_in(&self, chunk: u32) -> usize {
        let (part, group) = self.chunk(chunk);
        part.file.metadata().row_group(group).compressed_size().unsigned_abs() as usize
    }

    /// About what a row takes in memory.
    pub fn bytes_per_row(&self) -> usize {
        let bytes = |chunk| {
            self.chunk(chunk).0.file.bytes_per_row(self.chunk(chunk).1).saturating_mul(self.rows_in(chunk))
        };
        self.chunks().map(bytes).fold(0, usize::saturating_add) / self.rows().max(1)
    }

    /// Chunks in groups of about a file's size, each with the number of rows before it.
    pub fn files_of<'a>(&self, mut chunks: &'a [u32], file_bytes: usize) -> Vec<(&'a [u32], usize)> {
        let (mut files, mut offset) = (Vec::new(), 0);
        while !chunks.is_empty() {
            let mut bytes = 0;
            let fitting = chunks.iter().take_while(|chunk| {
                bytes += self.bytes_in(**chunk);
                bytes <= file_bytes
            });
            let (file, later) = chunks.split_at(fitting.count().max(1));
            files.push((file, offset));
            offset += file.iter().map(|chunk| self.rows_in(*chunk)).sum::<usize>();
            chunks = later;
        }
        files
    }

    /// A row of a chunk as the user would find it: "row 12", or "line 13 of part-3.csv".
    pub fn show_row(&self, chunk: u32, row: usize) -> String {
        let (part, group) = self.chunk(chunk);
        let row = part.file.offset_of(group) + row;
        let place =
            part.lines.as_ref().map_or(format!("row {}", row + 1), |lines| format!("line {}", lines.of(row)));
        if part.label.is_empty() { place } else { format!("{place} of {}", part.label) }
    }

    /// The names of its columns, each once.
    pub fn names(&self) -> Vec<&Name> {
        let mut seen = std::collections::HashSet::new();
        let all = self.parts.iter().flat_map(|part| &part.columns).map(|column| &column.name);
        all.filter(|name| seen.insert(name.folded())).collect()
    }

    /// One column of a chunk, a batch at a time, for a look at a drop that has no table yet.
    pub fn column(&self, chunk: u32, name: &Name, to: &DataType) -> Result<Vec<ArrayRef>> {
        let (part, group) = self.chunk(chunk);
        let convert = |array: &ArrayRef| match part.column(name).map(|column| &column.origin) {
            // What cannot be read without a setting still tells rows apart as text.
            Some(ColumnOrigin::Text(_, spelling)) => {
                spelling.read(array, to).unwrap_or_else(|_| array.clone())
            }
            _ => crate::columns::convert(array, to).unwrap_or_else(|_| array.clone()),
        };
        match part.column(name).map(|column| &column.origin) {
            Some(ColumnOrigin::File(at) | ColumnOrigin::Text(at, _)) => {
                let batches = part.file.fetch(group, [*at])?.decode(&[*at], None)?;
                batches
                    .map(|batch| Ok(convert(batch?.column(0))))
                    .collect::<Result<_>>()
                    .map_err(|error| rejecting(&part.label, error))
            }
            Some(ColumnOrigin::Folder(Some(text))) => {
                Ok(vec![Arc::new(StringArray::new_repeated(text, self.rows_in(chunk)))])
            }
            _ => Ok(vec![new_null_array(to, self.rows_in(chunk))]),
        }
    }

    /// The type of a column in the first file that gives it one.
    pub fn type_of(&self, name: &Name) -> Option<&DataType> {
        let types = self.parts.iter().filter_map(|part| part.column(name)).map(|column| &column.data_type);
        types.min_by_key(|data_type| **data_type == DataType::Null)
    }
}

/// Collects parallel results, failing with the first error in order so that messages don't vary.
pub fn in_order<T: Send>(results: impl IndexedParallelIterator<Item = Result<T>>) -> Result<Vec<T>> {
    results.collect::<Vec<_>>().into_iter().collect()
}

/// A hash of a drop's name and bytes.
pub fn content_hash(source: &Source, config: &TableConfig) -> Result<u128> {
    let mut hasher = Xxh3::new();
    let mut add = |bytes: &[u8]| {
        hasher.update(&(bytes.len() as u64).to_le_bytes());
        hasher.update(bytes);
    };
    add(source.name.as_bytes());
    for stamp in source.data_files(config.staging.marker.as_deref()) {
        let blob = source.blob(stamp);
        let block = |at: u64| {
            blob.read(at * HASH_BLOCK..stamp.size.min((at + 1) * HASH_BLOCK)).map(|bytes| xxh3_128(&bytes))
        };
        let blocks =
            (0..stamp.size.div_ceil(HASH_BLOCK)).into_par_iter().map(block).collect::<Result<Vec<_>>>()?;
        add(stamp.path.to_string_lossy().as_bytes());
        add(&blocks.iter().flat_map(|hash| hash.to_le_bytes()).collect::<Vec<u8>>());
    }
    Ok(hasher.digest128())
}
