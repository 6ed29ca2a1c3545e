//! Puts a key's changes in the order of their source's log, where their times say otherwise.
//!
//! A change whose time lies before that of its predecessor in the log takes the predecessor's time. Records and the journal keep each
//! change at its own time, so the outcome is the same in any order of arrival, and a retraction undoes it.

use super::history::KeyHistory;
use super::observation::Observation;
use super::point::{PointRole, TimePoint};
use super::settings::{LogOrder, Rules};
use super::span::DeletionStyle;
use super::timeline::Timeline;
use super::values::CellLookup;
use crate::schema::{Time, log_position};

/// An observation, as the positions of its point and of it within that.
type Place = (usize, usize);

/// What [`reorder`] has done to a timeline.
#[derive(Default)]
pub struct Reordering {
    /// The observations that each changed point had.
    originals: Vec<(usize, Vec<(Observation, bool)>)>,
    /// The farthest that a change was moved.
    pub distance: Time,
}

impl Reordering {
    /// Gives each point its own observations back, so that those are recorded.
    pub fn undo(self, timeline: &mut Timeline) {
        for (at, observations) in self.originals {
            timeline.points[at].observations = observations;
        }
    }
}

/// Marks the points whose rows may not show their own observations. It is called before a drop changes the timeline, and after.
pub fn mark(
    timeline: &mut Timeline,
    past: &KeyHistory,
    style: DeletionStyle,
    order: &LogOrder,
    cells: &impl CellLookup,
) -> Vec<(Place, usize)> {
    let moves = moves(&timeline.points, order, cells);
    for at in moves.iter().flat_map(|((from, _), to)| [*from, *to]) {
        let point = &mut timeline.points[at];
        point.is_reordered = true;
        point.before = point.before.map(|_| match point.stored.map(|row| past.rows[row].span) {
            Some(span) if span.is_deletion_record(style) => PointRole::Gone,
            Some(_) => PointRole::Version,
            None => PointRole::Repeat,
        });
    }
    if let Some(first) = moves.iter().map(|((from, _), _)| *from).min() {
        // A deletion that has moved is no longer where the row's end suggests.
        let previous =
            timeline.points[..=first].iter().rposition(|point| point.stored.is_some()).unwrap_or(0);
        for point in &mut timeline.points[previous.saturating_sub(1)..] {
            point.is_deleted_afterwards = false;
        }
        timeline.renews_spans = true;
    }
    moves
}

/// As [`mark`], if the rules have a log's order.
pub fn mark_by(
    timeline: &mut Timeline,
    past: &KeyHistory,
    style: DeletionStyle,
    rules: &Rules,
    cells: &impl CellLookup,
) -> Vec<(Place, usize)> {
    rules.log_order.as_ref().map(|order| mark(timeline, past, style, order, cells)).unwrap_or_default()
}

/// Carries out the moves that [`mark`] has returned.
pub fn reorder(timeline: &mut Timeline, moves: &[(Place, usize)], cells: &impl CellLookup) -> Reordering {
    let points = &mut timeline.points;
    let mut changed: Vec<usize> = moves.iter().flat_map(|((from, _), to)| [*from, *to]).collect();
    changed.sort_unstable();
    changed.dedup();
    let originals: Vec<_> =
        changed.iter().map(|at| (*at, std::mem::take(&mut points[*at].observations))).collect();
    let mut distance = 0;
    for (from, observations) in &originals {
        for (position, observation) in observations.iter().enumerate() {
            let moved = moves.binary_search_by_key(&(*from, position), |(place, _)| *place);
            let to = moved.map_or(*from, |at| moves[at].1);
            distance = distance.max(points[to].time.saturating_sub(points[*from].time));
            points[to].observations.push(observation.clone());
        }
    }
    for at in changed {
        points[at].observations.sort_by_key(|(one, _)| (!one.is_of_snapshot, cells.tiebreak(one.tiebreak)));
    }
    Reordering { originals, distance }
}

/// Each observation that has to move, with the point that it moves to, in order.
fn moves(points: &[TimePoint], order: &LogOrder, cells: &impl CellLookup) -> Vec<(Place, usize)> {
    let logged = || {
        points.iter().enumerate().flat_map(|(at, point)| {
            let observations = point.observations.iter().enumerate();
            observations.filter_map(move |(position, (observation, _))| {
                Some((order.place_of(observation, cells)?, (at, position)))
            })
        })
    };
    if logged().is_sorted_by_key(|(in_log, _)| in_log) {
        return Vec::new();
    }
    let mut logged: Vec<_> = logged().collect();
    logged.sort_unstable();
    let (mut latest, mut moves) = (0, Vec::new());
    for ((_, position), place) in logged {
        // A snapshot cannot have read what was committed after its time, whatever the positions say.
        if place.0 < latest && !log_position::is_of_snapshot(position) {
            moves.push((place, latest));
        }
        latest = latest.max(place.0);
    }
    moves.sort_unstable();
    moves
}
