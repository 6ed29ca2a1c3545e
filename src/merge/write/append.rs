//! The rows of an appended file: new versions, and rows that move there from marked and rewritten files.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use rayon::prelude::*;

use super::edits::Edits;
use super::patch::GroupPatch;
use crate::base::{BATCH_ROWS, Result, RowAddress, Tuning, batch_ranges};
use crate::merge::edit::Edit;
use crate::merge::values::ValueCache;
use crate::rules::RowVersion;
use crate::table::{Layout, OpenFile};

/// New versions as rows of the table. `surrogates` begins with that of the first, or is empty.
pub fn new_rows<'a>(
    versions: &'a [RowVersion],
    surrogates: &'a [i64],
    values: &'a ValueCache,
    tuning: Tuning,
) -> impl Iterator<Item = Result<RecordBatch>> + 'a {
    let (layout, batch_rows) = (values.layout, BATCH_ROWS.min(tuning.row_group_rows));
    batch_ranges(versions, batch_rows, |version| values.bytes_of(&version.values)).map(move |range| {
        let versions = &versions[range.clone()];
        versions.iter().try_for_each(|version| ValueCache::check_fetched(&version.values, true))?;
        let cells = values.assemble(versions, |version, column| version.values.source(column))?;
        let spans = layout.history.write(versions.iter().map(|version| version.span))?;
        let numbers = surrogates.get(range);
        layout.rows(
            &cells,
            &spans,
            numbers.map(|numbers| Arc::new(Int64Array::from(numbers.to_vec())) as ArrayRef),
        )
    })
}

/// All rows of a file, as edited.
pub fn rewritten_rows(file: &OpenFile, edits: Edits, layout: &Layout) -> Result<Vec<RecordBatch>> {
    let (all_columns, mut batches): (Vec<usize>, _) = ((0..layout.slots.len()).collect(), Vec::new());
    for group in file.parquet.groups() {
        batches.extend(edits.with_group(file.group_id(group), |edits, values| {
            let patch = GroupPatch::new(edits, file.parquet.deleted_in(group), values)?;
            patch
                .decode(&file.parquet.fetch_named(group, &layout.schema)?, &all_columns)?
                .collect::<Result<Vec<_>>>()
        })?);
    }
    Ok(batches)
}

/// What the edited rows of a file become. The others stay in it.
pub fn edited_rows(file: &OpenFile, edits: Edits, layout: &Layout) -> Result<Vec<RecordBatch>> {
    let all_columns: Vec<usize> = (0..layout.slots.len()).collect();
    let of_group = |group: usize| {
        edits.with_group(file.group_id(group), |edits, values| {
            let staying = || edits.iter().filter(|edit| edit.becomes.is_some());
            let rows: Vec<u32> = staying().map(|edit| edit.at.row).collect();
            if rows.is_empty() {
                return Ok(None);
            }
            let before = file.parquet.fetch_named(group, &layout.schema)?.pick(&layout.schema, &rows)?;
            // Only the edited rows were read, so each edit is now for the row at its own position.
            let renumber =
                |(edit, row): (&Edit, u32)| Edit { at: RowAddress { row, ..edit.at }, ..edit.clone() };
            let edits: Vec<Edit> = staying().zip(0..).map(renumber).collect();
            GroupPatch::new(&edits, Vec::new(), values)?.apply(&before, &all_columns, 0).map(Some)
        })
    };
    file.parquet.groups().into_par_iter().map(of_group).filter_map(Result::transpose).collect()
}
