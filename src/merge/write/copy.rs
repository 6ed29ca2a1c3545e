//! Stores row groups of a first drop as they are, copying their column chunks wherever the table can use
//! them.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use rayon::prelude::*;

use super::surrogates::SurrogateNumbering;
use crate::base::{Error, Result};
use crate::delta::DataFile;
use crate::merge::input::MergeInput;
use crate::merge::scan::{CopyableGroup, DropScan};
use crate::parquet::{ColumnData, ParquetWriter};
use crate::rules::Span;
use crate::schema::Time;
use crate::state::Attempt;
use crate::table::ColumnSlot;

#[derive(Clone, Copy)]
pub struct GroupCopier<'a> {
    pub input: MergeInput<'a>,
    pub scan: &'a DropScan,
}

impl GroupCopier<'_> {
    pub fn rows_in(&self, group_ids: &[u32]) -> usize {
        group_ids.iter().map(|group_id| self.input.reader.drop.rows_in(*group_id)).sum()
    }

    /// Adds the rows' keys and starts, in order.
    pub fn add_to_numbering(&self, group_ids: &[u32], numbering: &mut SurrogateNumbering) -> Result<()> {
        for group_ids in group_ids.chunks(rayon::current_num_threads()) {
            let keys = group_ids
                .par_iter()
                .map(|group_id| self.input.reader.keys(*group_id))
                .collect::<Result<Vec<_>>>()?;
            for (group_id, batches) in group_ids.iter().zip(keys) {
                let mut starts = self.starts(*group_id)?.into_iter();
                batches.iter().try_for_each(|key| numbering.add(key, starts.by_ref().take(key[0].len())))?;
            }
        }
        Ok(())
    }

    /// Writes one file. `surrogates` begins with that of its first row, or is empty.
    pub fn write(
        &self,
        attempt: &Attempt,
        group_ids: &[u32],
        mut surrogates: &[i64],
    ) -> Result<Vec<DataFile>> {
        let MergeInput { reader, data, .. } = self.input;
        let bytes: usize = group_ids.iter().map(|group_id| reader.drop.bytes_in(*group_id)).sum();
        let (mut writer, mut hashes) =
            (ParquetWriter::new(&data.layout.schema, bytes + bytes / 8)?, Vec::new());
        for &group_id in group_ids {
            let numbers = surrogates
                .split_off(..reader.drop.rows_in(group_id).min(surrogates.len()))
                .unwrap_or_default();
            self.add_group(&mut writer, group_id, numbers)?;
            hashes.extend_from_slice(&self.copyable(group_id)?.tracked.all()?);
        }
        data.put(attempt, writer.finish()?, || Ok(hashes))
    }

    fn add_group(&self, writer: &mut ParquetWriter, group_id: u32, surrogates: &[i64]) -> Result<()> {
        let (reader, layout, group) = (self.input.reader, self.input.data.layout, self.copyable(group_id)?);
        let fetched = reader.fetch(group_id, &[])?;
        let copyable = |(to, slot): (usize, &ColumnSlot)| {
            reader
                .position(group_id, *slot)
                .filter(|from| group.has_true_stats[to] && writer.can_copy(&fetched, *from, to))
        };
        let copied: Vec<Option<usize>> = layout.slots.iter().enumerate().map(copyable).collect();
        let mut values: Vec<RecordBatch> = Vec::new();
        if layout
            .slots
            .iter()
            .zip(&copied)
            .any(|(slot, from)| matches!((slot, from), (ColumnSlot::Value(_), None)))
        {
            values = reader
                .decode(group_id, &fetched, &[], None)?
                .map(|batch| Ok(batch?.values))
                .collect::<Result<_>>()?;
        }
        let spans = layout.history.write(self.starts(group_id)?.into_iter().map(Span::open))?;
        let columns = layout.slots.iter().zip(copied).map(|(slot, from)| match (*slot, from) {
            (_, Some(from)) => ColumnData::Copied(&fetched, from),
            (ColumnSlot::Value(at), None) => {
                ColumnData::Encoded(values.iter().map(|batch| batch.column(at).clone()).collect())
            }
            (ColumnSlot::Span(at), None) => ColumnData::Encoded(vec![spans.column(at).clone()]),
            (ColumnSlot::Surrogate, None) => {
                ColumnData::Encoded(vec![Arc::new(Int64Array::from(surrogates.to_vec())) as ArrayRef])
            }
        });
        writer.add_row_group(reader.drop.rows_in(group_id), columns.collect())
    }

    fn copyable(&self, group_id: u32) -> Result<&CopyableGroup> {
        self.scan
            .copyable(group_id)
            .ok_or_else(|| Error::bug("a plan copies a row group that cannot be copied"))
    }

    fn starts(&self, group_id: u32) -> Result<Vec<Time>> {
        let mut starts = self.copyable(group_id)?.starts.all()?.into_owned();
        starts.resize(self.input.reader.drop.rows_in(group_id), self.input.arrival.time.unwrap_or_default());
        Ok(starts)
    }
}
