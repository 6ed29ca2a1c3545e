//! The file that takes the place of an edited one. It is made a row group at a time, so that only one
//! row group's edits need to be in memory.

use super::edit::Edit;
use super::pool::ValueCache;
use super::splice::{Splicer, with_marked_rows};
use crate::base::Result;
use crate::delta::DataFile;
use crate::parquet::ParquetWriter;
use crate::state::Attempt;
use crate::table::{DataFiles, OpenFile};

pub struct Successor<'a> {
    data: DataFiles<'a>,
    attempt: &'a Attempt,
    original: &'a OpenFile,
    writer: ParquetWriter,
    /// Another tool's file may be far too large to hold, and becomes several.
    pieces: Option<Pieces>,
    /// By their places in the original: the rows that go, and the hashes of those whose values change.
    removed: Vec<usize>,
    rehashed: Vec<(usize, u128)>,
}

#[derive(Default)]
struct Pieces {
    stored: Vec<DataFile>,
    rows_in_hand: usize,
}

impl<'a> Successor<'a> {
    pub fn new(data: &DataFiles<'a>, attempt: &'a Attempt, original: &'a OpenFile) -> Result<Self> {
        let (size, tuning) = (original.file.size as usize, data.tuning);
        let is_too_large = size > 4 * tuning.file_bytes || original.parquet.rows() > 2 * tuning.file_rows();
        let expected = if is_too_large { size.min(tuning.file_bytes) } else { size + size / 16 };
        Ok(Self {
            data: data.in_place_of(&original.file),
            attempt,
            original,
            writer: ParquetWriter::new(&data.layout.schema, expected)?,
            pieces: is_too_large.then(Pieces::default),
            removed: Vec::new(),
            rehashed: Vec::new(),
        })
    }

    /// Takes each row group in turn, with its edits in order and their values in `pool`.
    pub fn add(&mut self, group: usize, edits: &[Edit], pool: &ValueCache) -> Result<()> {
        let (OpenFile { file, parquet, .. }, data) = (self.original, &self.data);
        let edits = with_marked_rows(edits, self.original, group);
        parquet
            .fetch_named(group, &data.layout.schema)
            .and_then(|source| Splicer { data, pool }.splice_group(&mut self.writer, &source, &edits))
            .map_err(|error| data.blame(file, error))?;
        if let Some(pieces) = &mut self.pieces {
            pieces.rows_in_hand += parquet.rows_in(group);
            if self.writer.bytes() >= data.tuning.file_bytes || pieces.rows_in_hand >= data.tuning.file_rows()
            {
                let next = ParquetWriter::new(&data.layout.schema, self.writer.bytes())?;
                let written = std::mem::replace(&mut self.writer, next).finish()?;
                pieces.stored.extend(data.put_uncached(self.attempt, written)?);
                pieces.rows_in_hand = 0;
            }
            return Ok(());
        }
        let offset = parquet.offset_of(group);
        for edit in edits.iter() {
            let row = offset + edit.at.row as usize;
            match &edit.becomes {
                None => self.removed.push(row),
                Some(version) if version.values.borrowed.is_empty() => {}
                Some(version) => self.rehashed.push((row, version.values.tracked)),
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Vec<DataFile>> {
        let Self { data, attempt, original: OpenFile { file, parquet, .. }, removed, rehashed, .. } = self;
        let written = self.writer.finish()?;
        // The new file is then cached in its place, and not at the expense of what is still in use.
        if parquet.rows() >= data.tuning.large_file_rows && file.uncommitted.is_none() {
            data.log.store.evict(&file.object());
        }
        let hashes = || {
            let before = data.hashes(file, parquet, false).map_err(|error| data.blame(file, error))?;
            let mut hashes: Vec<u128> = before.starting_at(0).collect();
            rehashed.iter().for_each(|(row, hash)| hashes[*row] = *hash);
            let (mut rows, mut removed) = (0.., removed.iter().copied().peekable());
            hashes.retain(|_| rows.next().is_some_and(|row| removed.next_if_eq(&row).is_none()));
            Ok(hashes)
        };
        match self.pieces {
            Some(pieces) => Ok([pieces.stored, data.put_uncached(attempt, written)?].concat()),
            None if removed.is_empty() && rehashed.is_empty() && data.can_keep_id(attempt, file) => {
                data.put_spliced(attempt, written, file)
            }
            None => data.put(attempt, written, hashes),
        }
    }
}
