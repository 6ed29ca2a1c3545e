//! A first drop's shortcut: a chunk whose every row is the only one of its key is stored as it is, with
//! its own column chunks copied wherever the table can use them.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use rayon::prelude::*;

use super::split::MergeJob;
use super::surrogates::Numbering;
use crate::base::{Bucketer, Error, Result, Tuning};
use crate::delta::DataFile;
use crate::parquet::{ColumnData, ParquetWriter};
use crate::rules::Span;
use crate::schema::Time;
use crate::source::{DropScan, OpenDrop};
use crate::state::Attempt;
use crate::table::ColumnSlot;

/// Tiny row groups would make a table that is slow to read, and a huge one a file that is too large to hold.
pub fn is_worth_copying(drop: &OpenDrop, chunk: u32, tuning: Tuning) -> bool {
    let rows = drop.rows_in(chunk);
    (rows >= tuning.large_file_rows || drop.bytes_in(chunk) >= tuning.file_bytes / 8)
        && rows <= 2 * tuning.file_rows()
        && drop.bytes_in(chunk) <= 2 * tuning.file_bytes
}

/// The chunks that can take the shortcut, in order.
pub fn plain_chunks(scan: &DropScan, splitter: &Bucketer) -> Result<Vec<u32>> {
    let drop = scan.reader.drop;
    let mut is_plain: Vec<bool> = drop.chunks().map(|chunk| scan.plain(chunk).is_some()).collect();
    if !is_plain.contains(&true) {
        return Ok(Vec::new());
    }
    let with_shared_keys = |shard| {
        let seen = scan.seen.sorted(shard)?;
        let shared = seen.chunk_by(|a, b| a.key == b.key).filter(|rows| rows.len() > 1).flatten();
        Ok(shared.map(|seen| seen.position().chunk).collect::<std::collections::HashSet<u32>>())
    };
    for chunk in splitter
        .shards()
        .into_par_iter()
        .map(with_shared_keys)
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .flatten()
    {
        is_plain[chunk as usize] = false;
    }
    Ok(drop.chunks().filter(|chunk| is_plain[*chunk as usize]).collect())
}

impl MergeJob<'_> {
    fn plain_starts(&self, chunk: u32) -> Result<Vec<Time>> {
        let mut starts = self
            .scan
            .plain(chunk)
            .map(|plain| plain.starts.all())
            .transpose()?
            .unwrap_or_default()
            .into_owned();
        starts.resize(self.scan.reader.drop.rows_in(chunk), self.arrival.time.unwrap_or_default());
        Ok(starts)
    }

    pub fn number_plain(&self, chunks: &[u32], numbering: &mut Numbering) -> Result<()> {
        for chunks in chunks.chunks(rayon::current_num_threads()) {
            let keys =
                chunks.par_iter().map(|chunk| self.scan.reader.keys(*chunk)).collect::<Result<Vec<_>>>()?;
            for (chunk, batches) in chunks.iter().zip(keys) {
                let mut starts = self.plain_starts(*chunk)?.into_iter();
                batches.iter().try_for_each(|key| numbering.add(key, starts.by_ref().take(key[0].len())))?;
            }
        }
        Ok(())
    }

    /// `surrogates` begins at this file's first row.
    pub fn write_plain(
        &self,
        attempt: &Attempt,
        chunks: &[u32],
        mut surrogates: &[i64],
    ) -> Result<Vec<DataFile>> {
        let (layout, reader) = (self.data.layout, self.scan.reader);
        let bytes: usize = chunks.iter().map(|chunk| reader.drop.bytes_in(*chunk)).sum();
        let mut writer = ParquetWriter::new(&layout.schema, bytes + bytes / 8)?;
        let mut hashes = Vec::new();
        for &chunk in chunks {
            let plain = self.scan.plain(chunk).ok_or_else(|| Error::bug("a chunk is not plain"))?;
            let (rows, fetched) = (reader.drop.rows_in(chunk), reader.fetch(chunk, &[])?);
            let copyable = |(to, slot): (usize, &ColumnSlot)| {
                reader
                    .position(chunk, *slot)
                    .filter(|from| plain.is_described[to] && writer.can_copy(&fetched, *from, to))
            };
            let copied: Vec<Option<usize>> = layout.slots.iter().enumerate().map(copyable).collect();
            let decodes = layout
                .slots
                .iter()
                .zip(&copied)
                .any(|(slot, from)| matches!(slot, ColumnSlot::Value(_)) && from.is_none());
            let mut values: Vec<RecordBatch> = Vec::new();
            if decodes {
                values = reader
                    .decode(chunk, &fetched, &[], None)?
                    .map(|batch| Ok(batch?.values))
                    .collect::<Result<_>>()?;
            }
            let spans = layout.history.write(self.plain_starts(chunk)?.into_iter().map(Span::open))?;
            let numbers = surrogates.split_off(..rows.min(surrogates.len())).unwrap_or_default();
            let columns = layout.slots.iter().zip(copied).map(|(slot, from)| match (*slot, from) {
                (_, Some(from)) => ColumnData::Copied(&fetched, from),
                (ColumnSlot::Value(at), None) => {
                    ColumnData::Encoded(values.iter().map(|batch| batch.column(at).clone()).collect())
                }
                (ColumnSlot::Span(at), None) => ColumnData::Encoded(vec![spans.column(at).clone()]),
                (ColumnSlot::Surrogate, None) => {
                    ColumnData::Encoded(vec![Arc::new(Int64Array::from(numbers.to_vec())) as ArrayRef])
                }
            });
            writer.add_row_group(rows, columns.collect())?;
            hashes.extend_from_slice(&plain.tracked.all()?);
        }
        self.data.put(attempt, writer.finish()?, || Ok(hashes))
    }
}
