//! Stores row groups of a first drop as they are, copying their column chunks wherever the table can use
//! them.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use rayon::iter::Either;
use rayon::prelude::*;

use super::surrogates::SurrogateNumbering;
use crate::base::{Error, GroupSize, Result};
use crate::delta::DataFile;
use crate::merge::input::MergeInput;
use crate::merge::scan::{CopyableGroup, DropScan};
use crate::rules::Span;
use crate::schema::Time;
use crate::source::{DropBatch, FileGroup};
use crate::state::Attempt;
use crate::table::{ColumnSlot, ColumnSource, FileSink};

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
        let expected = GroupSize { rows: self.rows_in(group_ids), bytes };
        let (mut sink, mut hashes) = (FileSink::new(*data, attempt, expected)?, Vec::new());
        for &group_id in group_ids {
            let numbers = surrogates
                .split_off(..reader.drop.rows_in(group_id).min(surrogates.len()))
                .unwrap_or_default();
            self.add_group(&mut sink, group_id, numbers)?;
            hashes.extend_from_slice(&self.copyable(group_id)?.tracked.all()?);
        }
        sink.finish_with(|only| data.put(attempt, only, || Ok(hashes)))
    }

    fn add_group(&self, sink: &mut FileSink, group_id: u32, surrogates: &[i64]) -> Result<()> {
        let (reader, layout, group) = (self.input.reader, self.input.data.layout, self.copyable(group_id)?);
        let (fetched, starts) = (reader.fetch(group_id, &[])?, self.starts(group_id)?);
        let source = |(slot, is_unchanged): (&ColumnSlot, &bool)| ColumnSource {
            position: reader.position(group_id, *slot),
            is_unchanged: *is_unchanged,
        };
        let sources: Vec<ColumnSource> = layout.slots.iter().zip(&group.has_true_stats).map(source).collect();
        // Some of the table's columns, for these rows. `values` has them unless only history columns are wanted.
        let assemble = |columns: &[usize], rows: Range<usize>, values: Option<&RecordBatch>| {
            let spans = layout.history.write(starts[rows.clone()].iter().copied().map(Span::open))?;
            let column = |at: &usize| match layout.slots[*at] {
                ColumnSlot::Value(at) => values.map(|values| values.column(at).clone()),
                ColumnSlot::Span(at) => Some(spans.column(at).clone()),
                ColumnSlot::Surrogate => {
                    Some(Arc::new(Int64Array::from(surrogates[rows.clone()].to_vec())) as ArrayRef)
                }
            };
            Ok(RecordBatch::try_new(
                layout.schema.project(columns)?.into(),
                columns.iter().filter_map(column).collect(),
            )?)
        };
        let FileGroup::Parquet(parquet) = &fetched.group else {
            let all: Vec<usize> = (0..layout.slots.len()).collect();
            return reader.decode(group_id, &fetched, &[], None)?.try_for_each(|batch| {
                let DropBatch { values, offset, .. } = batch?;
                sink.add_rows(assemble(&all, offset..offset + values.num_rows(), Some(&values))?)
            });
        };
        let mut narrow = None;
        let narrow = &mut narrow;
        sink.add_group(parquet, starts.len(), &sources, |columns| {
            let value =
                |at: &usize| if let ColumnSlot::Value(at) = layout.slots[*at] { Some(at) } else { None };
            let (values, columns): (Vec<usize>, _) =
                (columns.iter().filter_map(value).collect(), columns.to_vec());
            if values.is_empty() {
                return Ok(Either::Left(std::iter::once(assemble(&columns, 0..starts.len(), None))));
            }
            let batches =
                Option::insert(narrow, reader.only(&values)).decode(group_id, &fetched, &[], None)?;
            Ok(Either::Right(batches.map(move |batch| {
                let DropBatch { values, offset, .. } = batch?;
                assemble(&columns, offset..offset + values.num_rows(), Some(&values))
            })))
        })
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
