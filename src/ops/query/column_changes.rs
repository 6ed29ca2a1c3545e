//! How often each tracked column has changed over the table's history, and how often it became empty.

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use arrow::compute::filter;
use serde::Serialize;

use super::read::{self, FurtherFilters, ReadOptions};
use super::whole_keys::WholeKeys;
use crate::base::Result;
use crate::rules::Span;
use crate::rules::story::{self, Happening};
use crate::schema::{Time, hash};
use crate::table::{Layout, Table, TableState};

const MOST_PERIODS: usize = 60;

/// With more cells than this in ended versions, a sample of the keys stands for all.
const MOST_CELLS: u64 = 1 << 21;

/// In place of a cell's hash.
const NULL: u32 = 0;
const EMPTY_TEXT: u32 = 1;

#[derive(Clone, Serialize)]
pub struct ColumnChanges {
    /// The Delta version that was read.
    version: u64,
    /// One key in so many was read, and the counts are multiplied by that.
    one_in: u64,
    /// When each period begins.
    periods: Vec<String>,
    /// Whether a period is a stretch of time, and not the one time at which it begins.
    has_stretches: bool,
    columns: Vec<ChangesOfColumn>,
}

/// With a count for each period.
#[derive(Clone, Serialize)]
struct ChangesOfColumn {
    name: String,
    changed: Vec<u64>,
    /// The changes from a value to NULL or to empty text.
    blanked: Vec<u64>,
}

struct HashedVersion {
    key: u128,
    span: Span,
    cells: Vec<u32>,
}

pub fn count(table: &Table, state: &TableState) -> Result<ColumnChanges> {
    let layout = table.layout(state)?;
    let ended = state.manifest.rows.saturating_sub(state.manifest.live_keys);
    let one_in = (ended * (layout.tracked.len() as u64 + 8)).div_ceil(MOST_CELLS).max(1);
    let mut versions = versions_of_changed_keys(table, state, &layout, one_in)?;
    versions.sort_unstable_by_key(|version| (version.key, version.span.start));
    let mut changes = Vec::new();
    for of_key in versions.chunk_by(|a, b| a.key == b.key) {
        let events = story::events(
            &Vec::from_iter(of_key.iter().map(|version| version.span)),
            layout.rules.style,
            None,
        );
        let changed = events.iter().filter(|event| event.what == Happening::Changed);
        changes.extend(changed.map(|event| (&of_key[event.row - 1], &of_key[event.row])));
    }
    let starts = periods(changes.iter().map(|(_, new)| new.span.start).collect());
    let of_column = |(at, column): (usize, &usize)| {
        let mut changed = vec![0; starts.len()];
        let mut blanked = changed.clone();
        for (old, new) in changes.iter().filter(|(old, new)| old.cells[at] != new.cells[at]) {
            let period = starts.partition_point(|start| *start <= new.span.start) - 1;
            changed[period] += one_in;
            blanked[period] += one_in * u64::from(new.cells[at] <= EMPTY_TEXT && old.cells[at] > EMPTY_TEXT);
        }
        ChangesOfColumn { name: layout.values.field(*column).name().clone(), changed, blanked }
    };
    Ok(ColumnChanges {
        version: state.snapshot.version,
        one_in,
        columns: layout.tracked.iter().enumerate().map(of_column).collect(),
        has_stretches: changes.iter().any(|(_, new)| starts.binary_search(&new.span.start).is_err()),
        periods: starts.iter().map(|start| layout.axis.show_local(*start)).collect(),
    })
}

/// Finds the keys that have an ended version, so that only their values are decoded.
fn versions_of_changed_keys(
    table: &Table,
    state: &TableState,
    layout: &Layout,
    one_in: u64,
) -> Result<Vec<HashedVersion>> {
    let reading = |values: &[usize]| {
        let values = layout.subset(values);
        let names =
            values.fields().iter().chain(layout.history.spans.fields()).map(|field| field.name().clone());
        ReadOptions { columns: names.collect(), ..ReadOptions::default() }
    };
    let mut changed = WholeKeys::default();
    for batch in read::of_state(table, state, &reading(&layout.key), FurtherFilters::default())? {
        let batch = batch?;
        let (keys, spans) = read::keys_and_spans(&batch, layout)?;
        let is_wanted =
            |(key, span): (&u128, &Span)| span.end.is_some() && (*key as u64).is_multiple_of(one_in);
        let wanted = BooleanArray::from(keys.iter().zip(&spans).map(is_wanted).collect::<Vec<_>>());
        let key = batch.columns()[..layout.key.len()].iter().map(|column| filter(column, &wanted));
        changed.add(layout, &key.collect::<Result<Vec<_>, _>>()?);
    }
    let further = FurtherFilters { keys: Some(changed), ..FurtherFilters::default() };
    let mut versions = Vec::new();
    for batch in
        read::of_state(table, state, &reading(&[&layout.tracked[..], &layout.key].concat()), further)?
    {
        let batch = batch?;
        let (keys, spans) = read::keys_and_spans(&batch, layout)?;
        let columns: Vec<Vec<u32>> =
            batch.columns()[..layout.tracked.len()].iter().map(short_hashes).collect();
        let version = |(row, (key, span)): (usize, _)| HashedVersion {
            key,
            span,
            cells: columns.iter().map(|cells| cells[row]).collect(),
        };
        versions.extend(keys.into_iter().zip(spans).enumerate().map(version));
    }
    Ok(versions)
}

fn short_hashes(column: &ArrayRef) -> Vec<u32> {
    let texts = column.as_string_opt::<i32>();
    let shortened = |(row, hash): (usize, u128)| match texts {
        _ if column.is_null(row) => NULL,
        Some(texts) if texts.value(row).is_empty() => EMPTY_TEXT,
        _ => (hash as u32).max(EMPTY_TEXT + 1),
    };
    hash::cells(column).into_iter().enumerate().map(shortened).collect()
}

/// The starts of the periods: each of the times if they are few, and else equal steps.
fn periods(mut times: Vec<Time>) -> Vec<Time> {
    times.sort_unstable();
    times.dedup();
    if times.len() <= MOST_PERIODS {
        return times;
    }
    let (first, last) = (times[0], times[times.len() - 1]);
    (first..=last).step_by((last.abs_diff(first) / MOST_PERIODS as u64 + 1) as usize).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_times_share_periods_that_cover_them_all() {
        assert_eq!(periods(vec![9, 2, 9]), [2, 9]);
        let starts = periods((0..600).collect());
        assert_eq!((starts.len(), starts[0], starts[59]), (60, 0, 590));
    }
}
