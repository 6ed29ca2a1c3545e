//! Lays a key's corrections over the versions that its observations make.

use super::history::{KeyCorrection, KeyHistory};
use super::point::PointRole;
use super::settings::{Mode, Repeats, Rules};
use super::timeline::Timeline;
use super::values::{CellLookup, RowValues};
use crate::schema::Time;

/// Gives each corrected point the values to show, and lets it start a version wherever those change.
pub fn overlay(timeline: &mut Timeline, past: &KeyHistory, rules: &Rules, cells: &impl CellLookup) {
    if past.corrections.is_empty() {
        return;
    }
    // The version that would hold without corrections, and the hashes of what is shown instead.
    let (mut uncorrected, mut shown, mut follows_new) = (None, None, false);
    let mut corrected = CorrectedCell::all_of(past.corrections);
    for point in &mut timeline.points {
        point.repeats_uncorrected = point.after == PointRole::Repeat;
        if !point.repeats_uncorrected {
            uncorrected.clone_from(&point.values);
        }
        follows_new = if point.is_observed() { point.has_new() } else { follows_new };
        let before = std::mem::replace(&mut shown, uncorrected.as_ref().map(|values| (values.tracked, 0)));
        if let Some((mut values, seen)) =
            uncorrected.clone().zip(point.values.as_ref()).filter(|_| point.is_corrected)
        {
            // A snapshot's repeats after the period have no record, so only the row that starts there has their values.
            let is_after_all = past.corrections.iter().all(|one| !one.was_shown || !one.holds_at(point.time));
            let row = point.stored.filter(|_| rules.mode == Mode::Snapshot && is_after_all && !follows_new);
            let seen =
                row.map_or(seen.clone(), |at| RowValues::new(past.rows[at].row, past.rows[at].tracked));
            if seen.tracked == values.tracked {
                rules.overwrite.iter().for_each(|column| values.borrow(*column, seen.source(*column)));
            }
            let untracked = correct(&mut values, point.time, &mut corrected, rules, cells);
            shown = Some((values.tracked, untracked));
            let is_kept = !point.repeats_uncorrected && rules.repeats == Repeats::All;
            point.after = if shown != before || is_kept { PointRole::Version } else { PointRole::Repeat };
            point.values = Some(values);
        }
        if point.is_deleted_afterwards {
            (uncorrected, shown) = (None, None);
        }
    }
}

/// One cell of a correction that stands.
struct CorrectedCell<'a> {
    correction: &'a KeyCorrection<'a>,
    column: usize,
    /// The hash of the value that it first took the place of.
    replaced: Option<u128>,
    has_ended: bool,
}

impl<'a> CorrectedCell<'a> {
    /// The newest first.
    fn all_of(corrections: &'a [KeyCorrection<'a>]) -> Vec<Self> {
        let cells_of = |correction: &'a KeyCorrection<'a>| {
            let cell =
                move |column: &usize| Self { correction, column: *column, replaced: None, has_ended: false };
            correction.columns.iter().map(cell)
        };
        corrections.iter().rev().filter(|correction| correction.stands).flat_map(cells_of).collect()
    }

    /// Whether it holds at `time`, where its column would show the value with this hash. Times must come in order.
    fn holds(&mut self, time: Time, uncorrected: u128) -> bool {
        if !self.correction.holds_at(time) {
            return false;
        }
        self.has_ended |=
            self.correction.until_change && *self.replaced.get_or_insert(uncorrected) != uncorrected;
        !self.has_ended
    }
}

/// Sets the cells that hold at `time`. It returns a hash of the untracked ones, since those need a version of their own as well.
fn correct(
    values: &mut RowValues,
    time: Time,
    corrected: &mut [CorrectedCell],
    rules: &Rules,
    cells: &impl CellLookup,
) -> u128 {
    let uncorrected = values.clone();
    let (mut columns_set, mut untracked) = (Vec::new(), 0u128);
    for cell in corrected {
        let (column, row) = (cell.column, cell.correction.row);
        let old = cells.hash(uncorrected.source(column), column);
        if !cell.holds(time, old) || columns_set.contains(&column) {
            continue;
        }
        let new = cells.hash(row, column);
        match rules.tracked[column] {
            true => values.tracked = values.tracked.wrapping_sub(old).wrapping_add(new),
            // NULL's hash is zero.
            false => untracked = untracked.wrapping_add(new).wrapping_add(column as u128 + 1),
        }
        values.borrow(column, row);
        columns_set.push(column);
    }
    untracked
}
