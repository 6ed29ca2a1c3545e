//! Decides what to record: whatever a later drop may need and the rows won't show.

use super::timeline::{Instant, Mark, Recorded, Timeline};
use super::{Cells, Note, Observation, Past, RecordKind, Rules};
use crate::config::{DeletionStyle, Mode};

pub fn needed(timeline: &Timeline, past: &Past, rules: &Rules, cells: &impl Cells) -> Vec<Note> {
    let mut notes = Vec::new();
    let mut is_live = false;
    for instant in &timeline.instants {
        let need = need(instant, is_live, rules, cells);
        is_live = instant.after == Mark::Version || (is_live && instant.after == Mark::Repeat);
        is_live &= !instant.vanishes;
        let to_write = match (instant.has_new(), instant.recorded, need) {
            (true, Recorded::Nothing, _) => need,
            // What is recorded is out of date, and only a newer record replaces it.
            (true, _, Recorded::Nothing) if instant.after == Mark::Version => Recorded::Tiebreak,
            (true, _, Recorded::Nothing) => Recorded::Whole,
            (true, ..) => need,
            (false, ..) if past.records.is_some() && need > instant.recorded => need,
            (false, ..) => Recorded::Nothing,
        };
        write(instant, to_write, rules, &mut notes);
    }
    notes.extend(first_start(timeline, rules));
    notes
}

fn need(instant: &Instant, was_live: bool, rules: &Rules, cells: &impl Cells) -> Recorded {
    let is_changes = rules.mode == Mode::Changes;
    let whole_if = |needed: bool| if needed { Recorded::Whole } else { Recorded::Nothing };
    let has_tiebreak = || {
        let winner = instant.observations.last();
        rules.has_tiebreak && winner.is_some_and(|(winner, _)| cells.tiebreak(winner.tiebreak).is_some())
    };
    match instant.after {
        Mark::Repeat => whole_if(is_changes),
        Mark::Gone if was_live => whole_if(rules.style == DeletionStyle::Flag || has_tiebreak()),
        Mark::Gone => whole_if(is_changes),
        Mark::Version => {
            let is_filled = instant.values.as_ref().is_some_and(|values| {
                !values.borrowed.is_empty()
                    || rules.kept.iter().any(|column| cells.lacks(values.base, *column))
            });
            let is_tie = instant.observations.len() > 1 && !rules.fill.is_empty();
            if is_changes && (is_filled || is_tie || !rules.overwrite.is_empty()) {
                Recorded::Whole
            } else if rules.hides_tiebreak && has_tiebreak() {
                Recorded::Tiebreak
            } else {
                Recorded::Nothing
            }
        }
    }
}

fn write(instant: &Instant, how_much: Recorded, rules: &Rules, notes: &mut Vec<Note>) {
    let Some((winner, _)) = instant.observations.last() else { return };
    match how_much {
        Recorded::Nothing => {}
        Recorded::Tiebreak => {
            notes
                .push(Note { kind: RecordKind::Shown, observation: Observation { values: None, ..*winner } });
        }
        Recorded::Whole => {
            // The losers of a tie matter only as something to fill from.
            let keeps_losers = rules.mode == Mode::Changes && !rules.fill.is_empty();
            let skipped = if keeps_losers { 0 } else { instant.observations.len() - 1 };
            notes.extend(instant.observations[skipped..].iter().map(|(observation, _)| Note {
                kind: if observation.values.is_some() { RecordKind::Values } else { RecordKind::Gone },
                observation: observation.clone(),
            }));
        }
    }
}

/// The real start of the first version, whenever another instant becomes the first.
fn first_start(timeline: &Timeline, rules: &Rules) -> Option<Note> {
    rules.first_start?;
    let old = timeline.instants.iter().find(|instant| instant.before == Some(Mark::Version));
    let first_row = timeline.instants.iter().find(|instant| {
        instant.after == Mark::Version || (instant.stored == Some(0) && instant.before == Some(Mark::Gone))
    });
    let new =
        first_row.filter(|new| new.after == Mark::Version && old.is_none_or(|old| old.time != new.time))?;
    Some(Note::about_time(RecordKind::FirstStart, new.time))
}
