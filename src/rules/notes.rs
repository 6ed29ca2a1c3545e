//! Decides what to record: whatever a later drop may need and the rows won't show.

use super::fold::{CellLookup, NewRecord, Observation, Rules};
use super::timeline::{KeyHistory, PointRole, RecordKind, RecordLevel, TimePoint, Timeline};
use crate::config::{DeletionStyle, Mode};

pub fn needed(
    timeline: &Timeline,
    past: &KeyHistory,
    rules: &Rules,
    cells: &impl CellLookup,
) -> Vec<NewRecord> {
    let mut notes = Vec::new();
    let mut is_live = false;
    for instant in &timeline.instants {
        let need = need(instant, is_live, rules, cells);
        is_live = instant.after == PointRole::Version || (is_live && instant.after == PointRole::Repeat);
        is_live &= !instant.vanishes;
        let to_write = match (instant.has_new(), instant.recorded, need) {
            (true, RecordLevel::Nothing, _) => need,
            // What is recorded is out of date, and only a newer record replaces it.
            (true, _, RecordLevel::Nothing) if instant.after == PointRole::Version => RecordLevel::Tiebreak,
            (true, _, RecordLevel::Nothing) => RecordLevel::Whole,
            (true, ..) => need,
            (false, ..) if past.records.is_some() && need > instant.recorded => need,
            (false, ..) => RecordLevel::Nothing,
        };
        write(instant, to_write, rules, &mut notes);
    }
    notes.extend(first_start(timeline, rules));
    notes
}

fn need(instant: &TimePoint, was_live: bool, rules: &Rules, cells: &impl CellLookup) -> RecordLevel {
    let is_changes = rules.mode == Mode::Changes;
    let whole_if = |needed: bool| if needed { RecordLevel::Whole } else { RecordLevel::Nothing };
    let has_tiebreak = || {
        let winner = instant.observations.last();
        rules.has_tiebreak && winner.is_some_and(|(winner, _)| cells.tiebreak(winner.tiebreak).is_some())
    };
    match instant.after {
        PointRole::Repeat => whole_if(is_changes),
        PointRole::Gone if was_live => whole_if(rules.style == DeletionStyle::Flag || has_tiebreak()),
        PointRole::Gone => whole_if(is_changes),
        PointRole::Version => {
            let is_filled = instant.values.as_ref().is_some_and(|values| {
                !values.borrowed.is_empty()
                    || rules.kept.iter().any(|column| cells.lacks(values.base, *column))
            });
            let is_tie = instant.observations.len() > 1 && !rules.fill.is_empty();
            if is_changes && (is_filled || is_tie || !rules.overwrite.is_empty()) {
                RecordLevel::Whole
            } else if rules.hides_tiebreak && has_tiebreak() {
                RecordLevel::Tiebreak
            } else {
                RecordLevel::Nothing
            }
        }
    }
}

fn write(instant: &TimePoint, how_much: RecordLevel, rules: &Rules, notes: &mut Vec<NewRecord>) {
    let Some((winner, _)) = instant.observations.last() else { return };
    match how_much {
        RecordLevel::Nothing => {}
        RecordLevel::Tiebreak => {
            notes.push(NewRecord {
                kind: RecordKind::Shown,
                observation: Observation { values: None, ..*winner },
            });
        }
        RecordLevel::Whole => {
            // The losers of a tie matter only as something to fill from.
            let keeps_losers = rules.mode == Mode::Changes && !rules.fill.is_empty();
            let skipped = if keeps_losers { 0 } else { instant.observations.len() - 1 };
            notes.extend(instant.observations[skipped..].iter().map(|(observation, _)| NewRecord {
                kind: if observation.values.is_some() { RecordKind::Values } else { RecordKind::Gone },
                observation: observation.clone(),
            }));
        }
    }
}

/// The real start of the first version, whenever another instant becomes the first.
fn first_start(timeline: &Timeline, rules: &Rules) -> Option<NewRecord> {
    rules.first_start?;
    let old = timeline.instants.iter().find(|instant| instant.before == Some(PointRole::Version));
    let first_row = timeline.instants.iter().find(|instant| {
        instant.after == PointRole::Version
            || (instant.stored == Some(0) && instant.before == Some(PointRole::Gone))
    });
    let new = first_row
        .filter(|new| new.after == PointRole::Version && old.is_none_or(|old| old.time != new.time))?;
    Some(NewRecord::about_time(RecordKind::FirstStart, new.time))
}
