//! Tells from one file's rows alone, and from hashes alone, which of them changes in time order will end.
//!
//! The fold has to wait for the whole table, since a key's rows may lie in any file. A forecast doesn't, so
//! storage can be kept busy with [drafts](super::drafts) while the rest is read. It may be wrong.

use std::sync::OnceLock;

use super::edit::Edit;
use super::pool::ValueCache;
use crate::base::{BucketedRun, ByKey, HashBuckets, Result};
use crate::rules::{DropTiming, KeyHistory, Observation, RowRef, RowValues, StoredVersion, fold};
use crate::schema::Time;
use crate::source::{DropRowDigest, DropScan};
use crate::state::RecordSegment;
use crate::table::TableRowDigest;

/// What a forecast holds for each row of the drop.
const ROW_BYTES: usize = size_of::<DropRowDigest>() + size_of::<Edit>();

pub struct Forecast<'a> {
    drop: &'a HashBuckets<DropRowDigest>,
    /// Made when first needed, so that a table of small files doesn't pay for it.
    by_key: OnceLock<Result<ByKey<DropRowDigest>>>,
    /// The time of the table's newest record.
    recorded_until: Option<Time>,
}

impl<'a> Forecast<'a> {
    /// `None` if files are marked rather than spliced, if the edits depend on values, or if `memory` is too little.
    pub fn of(scan: &'a DropScan, records: &[RecordSegment], memory: usize) -> Option<Self> {
        let suits = !scan.reader.config.deletion_vectors
            && !scan.reader.layout.rules.needs_values(&[])
            && scan.seen.len() * ROW_BYTES <= memory;
        let recorded_until = records.iter().map(|segment| segment.newest).max();
        suits.then(|| Self { drop: &scan.seen, by_key: OnceLock::new(), recorded_until })
    }

    /// A file's edits in order, or `None` if one of its keys needs more of its past. `no_values` is an empty pool.
    pub fn edits(
        &self,
        file: &[BucketedRun<TableRowDigest>],
        no_values: &ValueCache,
    ) -> Result<Option<Vec<Edit>>> {
        // The drop's own order stands in for the tiebreak.
        let drop =
            self.by_key.get_or_init(|| self.drop.by_key(|seen| seen.time)).as_ref().map_err(Clone::clone)?;
        let (rules, mut edits) = (&no_values.layout.rules, Vec::new());
        for run in file {
            for row in run.entries()?.iter() {
                let (span, seen) = (row.span(), drop.get(row.key));
                let Some(earliest) = seen.first().map(|first| first.time) else { continue };
                if Some(earliest) <= self.recorded_until
                    || rules.needs_records(Some(span), earliest, DropTiming::Changes)
                {
                    return Ok(None);
                }
                if span.end.is_some() {
                    continue;
                }
                let new: Vec<Observation> = seen.iter().map(observation).collect();
                if rules.needs_values(&new) {
                    return Ok(None);
                }
                let past = KeyHistory {
                    rows: &[StoredVersion { span, row: RowRef::UNREAD, tracked: row.tracked }],
                    records: None,
                };
                let folded = fold::fold(rules, no_values, &past, &new, DropTiming::Changes);
                edits.extend(folded.edits.into_iter().map(|(_, becomes)| Edit::of(row, becomes)));
            }
        }
        edits.sort_unstable_by_key(|edit| edit.at);
        Ok(Some(edits))
    }
}

fn observation(seen: &DropRowDigest) -> Observation {
    let values = (!seen.is_gone()).then(|| RowValues::new(RowRef::UNREAD, seen.content));
    Observation { time: seen.time, values, tiebreak: RowRef::UNREAD }
}
