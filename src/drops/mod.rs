//! Drops: opening their files, matching their columns to the table's, and reading their rows.

mod deletes;
mod objects;
mod partitions;
mod reader;
mod scan;
mod shape;
mod source;
pub mod timing;

use std::sync::Arc;

use arrow::datatypes::DataType;
use rayon::prelude::*;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

pub use reader::{Conformed, Reader};
pub use scan::{Scan, Seen};
pub use shape::{Purpose, Shape};
pub use source::{Origin, Source, Stamp, is_hidden};

use crate::columns::Name;
use crate::config::TableConfig;
use crate::error::{Error, ErrorKind, Result};
use crate::parquet_file::ParquetFile;
use crate::storage::Blob;

/// Bytes are hashed in blocks of this size, which is therefore part of a drop's identity.
const HASH_BLOCK: u64 = 4 << 20;

/// What pandas calls an index that has no name.
const PANDAS_INDEX: &str = "__index_level_";

/// A drop whose footers have been read.
pub struct Opened {
    parts: Vec<Part>,
    /// Every row group that has rows, as a part and a group in it.
    chunks: Vec<(usize, usize)>,
}

/// One file of a drop.
struct Part {
    /// Its path in a folder, for messages. Empty for a drop that is one file.
    label: String,
    file: ParquetFile,
    columns: Vec<Arriving>,
}

struct Arriving {
    /// After `rename`.
    name: Name,
    data_type: DataType,
    origin: ColumnOrigin,
}

enum ColumnOrigin {
    File(usize),
    /// A `name=value` folder. `None` is NULL.
    Folder(Option<String>),
}

impl Part {
    fn column(&self, name: &Name) -> Option<&Arriving> {
        self.columns.iter().find(|column| column.name == *name)
    }
}

/// Whatever is wrong with a drop's bytes rejects it.
fn rejecting(label: &str, error: Error) -> Error {
    let error = error.reclass(ErrorKind::Failed, ErrorKind::Rejected);
    if label.is_empty() { error } else { error.about(label) }
}

impl Opened {
    pub fn new(source: &Source, config: &TableConfig) -> Result<Self> {
        let stamps = source.data_files(config.staging.marker.as_deref());
        if stamps.is_empty() {
            return Err(Error::rejected(
                "the folder holds no data files. Put the drop's Parquet files in it",
            ));
        }
        let folder_types = partitions::types(stamps.iter().map(|stamp| stamp.path.as_path()));
        let open = |stamp: &&Stamp| {
            let label = stamp.path.to_string_lossy().into_owned();
            let part = open_parquet(source.blob(stamp)).and_then(|file| {
                let columns = arriving_columns(&file, partitions::of(&stamp.path), &folder_types, config)?;
                Ok(Part { label: label.clone(), file, columns })
            });
            part.map_err(|error| rejecting(&label, error))
        };
        let parts = in_order(stamps.par_iter().map(open))?;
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

    /// A row of a chunk as the user would count it: "12", or "12 of part-3.parquet".
    pub fn show_row(&self, chunk: u32, row: usize) -> String {
        let (part, group) = self.chunk(chunk);
        let number = (0..group).map(|earlier| part.file.rows_in(earlier)).sum::<usize>() + row + 1;
        if part.label.is_empty() { number.to_string() } else { format!("{number} of {}", part.label) }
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

fn open_parquet(blob: Arc<dyn Blob>) -> Result<ParquetFile> {
    match blob.size() {
        0 => Err(Error::rejected("the file is empty (0 bytes). Write it again")),
        size if size >= 4 && blob.read(0..3)? != b"PAR"[..] => Err(Error::rejected(
            "it is not a Parquet file, and this release reads no other format. Write it as Parquet",
        )),
        _ => ParquetFile::open(blob),
    }
}

fn arriving_columns(
    file: &ParquetFile,
    folders: Vec<(Name, Option<String>)>,
    folder_types: &[(Name, DataType)],
    config: &TableConfig,
) -> Result<Vec<Arriving>> {
    let renamed =
        |name: Name| config.rename.iter().find(|(from, _)| *from == name).map_or(name, |(_, to)| to.clone());
    let mut columns: Vec<Arriving> = Vec::new();
    for (at, field) in file.schema().fields().iter().enumerate() {
        let name = renamed(Name::of(field));
        if name.as_str().starts_with(PANDAS_INDEX) {
            continue;
        }
        if name.as_str().is_empty() && !config.exclude.contains(&name) {
            return Err(Error::rejected(format!(
                "column {} has no name. Name it, or leave it out of the drop",
                at + 1
            )));
        }
        if columns.iter().any(|earlier| earlier.name == name) && !config.exclude.contains(&name) {
            return Err(Error::rejected(format!(
                "two columns are named `{name}` (letter case and outer spaces don't count). Rename or remove one"
            )));
        }
        columns.push(Arriving { name, data_type: field.data_type().clone(), origin: ColumnOrigin::File(at) });
    }
    for (name, value) in folders {
        let data_type = folder_types
            .iter()
            .find(|(known, _)| *known == name)
            .map_or(DataType::Utf8, |(_, found)| found.clone());
        let name = renamed(name);
        if columns.iter().all(|column| column.name != name) {
            columns.push(Arriving { name, data_type, origin: ColumnOrigin::Folder(value) });
        }
    }
    Ok(columns)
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
