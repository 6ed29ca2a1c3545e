//! Keeps data in memory while a budget lasts, and in a temporary file after that.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take_record_batch};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use bytes::Bytes;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::batches::decoded_bytes;
use super::blob::Blob;
use super::error::{Error, Result};
use super::memory;
use super::spill_file::SpillFile;

/// A memory budget in bytes, and a temporary file for the data that exceeds it.
pub struct SpillBudget {
    left: AtomicUsize,
    file: OnceLock<Result<Arc<SpillFile>>>,
}

impl SpillBudget {
    pub fn new(bytes: usize) -> Self {
        Self { left: AtomicUsize::new(bytes), file: OnceLock::new() }
    }

    /// Reserves `bytes` of the budget. Returns false, and reserves nothing, if less is left.
    pub fn take(&self, bytes: usize) -> bool {
        self.left.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(bytes)).is_ok()
    }

    pub fn left(&self) -> usize {
        self.left.load(Ordering::Relaxed)
    }

    fn spill(&self, bytes: &[u8]) -> Result<(Arc<SpillFile>, u64)> {
        memory::release_if_over_limit();
        let file = self.file.get_or_init(|| SpillFile::new().map(Arc::new)).clone()?;
        file.append(bytes).map(|offset| (file, offset))
    }

    /// Holds the entries in memory if the budget allows, and otherwise spills them.
    pub fn keep<T: FixedBytes>(&self, entries: Vec<T>) -> Result<SpillVec<T>> {
        if self.take(size_of_val(&entries[..])) {
            return Ok(SpillVec::Memory(entries));
        }
        self.spill(entries.as_bytes()).map(|(file, offset)| SpillVec::Disk {
            file,
            offset,
            len: entries.len(),
        })
    }

    /// Keeps a stream of bytes, which `next` gives a block at a time, as something to read by range.
    pub fn keep_blocks(&self, mut next: impl FnMut() -> Result<Option<Vec<u8>>>) -> Result<Arc<dyn Blob>> {
        let mut kept = KeptBlocks { ends: Vec::new(), blocks: Vec::new() };
        while let Some(mut block) = next()? {
            block.shrink_to_fit();
            kept.ends.push(kept.size() + block.len() as u64);
            kept.blocks.push(self.keep(block)?);
        }
        Ok(Arc::new(kept))
    }

    /// As [`Self::keep`].
    pub fn keep_batch(&self, batch: RecordBatch) -> Result<KeptBatch> {
        if self.take(batch.get_array_memory_size()) {
            Ok(KeptBatch::Memory(batch))
        } else {
            self.spill_batch(&batch)
        }
    }

    /// Writes a batch to the temporary file, whatever is left of the budget.
    pub fn spill_batch(&self, batch: &RecordBatch) -> Result<KeptBatch> {
        let mut writer =
            StreamWriter::try_new(Vec::with_capacity(decoded_bytes(batch) * 9 / 8), batch.schema_ref())?;
        writer.write(batch)?;
        let bytes = writer.into_inner()?;
        self.spill(&bytes).map(|(file, offset)| KeptBatch::Disk {
            file,
            range: offset..offset + bytes.len() as u64,
            rows: batch.num_rows(),
        })
    }
}

/// A fixed-size type without pointers, which can be spilled and read back as raw bytes.
pub trait FixedBytes: Copy + Send + Sync + FromBytes + IntoBytes + Immutable {}

impl<T: Copy + Send + Sync + FromBytes + IntoBytes + Immutable> FixedBytes for T {}

pub enum SpillVec<T> {
    Memory(Vec<T>),
    Disk { file: Arc<SpillFile>, offset: u64, len: usize },
}

impl<T: FixedBytes> SpillVec<T> {
    pub fn all(&self) -> Result<Cow<'_, [T]>> {
        self.slice(0..self.len())
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Memory(entries) => entries.len(),
            Self::Disk { len, .. } => *len,
        }
    }

    pub fn slice(&self, range: Range<usize>) -> Result<Cow<'_, [T]>> {
        match self {
            Self::Memory(entries) => Ok(entries[range].into()),
            Self::Disk { file, offset, .. } => {
                let mut entries = vec![T::new_zeroed(); range.len()];
                file.read_into(entries.as_mut_bytes(), offset + (range.start * size_of::<T>()) as u64)?;
                Ok(entries.into())
            }
        }
    }
}

struct KeptBlocks {
    ends: Vec<u64>,
    blocks: Vec<SpillVec<u8>>,
}

impl Blob for KeptBlocks {
    fn size(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let mut bytes = Vec::with_capacity((range.end - range.start) as usize);
        let first = self.ends.partition_point(|end| *end <= range.start);
        for (block, end) in self.blocks[first..].iter().zip(&self.ends[first..]) {
            let start = end - block.len() as u64;
            if start >= range.end {
                break;
            }
            let within = range.start.saturating_sub(start) as usize..(range.end.min(*end) - start) as usize;
            bytes.extend_from_slice(&block.slice(within)?);
        }
        Ok(bytes.into())
    }
}

#[derive(Clone)]
pub enum KeptBatch {
    Memory(RecordBatch),
    Disk { file: Arc<SpillFile>, range: Range<u64>, rows: usize },
}

impl KeptBatch {
    pub fn bytes(&self) -> usize {
        match self {
            Self::Memory(batch) => decoded_bytes(batch),
            Self::Disk { range, .. } => (range.end - range.start) as usize,
        }
    }

    pub fn rows(&self) -> usize {
        match self {
            Self::Memory(batch) => batch.num_rows(),
            Self::Disk { rows, .. } => *rows,
        }
    }

    pub fn read(&self) -> Result<RecordBatch> {
        self.read_columns(None)
    }

    /// `None` for all.
    pub fn read_columns(&self, columns: Option<Vec<usize>>) -> Result<RecordBatch> {
        memory::release_if_over_limit();
        let bytes = match self {
            Self::Memory(batch) => {
                return Ok(columns.map_or(Ok(batch.clone()), |columns| batch.project(&columns))?);
            }
            Self::Disk { file, range, .. } => file.read(range.clone())?,
        };
        Ok(StreamReader::try_new(&bytes[..], columns)?
            .next()
            .ok_or_else(|| Error::bug("a spilled batch is empty"))??)
    }
}

/// How many bytes are buffered before they are split by bucket, so that the pieces are not too small to read
/// efficiently.
const GATHERED_BYTES: usize = 16 << 20;

/// Splits a stream of batches by bucket and keeps the pieces. `bucket_of` gives each row's bucket. A
/// bucket's pieces keep their order.
pub fn regroup(
    batches: impl Iterator<Item = Result<RecordBatch>>,
    budget: &SpillBudget,
    bucket_of: impl Fn(&RecordBatch) -> Result<Vec<usize>>,
) -> Result<Vec<(usize, KeptBatch)>> {
    let (mut batches, mut gathered, mut bytes, mut pieces) = (batches.peekable(), Vec::new(), 0, Vec::new());
    while let Some(batch) = batches.next().transpose()? {
        bytes += decoded_bytes(&batch);
        gathered.push(batch);
        if bytes < GATHERED_BYTES && batches.peek().is_some() {
            continue;
        }
        let all = concat_batches(&gathered[0].schema(), &std::mem::take(&mut gathered))?;
        let mut rows: Vec<Vec<u32>> = Vec::new();
        for (bucket, row) in bucket_of(&all)?.into_iter().zip(0..) {
            rows.resize_with(rows.len().max(bucket + 1), Vec::new);
            rows[bucket].push(row);
        }
        for (bucket, rows) in rows.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
            let piece = match rows.len() == all.num_rows() {
                true => all.clone(),
                false => take_record_batch(&all, &UInt32Array::from(rows))?,
            };
            // Views would hold on to the text of all the other rows.
            let own = |column: &ArrayRef| {
                column.as_string_view_opt().map_or(column.clone(), |views| Arc::new(views.gc()))
            };
            let piece = RecordBatch::try_new(piece.schema(), piece.columns().iter().map(own).collect())?;
            pieces.push((bucket, budget.keep_batch(piece)?));
        }
        bytes = 0;
    }
    Ok(pieces)
}
