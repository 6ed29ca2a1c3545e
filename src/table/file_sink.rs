//! Gathers rows and row groups into data files, so that neither a row group nor a file outgrows memory,
//! whatever their source.

use arrow::array::RecordBatch;
use rayon::prelude::*;

use super::data_files::DataFiles;
use crate::base::{BATCH_BYTES, GroupSize, Result, decoded_bytes, memory};
use crate::delta::DataFile;
use crate::parquet::{
    ColumnData, EncodedFile, Paging, ParquetFile, ParquetWriter, RowGroup, as_named_before,
};
use crate::schema::ColumnName;
use crate::state::Attempt;

pub struct FileSink<'a> {
    data: DataFiles<'a>,
    attempt: &'a Attempt,
    writer: ParquetWriter,
    /// The rows in `writer`.
    rows: usize,
    /// The size at which a file takes no further row group.
    full: GroupSize,
    /// The batches of the next row group, and their decoded size.
    pending: (Vec<RecordBatch>, GroupSize),
    stored: Vec<DataFile>,
    paging: Option<Paging>,
}

/// Where one of the table's columns is in a row group of another file.
#[derive(Clone, Copy)]
pub struct ColumnSource {
    pub position: Option<usize>,
    /// Whether it is wanted just as it is there, so that its bytes may be copied.
    pub is_unchanged: bool,
}

impl<'a> FileSink<'a> {
    /// Up to `expected` and the size of a usual file more, all goes into one file.
    pub fn new(data: DataFiles<'a>, attempt: &'a Attempt, expected: GroupSize) -> Result<Self> {
        let full = GroupSize {
            rows: expected.rows + data.tuning.file_rows(),
            bytes: expected.bytes + data.tuning.file_bytes,
        };
        Self::begin(data, attempt, full, expected.bytes + expected.bytes / 8, None)
    }

    fn begin(
        data: DataFiles<'a>,
        attempt: &'a Attempt,
        full: GroupSize,
        capacity: usize,
        paging: Option<Paging>,
    ) -> Result<Self> {
        let writer = ParquetWriter::with_paging(&data.layout.schema, capacity, paging.clone())?
            .compressed(attempt.scheme().codec());
        Ok(Self {
            data,
            attempt,
            writer,
            rows: 0,
            full,
            pending: Default::default(),
            stored: Vec::new(),
            paging,
        })
    }

    /// Whether the rows so far are all going into one file.
    pub fn is_one_file(&self) -> bool {
        self.stored.is_empty()
    }

    /// Takes rows of the table.
    pub fn add_rows(&mut self, batch: RecordBatch) -> Result<()> {
        let ((batches, size), tuning) = (&mut self.pending, self.data.tuning);
        *size = GroupSize { rows: size.rows + batch.num_rows(), bytes: size.bytes + decoded_bytes(&batch) };
        batches.push(batch);
        if size.rows >= tuning.row_group_rows || size.bytes >= tuning.file_bytes * 3 / 4 {
            self.write_pending()
        } else {
            Ok(())
        }
    }

    /// Takes so many `rows` that come from a row group of another file. Unchanged columns are copied as bytes
    /// where they can be, and `decode` gives the others, by their positions in the table. A row group that is
    /// too large to hold is decoded in full, and becomes several.
    pub fn add_group<I: Iterator<Item = Result<RecordBatch>>>(
        &mut self,
        source: &RowGroup,
        rows: usize,
        columns: &[ColumnSource],
        decode: impl FnOnce(&[usize]) -> Result<I>,
    ) -> Result<()> {
        if rows == 0 {
            return Ok(());
        }
        let copyable = |(to, column): (usize, &ColumnSource)| {
            column.position.filter(|from| column.is_unchanged && self.writer.can_copy(source, *from, to))
        };
        let copied: Vec<Option<usize>> = columns.iter().enumerate().map(copyable).collect();
        let encoded: Vec<usize> = (0..columns.len()).filter(|to| copied[*to].is_none()).collect();
        let read: Vec<usize> = encoded.iter().filter_map(|to| columns[*to].position).collect();
        let in_memory = source.decoded_bytes(&read)?.saturating_add(8 * rows * (encoded.len() - read.len()));
        if in_memory.max(source.size().bytes) > (2 * self.data.tuning.file_bytes).max(BATCH_BYTES) {
            return decode(&(0..columns.len()).collect::<Vec<_>>())?
                .try_for_each(|batch| self.add_rows(batch?));
        }
        let batches =
            if encoded.is_empty() { Vec::new() } else { decode(&encoded)?.collect::<Result<Vec<_>>>()? };
        let columns = copied.iter().enumerate().map(|(to, from)| match from {
            Some(from) => ColumnData::Copied(source, *from),
            None => ColumnData::of(&batches, encoded.partition_point(|at| *at < to)),
        });
        self.write_pending()?;
        self.write_group(rows, columns.collect())
    }

    /// Takes some rows of a file's row group, or all. `sources` has each column's name there, if it has one.
    pub fn add_from(
        &mut self,
        file: &ParquetFile,
        group: usize,
        rows: Option<&[u32]>,
        sources: &[Option<ColumnName>],
    ) -> Result<()> {
        let named = as_named_before(&self.data.layout.schema, sources);
        let (source, count) =
            (file.fetch_named(group, &named)?, rows.map_or(file.rows_in(group), <[u32]>::len));
        let column = |position| ColumnSource { position, is_unchanged: count == source.rows() };
        let columns: Vec<ColumnSource> = file.positions(&named).into_iter().map(column).collect();
        self.add_group(&source, count, &columns, |columns| {
            source.decode_as(&named.project(columns)?.into(), rows)
        })
    }

    fn write_pending(&mut self) -> Result<()> {
        let (batches, size) = std::mem::take(&mut self.pending);
        if size.rows == 0 {
            return Ok(());
        }
        self.write_group(
            size.rows,
            (0..self.data.layout.slots.len()).map(|at| ColumnData::of(&batches, at)).collect(),
        )
    }

    fn write_group(&mut self, rows: usize, columns: Vec<ColumnData>) -> Result<()> {
        memory::release_if_over_limit();
        if self.rows > 0 && (self.rows >= self.full.rows || self.writer.bytes() >= self.full.bytes) {
            let next = ParquetWriter::with_paging(&self.data.layout.schema, 0, self.paging.clone())?
                .compressed(self.attempt.scheme().codec());
            self.stored.extend(
                self.data.put_uncached(self.attempt, std::mem::replace(&mut self.writer, next).finish()?)?,
            );
            self.rows = 0;
        }
        // More row groups will follow a full one, and a buffer that grows is copied each time.
        if self.rows == 0 && self.paging.is_some() && rows >= self.data.tuning.row_group_rows {
            self.writer.reserve(self.full.bytes);
        }
        self.rows += rows;
        self.writer.add_row_group(rows, columns)
    }

    /// If all rows are in one file, `put_only` stores that. Several files get their hash caches when a drop
    /// needs them.
    pub fn finish_with(
        mut self,
        put_only: impl FnOnce(EncodedFile) -> Result<Vec<DataFile>>,
    ) -> Result<Vec<DataFile>> {
        self.write_pending()?;
        let last = self.writer.finish()?;
        if self.stored.is_empty() {
            return put_only(last);
        }
        Ok([self.stored, self.data.put_uncached(self.attempt, last)?].concat())
    }

    /// Leaves any hash cache for the drop that needs it.
    pub fn finish(self) -> Result<Vec<DataFile>> {
        let (data, attempt) = (self.data, self.attempt);
        self.finish_with(|only| data.put_uncached(attempt, only))
    }
}

/// Encodes and stores rows of the table, as one file for each partition unless they are very many. Its pages are small and
/// indexed, for lookups.
pub fn append(
    data: &DataFiles,
    attempt: &Attempt,
    batches: impl Iterator<Item = Result<RecordBatch>>,
) -> Result<Vec<DataFile>> {
    let key = data.layout.key.iter().filter_map(|at| data.layout.in_table(*at)).collect();
    let paging = Paging { page_rows: data.tuning.page_rows(), key };
    // The caller has aimed at one file, and should get its cache even if it has guessed a little low.
    let full = GroupSize { rows: data.tuning.file_rows() * 3 / 2, bytes: data.tuning.file_bytes * 2 };
    let (mut sink, mut hashes) = (FileSink::begin(*data, attempt, full, 0, Some(paging))?, Vec::new());
    for batch in batches {
        let batch = batch?;
        if sink.is_one_file() {
            hashes.extend(data.layout.tracked_in_table(&batch));
        }
        sink.add_rows(batch)?;
    }
    sink.finish_with(|only| data.put(attempt, only, || Ok(hashes)))
}

/// Begins the files that replace `file`.
pub fn replacing<'a>(
    data: &DataFiles<'a>,
    attempt: &'a Attempt,
    file: &DataFile,
    rows: usize,
) -> Result<FileSink<'a>> {
    let size = GroupSize { rows, bytes: file.size as usize };
    let expected = if data.tuning.is_oversized(size) { GroupSize::default() } else { size };
    FileSink::new(data.in_place_of(file), attempt, expected)
}

/// Writes files again, side by side. They are read under `former`, and `add_group` gets each row group with its file's position.
pub fn rewrite(
    [former, data]: [&DataFiles; 2],
    attempt: &Attempt,
    files: &[DataFile],
    add_group: impl Fn(&mut FileSink, (usize, &ParquetFile), usize) -> Result<()> + Sync,
) -> Result<Vec<DataFile>> {
    let write = |(at, file): (usize, &DataFile)| {
        former.with(file, |parquet| {
            let mut sink = replacing(data, attempt, file, parquet.rows())?;
            parquet.groups().try_for_each(|group| add_group(&mut sink, (at, &parquet), group))?;
            sink.finish()
        })
    };
    Ok(files.par_iter().enumerate().map(write).collect::<Result<Vec<_>>>()?.concat())
}
