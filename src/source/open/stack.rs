//! Stacked snapshots: one file whose rows are several drops, told apart by a column of times.

use std::cell::Cell;
use std::collections::BTreeMap;

use arrow::array::{Array, RecordBatch};
use arrow::datatypes::DataType;
use rayon::prelude::*;
use roaring::RoaringBitmap;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};
use zerocopy::IntoBytes;

use super::drop::OpenDrop;
use crate::base::{
    Error, GroupSize, KeptBatch, MemoryLease, Result, SpillBudget, Tuning, gathered, in_order, nearest,
    regroup,
};
use crate::schema::{BadValue, ColumnName, Hashing, Time, TimeAxis, hash, types};
use crate::source::columns::column::{ColumnOrigin, DropColumn};
use crate::source::columns::origins;
use crate::source::file::DropFile;
use crate::source::formats::kept_rows;

/// A file that has been read once, and whose rows are kept apart by their times.
pub struct Stack {
    whole: OpenDrop,
    column: ColumnName,
    /// For each time, its rows in each of the files.
    rows: BTreeMap<Time, Vec<StackedRows>>,
    /// Small row groups, so that several threads share even a small snapshot.
    full_group: GroupSize,
    _memory: MemoryLease,
}

#[derive(Clone, Default)]
struct StackedRows {
    /// In their file.
    numbers: RoaringBitmap,
    batches: Vec<KeptBatch>,
}

impl Stack {
    pub fn new(whole: OpenDrop, column: ColumnName, axis: TimeAxis, tuning: Tuning) -> Result<Self> {
        let data_type = whole.type_of(&column).ok_or_else(|| {
            let hint = nearest(column.as_str(), whole.names().iter().map(|name| name.as_str()));
            Error::rejected(format!("it has no column `{column}` to split by{hint}"))
        })?;
        let is_counted = |column: &&DropColumn| matches!(column.origin, ColumnOrigin::Sequence { .. });
        if let Some(index) = whole.parts.iter().flat_map(|part| &part.columns).find(is_counted) {
            let name = &index.name;
            return Err(Error::rejected(format!(
                "`{name}` is a range index, which cannot be split. Write it as a column"
            )));
        }
        let wanted = (2 * whole.bytes_per_row()).saturating_mul(whole.rows()).min(tuning.spare_bytes / 3);
        let memory = MemoryLease::of(wanted, tuning.spare_bytes);
        let budget = SpillBudget::new(memory.0);
        let full_group = GroupSize { rows: tuning.row_group_rows.div_ceil(4), bytes: tuning.file_bytes / 4 };
        let of_group = |group_id| {
            let times = times_in(&whole, group_id, &column, data_type, axis)?;
            split(&whole, group_id, &times, full_group, &budget)
        };
        let mut rows = BTreeMap::<Time, Vec<StackedRows>>::new();
        for (group_id, slices) in
            (0..).zip(in_order(whole.group_ids().into_par_iter().with_max_len(1).map(of_group))?)
        {
            let (file, _) = whole.origin_of(group_id, 0);
            for (time, slice) in slices {
                let all = &mut rows
                    .entry(time)
                    .or_insert_with(|| vec![StackedRows::default(); whole.parts.len()])[file];
                all.numbers |= slice.numbers;
                all.batches.extend(slice.batches);
            }
        }
        if rows.is_empty() {
            return Err(Error::rejected("it has no rows to split. Write it again"));
        }
        Ok(Self { whole, column, rows, full_group, _memory: memory })
    }

    /// Oldest first.
    pub fn times(&self) -> impl Iterator<Item = Time> {
        self.rows.keys().copied()
    }

    /// The rows of one of those, without the column.
    pub fn drop_at(&self, time: Time) -> OpenDrop {
        let part = |(file, chosen): (&DropFile, &StackedRows)| DropFile {
            number: file.number,
            label: file.label.clone(),
            rows: kept_rows(chosen.batches.clone(), readable_positions(file), self.full_group),
            columns: file.columns.iter().filter(|column| column.name != self.column).cloned().collect(),
            places: file.places.only(&chosen.numbers),
            warnings: Vec::new(),
        };
        let parts =
            self.whole.parts.iter().zip(&self.rows[&time]).filter(|(_, chosen)| !chosen.numbers.is_empty());
        let mut drop = OpenDrop::of_parts(parts.map(part).collect());
        drop.warnings.clone_from(&self.whole.warnings);
        drop
    }
}

/// The time of each row of a row group.
fn times_in(
    whole: &OpenDrop,
    group_id: u32,
    column: &ColumnName,
    data_type: &DataType,
    axis: TimeAxis,
) -> Result<Vec<Time>> {
    let mut all = Vec::with_capacity(whole.rows_in(group_id));
    for batch in whole.column(group_id, column, data_type)? {
        let (cells, problem) = batch?;
        let null = cells.logical_nulls().and_then(|nulls| nulls.iter().position(|is_valid| !is_valid));
        let problem = problem.or(null.map(|row| BadValue::at(&cells, row, "the time of a snapshot")));
        let times = problem.map_or_else(|| axis.read(&cells), Err).map_err(|bad_value| {
            let row = whole.show_cell(group_id, all.len() + bad_value.row, Some(column));
            Error::rejected(format!(
                "column `{column}`, {row}: {bad_value}. Correct the value. For a new table, you can set `time.type`"
            ))
        })?;
        all.extend_from_slice(times.values());
    }
    Ok(all)
}

/// Divides a row group by its rows' `times`.
fn split(
    whole: &OpenDrop,
    group_id: u32,
    times: &[Time],
    full: GroupSize,
    budget: &SpillBudget,
) -> Result<Vec<(Time, StackedRows)>> {
    let (file, group) = whole.locate(group_id);
    let mut slices = BTreeMap::<Time, StackedRows>::new();
    let mut next = file.rows.offset_of(group) as u32;
    for run in times.chunk_by(Time::eq) {
        slices.entry(run[0]).or_default().numbers.insert_range(next..next + run.len() as u32);
        next += run.len() as u32;
    }
    let mut slices = Vec::from_iter(slices);
    let distinct = Vec::from_iter(slices.iter().map(|(time, _)| *time));
    let done = Cell::new(0);
    let slice_of = |batch: &RecordBatch| {
        let start = done.replace(done.get() + batch.num_rows());
        Ok(times[start..done.get()]
            .iter()
            .map(|time| distinct.partition_point(|other| other < time))
            .collect())
    };
    let (positions, in_drop) = (readable_positions(file), |error: Error| error.in_drop(&file.label));
    let batches =
        file.rows.fetch(group, positions.iter().copied())?.decode(&positions, None, 0).map_err(in_drop)?;
    for run in gathered(batches, full.rows, full.bytes) {
        for (slice, batch) in regroup(run.map_err(in_drop)?.into_iter().map(Ok), budget, slice_of)? {
            slices[slice].1.batches.push(batch);
        }
    }
    Ok(slices)
}

/// A column of a type that no table can hold is excluded, or rejects each drop before it is read.
fn readable_positions(file: &DropFile) -> Vec<usize> {
    let is_readable =
        |column: &&DropColumn| column.spelling().is_some() || types::for_delta(&column.data_type).is_ok();
    origins::positions(&Vec::from_iter(file.columns.iter().filter(is_readable)))
}

/// A hash of a name and of a drop's values. Unlike one of the file, it stays when later snapshots are appended.
pub fn content_of(name: &str, drop: &OpenDrop) -> Result<u128> {
    let of_column = |column: &&ColumnName| {
        let Some(data_type) = drop.type_of(column).and_then(|found| types::for_delta(found).ok()?) else {
            return Ok(0);
        };
        let mut hasher = Xxh3::new();
        for group_id in drop.group_ids() {
            for batch in drop.column(group_id, column, &data_type)? {
                let cells = batch?.0;
                let hashes = Hashing::Weighted.sum([(&cells, hash::seed(column))], cells.len());
                hasher.update(Vec::from_iter(hashes.into_iter().map(u128::to_le)).as_bytes());
            }
        }
        Ok(hasher.digest128())
    };
    let columns: Vec<u128> = drop.names().par_iter().map(of_column).collect::<Result<_>>()?;
    Ok(columns.into_iter().fold(xxh3_128(name.as_bytes()), u128::wrapping_add))
}
