//! Works out the values at each point of a timeline: fills NULLs, picks the winner of a tie, and counts.

use super::counts::Counts;
use super::history::KeyHistory;
use super::point::TimePoint;
use super::settings::{Mode, Rules};
use super::timeline::Timeline;
use super::values::{CellLookup, RowRef, RowValues};

/// The key as the previous observation left it.
#[derive(Clone, Default)]
struct PreviousState {
    values: Option<RowValues>,
    /// Whether that observation is this drop's.
    is_new: bool,
    /// The columns that it took, directly or not, from one of this drop's.
    refilled: Vec<usize>,
}

impl PreviousState {
    fn comes_from_drop(&self, column: usize) -> bool {
        self.is_new || self.refilled.contains(&column)
    }
}

/// Counts the new observations of one drop.
pub fn resolve(
    timeline: &mut Timeline,
    past: &KeyHistory,
    counted_drop: u32,
    rules: &Rules,
    cells: &impl CellLookup,
) -> Counts {
    let mut counts = Counts::default();
    let mut previous = PreviousState::default();
    for point in &mut timeline.points {
        let shown_by =
            point.stored.filter(|_| !point.is_corrected && !point.is_reordered).map(|at| past.rows[at].row);
        // The next point has another predecessor now.
        previous.is_new |= point.is_retracted || point.is_reordered;
        previous = match rules.mode {
            Mode::Changes => {
                resolve_changes(point, previous, shown_by, counted_drop, rules, cells, &mut counts)
            }
            Mode::Snapshot => resolve_snapshot(point, previous, shown_by, rules, cells, &mut counts),
        };
        previous.is_new |= point.is_reordered;
        point.values.clone_from(&previous.values);
        point.touched = previous.is_new || !previous.refilled.is_empty() || point.is_corrected;
        if point.is_deleted_afterwards {
            previous.values = None;
        }
    }
    counts
}

/// Each observation fills from the one before it, even within a point.
fn resolve_changes(
    point: &TimePoint,
    mut previous: PreviousState,
    shown_by: Option<RowRef>,
    counted_drop: u32,
    rules: &Rules,
    cells: &impl CellLookup,
    counts: &mut Counts,
) -> PreviousState {
    let last = point.observations.len().saturating_sub(1);
    let is_counted =
        |position: &usize| matches!(&point.observations[*position], (new, true) if new.drop == counted_drop);
    let last_known = (0..point.observations.len()).rfind(|position| !is_counted(position));
    for (position, (observation, is_new)) in point.observations.iter().enumerate() {
        let shown_by = shown_by.filter(|_| position == last);
        let filled = fill(observation.values.clone(), *is_new, &previous, shown_by, rules, cells);
        // A new observation that loses the tie to an earlier drop's counts as unchanged.
        if observation.is_truncation() {
            counts.deleted += u64::from(is_counted(&position) && previous.values.is_some());
        } else if is_counted(&position) && Some(position) < last_known {
            counts.unchanged += 1;
        } else if is_counted(&position) {
            counts.count(previous.values.as_ref(), filled.values.as_ref());
        }
        previous = filled;
    }
    previous
}

/// A snapshot stands alone: it takes nothing from one that it corrects, and counts once for a key.
fn resolve_snapshot(
    point: &TimePoint,
    previous: PreviousState,
    shown_by: Option<RowRef>,
    rules: &Rules,
    cells: &impl CellLookup,
    counts: &mut Counts,
) -> PreviousState {
    let outcome_of = |new: bool| {
        let side = point.observations.iter().filter(|(_, is_new)| *is_new == new);
        side.fold(previous.clone(), |previous, (observation, _)| {
            fill(observation.values.clone(), new, &previous, shown_by, rules, cells)
        })
    };
    let old = outcome_of(false);
    if !point.has_new() {
        return old;
    }
    let new_wins = point.observations.last().is_some_and(|(_, is_new)| *is_new);
    let winner = if new_wins { outcome_of(true) } else { old.clone() };
    // A retraction also makes other snapshots' observations anew, each with a number.
    if point.observations.iter().any(|(observation, is_new)| *is_new && observation.drop == 0) {
        counts.count(old.values.as_ref(), winner.values.as_ref());
    }
    winner
}

/// Whether an observation takes this column from the previous one.
pub fn needs_filling(values: &RowValues, column: usize, rules: &Rules, cells: &impl CellLookup) -> bool {
    rules.fill.contains(&column) && is_open(values, column, rules, cells)
}

/// The same, for a column of [`Rules::fill`].
fn is_open(values: &RowValues, column: usize, rules: &Rules, cells: &impl CellLookup) -> bool {
    let source = values.source(column);
    source != RowRef::UNKNOWN
        && cells.is_null(source, column)
        && (!rules.kept.contains(&column) || cells.lacks(source, column))
}

/// Fills an observation's NULLs from the previous observation. `shown_by` is the stored row that already
/// shows this observation, as it was filled then. Its cells are kept unless this drop supplies the value, so
/// that imported rows and rows made under older settings are not filled again.
fn fill(
    values: Option<RowValues>,
    is_new: bool,
    previous: &PreviousState,
    shown_by: Option<RowRef>,
    rules: &Rules,
    cells: &impl CellLookup,
) -> PreviousState {
    let Some(mut values) = values else {
        return PreviousState { values: None, is_new, refilled: Vec::new() };
    };
    let mut refilled = Vec::new();
    let is_whole =
        rules.kept.len() == rules.fill.len() && values.borrowed.is_empty() && !cells.lacks_any(values.base);
    for &column in if is_whole { &[][..] } else { &rules.fill } {
        if !is_open(&values, column, rules, cells) {
            continue;
        }
        let is_from_drop = is_new || previous.comes_from_drop(column);
        let source = match shown_by {
            Some(row) if !is_from_drop && !rules.overwrite.contains(&column) => Some(row),
            _ => previous.values.as_ref().map(|values| values.source(column)),
        };
        if is_from_drop {
            refilled.push(column);
        }
        let Some((source, hash)) =
            source.map(|row| (row, cells.hash(row, column))).filter(|(_, hash)| *hash != 0)
        else {
            continue;
        };
        values.borrow(column, source);
        if rules.tracked[column] {
            values.tracked = values.tracked.wrapping_add(hash);
        }
    }
    PreviousState { values: Some(values), is_new, refilled }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::testing::{self, NOTE, TestKey};

    fn filled(drops: &[&str]) -> String {
        TestKey::after(Rules { fill: vec![NOTE], ..testing::rules() }, drops).versions()
    }

    #[test]
    fn a_null_takes_the_previous_observations_value() {
        assert_eq!(filled(&["10 Oslo/gold", "20 Bern"]), "Oslo/gold 10-20, Bern/gold 20-");
    }

    #[test]
    fn a_deletion_stops_the_filling() {
        assert_eq!(filled(&["10 Oslo/gold, 20 gone, 30 Bern"]), "Oslo/gold 10-20 deleted, Bern 30-");
    }

    #[test]
    fn a_late_value_fills_the_versions_after_it_anew() {
        assert_eq!(
            filled(&["10 Oslo/gold, 30 Bern", "20 Rome/iron"]),
            "Oslo/gold 10-20, Rome/iron 20-30, Bern/iron 30-"
        );
    }
}
