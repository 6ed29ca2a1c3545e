//! Holds the values that a merge has fetched, from the drop, the table and the records alike, and hands out a
//! [`RowRef`] for each row.

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, Int64Array, RecordBatch, new_null_array};
use arrow::compute::interleave;
use rayon::prelude::*;

use crate::base::{Error, Result, RowAddress, decoded_bytes};
use crate::rules::{CellLookup, RowRef, RowValues};
use crate::schema::{ColumnName, Time, show_key};
use crate::table::Layout;

/// A batch of the layout's values. What is derived from it is worked out when first asked for.
struct CachedBatch {
    values: RecordBatch,
    bytes: usize,
    cells: Vec<OnceLock<Vec<u128>>>,
    tracked: OnceLock<Vec<u128>>,
    scopes: OnceLock<Vec<u128>>,
    tiebreaks: Option<BinaryArray>,
    times: OnceLock<Option<Int64Array>>,
    /// For each distinct list in the [`Layout::missing`] column, the positions of the columns that it names.
    lacked: OnceLock<HashMap<String, Vec<usize>>>,
}

pub struct ValueCache<'a> {
    pub layout: &'a Layout,
    /// See [`RowRef::of_truncation`].
    pub truncations: Vec<Vec<u8>>,
    batches: Vec<CachedBatch>,
}

/// Finds, by their addresses, the rows that one fetch put in the cache.
#[derive(Default)]
pub struct FetchedRows {
    /// In order of id.
    groups: Vec<FetchedGroup>,
}

struct FetchedGroup {
    group_id: u32,
    rows: FetchedNumbers,
    first_batch: u32,
    /// For each batch, how many of the rows came before it.
    offsets: Vec<u32>,
}

/// The numbers of a row group's fetched rows.
enum FetchedNumbers {
    Few(Vec<u32>),
    /// For every 64 rows, a bit for each that was fetched, and how many were before them. This stays in the processor's cache.
    Many(Vec<(u64, u32)>),
}

impl FetchedNumbers {
    /// `rows` are ascending.
    fn of(rows: Vec<u32>) -> Self {
        let words = rows.last().map_or(0, |last| *last as usize / 64 + 1);
        if rows.len() < words {
            return Self::Few(rows);
        }
        let mut all = vec![(0, 0); words];
        for (position, row) in rows.into_iter().enumerate().rev() {
            let (bits, before) = &mut all[row as usize / 64];
            *bits |= 1 << (row % 64);
            *before = position as u32;
        }
        Self::Many(all)
    }

    fn position(&self, row: u32) -> Option<u32> {
        match self {
            Self::Few(rows) => rows.binary_search(&row).ok().map(|position| position as u32),
            Self::Many(words) => {
                let ((bits, before), bit) = (words.get(row as usize / 64)?, 1 << (row % 64));
                (bits & bit != 0).then(|| before + (bits & (bit - 1)).count_ones())
            }
        }
    }
}

impl FetchedRows {
    /// [`RowRef::UNREAD`] if that row was not fetched.
    pub fn row(&self, at: RowAddress) -> RowRef {
        let found = || {
            let group =
                &self.groups[self.groups.binary_search_by_key(&at.group_id, |group| group.group_id).ok()?];
            let index = group.rows.position(at.row)?;
            let batch = group.offsets.partition_point(|offset| *offset <= index).checked_sub(1)?;
            Some(RowRef { batch: group.first_batch + batch as u32, index: index - group.offsets[batch] })
        };
        found().unwrap_or(RowRef::UNREAD)
    }
}

impl<'a> ValueCache<'a> {
    pub fn new(layout: &'a Layout) -> Self {
        Self { layout, truncations: Vec::new(), batches: Vec::new() }
    }

    /// Adds rows. `read` gives the values of a row group's rows, which it gets in ascending order.
    pub fn fetch(
        &mut self,
        mut wanted: Vec<RowAddress>,
        read: impl Fn(u32, &[u32]) -> Result<Vec<RecordBatch>> + Sync,
    ) -> Result<FetchedRows> {
        wanted.par_sort_unstable();
        wanted.dedup();
        let read_group = |positions: &[RowAddress]| {
            let rows: Vec<u32> = positions.iter().map(|at| at.row).collect();
            let batches =
                read(positions[0].group_id, &rows)?.into_iter().filter(|batch| batch.num_rows() > 0);
            Ok((
                positions[0].group_id,
                FetchedNumbers::of(rows),
                batches.map(|values| self.batch(values)).collect::<Result<Vec<_>>>()?,
            ))
        };
        let groups = wanted
            .par_chunk_by(|a, b| a.group_id == b.group_id)
            .map(read_group)
            .collect::<Result<Vec<_>>>()?;
        let mut fetched = FetchedRows::default();
        for (group_id, rows, batches) in groups {
            let sizes = batches.iter().map(|batch| batch.values.num_rows() as u32);
            let offsets =
                sizes.scan(0, |before, size| Some(std::mem::replace(before, *before + size))).collect();
            fetched.groups.push(FetchedGroup {
                group_id,
                rows,
                first_batch: self.batches.len() as u32,
                offsets,
            });
            self.batches.extend(batches);
        }
        Ok(fetched)
    }

    /// Adds a whole batch, and returns its number.
    pub fn push(&mut self, values: RecordBatch) -> Result<u32> {
        self.batches.push(self.batch(values)?);
        Ok(self.batches.len() as u32 - 1)
    }

    fn batch(&self, values: RecordBatch) -> Result<CachedBatch> {
        Ok(CachedBatch {
            bytes: decoded_bytes(&values),
            cells: values.columns().iter().map(|_| OnceLock::new()).collect(),
            tracked: OnceLock::new(),
            scopes: OnceLock::new(),
            tiebreaks: self.layout.tiebreaks_in(&values)?,
            times: OnceLock::new(),
            lacked: OnceLock::new(),
            values,
        })
    }

    fn of(&self, row: RowRef) -> Option<(&CachedBatch, usize)> {
        Some((self.batches.get(row.batch as usize)?, row.index as usize))
    }

    pub fn tracked(&self, row: RowRef) -> u128 {
        let hashes = |batch: &CachedBatch| self.layout.hash_in(&self.layout.tracked, &batch.values);
        self.of(row).map_or(0, |(batch, index)| batch.tracked.get_or_init(|| hashes(batch))[index])
    }

    /// The time in a row's time column, if the table stores that.
    pub fn time(&self, row: RowRef) -> Option<Time> {
        let ((batch, index), column) = self.of(row).zip(self.layout.time)?;
        let times = batch
            .times
            .get_or_init(|| self.layout.axis.lenient().read(batch.values.column(column)).ok())
            .as_ref()?;
        times.is_valid(index).then(|| times.value(index))
    }

    pub fn show_key(&self, row: RowRef) -> String {
        self.of(row)
            .map(|(batch, index)| show_key(&batch.values, &self.layout.key, index))
            .unwrap_or_default()
    }

    pub fn bytes_per_row(&self) -> usize {
        let bytes: usize = self.batches.iter().map(|batch| batch.bytes).sum();
        bytes / self.batches.iter().map(|batch| batch.values.num_rows()).sum::<usize>().max(1)
    }

    /// About what a row takes once it is put together. One large cell can be filled into many rows.
    pub fn bytes_of(&self, row: &RowValues) -> usize {
        let of_row = |row: RowRef| self.of(row).map_or(0, |(batch, _)| batch.bytes / batch.values.num_rows());
        of_row(row.base) + row.borrowed.iter().map(|(_, source)| of_row(*source)).max().unwrap_or(0)
    }

    /// One column's cells from the given rows, with NULL for [`RowRef::UNREAD`].
    pub fn column(&self, column: usize, rows: impl Iterator<Item = RowRef>) -> Result<ArrayRef> {
        let null = new_null_array(self.layout.values.field(column).data_type(), 1);
        // Only the batches in use are passed on, since `interleave` looks at each one that it gets.
        let mut sources: Vec<&dyn Array> = Vec::new();
        let mut slots = vec![usize::MAX; self.batches.len() + 1];
        let cells = rows.map(|row| {
            let found = self.of(row);
            let slot = &mut slots[(row.batch as usize).min(self.batches.len())];
            if *slot == usize::MAX {
                *slot = sources.len();
                sources.push(found.map_or(&null, |(batch, _)| batch.values.column(column)));
            }
            (*slot, found.map_or(0, |(_, index)| index))
        });
        let cells: Vec<(usize, usize)> = cells.collect();
        Ok(if cells.is_empty() { null.slice(0, 0) } else { interleave(&sources, &cells)? })
    }

    /// Builds a batch of the layout's values with one row for each item. `cell` gives the cached row from
    /// which an item takes a column.
    pub fn assemble<T>(&self, items: &[T], cell: impl Fn(&T, usize) -> RowRef) -> Result<RecordBatch> {
        let column = |at: usize| self.column(at, items.iter().map(|item| cell(item, at)));
        let columns = (0..self.layout.values.fields().len()).map(column).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new(self.layout.values.clone(), columns)?)
    }

    /// Fails if any of these cells would come from a row that was never fetched.
    pub fn check_fetched(values: &RowValues, is_whole_row: bool) -> Result<()> {
        let lacks = (is_whole_row && values.base == RowRef::UNREAD)
            || values.borrowed.iter().any(|(_, row)| *row == RowRef::UNREAD);
        if lacks { Err(Error::bug("a version needs values that were not read")) } else { Ok(()) }
    }
}

impl CellLookup for ValueCache<'_> {
    fn hash(&self, row: RowRef, column: usize) -> u128 {
        let hashes = |batch: &CachedBatch| self.layout.hash_in(&[column], &batch.values);
        self.of(row).map_or(0, |(batch, index)| batch.cells[column].get_or_init(|| hashes(batch))[index])
    }

    fn is_null(&self, row: RowRef, column: usize) -> bool {
        self.of(row).is_none_or(|(batch, index)| batch.values.column(column).is_null(index))
    }

    fn lacks_any(&self, row: RowRef) -> bool {
        let found = self.layout.missing.and_then(|missing| Some((missing, self.of(row)?)));
        found.is_some_and(|(missing, (batch, index))| batch.values.column(missing).is_valid(index))
    }

    fn lacks(&self, row: RowRef, column: usize) -> bool {
        let Some(((batch, index), missing)) = self.of(row).zip(self.layout.missing) else { return false };
        let lists = batch.values.column(missing).as_string::<i32>();
        let lacked = batch.lacked.get_or_init(|| {
            let position = |name: &String| {
                let name = ColumnName::new(name);
                let alias = self.layout.aliases.iter().find(|(old, _)| *old == name).map(|(_, new)| new);
                [&name].into_iter().chain(alias).find_map(|name| name.position(self.layout.values.fields()))
            };
            let positions = |list| {
                serde_json::from_str::<Vec<String>>(list).iter().flatten().filter_map(position).collect()
            };
            lists
                .iter()
                .flatten()
                .collect::<HashSet<_>>()
                .into_iter()
                .map(|list| (list.to_owned(), positions(list)))
                .collect()
        });
        lists.is_valid(index)
            && lacked.get(lists.value(index)).is_some_and(|columns| columns.contains(&column))
    }

    fn scope(&self, row: RowRef) -> u128 {
        self.of(row).map_or(0, |(batch, index)| {
            batch.scopes.get_or_init(|| self.layout.scopes_in(&batch.values))[index]
        })
    }

    fn tiebreak(&self, row: RowRef) -> Option<&[u8]> {
        let Some((batch, index)) = self.of(row) else { return Some(&self.truncations[row.as_truncation()?]) };
        let is_whole = self.layout.is_tiebreak_optional
            || self.layout.tiebreak.iter().all(|at| batch.values.column(*at).is_valid(index));
        Some(batch.tiebreaks.as_ref().filter(|_| is_whole)?.value(index))
    }
}
