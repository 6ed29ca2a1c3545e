//! Decides what to record: whatever a later drop may need and the rows won't show.

use super::history::KeyHistory;
use super::observation::Observation;
use super::point::{PointRole, RecordLevel, TimePoint};
use super::record::{NewRecord, RecordKind};
use super::settings::{Mode, Rules};
use super::span::DeletionStyle;
use super::timeline::Timeline;
use super::values::CellLookup;

pub fn new_records(
    timeline: &Timeline,
    past: &KeyHistory,
    rules: &Rules,
    cells: &impl CellLookup,
) -> Vec<NewRecord> {
    let mut new_records = Vec::new();
    let mut is_live = false;
    for point in &timeline.points {
        let need = need(point, is_live, rules, cells);
        is_live = point.after == PointRole::Version || (is_live && point.after == PointRole::Repeat);
        is_live &= !point.is_deleted_afterwards;
        let to_write = match (point.has_new(), point.recorded, need) {
            (true, RecordLevel::Nothing, _) => need,
            // What is recorded is out of date, and only a newer record replaces it.
            (true, _, RecordLevel::Nothing) if point.after == PointRole::Version && !point.is_corrected => {
                RecordLevel::Tiebreak
            }
            (true, _, RecordLevel::Nothing) => RecordLevel::Whole,
            (true, ..) => need,
            (false, ..) if past.records.is_some() && need > point.recorded => need,
            (false, ..) => RecordLevel::Nothing,
        };
        write(point, to_write, rules, &mut new_records);
        let is_truncations_alone = || point.observations.iter().all(|(one, _)| one.is_truncation());
        if (point.is_retracted || (point.has_new() && is_truncations_alone()))
            && point.recorded > RecordLevel::Nothing
            && !timeline.newly_unobserved.contains(&point.time)
        {
            new_records.push(NewRecord::about_time(RecordKind::Retracted, point.time));
        }
    }
    new_records.extend(first_start(timeline, rules));
    new_records.extend(gaps(timeline));
    // Unlike the journal's entries, they all count as written together.
    new_records.iter_mut().for_each(|record| record.observation.drop = 0);
    new_records
}

pub fn gaps(timeline: &Timeline) -> impl Iterator<Item = NewRecord> {
    timeline.newly_unobserved.iter().map(|time| NewRecord::about_time(RecordKind::Unobserved, *time))
}

fn need(point: &TimePoint, was_live: bool, rules: &Rules, cells: &impl CellLookup) -> RecordLevel {
    let is_changes = rules.mode == Mode::Changes;
    let whole_if = |needed: bool| if needed { RecordLevel::Whole } else { RecordLevel::Nothing };
    let has_tiebreak = || {
        let winner = point.observations.last();
        rules.has_tiebreak()
            && winner.is_some_and(|(winner, _)| {
                !winner.is_of_snapshot && cells.tiebreak(winner.tiebreak).is_some()
            })
    };
    match point.after {
        _ if point.is_reordered || point.is_shared => RecordLevel::Whole,
        _ if point.is_corrected => {
            let hides_values = !rules.overwrite.is_empty() || (rules.records_fills && !rules.fill.is_empty());
            whole_if(is_changes || !point.repeats_uncorrected || hides_values)
        }
        PointRole::Repeat => whole_if(is_changes || is_filled(point, rules, cells)),
        PointRole::Gone if was_live => whole_if(rules.style == DeletionStyle::Flag || has_tiebreak()),
        PointRole::Gone => whole_if(is_changes),
        PointRole::Version => {
            let is_tie = point.observations.len() > 1 && rules.keeps_losers();
            if is_filled(point, rules, cells) || (is_changes && (is_tie || !rules.overwrite.is_empty())) {
                RecordLevel::Whole
            } else if rules.has_unstored_tiebreak && has_tiebreak() {
                RecordLevel::Tiebreak
            } else {
                RecordLevel::Nothing
            }
        }
    }
}

/// Whether the point's row would not show which of its values were sent, and which were filled in.
pub fn is_filled(point: &TimePoint, rules: &Rules, cells: &impl CellLookup) -> bool {
    let sent = point.observations.last().and_then(|(winner, _)| winner.values.as_ref());
    let Some(sent) = sent.filter(|_| rules.records_fills && !rules.fill.is_empty()) else { return false };
    let may_lack = !sent.borrowed.is_empty() || cells.lacks_any(sent.base);
    point.values.as_ref() != Some(sent)
        || (may_lack && rules.kept.iter().any(|column| cells.lacks(sent.source(*column), *column)))
}

fn write(point: &TimePoint, how_much: RecordLevel, rules: &Rules, new_records: &mut Vec<NewRecord>) {
    let Some((winner, _)) = point.observations.last() else { return };
    match how_much {
        RecordLevel::Nothing => {}
        RecordLevel::Tiebreak => {
            new_records.push(NewRecord {
                kind: RecordKind::Shown,
                observation: Observation { values: None, ..*winner },
            });
        }
        RecordLevel::Whole => {
            let (of_snapshot, others) = point.observations.split_at(point.has_snapshot().into());
            let kept =
                of_snapshot.iter().chain(rules.deciding(others)).filter(|(one, _)| !one.is_truncation());
            new_records.extend(kept.map(|(observation, _)| NewRecord::of(observation)));
        }
    }
}

/// The real start of the first version, whenever another point becomes the first.
fn first_start(timeline: &Timeline, rules: &Rules) -> Option<NewRecord> {
    rules.first_start?;
    let old = timeline
        .points
        .iter()
        .find(|point| point.before == Some(PointRole::Version) && !timeline.is_restyled);
    let first_row = timeline.points.iter().find(|point| {
        point.after == PointRole::Version
            || (point.stored == Some(0) && point.before == Some(PointRole::Gone))
    });
    let new = first_row
        .filter(|new| new.after == PointRole::Version && old.is_none_or(|old| old.time != new.time))?;
    Some(NewRecord::about_time(RecordKind::FirstStart, new.time))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::observation::DropTiming;
    use crate::rules::testing::{self, TestKey};

    #[test]
    fn only_what_the_rows_do_not_show_is_recorded() {
        let key = TestKey::after(testing::rules(), &["10 Oslo, 20 Oslo, 30 Bern, 40 gone, 50 gone"]);
        assert_eq!(key.recorded(), [(RecordKind::Values, 20), (RecordKind::Gone, 50)]);
    }

    #[test]
    fn a_flagged_row_has_no_end_so_its_deletion_is_recorded() {
        let key =
            TestKey::after(Rules { style: DeletionStyle::Flag, ..testing::rules() }, &["10 Oslo, 20 gone"]);
        assert_eq!(key.recorded(), [(RecordKind::Gone, 20)]);
    }

    #[test]
    fn a_snapshot_records_no_repeat() {
        let mut key = TestKey::new(Rules { mode: Mode::Snapshot, ..testing::rules() });
        for drop in ["10 Oslo", "20 Oslo"] {
            key.apply(
                drop,
                DropTiming::Snapshot { time: drop[..2].parse().unwrap(), corrects: None, later: &[] },
            );
        }
        assert_eq!((key.versions().as_str(), key.recorded().len()), ("Oslo 10-", 0));
    }
}
