//! Rewrites a data file whose rows change, encoding only the columns that do.
//!
//! Closing a version changes `valid_to` and `is_current`, so every other column chunk is copied byte for
//! byte. Only a row group that loses a row is encoded anew in full.

use std::borrow::Cow;

use arrow::array::{Array, ArrayRef, BooleanArray, MutableArrayData, RecordBatch, make_array};
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;
use rayon::prelude::*;

use super::edit::Edit;
use super::pool::ValueCache;
use super::successor::Successor;
use crate::base::{Result, RowAddress};
use crate::delta::DataFile;
use crate::parquet::{ColumnData, ParquetWriter, RowGroup};
use crate::rules::{RowVersion, Span};
use crate::schema::ColumnName;
use crate::state::Attempt;
use crate::table::{ColumnSlot, DataFiles, OpenFile};

/// The new cells of one column of a row group.
struct Patch {
    /// Ascending.
    rows: Vec<usize>,
    cells: ArrayRef,
}

impl Patch {
    /// Patches a slice of the column that begins at `offset`.
    fn apply(&self, column: &ArrayRef, offset: usize) -> Result<ArrayRef> {
        let position = |row| self.rows.partition_point(|patched| *patched < row);
        let own = position(offset)..position(offset + column.len());
        if own.is_empty() {
            return Ok(column.clone());
        }
        let (old, new) = (column.to_data(), self.cells.to_data());
        let (mut patched, mut cell) =
            (MutableArrayData::new(vec![&old, &new], false, column.len()), own.start);
        for run in self.rows[own].chunk_by(|row, next| row + 1 == *next) {
            patched.try_extend(0, patched.len(), run[0] - offset)?;
            patched.try_extend(1, cell, cell + run.len())?;
            cell += run.len();
        }
        patched.try_extend(0, patched.len(), column.len())?;
        Ok(make_array(patched.freeze()))
    }
}

/// The part of a file's edits, which are in order, that falls in one row group.
fn in_group<'a>(edits: &'a [Edit], file: &OpenFile, group: usize) -> &'a [Edit] {
    let from = |group: usize| edits.partition_point(|edit| edit.at.chunk < file.first_chunk + group as u32);
    &edits[from(group)..from(group + 1)]
}

/// A row group's edits, and the removal of the rows that the file's deletion vector marks in it.
pub fn with_marked_rows<'a>(edits: &'a [Edit], file: &OpenFile, group: usize) -> Cow<'a, [Edit]> {
    let marked = file.parquet.deleted_in(group);
    if marked.is_empty() {
        return edits.into();
    }
    let chunk = file.first_chunk + group as u32;
    let removal = |row| Edit { at: RowAddress { chunk, row }, was: Span::open(0), becomes: None };
    let mut all: Vec<Edit> = edits.iter().cloned().chain(marked.into_iter().map(removal)).collect();
    all.sort_unstable_by_key(|edit| edit.at);
    all.into()
}

/// Applies edits whose new values are in `pool`.
#[derive(Clone, Copy)]
pub struct Splicer<'a> {
    pub data: &'a DataFiles<'a>,
    pub pool: &'a ValueCache<'a>,
}

impl Splicer<'_> {
    pub fn splice(&self, attempt: &Attempt, file: &OpenFile, edits: &[Edit]) -> Result<Vec<DataFile>> {
        let mut successor = Successor::new(self.data, attempt, file)?;
        for group in file.parquet.groups() {
            successor.add(group, in_group(edits, file, group), self.pool)?;
        }
        successor.finish()
    }

    /// What the edited rows of a file become, for appending elsewhere.
    pub fn edited_copies(&self, file: &OpenFile, edits: &[Edit]) -> Result<Vec<RecordBatch>> {
        let schema = &self.data.layout.schema;
        let copy = |group: usize| {
            let staying = || in_group(edits, file, group).iter().filter(|edit| edit.becomes.is_some());
            let rows: Vec<u32> = staying().map(|edit| edit.at.row).collect();
            if rows.is_empty() {
                return Ok(None);
            }
            let old = file.parquet.fetch_named(group, schema)?.pick(schema, &rows)?;
            let in_place: Vec<Edit> = staying()
                .zip(0..)
                .map(|(edit, row)| Edit { at: RowAddress { row, ..edit.at }, ..edit.clone() })
                .collect();
            let patches = self.patches(&in_place)?;
            let columns = old.columns().iter().zip(&patches).map(|(column, patch)| {
                patch.as_ref().map_or(Ok(column.clone()), |patch| patch.apply(column, 0))
            });
            Ok(Some(RecordBatch::try_new(schema.clone(), columns.collect::<Result<_>>()?)?))
        };
        file.parquet
            .groups()
            .into_par_iter()
            .map(copy)
            .filter_map(Result::transpose)
            .collect::<Result<_>>()
            .map_err(|error| self.data.blame(&file.file, error))
    }

    pub fn splice_group(&self, writer: &mut ParquetWriter, source: &RowGroup, edits: &[Edit]) -> Result<()> {
        let schema = &self.data.layout.schema;
        let removed = edits.iter().filter(|edit| edit.becomes.is_none()).count();
        if removed == source.rows() {
            return Ok(());
        }
        let patches = self.patches(edits)?;
        let copyable = |to: usize| {
            let from = ColumnName::of(schema.field(to)).position(source.schema().fields())?;
            (removed == 0 && patches[to].is_none() && writer.can_copy(source, from, to)).then_some(from)
        };
        let copied: Vec<Option<usize>> = (0..patches.len()).map(copyable).collect();
        let encoded: Vec<usize> = (0..patches.len()).filter(|to| copied[*to].is_none()).collect();
        let batches = self.edited(source, &encoded, &patches, edits)?;
        let columns = copied.iter().enumerate().map(|(to, from)| match from {
            Some(from) => ColumnData::Copied(source, *from),
            None => ColumnData::Encoded(
                batches
                    .iter()
                    .map(|batch| batch.column(encoded.partition_point(|at| *at < to)).clone())
                    .collect(),
            ),
        });
        writer.add_row_group(source.rows() - removed, columns.collect())
    }

    /// A whole file's rows after its edits.
    pub fn edited_rows(&self, file: &OpenFile, edits: &[Edit]) -> Result<Vec<RecordBatch>> {
        let schema = &self.data.layout.schema;
        let all: Vec<usize> = (0..schema.fields().len()).collect();
        let mut batches = Vec::new();
        for group in file.parquet.groups() {
            let edits = &*with_marked_rows(in_group(edits, file, group), file, group);
            batches.extend(self.edited(
                &file.parquet.fetch_named(group, schema)?,
                &all,
                &self.patches(edits)?,
                edits,
            )?);
        }
        Ok(batches)
    }

    /// Some of the table's columns of a row group, after its edits.
    fn edited(
        &self,
        source: &RowGroup,
        columns: &[usize],
        patches: &[Option<Patch>],
        edits: &[Edit],
    ) -> Result<Vec<RecordBatch>> {
        let mut batches = Vec::new();
        if columns.is_empty() {
            return Ok(batches);
        }
        let schema = SchemaRef::new(self.data.layout.schema.project(columns)?);
        let kept = edits.iter().any(|edit| edit.becomes.is_none()).then(|| {
            let mut kept = vec![true; source.rows()];
            edits.iter().for_each(|edit| kept[edit.at.row as usize] = edit.becomes.is_some());
            BooleanArray::from(kept)
        });
        let mut offset = 0;
        for batch in source.decode_as(&schema, None)? {
            let batch = batch?;
            let patched = batch.columns().iter().zip(columns).map(|(column, at)| match &patches[*at] {
                Some(patch) => patch.apply(column, offset),
                None => Ok(column.clone()),
            });
            let patched = RecordBatch::try_new(schema.clone(), patched.collect::<Result<_>>()?)?;
            batches.push(match &kept {
                Some(kept) => filter_record_batch(&patched, &kept.slice(offset, batch.num_rows()))?,
                None => patched,
            });
            offset += batch.num_rows();
        }
        Ok(batches)
    }

    /// One for each of the table's columns that these edits change.
    fn patches(&self, edits: &[Edit]) -> Result<Vec<Option<Patch>>> {
        let layout = self.data.layout;
        let changed: Vec<(&Edit, &RowVersion)> =
            edits.iter().filter_map(|edit| Some((edit, edit.becomes.as_ref()?))).collect();
        let before = layout.history.write(changed.iter().map(|(edit, _)| edit.was))?;
        let after = layout.history.write(changed.iter().map(|(_, version)| version.span))?;
        let patch = |slot: &ColumnSlot| match *slot {
            ColumnSlot::Span(at) if before.column(at) != after.column(at) => {
                let rows = changed.iter().map(|(edit, _)| edit.at.row as usize).collect();
                Ok(Some(Patch { rows, cells: after.column(at).clone() }))
            }
            ColumnSlot::Value(at) => {
                let new_cell = |(edit, version): &(&Edit, &RowVersion)| {
                    let (_, source) = version.values.borrowed.iter().find(|(column, _)| *column == at)?;
                    Some((edit.at.row as usize, *source))
                };
                let (rows, sources): (Vec<_>, Vec<_>) = changed.iter().filter_map(new_cell).unzip();
                (!rows.is_empty())
                    .then(|| Ok(Patch { rows, cells: self.pool.column(at, sources.into_iter())? }))
                    .transpose()
            }
            ColumnSlot::Span(_) | ColumnSlot::Surrogate => Ok(None),
        };
        layout.slots.iter().map(patch).collect()
    }
}
