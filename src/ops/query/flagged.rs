//! When flagged keys were deleted. Their rows stay open, so only the records tell.

use std::collections::HashSet;

use crate::base::{Bucketer, Result};
use crate::delta::DataFile;
use crate::rules::{DeletionStyle, KeyHistory, Record, RecordKind, RowRef, Span, StoredVersion, audit};
use crate::schema::Time;
use crate::state::{BareRecord, KeySelection, Manifest};
use crate::table::{DataFiles, ScanRequest, TableScan, TableState};

/// For flagged rows, each with its key and in order of that. If imported history does not say when a key was deleted, that
/// history's newest time is used.
pub fn deletion_times(
    data: &DataFiles,
    manifest: &Manifest,
    rows: &[(u128, Span)],
) -> Result<Vec<Option<Time>>> {
    Ok(recorded_deletion_times(data, manifest, rows)?
        .into_iter()
        .map(|time| time.or(manifest.imported_until))
        .collect())
}

/// The same, but `None` where no record says it.
pub fn recorded_deletion_times(
    data: &DataFiles,
    manifest: &Manifest,
    rows: &[(u128, Span)],
) -> Result<Vec<Option<Time>>> {
    if rows.is_empty() {
        return Ok(Vec::new());
    }
    let wanted: Vec<u128> = rows.iter().map(|(key, _)| *key).collect();
    let found = data.records().find(&manifest.records, KeySelection::Only(&wanted), Time::MIN)?;
    let truncations = manifest.standing_snapshots().filter(|listed| listed.is_truncation());
    let truncations: Vec<Time> = truncations.map(|listed| listed.time).collect();
    let of_row = |&(key, span): &(u128, Span)| {
        let mut own: Vec<BareRecord> = found.of(key).iter().map(BareRecord::of).collect();
        if let Some(former) = &manifest.former_records {
            own = former.of(key, own);
        }
        // Only the key's last row is passed on. A `FirstStart` record corrects the start of the key's
        // first row, so it applies only if this row is also the first.
        let is_first = Some(span.start) == data.layout.rules.first_start;
        let own = own
            .into_iter()
            .filter_map(|BareRecord(kind, time, _)| Some((RecordKind::from_stored(kind)?, time)));
        let later_truncations =
            truncations.iter().filter(|time| **time > span.start).map(|time| (RecordKind::Gone, *time));
        let all = later_truncations.chain(own.filter(|(kind, _)| kind.is_observation() || is_first));
        let mut records = Vec::from_iter(all.map(|(kind, time)| Record::without_values(kind, time)));
        records.sort_by_key(|record| record.time);
        let rows = [StoredVersion { span, row: RowRef::UNREAD, tracked: 0 }];
        audit::deletion_time(&KeyHistory::new(&rows, Some(&records)), DeletionStyle::Flag)
    };
    Ok(rows.iter().map(of_row).collect())
}

/// The keys that are flagged as deleted but were still live at `time`.
pub fn live_at(data: &DataFiles, state: &TableState, time: Time) -> Result<HashSet<u128>> {
    let mut keys = HashSet::new();
    if data.layout.rules.style != DeletionStyle::Flag {
        return Ok(keys);
    }
    let (files, tuning) = (Vec::from_iter(state.snapshot.files()), data.tuning);
    let rows = files.iter().copied().map(DataFile::likely_rows).sum();
    let bucketer = Bucketer::new(rows, tuning.bucket_rows * 8, tuning.spare_bytes / 2);
    let scan = TableScan::run(data, &files, &ScanRequest::default(), &bucketer)?;
    for bucket in bucketer.buckets() {
        let mut flagged = Vec::from_iter(scan.bucket(bucket)?.iter().map(|row| (row.key, row.span())));
        flagged.retain(|(_, span)| span.is_flagged() && span.start <= time);
        let deleted = deletion_times(data, &state.manifest, &flagged)?;
        keys.extend(
            flagged
                .iter()
                .zip(deleted)
                .filter(|(_, deleted)| *deleted > Some(time))
                .map(|((key, _), _)| *key),
        );
    }
    Ok(keys)
}
