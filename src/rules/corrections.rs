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
            let untracked = correct(&mut values, point.time, past.corrections, rules, cells);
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

/// Sets the cells of the corrections that hold at `time`. It returns a hash of the untracked ones, since those need a version of
/// their own as well.
fn correct(
    values: &mut RowValues,
    time: Time,
    corrections: &[KeyCorrection],
    rules: &Rules,
    cells: &impl CellLookup,
) -> u128 {
    let holds = |one: &&KeyCorrection| one.stands && one.holds_at(time);
    let (mut corrected, mut untracked) = (Vec::new(), 0u128);
    for KeyCorrection { columns, row, .. } in corrections.iter().rev().filter(holds) {
        for &column in *columns {
            if corrected.contains(&column) {
                continue;
            }
            let (old, new) = (cells.hash(values.source(column), column), cells.hash(*row, column));
            match rules.tracked[column] {
                true => values.tracked = values.tracked.wrapping_sub(old).wrapping_add(new),
                // NULL's hash is zero.
                false => untracked = untracked.wrapping_add(new).wrapping_add(column as u128 + 1),
            }
            values.borrow(column, *row);
            corrected.push(column);
        }
    }
    untracked
}
