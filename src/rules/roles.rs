//! Decides which points of a timeline start a version.
//!
//! A point that the drop doesn't reach keeps its role. So a drop never rewrites, in passing, history that was
//! imported or made under other settings.

use std::ops::Range;

use super::history::KeyHistory;
use super::point::{PointRole, TimePoint};
use super::settings::Repeats;
use super::timeline::Timeline;

pub fn decide(timeline: &mut Timeline, past: &KeyHistory, repeats: Repeats) {
    let points = &mut timeline.points;
    let mut start = 0;
    while start < points.len() {
        let run = run_from(points, start);
        start = run.end;
        if points[run.start].values.is_none() {
            points[run].iter_mut().for_each(|point| point.after = PointRole::Gone);
        } else {
            decide_run(points, run, past, repeats);
        }
    }
}

/// The points from `start` on that say the same: equal tracked values, or gone.
pub fn run_from(points: &[TimePoint], start: usize) -> Range<usize> {
    let tracked = |point: &TimePoint| point.values.as_ref().map(|values| values.tracked);
    let same = points[start..].windows(2).take_while(|pair| {
        let lasts = pair[0].lasting_values().is_some() || pair[0].values.is_none();
        lasts && tracked(&pair[0]) == tracked(&pair[1])
    });
    start..start + same.count() + 1
}

fn decide_run(points: &mut [TimePoint], run: Range<usize>, past: &KeyHistory, repeats: Repeats) {
    let is_touched = |at: Option<usize>| at.and_then(|at| points.get(at)).is_some_and(|point| point.touched);
    let reached_from_before = |at: usize| is_touched(Some(at)) || is_touched(at.checked_sub(1));
    // Most repeats of a snapshot among changes leave no trace, so none may decide where a version starts.
    let may_repeat = |at: usize| !points[at].is_snapshots_alone();
    let reached_from_after = |at: usize| {
        is_touched(Some(at))
            || is_touched((at + 1..points.len()).find(|at| points[*at].touched || may_repeat(*at)))
    };
    let first = run.clone().find(|at| points[*at].is_observed()).unwrap_or(run.start);
    let last = run.clone().rfind(|at| points[*at].is_observed() && may_repeat(*at)).unwrap_or(first);
    let first_reached = run.clone().find(|at| reached_from_before(*at)).unwrap_or(run.end);
    let mut is_version: Vec<bool> = run
        .clone()
        .map(|at| {
            let point = &points[at];
            let was_version = point.before == Some(PointRole::Version);
            match repeats {
                _ if !point.is_observed() => false,
                Repeats::First if reached_from_before(at) => at == run.start,
                Repeats::All if reached_from_before(at) => may_repeat(at) || at == first,
                // A snapshot's observation is a version only while it is the first of its run.
                Repeats::Last if reached_from_after(at) || (!may_repeat(at) && at >= first_reached) => {
                    at == last
                }
                Repeats::Stored if point.touched && !point.is_corrected => {
                    let stored = point.stored.map(|row| past.rows[row].tracked);
                    was_version && stored == point.values.as_ref().map(|values| values.tracked)
                }
                _ => was_version,
            }
        })
        .collect();
    if !is_version.contains(&true) {
        let stands_for_run = match repeats {
            Repeats::First | Repeats::All => {
                run.clone().find(|at| points[*at].is_observed() && reached_from_before(*at))
            }
            Repeats::Last | Repeats::Stored => {
                run.clone().any(|at| reached_from_before(at) || reached_from_after(at)).then_some(last)
            }
        };
        if let Some(at) = stands_for_run {
            is_version[at - run.start] = true;
        }
    }
    for (point, is_version) in points[run].iter_mut().zip(is_version) {
        point.after = if is_version { PointRole::Version } else { PointRole::Repeat };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::observation::DropTiming;
    use crate::rules::settings::Rules;
    use crate::rules::testing::{self, TestKey};

    #[test]
    fn repeats_picks_the_versions_from_a_run_of_equal_values() {
        let expected = [
            (Repeats::First, "Oslo 10-40, Bern 40-"),
            (Repeats::All, "Oslo 10-20, Oslo 20-30, Oslo 30-40, Bern 40-50, Bern 50-"),
            (Repeats::Last, "Oslo 30-50, Bern 50-"),
            (Repeats::Stored, "Oslo 20-50, Bern 50-"),
        ];
        for (repeats, versions) in expected {
            let key = TestKey::after(
                Rules { repeats, ..testing::rules() },
                &["20 Oslo", "10 Oslo, 30 Oslo, 40 Bern, 50 Bern"],
            );
            assert_eq!(key.versions(), versions, "{repeats:?}");
        }
    }

    #[test]
    fn equal_versions_that_a_drop_does_not_reach_stay_apart() {
        let imported =
            TestKey::after(Rules { repeats: Repeats::All, ..testing::rules() }, &["10 Oslo, 20 Oslo"]);
        let mut key = imported.under(testing::rules());
        key.apply("30 Bern", DropTiming::Changes);
        assert_eq!(key.versions(), "Oslo 10-20, Oslo 20-30, Bern 30-");
    }
}
