//! `annals diff`: the keys whose current version differs between two versions of the table, or between two times.
//!
//! Each differing row is reduced to its key, its side and a short hash of each cell. Sorting those brings a
//! key's two rows together, however many there are.

use std::collections::BTreeMap;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::Fields;
use arrow::row::RowConverter;
use parking_lot::Mutex;
use rayon::prelude::*;
use serde::Serialize;

use super::comparison;
use super::read::{self, FurtherFilters, ReadOptions, Validity};
use crate::base::{BATCH_ROWS, ByteSorter, Result};
use crate::ops::audit::past;
use crate::schema::hash;
use crate::table::{Layout, Table};

/// Of a cell's hash.
const HASH_BYTES: usize = size_of::<u64>();

/// How a key's current version differs.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Difference {
    /// Only the second version of the table has one.
    Inserted,
    /// With the columns that differ.
    Changed(Vec<String>),
    /// Only the first has one.
    Deleted,
}

/// Some of the differences, in order of key.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Diff {
    /// The key's columns, with a row for each difference.
    pub keys: RecordBatch,
    /// One for each of those rows.
    pub differences: Vec<Difference>,
}

/// How many keys differ, and in which columns.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct DiffSummary {
    /// The keys that only the second side has.
    pub inserted: u64,
    /// Those whose values differ.
    pub changed: u64,
    /// Those that only the first has.
    pub deleted: u64,
    /// For each column, the changed keys that differ in it.
    pub columns: BTreeMap<String, u64>,
}

impl DiffSummary {
    /// Counts some more differences.
    pub fn add(&mut self, diff: &Diff) {
        for difference in &diff.differences {
            match difference {
                Difference::Inserted => self.inserted += 1,
                Difference::Deleted => self.deleted += 1,
                Difference::Changed(columns) => {
                    self.changed += 1;
                    columns.iter().for_each(|column| *self.columns.entry(column.clone()).or_default() += 1);
                }
            }
        }
    }
}

/// Compares each key's current version, and reports the differences in order of key.
pub fn of_versions(table: &mut Table, from: u64, to: u64, report: impl FnMut(Diff)) -> Result<()> {
    let (from, to) = (past::at(table, from)?, past::at(table, to)?);
    let (layout, changed) = comparison::between(table, [&from, &to])?;
    let keys = layout.sorter(&layout.key)?;
    let sorter = Mutex::new(ByteSorter::new(table.tuning.spare_bytes / 3));
    changed.group_ids().into_par_iter().try_for_each(|group_id| {
        changed.current_values(group_id, &layout)?.try_for_each(|values| {
            let reduced = reduce(&values?, changed.is_later(group_id).into(), &layout, &keys)?;
            sorter.lock().add(reduced)
        })
    })?;
    pair_up(sorter.into_inner(), &layout, &keys, report)
}

/// The same for the versions that held at two times. Without `to`, the second are the current ones.
pub fn of_times(table: &mut Table, from: &str, to: Option<&str>, report: impl FnMut(Diff)) -> Result<()> {
    let state = table.existing()?;
    let layout = Layout::new(
        &state.manifest.settings_within(&table.config),
        state.snapshot.schema.clone(),
        &Fields::empty(),
        &state.manifest,
    )?;
    let time =
        |flag, text: &str| read::parse_time(&layout, flag, text).map(|_| Validity::AsOf(text.to_owned()));
    let sides = [time("--from-time", from)?, to.map_or(Ok(Validity::Current), |to| time("--to-time", to))?];
    let (keys, mut sorter) = (layout.sorter(&layout.key)?, ByteSorter::new(table.tuning.spare_bytes / 3));
    for side in [0, 1] {
        let columns = layout.values.fields().iter().map(|field| field.name().clone()).collect();
        let options = ReadOptions { validity: sides[side].clone(), columns, ..ReadOptions::default() };
        let further = FurtherFilters { unless: Some(sides[1 - side].clone()), ..FurtherFilters::default() };
        for values in read::of_state(table, &state, &options, further)? {
            sorter.add(reduce(&values?, side as u8, &layout, &keys)?)?;
        }
    }
    pair_up(sorter, &layout, &keys, report)
}

fn pair_up(
    sorter: ByteSorter,
    layout: &Layout,
    keys: &RowConverter,
    mut report: impl FnMut(Diff),
) -> Result<()> {
    let after_key = 1 + HASH_BYTES * layout.values.fields().len();
    let mut rows = sorter.finish()?.peekable();
    while rows.peek().is_some() {
        let (mut found, mut differences, parser) = (keys.empty_rows(0, 0), Vec::new(), keys.parser());
        while differences.len() < BATCH_ROWS
            && let Some(row) = rows.next().transpose()?
        {
            let (key, rest) = row.split_at(row.len() - after_key);
            let later =
                rows.next_if(|next| next.as_ref().is_ok_and(|next| next.starts_with(key))).transpose()?;
            let difference = match later {
                Some(later) => {
                    Difference::Changed(differing_columns(&rest[1..], &later[key.len() + 1..], layout))
                }
                None if rest[0] == 0 => Difference::Deleted,
                None => Difference::Inserted,
            };
            // A version whose start has moved has the same values.
            if !matches!(&difference, Difference::Changed(columns) if columns.is_empty()) {
                found.push(parser.parse(key));
                differences.push(difference);
            }
        }
        report(Diff {
            keys: RecordBatch::try_new(layout.subset(&layout.key), keys.convert_rows(&found)?)?,
            differences,
        });
    }
    Ok(())
}

/// Each row as its key, in bytes that sort like it, then its side, and then its cells' hashes.
fn reduce(values: &RecordBatch, side: u8, layout: &Layout, keys: &RowConverter) -> Result<Vec<Vec<u8>>> {
    let key: Vec<ArrayRef> = layout.key.iter().map(|at| values.column(*at).clone()).collect();
    let begin = |key: arrow::row::Row| {
        let mut row = Vec::with_capacity(key.data().len() + 1 + HASH_BYTES * values.num_columns());
        row.extend(key.data().iter().chain([&side]));
        row
    };
    let mut rows: Vec<Vec<u8>> = keys.convert_columns(&key)?.iter().map(begin).collect();
    for column in values.columns() {
        rows.iter_mut()
            .zip(hash::cells(column))
            .for_each(|(row, hash)| row.extend((hash as u64).to_le_bytes()));
    }
    Ok(rows)
}

fn differing_columns(from: &[u8], to: &[u8], layout: &Layout) -> Vec<String> {
    let cells = from.chunks(HASH_BYTES).zip(to.chunks(HASH_BYTES)).zip(layout.values.fields());
    cells.filter(|((from, to), _)| from != to).map(|(_, field)| field.name().clone()).collect()
}
