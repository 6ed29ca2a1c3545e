//! What the snapshots and truncations in a table of changes mean for one merge.

use std::collections::HashSet;

use super::input::Merge;
use super::repair::Repair;
use crate::rules::{LogPlace, SnapshotsAmongChanges, TruncationState};
use crate::schema::Time;
use crate::state::{ListedSnapshot, MOST_STEPS};

pub struct KnownSnapshots {
    pub for_rules: SnapshotsAmongChanges,
    /// In the log, for each of its truncations.
    pub positions: Vec<Vec<u8>>,
    /// The sequence numbers under which snapshots, and their retractions, are in the journal.
    in_journal: HashSet<u64>,
}

impl KnownSnapshots {
    /// `new` are the drop's truncations. `None` if all drops are of one kind.
    pub fn of(input: &Merge, new: &[LogPlace]) -> Option<Self> {
        let (manifest, config) = (input.manifest, input.reader.config);
        if manifest.snapshots.is_empty() && new.is_empty() && !config.is_among_changes() {
            return None;
        }
        let is_retracted = |listed: &ListedSnapshot| is_retracted(input, listed);
        let known = manifest.standing_snapshots().filter_map(|listed| {
            let state =
                if is_retracted(listed) { TruncationState::Retracted } else { TruncationState::Known };
            Some((listed.position.clone()?, (listed.time, state)))
        });
        let new = new.iter().map(|place| (place.position.clone(), (place.time, TruncationState::New)));
        let mut truncations: Vec<_> = known.chain(new).collect();
        truncations.sort_by_key(|(_, (time, _))| *time);
        let (positions, truncations) = truncations.into_iter().unzip();
        let own = input.arrival.time.filter(|_| config.is_among_changes()).map(|time| {
            let mut peers =
                manifest.standing_snapshots().filter(|listed| listed.time == time && !listed.is_truncation());
            (time, input.snapshot().is_some() || peers.any(|peer| !is_retracted(peer)))
        });
        let mut in_journal = manifest.snapshot_sequences();
        let retractions = in_journal.iter().filter_map(|sequence| manifest.drops.retracted.get(sequence));
        in_journal.extend(Vec::from_iter(retractions.map(|version| version * MOST_STEPS)));
        let rules = input.data.layout.rules.for_snapshots();
        let for_rules = SnapshotsAmongChanges { times: manifest.snapshot_times(), own, truncations, rules };
        Some(Self { for_rules, positions, in_journal })
    }

    /// Whether a journal entry with this sequence number is about drops of the merge's own kind.
    pub fn is_own_kind(&self, sequence: u64) -> bool {
        self.in_journal.contains(&sequence) == self.for_rules.own.is_some()
    }
}

fn is_retracted(input: &Merge, listed: &ListedSnapshot) -> bool {
    input.repair.and_then(Repair::retraction).is_some_and(|retraction| retraction.sequence == listed.sequence)
}

/// The keys that need the fold whatever the drop says of them.
#[derive(Clone, Copy, Default)]
pub struct Reach {
    /// Those that have a row or a record from this time on.
    pub since: Option<Time>,
    /// Whether it is all keys that have a row. No row need show a truncation.
    pub has_all_rows: bool,
}

impl Reach {
    /// `new` are the drop's truncations.
    pub fn of(input: &Merge, new: &[LogPlace]) -> Self {
        let own_time = input.snapshot().filter(|own| own.is_among_changes).map(|own| own.time);
        let is_concerned = |listed: &&ListedSnapshot| {
            listed.is_truncation()
                && (is_retracted(input, listed) || own_time.is_some_and(|own| own <= listed.time))
        };
        let known = input.manifest.standing_snapshots().filter(is_concerned).map(|listed| listed.time);
        let truncated = known.chain(new.iter().map(|place| place.time)).min();
        Self { since: own_time.into_iter().chain(truncated).min(), has_all_rows: truncated.is_some() }
    }
}
