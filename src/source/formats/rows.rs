//! A file's rows, as row groups that the engine can read in any order and more than once.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Fields, Schema};
use roaring::RoaringBitmap;

use crate::base::{BATCH_BYTES, BATCH_ROWS, GroupSize, Result, choose_rows, memory};
use crate::parquet::{ParquetFile, RowGroup};
use crate::schema::types;

pub type Batches = Box<dyn Iterator<Item = Result<RecordBatch>>>;

/// Decodes the row groups of a file that is not Parquet.
pub trait GroupDecoder: Send + Sync {
    /// All rows of some columns, which come in the file's order, in batches of at most `batch_rows`.
    fn decode(self: Arc<Self>, group: usize, columns: &[usize], batch_rows: usize) -> Result<Batches>;
}

#[derive(Clone)]
pub enum FileRows {
    /// Its column chunks can be copied.
    Parquet(ParquetFile),
    Other {
        decoder: Arc<dyn GroupDecoder>,
        /// For each row group, how many rows come before it, and its rows and their bytes in memory.
        groups: Vec<(usize, GroupSize)>,
    },
}

/// A row group that is ready to be decoded.
pub enum FileGroup {
    Parquet(RowGroup),
    Other { decoder: Arc<dyn GroupDecoder>, group: usize, rows: usize },
}

impl FileRows {
    pub fn new(decoder: impl GroupDecoder + 'static, sizes: impl IntoIterator<Item = GroupSize>) -> Self {
        let groups =
            sizes.into_iter().scan(0, |rows, size| Some((std::mem::replace(rows, *rows + size.rows), size)));
        Self::Other { decoder: Arc::new(decoder), groups: groups.collect() }
    }

    pub fn none() -> Self {
        struct NoRows;
        impl GroupDecoder for NoRows {
            fn decode(self: Arc<Self>, _: usize, _: &[usize], _: usize) -> Result<Batches> {
                Ok(Box::new(std::iter::empty()))
            }
        }
        Self::new(NoRows, [])
    }

    /// Those with these numbers in the file.
    pub fn only(&self, chosen: RoaringBitmap) -> Self {
        let row_bytes = self.decoded_bytes() / self.count().max(1);
        let size = |group: usize| {
            let rows = chosen.range_cardinality(self.numbers_in(group)) as usize;
            (rows > 0).then_some((group, GroupSize { rows, bytes: rows * row_bytes }))
        };
        let (groups, sizes): (_, Vec<_>) = self.groups().filter_map(size).unzip();
        Self::new(ChosenRows { all: self.clone(), groups, chosen }, sizes)
    }

    fn numbers_in(&self, group: usize) -> Range<u32> {
        self.offset_of(group) as u32..(self.offset_of(group) + self.size_of(group).rows) as u32
    }

    pub fn as_parquet(&self) -> Option<&ParquetFile> {
        if let Self::Parquet(file) = self { Some(file) } else { None }
    }

    /// None of them is empty.
    pub fn groups(&self) -> Range<usize> {
        match self {
            Self::Parquet(file) => file.groups(),
            Self::Other { groups, .. } => 0..groups.len(),
        }
    }

    /// With about the bytes that it takes as Parquet.
    pub fn size_of(&self, group: usize) -> GroupSize {
        match self {
            Self::Parquet(file) => file.size_of(group),
            Self::Other { groups, .. } => GroupSize { bytes: groups[group].1.bytes / 3, ..groups[group].1 },
        }
    }

    /// How many rows come before a row group.
    pub fn offset_of(&self, group: usize) -> usize {
        match self {
            Self::Parquet(file) => file.offset_of(group),
            Self::Other { groups, .. } => groups[group].0,
        }
    }

    pub fn count(&self) -> usize {
        self.groups().last().map_or(0, |last| self.offset_of(last) + self.size_of(last).rows)
    }

    /// About what the rows take in memory.
    pub fn decoded_bytes(&self) -> usize {
        match self {
            Self::Parquet(file) => file.decoded_bytes(),
            Self::Other { groups, .. } => groups.iter().map(|(_, size)| size.bytes).sum(),
        }
    }

    /// For a file of text that ends with a row which is no data.
    pub fn leave_out_last(&mut self) {
        if let Self::Other { groups, .. } = self {
            groups.last_mut().into_iter().for_each(|(_, size)| size.rows -= 1);
            groups.pop_if(|(_, size)| size.rows == 0);
        }
    }

    pub fn fetch(&self, group: usize, columns: impl IntoIterator<Item = usize>) -> Result<FileGroup> {
        Ok(match self {
            Self::Parquet(file) => FileGroup::Parquet(file.fetch(group, columns)?),
            Self::Other { decoder, groups } => {
                FileGroup::Other { decoder: decoder.clone(), group, rows: groups[group].1.rows }
            }
        })
    }
}

impl FileGroup {
    /// As [`RowGroup::decode`].
    pub fn decode(&self, columns: &[usize], rows: Option<&[u32]>, added_columns: usize) -> Result<Batches> {
        let (decoder, group, count) = match self {
            Self::Parquet(fetched) => return Ok(Box::new(fetched.decode(columns, rows, added_columns)?)),
            Self::Other { decoder, group, rows } => (decoder.clone(), *group, *rows as u32),
        };

        let (chosen, mut next) = (rows.map(<[u32]>::to_vec), 0);
        let batches =
            decoder.decode(group, columns, batch_rows(columns.len() + added_columns))?.map(move |batch| {
                memory::release_if_over_limit();
                let batch = batch?;
                let numbers = next.min(count)..count.min(next + batch.num_rows() as u32);
                next += batch.num_rows() as u32;
                let batch = batch.slice(0, numbers.len());
                chosen.as_ref().map_or(Ok(batch.clone()), |chosen| {
                    choose_rows(&batch, &numbers.collect::<Vec<_>>(), chosen)
                })
            });
        Ok(Box::new(batches.filter(|batch| !batch.as_ref().is_ok_and(|batch| batch.num_rows() == 0))))
    }
}

struct ChosenRows {
    all: FileRows,
    /// The row groups that have any.
    groups: Vec<usize>,
    chosen: RoaringBitmap,
}

impl GroupDecoder for ChosenRows {
    fn decode(self: Arc<Self>, group: usize, columns: &[usize], _: usize) -> Result<Batches> {
        let (group, numbers) = (self.groups[group], self.all.numbers_in(self.groups[group]));
        let rows: Vec<u32> = self.chosen.range(numbers.clone()).map(|row| row - numbers.start).collect();
        self.all.fetch(group, columns.iter().copied())?.decode(columns, Some(&rows), 0)
    }
}

/// How many rows make a batch. Fewer than Parquet's, so that its text stays in the processor's cache beside its columns.
pub fn batch_rows(columns: usize) -> usize {
    (BATCH_BYTES / (size_of::<u128>() * (columns + 1))).clamp(1, BATCH_ROWS / 4)
}

/// A batch of columns whose names don't matter.
pub fn unnamed_batch(columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let fields: Fields = columns.iter().map(|column| types::field("", column.data_type().clone())).collect();
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)?)
}
