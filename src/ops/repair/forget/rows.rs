//! Finds keys in a table's files.

use std::collections::{HashMap, HashSet};

use rayon::prelude::*;

use crate::base::{Error, ErrorKind, Result};
use crate::delta::DataFile;
use crate::ops::given_keys::KeysByHash;
use crate::parquet::ParquetFile;
use crate::rules::RecordKind;
use crate::schema::{ColumnName, Time};
use crate::state::audit_segments::{ListedSegment, SEGMENTS_FOLDER, SegmentId};
use crate::state::{KeySelection, QuarantineFile, RecordReader, rows_id};
use crate::table::{DataFiles, KeyFilter, Layout, Table, TableState};

/// What one data file has of the keys.
pub struct KeyRows<'a> {
    pub file: &'a DataFile,
    /// The hash of each row's key.
    pub keys: Vec<u128>,
    /// For each row group, the keys' rows, those marked as deleted too.
    pub rows: Vec<Vec<u32>>,
    /// How many of the keys' rows no deletion vector marks.
    pub live_rows: u64,
    /// The keys that have a current row, each with its start.
    pub current: Vec<(u128, Time)>,
    /// The newest time in any row.
    pub newest: Option<Time>,
}

pub fn search<'a>(data: &DataFiles, files: Vec<&'a DataFile>, keys: &KeysByHash) -> Result<Vec<KeyRows<'a>>> {
    let mut filter = KeyFilter::new(keys.len());
    keys.keys().for_each(|key| filter.add(*key as u32));
    let (layout, columns) = (data.layout, data.layout.subset(&data.layout.key));
    let in_file = |file: &'a DataFile, parquet: ParquetFile| {
        let mut found = KeyRows {
            file,
            keys: Vec::new(),
            rows: Vec::new(),
            live_rows: 0,
            current: Vec::new(),
            newest: None,
        };
        for group in parquet.groups() {
            let (mut rows, mut offset) = (Vec::new(), 0);
            for batch in parquet.stream_as(group, &columns, None)? {
                let batch = batch?;
                let hashes = layout.hash_keys(batch.columns(), batch.num_rows());
                let erased = filter.passing(&hashes).into_iter().filter(|at| keys.contains_key(&hashes[*at]));
                for at in erased {
                    rows.push((offset + at) as u32);
                    found.keys.push(hashes[at]);
                }
                offset += hashes.len();
            }
            let (live, mut numbers) = (parquet.live(group, Some(rows.clone())).unwrap_or_default(), 0..);
            for batch in parquet.stream_as(group, &layout.history.spans, None)? {
                for (span, row) in layout.history.read(batch?.columns())?.into_iter().zip(&mut numbers) {
                    found.newest = found.newest.max(Some(span.newest()));
                    if live.binary_search(&row).is_ok() {
                        let later_rows = rows.len() - rows.partition_point(|other| *other < row);
                        let key = found.keys[found.keys.len() - later_rows];
                        found.live_rows += 1;
                        found.current.extend(span.current.then_some((key, span.start)));
                    }
                }
            }
            found.rows.push(rows);
        }
        Ok(found)
    };
    files.into_par_iter().map(|file| data.with(file, |parquet| in_file(file, parquet))).collect()
}

/// Whether anything in the table's folder but the newest version's data files may have one of the keys.
pub fn is_any_elsewhere(
    table: &Table,
    state: &TableState,
    data: &DataFiles,
    keys: &KeysByHash,
) -> Result<bool> {
    let mut sorted: Vec<u128> = keys.keys().copied().collect();
    sorted.sort_unstable();
    let reader = RecordReader { store: &table.store, values: &data.layout.values };
    for segments in [&state.manifest.records, &state.manifest.journal] {
        let records = reader.find_all(segments, KeySelection::Only(&sorted), (Time::MIN, Time::MAX))?;
        if records.found.iter().any(|record| record.header.kind != RecordKind::Scope) {
            return Ok(true);
        }
    }
    for file in QuarantineFile::list(&table.store)? {
        if file.has_key(&table.store, |key| keys.contains_key(&key))? {
            return Ok(true);
        }
    }
    Ok(may_be_in_audit(table, keys)? || may_be_in_older_files(table, state, data, keys)?)
}

fn may_be_in_audit(table: &Table, keys: &KeysByHash) -> Result<bool> {
    let files = table.store.list(SEGMENTS_FOLDER)?;
    let listed = ListedSegment::among(&files);
    let finished: HashSet<SegmentId> = listed.iter().map(|segment| segment.id).collect();
    if files.iter().filter_map(SegmentId::of_file).any(|(id, _)| !finished.contains(&id)) {
        return Ok(true);
    }
    for segment in listed {
        let is_clean = || {
            let segment = segment.read(&table.store)?;
            let (layout, files) = (
                Layout::of_version(&table.config, &segment.columns()?, &segment.manifest)?,
                segment.data_files(),
            );
            let found = search(&table.data(&layout), files.iter().collect(), keys)?;
            Ok(found.iter().all(|file| file.keys.is_empty())
                && segment.records.iter().all(|own| !keys.contains_key(&own.key)))
        };
        if may_have(is_clean())? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A file that cannot be read may have any key.
fn may_have(is_clean: Result<bool>) -> Result<bool> {
    match is_clean {
        Err(error) if error.kind() == ErrorKind::Unavailable => Err(error),
        other => Ok(!other.unwrap_or(false)),
    }
}

/// A retraction, a rollback, a killed commit or an interrupted erasure leaves a key in files that the newest version lacks.
fn may_be_in_older_files(
    table: &Table,
    state: &TableState,
    data: &DataFiles,
    keys: &KeysByHash,
) -> Result<bool> {
    let mut logged: HashMap<String, DataFile> = HashMap::new();
    for version in table.log.versions()? {
        let removed = table.log.entry(version)?.map(|entry| entry.removed).unwrap_or_default();
        logged.extend(removed.into_iter().map(|file| (file.object(), file)));
    }
    let live: HashSet<String> = state.snapshot.files().map(DataFile::object).collect();
    // Files of one id differ only in their history columns.
    let mut searched: HashSet<u64> = state.snapshot.files().map(|file| rows_id(&file.path)).collect();
    for stored in table.store.descendants("")? {
        let path = stored.location.as_ref();
        if path.starts_with('_')
            || !path.contains(".parquet")
            || path.ends_with(".crc")
            || live.contains(path)
        {
            continue;
        }
        let Some(file) = logged.remove(path) else { return Ok(true) };
        if !searched.insert(rows_id(&file.path)) {
            continue;
        }
        let file =
            DataFile { size: stored.size, deletion_vector: None, ..file }.under(&state.snapshot.mapping);
        // A file from before a migration may have the key under another name or type.
        let has_the_key = |parquet: ParquetFile| {
            let key = data.layout.subset(&data.layout.key);
            Ok(key
                .fields()
                .iter()
                .all(|field| ColumnName::of(field).position(parquet.schema().fields()).is_some()))
        };
        let is_clean = || {
            Ok::<_, Error>(
                data.with(&file, has_the_key)? && search(data, vec![&file], keys)?[0].keys.is_empty(),
            )
        };
        if may_have(is_clean())? {
            return Ok(true);
        }
    }
    Ok(false)
}
