//! Decides which instants start a version.
//!
//! An instant that the drop doesn't reach keeps its old mark, so that imported history, and history
//! made under other roles, is never rewritten by the way.

use std::ops::Range;

use super::timeline::{KeyHistory, PointRole, TimePoint, Timeline};
use crate::config::Repeats;

pub fn decide(timeline: &mut Timeline, past: &KeyHistory, repeats: Repeats) {
    let instants = &mut timeline.instants;
    let mut start = 0;
    while start < instants.len() {
        let run = run_from(instants, start);
        start = run.end;
        if instants[run.start].values.is_none() {
            instants[run].iter_mut().for_each(|instant| instant.after = PointRole::Gone);
        } else {
            decide_run(instants, run, past, repeats);
        }
    }
}

/// The instants from `start` on that say the same: equal tracked values, or gone.
pub fn run_from(instants: &[TimePoint], start: usize) -> Range<usize> {
    let tracked = |instant: &TimePoint| instant.values.as_ref().map(|values| values.tracked);
    let same = instants[start..].windows(2).take_while(|pair| {
        let lasts = pair[0].lasting_values().is_some() || pair[0].values.is_none();
        lasts && tracked(&pair[0]) == tracked(&pair[1])
    });
    start..start + same.count() + 1
}

fn decide_run(instants: &mut [TimePoint], run: Range<usize>, past: &KeyHistory, repeats: Repeats) {
    let is_touched =
        |at: Option<usize>| at.and_then(|at| instants.get(at)).is_some_and(|instant| instant.touched);
    let reached_from_before = |at: usize| is_touched(Some(at)) || is_touched(at.checked_sub(1));
    let reached_from_after = |at: usize| is_touched(Some(at)) || is_touched(Some(at + 1));
    let mut is_version: Vec<bool> = run
        .clone()
        .map(|at| {
            let instant = &instants[at];
            let was_version = instant.before == Some(PointRole::Version);
            match repeats {
                Repeats::First if reached_from_before(at) => at == run.start,
                Repeats::All if reached_from_before(at) => true,
                Repeats::Last if reached_from_after(at) => at + 1 == run.end,
                Repeats::Stored if instant.touched => {
                    let stored = instant.stored.map(|row| past.rows[row].tracked);
                    was_version && stored == instant.values.as_ref().map(|values| values.tracked)
                }
                _ => was_version,
            }
        })
        .collect();
    if !is_version.contains(&true) {
        let stands_for_run = match repeats {
            Repeats::First | Repeats::All => run.clone().find(|at| reached_from_before(*at)),
            Repeats::Last | Repeats::Stored => {
                run.clone().any(|at| reached_from_before(at) || reached_from_after(at)).then_some(run.end - 1)
            }
        };
        if let Some(at) = stands_for_run {
            is_version[at - run.start] = true;
        }
    }
    for (instant, is_version) in instants[run].iter_mut().zip(is_version) {
        instant.after = if is_version { PointRole::Version } else { PointRole::Repeat };
    }
}
