//! Finds the keys that need the fold whatever the drop and the rows say of them.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::base::{Bucketer, HashBuckets, KeyHashed, Result};
use crate::merge::among_changes::Reach;
use crate::merge::input::Merge;
use crate::merge::repair::Repair;
use crate::rules::{Coverage, RecordKind, Retraction};
use crate::schema::Time;
use crate::state::{RecordHeader, RecordSegment};

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct AwaitedKey(pub u128);

impl KeyHashed for AwaitedKey {
    fn key(&self) -> u128 {
        self.0
    }
}

/// Those that a repair concerns, or else those that the table's snapshots of the drop's time have not observed.
#[derive(Default)]
pub struct AwaitedKeys {
    /// A key may be there several times.
    pub keys: HashBuckets<AwaitedKey>,
    /// The earliest and the latest time of the records by which they were found.
    pub period: Option<(Time, Time)>,
    /// Further keys, whose records are within the merge's [`Reach`].
    pub reached: HashBuckets<AwaitedKey>,
}

impl AwaitedKeys {
    pub fn find(input: &Merge, bucketer: &Bucketer, reach: Reach) -> Result<Self> {
        let search = RecordSearch { input, bucketer };
        let mut awaited = Self::of_drop_or_repair(&search)?;
        if let Some(since) = reach.since {
            let segments = input.manifest.records.iter().filter(|segment| segment.newest >= since);
            awaited.reached = search.keys(segments, |record| record.time >= since)?.keys;
        }
        Ok(awaited)
    }

    /// In order, each once.
    pub fn in_bucket(&self, bucket: usize) -> Result<Vec<u128>> {
        let all = self.keys.sorted(bucket)?.into_iter().chain(self.reached.sorted(bucket)?);
        let mut keys = Vec::from_iter(all.map(|key| key.0));
        keys.sort();
        keys.dedup();
        Ok(keys)
    }

    fn of_drop_or_repair(search: &RecordSearch) -> Result<Self> {
        let RecordSearch { input: input @ Merge { manifest, .. }, bucketer } = *search;
        let all = || manifest.records.iter().chain(&manifest.journal);
        match (input.repair, input.arrival.time) {
            (Some(&Repair::Retract(Retraction { is_listed: true, sequence, .. })), _) => {
                let segments = manifest.journal.iter().filter(|segment| segment.may_have_sequence(sequence));
                search.keys(segments, |entry| entry.sequence == sequence)
            }
            (Some(Repair::Retract(_)), Some(time)) => search
                .keys(all().filter(|segment| segment.overlaps((time, time))), |record| record.time == time),
            (Some(Repair::Retract(_)), None) => search.keys(all(), |_| true),
            (Some(Repair::Restyle { .. }), _) => {
                search.keys(manifest.records.iter(), |record| record.kind == RecordKind::Gone)
            }
            (Some(Repair::Correct { number, .. }), _) => {
                let key = input.corrected.find(*number).map(|(key, _)| AwaitedKey(key));
                Ok(Self { keys: HashBuckets::new(vec![bucketer.split(key.as_slice())?]), ..Self::default() })
            }
            (None, Some(time))
                if input.snapshot().is_some_and(|snapshot| snapshot.corrects > Some(Coverage::AllKeys)) =>
            {
                let segments = manifest.records.iter().filter(|segment| segment.overlaps((time, time)));
                search.keys(segments, |record| record.kind == RecordKind::Unobserved && record.time == time)
            }
            (None, _) => Ok(Self::default()),
        }
    }
}

struct RecordSearch<'a> {
    input: &'a Merge<'a>,
    bucketer: &'a Bucketer,
}

impl RecordSearch<'_> {
    fn keys<'a>(
        &self,
        segments: impl Iterator<Item = &'a RecordSegment>,
        is_wanted: impl Fn(&RecordHeader) -> bool + Sync,
    ) -> Result<AwaitedKeys> {
        let (data, shard) = (self.input.data, self.input.data.shard);
        let segments: Vec<_> = segments
            .filter(|segment| segment.shard().contains(shard) || shard.contains(segment.shard()))
            .collect();
        let in_group = |records: &mut dyn Iterator<Item = RecordHeader>| {
            let wanted = records.filter(|record| {
                record.kind != RecordKind::Scope && shard.has_key(record.key) && is_wanted(record)
            });
            let (keys, times): (Vec<_>, Vec<_>) =
                wanted.map(|record| (AwaitedKey(record.key), record.time)).unzip();
            let period = times.iter().copied().min().zip(times.iter().copied().max());
            period.map(|period| Ok((self.bucketer.split(&keys)?, period))).transpose()
        };
        let (runs, periods): (Vec<_>, Vec<_>) =
            data.records().scan(&segments, in_group)?.into_iter().flatten().unzip();
        Ok(AwaitedKeys {
            keys: HashBuckets::new(runs),
            period: periods.into_iter().reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))),
            reached: HashBuckets::default(),
        })
    }
}
