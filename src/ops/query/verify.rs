//! Checks a table: its history, its surrogates, and `_annals/` against its rows.

use std::collections::HashSet;

use crate::base::{Diagnosis, Error, ErrorKind, Result, counted};
use crate::ops::soundness::{Fault, RowTotals, SoundnessCheck, UnsoundRow};
use crate::rules::{KeyHistory, Record, RecordKind, RowRef, StoredVersion, audit};
use crate::schema::Time;
use crate::state::audit_segments::ListedSegment;
use crate::state::{KeySelection, Manifest, version_of};
use crate::table::{DataFiles, Table, TableRowDigest, TableState};

type FaultReporter<'a> = &'a mut dyn FnMut(Fault) -> Result<()>;

/// What a check of a whole table found.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Verified {
    /// The Delta version that was checked.
    pub version: u64,
    /// The versions of all keys.
    pub rows: u64,
    /// The keys that have a current version.
    pub live_keys: u64,
    /// How many faults it has reported.
    pub faults: usize,
}

/// Reports a damaged file as a fault, and goes on. Unreachable storage is still an error.
fn damage<T>(result: Result<T>, kind: &'static str, report: FaultReporter) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::Failed => {
            report(Fault::of_table(kind, error)).map(|()| None)
        }
        other => other.map(Some),
    }
}

/// Reports each fault as it is found.
pub fn verify(table: &mut Table, report: FaultReporter) -> Result<Verified> {
    let mut faults = 0;
    let (version, RowTotals { rows, live_keys, .. }) = find_faults(table, &mut |fault| {
        faults += 1;
        report(fault)
    })?;
    Ok(Verified { version, rows, live_keys, faults })
}

/// Returns the version checked, and what it holds.
fn find_faults(table: &mut Table, report: FaultReporter) -> Result<(u64, RowTotals)> {
    let state = table.existing()?;
    let layout = table.layout(&state)?;
    if let Some(change) = table.foreign_change(&state)? {
        report(Fault::of_table("foreign_change", change))?;
    }
    damage(table.applied_drops(&state).map(drop), "damaged_file", report)?;
    check_earlier_state(table, &state, report)?;
    check_audit(table, report)?;
    let data = table.data(&layout);
    let mut readable = Vec::new();
    for file in state.snapshot.files() {
        let checked = data.with(file, |parquet| data.check_file(file, &parquet));
        if let Some(problems) = damage(checked, "damaged_file", report)? {
            problems.into_iter().try_for_each(|(kind, detail)| {
                report(Fault::of_table(kind, format!("{}: {detail}", file.path)))
            })?;
            readable.push(file);
        }
    }
    let is_whole = readable.len() == state.snapshot.files.len();
    let has_records =
        damage(data.records().check(&state.manifest.records), "damaged_file", report)?.is_some();
    damage(data.records().check(&state.manifest.journal), "damaged_file", report)?;
    let inspection = SoundnessCheck::beside_records(
        &data,
        readable,
        state.manifest.records.iter().map(|segment| segment.records).sum(),
    )?;
    let against_records = |bucket, rows: &[TableRowDigest]| match has_records && is_whole {
        true => check_records(&data, &state, inspection.bucketer.keys_of(bucket), rows),
        false => Ok(Vec::new()),
    };
    let totals = inspection.run(against_records, report)?;
    let manifest = &state.manifest;
    if manifest.is_foreign {
        return Ok((state.snapshot.version, totals));
    }
    if let Some(highest) = totals.highest_surrogate.filter(|highest| *highest > manifest.highest_surrogate) {
        let detail = format!(
            "the surrogate {highest} is above the highest that annals gave, {}",
            manifest.highest_surrogate
        );
        report(Fault::of_table("surrogate_unknown", detail))?;
    }
    if is_whole && (totals.rows, totals.live_keys) != (manifest.rows, manifest.live_keys) {
        let show =
            |rows, live_keys| format!("{} and {}", counted(rows, "row"), counted(live_keys, "live key"));
        let (found, recorded) =
            (show(totals.rows, totals.live_keys), show(manifest.rows, manifest.live_keys));
        report(Fault::of_table(
            "wrong_count",
            format!("the table has {found}, but `_annals/` says {recorded}"),
        ))?;
    }
    Ok((state.snapshot.version, totals))
}

/// Tests the checksums of what only earlier versions have under `_annals/`, which a rollback would need.
/// Versions that a rollback has undone are passed over.
fn check_earlier_state(table: &Table, state: &TableState, report: FaultReporter) -> Result<()> {
    let mut checked: HashSet<String> = state.manifest.paths().map(str::to_owned).collect();
    let mut wanted_until = state.manifest.restores.unwrap_or(state.manifest.version());
    let numbers = Manifest::stored_numbers(&table.store)?;
    for number in numbers.into_iter().rev().filter(|number| version_of(*number) < state.manifest.version()) {
        let mut check = || {
            let manifest = Manifest::read(&table.store, number)?;
            wanted_until = wanted_until.min(manifest.restores.unwrap_or(u64::MAX));
            let mut segments = manifest.segments().filter(|(path, _)| checked.insert((*path).to_owned()));
            segments.try_for_each(|(path, checksums)| checksums.read(&table.store, path).map(drop))
        };
        let Err(error) = check() else { continue };
        // A vacuum may be deleting the version just now.
        let is_vacuumed = error.is(Diagnosis::Gone) || table.store.head(&Manifest::path(number))?.is_none();
        if !is_vacuumed && version_of(number) <= wanted_until {
            let error = error.about(format!(
                "version {} cannot be restored, and a vacuum of it clears this fault",
                version_of(number)
            ));
            damage(Err::<(), _>(error), "damaged_file", report)?;
        }
    }
    Ok(())
}

fn check_audit(table: &Table, report: FaultReporter) -> Result<()> {
    for listed in ListedSegment::all(&table.store)? {
        let check = || {
            let segment = listed.read(&table.store)?;
            let mut files = segment.files.iter().zip(segment.data_files());
            files.try_for_each(|(file, data_file)| {
                file.checksums.read(&table.store, &data_file.path).map(drop)
            })
        };
        let checked = check();
        // A vacuum may be deleting the segment just now.
        if checked.is_err() && table.store.head(&listed.note_path())?.is_some() {
            damage(checked, "damaged_file", report)?;
        }
    }
    Ok(())
}

fn check_records(
    data: &DataFiles,
    state: &TableState,
    (least, most): (u128, u128),
    rows: &[TableRowDigest],
) -> Result<Vec<UnsoundRow>> {
    let records =
        data.records().find(&state.manifest.records, KeySelection::Within(least, most), Time::MIN)?;
    let mut faults = Vec::new();
    // A record has its change's own time, and a log's order may have given that change another in the rows.
    for key_rows in rows.chunk_by(|a, b| a.key == b.key).filter(|_| data.layout.rules.log_order.is_none()) {
        let found = records.of(key_rows[0].key).iter().filter(|found| found.header.kind != RecordKind::Scope);
        let records: Vec<Record> =
            found.map(|found| Record::without_values(found.header.kind, found.header.time)).collect();
        if records.is_empty() {
            continue;
        }
        let stored: Vec<StoredVersion> = key_rows
            .iter()
            .map(|row| StoredVersion { span: row.span(), row: RowRef::UNREAD, tracked: 0 })
            .collect();
        let past = KeyHistory::new(&stored, Some(&records));
        for time in audit::contradictions(&past, data.layout.rules.style) {
            let detail = format!(
                "the rows contradict what `_annals/` recorded at {}",
                data.layout.axis.kind.show(time)
            );
            faults.push((key_rows[0].address(), Fault::of_table("stale_record", detail)));
        }
    }
    Ok(faults)
}

/// The error with which a command ends after it has reported faults.
pub fn failure(table: &str, faults: usize) -> Error {
    let remedy = format!(
        "`annals history {table}` shows who wrote each version, and `annals rollback` restores one without faults"
    );
    Error::failed(format!("table `{table}` has {}. {remedy}", counted(faults, "fault")))
}
