//! Gives an audited version as the rows of a later one, less those that have come since, and with those that have gone.
//!
//! A row lasts from one change of its identity until the next. So sorting the changes by identity gives each row its versions.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Int64Type, Schema, SchemaRef};
use parking_lot::Mutex;
use rayon::prelude::*;
use roaring::RoaringTreemap;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::keep::LoggedVersion;
use crate::base::{
    BucketedRun, Bucketer, Diagnosis, Error, ErrorKind, HashBuckets, KeyHashed, Result, RowAddress, RowSet,
};
use crate::delta::{DataFile, Narrowing, Snapshot};
use crate::parquet::ParquetFile;
use crate::schema::{ColumnName, Time};
use crate::state::audit_segments::{AuditSegment, AuditedVersion, ListedSegment, change_columns};
use crate::state::{ForgottenKeys, FormerRecords, Manifest};
use crate::table::{Layout, Table, TableState};

/// Any version that the log or the audit has.
pub fn at(table: &mut Table, version: u64) -> Result<Arc<TableState>> {
    let gone = match table.at(version) {
        Err(error) if error.is(Diagnosis::Gone) && error.kind() == ErrorKind::Usage => error,
        other => return other,
    };
    let Some(span) = AuditedSpan::open(table, version..=version)? else {
        let oldest = oldest_audited(table)?.map(|oldest| format!(", and the audit reaches back to {oldest}"));
        return Err(Error::usage(format!("{gone}{}", oldest.unwrap_or_default())).diagnosed(Diagnosis::Gone));
    };
    span.whole_version(version).map(Arc::new)
}

/// The segments that lead back from the log without a gap, the newest first.
fn reachable(table: &Table) -> Result<Vec<ListedSegment>> {
    let (mut all, mut reached) = (ListedSegment::all(&table.store)?, oldest_logged(table)?);
    all.sort_by_key(|segment| std::cmp::Reverse(segment.id.until));
    all.retain(|segment| {
        let leads_on = segment.first < reached && reached <= segment.id.until;
        reached = if leads_on { segment.first } else { reached };
        leads_on
    });
    Ok(all)
}

pub fn oldest_logged(table: &Table) -> Result<u64> {
    Ok(table.log.versions()?.first().copied().unwrap_or_default())
}

/// `None` if it has none from before the log's.
pub fn oldest_audited(table: &Table) -> Result<Option<u64>> {
    Ok(reachable(table)?.last().map(|segment| segment.first))
}

/// The oldest version that can be read, and its time in microseconds since 1970.
pub fn oldest_commit(table: &Table) -> Result<(u64, Option<i64>)> {
    let oldest = oldest_logged(table)?;
    Ok(match reachable(table)?.last() {
        Some(listed) => {
            (listed.first, listed.read(&table.store)?.versions.first().and_then(|kept| kept.time))
        }
        None => (oldest, table.log.time_of(oldest)?.map(|time| time.timestamp_micros())),
    })
}

/// The last audited version that was committed at or before a time, in microseconds since 1970.
pub fn last_by(table: &Table, time: i64) -> Result<Option<u64>> {
    for listed in reachable(table)? {
        if let Some(found) = listed.read(&table.store)?.versions.iter().rfind(|kept| kept.time <= Some(time))
        {
            return Ok(Some(found.version));
        }
    }
    Ok(None)
}

/// The columns and the files of a segment's versions, or of the version in the log that the segments build on.
struct Era {
    schema: SchemaRef,
    manifest: Manifest,
    versions: Vec<AuditedVersion>,
    files: Vec<DataFile>,
    /// Only its changes after this version count. Earlier ones are not wanted, or an earlier segment has them too.
    after: u64,
    is_in_log: bool,
}

/// A file's place among those of all eras, and a row's in the file.
type FileRow = (u32, u32);

/// Some consecutive versions whose rows all have the same identity, and where each of them has its rows.
pub struct AuditedSpan {
    eras: Vec<Era>,
    segments: Vec<AuditSegment>,
    /// For what a snapshot has beside its files and columns.
    template: Snapshot,
    first: u64,
    of_first: RowSet,
    /// For each later version, the rows that it is the first to have, and those that it is the first to lack.
    begun: BTreeMap<u64, Vec<FileRow>>,
    ended: BTreeMap<u64, Vec<FileRow>>,
}

impl AuditedSpan {
    /// It may end before the `wanted` versions do. `None` if the audit lacks the first.
    pub fn open(table: &mut Table, wanted: RangeInclusive<u64>) -> Result<Option<Self>> {
        let (newest, first) = (table.existing()?, *wanted.start());
        let (listed, oldest_logged) = (ListedSegment::all(&table.store)?, oldest_logged(table)?);
        let (mut eras, mut segments, mut next) = (Vec::new(), Vec::<AuditSegment>::new(), first);
        let mut template = newest.snapshot.clone();
        while !segments.last().is_some_and(|last| last.is_whole) {
            if next >= oldest_logged {
                let LoggedVersion { state: TableState { snapshot, manifest }, facts, .. } =
                    LoggedVersion::load(table, next, None)?;
                let (schema, files) = (snapshot.schema.clone(), snapshot.files().cloned().collect());
                eras.push(Era {
                    schema,
                    manifest,
                    versions: vec![facts],
                    files,
                    after: next,
                    is_in_log: true,
                });
                template = snapshot;
                break;
            }
            let found = listed.iter().find(|segment| segment.versions().contains(&next));
            let found = found.map(|segment| segment.read(&table.store)).transpose()?;
            let Some(segment) =
                found.filter(|segment| segment.versions.iter().any(|kept| kept.version == next))
            else {
                return Ok(None);
            };
            eras.push(Era {
                schema: segment.columns()?,
                manifest: segment.manifest.clone(),
                versions: segment.versions.iter().copied().filter(|kept| kept.version >= next).collect(),
                files: segment.data_files(),
                after: next,
                is_in_log: false,
            });
            next = segment.id.until;
            segments.push(segment);
        }
        let (of_first, begun, ended) = Default::default();
        let mut span = Self { eras, segments, template, first, of_first, begun, ended };
        span.place_rows(table, &newest.manifest.forgotten, wanted).map(|()| Some(span))
    }

    /// In order, also those after the wanted ones.
    pub fn versions(&self) -> impl Iterator<Item = AuditedVersion> {
        self.eras.iter().flat_map(|era| &era.versions).copied()
    }

    fn files(&self) -> impl Iterator<Item = (&Era, &DataFile)> {
        self.eras.iter().flat_map(|era| era.files.iter().map(move |file| (era, file)))
    }

    fn place_rows(
        &mut self,
        table: &Table,
        forgotten: &ForgottenKeys,
        wanted: RangeInclusive<u64>,
    ) -> Result<()> {
        let (tuning, first, last) = (table.tuning, self.first, *wanted.end());
        let layout = Layout::of_version(&table.config, &self.eras[0].schema, &self.eras[0].manifest)?;
        let starts =
            self.versions().filter(|kept| wanted.contains(&kept.version)).map(|kept| kept.latest_start);
        let rows = self.files().map(|(_, file)| file.likely_rows()).sum();
        // Until a vacuum has been through all files, an erased key may still be in some.
        let erasure = forgotten.last_erasure();
        let is_stale = self.segments.iter().any(|segment| segment.id.erasure < erasure)
            || self.eras.iter().any(|era| era.is_in_log && era.after < erasure);
        let scan = IdentityScan {
            layout: &layout,
            latest_start: starts.max().unwrap_or(Time::MAX),
            forgotten: is_stale.then_some(forgotten),
            bucketer: Bucketer::new(rows, tuning.bucket_rows * 4, tuning.spare_bytes / 2),
        };
        let of_file = |(number, (era, file)): (usize, (&Era, &DataFile))| {
            table.data(&layout).with(file, |parquet| {
                let runs = parquet
                    .groups()
                    .into_par_iter()
                    .map(|group| scan.group(era, (number as u32, &parquet), group));
                runs.collect::<Result<Vec<_>>>()
            })
        };
        let runs = Vec::from_iter(self.files())
            .into_par_iter()
            .enumerate()
            .map(of_file)
            .collect::<Result<Vec<_>>>()?;
        let changes = HashBuckets::new(runs.into_iter().flatten().collect());
        let placed = Mutex::new(self);
        scan.bucketer.buckets().into_par_iter().try_for_each(|bucket| {
            let mut changes = changes.sorted(bucket)?;
            let span = &mut **placed.lock();
            for of_identity in changes.chunk_by_mut(|a, b| a.identity == b.identity) {
                of_identity.sort_unstable_by_key(|change| change.version);
                let mut since = first;
                for of_version in of_identity.chunk_by(|a, b| a.version == b.version) {
                    for &IdentityChange { version, file, row, .. } in
                        of_version.iter().filter(|change| change.file != ADDED)
                    {
                        match since == first {
                            true => span.of_first.insert(RowAddress { group_id: file, row }),
                            false => span.begun.entry(since).or_default().push((file, row)),
                        }
                        if version <= last {
                            span.ended.entry(version).or_default().push((file, row));
                        }
                    }
                    since = of_version[0].version;
                    if since > last {
                        break;
                    }
                }
            }
            Ok(())
        })
    }

    fn era_of(&self, version: u64) -> Result<&Era> {
        let found = self.eras.iter().find(|era| era.versions.iter().any(|kept| kept.version == version));
        found.ok_or_else(|| Error::bug("a version is not in the audit"))
    }

    /// One of the wanted ones.
    pub fn whole_version(&self, version: u64) -> Result<TableState> {
        let of_file = |file| (file, self.of_first.rows_in(file).into_iter().map(u64::from).collect());
        let mut rows: BTreeMap<u32, RoaringTreemap> = self.of_first.group_ids().map(of_file).collect();
        for &(file, row) in self.begun.range(..=version).flat_map(|(_, rows)| rows) {
            rows.entry(file).or_default().insert(row.into());
        }
        for &(file, row) in self.ended.range(..=version).flat_map(|(_, rows)| rows) {
            rows.entry(file).or_default().remove(row.into());
        }
        let mut state = self.with_rows(version, rows)?;
        let replaced =
            self.segments.iter().flat_map(|segment| &segment.records).filter(|own| own.changed_in > version);
        // The earliest comes last, and so counts.
        let replaced = HashMap::from_iter(replaced.rev().map(|own| (own.key, own.records.clone())));
        state.manifest.former_records = Some(Arc::new(FormerRecords { version, replaced }));
        state.manifest.records = self.eras.iter().flat_map(|era| &era.manifest.records).cloned().collect();
        Ok(state)
    }

    /// A version and the one before it. If they have the same columns, each has only the rows that the other lacks.
    pub fn around(&self, version: u64) -> Result<[TableState; 2]> {
        if self.era_of(version - 1)?.schema != self.era_of(version)?.schema {
            return Ok([self.whole_version(version - 1)?, self.whole_version(version)?]);
        }
        let by_file = |rows: &BTreeMap<u64, Vec<FileRow>>| {
            let mut files = BTreeMap::<u32, RoaringTreemap>::new();
            for &(file, row) in rows.get(&version).into_iter().flatten() {
                files.entry(file).or_default().insert(row.into());
            }
            files
        };
        Ok([
            self.with_rows(version - 1, by_file(&self.ended))?,
            self.with_rows(version, by_file(&self.begun))?,
        ])
    }

    fn with_rows(&self, version: u64, mut rows: BTreeMap<u32, RoaringTreemap>) -> Result<TableState> {
        let Era { schema, manifest, .. } = self.era_of(version)?;
        let narrowed = |(number, (era, file)): (u32, (&Era, &DataFile))| {
            let rows = rows.remove(&number).filter(|rows| !rows.is_empty())?;
            let is_later = |field: &&FieldRef| !schema.fields().as_ref().contains(field);
            let later_columns =
                era.schema.fields().iter().filter(is_later).map(|field| ColumnName::of(field)).collect();
            let narrowing = Some(Arc::new(Narrowing { rows, later_columns }));
            Some((file.path.clone(), Arc::new(DataFile { narrowing, ..file.clone() })))
        };
        let mut snapshot = self.template.clone();
        snapshot.files = Arc::new((0..).zip(self.files()).filter_map(narrowed).collect());
        (snapshot.version, snapshot.schema) = (version, schema.clone());
        Ok(TableState { snapshot, manifest: manifest.clone() })
    }
}

/// In place of a file, for a change before which there was no row.
const ADDED: u32 = u32::MAX;

/// A version that has changed the row of some key and start, and where that row is as it was before.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct IdentityChange {
    identity: u128,
    /// The greatest number for a row that the log's version still has.
    version: u64,
    file: u32,
    row: u32,
}

impl KeyHashed for IdentityChange {
    fn key(&self) -> u128 {
        self.identity
    }
}

struct IdentityScan<'a> {
    layout: &'a Layout,
    /// No wanted version has a row that starts later. Far back, that rules most rows out before their keys are read.
    latest_start: Time,
    forgotten: Option<&'a ForgottenKeys>,
    bucketer: Bucketer,
}

impl IdentityScan<'_> {
    fn group(
        &self,
        era: &Era,
        (file, parquet): (u32, &ParquetFile),
        group: usize,
    ) -> Result<BucketedRun<IdentityChange>> {
        /// Odd, and with its bits well mixed.
        const SPREAD: u128 = 0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835;
        let mut fields = self.layout.history.spans.fields()[..1].to_vec();
        fields.extend(change_columns().into_iter().filter(|_| !era.is_in_log));
        let (mut changes, mut rows, mut numbers) = (Vec::new(), Vec::new(), 0u32..);
        let (offset, mut deleted) =
            (parquet.offset_of(group) as u32, parquet.deleted_in(group).into_iter().peekable());
        for batch in parquet.stream_as(group, &Arc::new(Schema::new(fields)), None)? {
            let batch = batch?;
            let starts: ArrayRef = cast(batch.column(0), &DataType::Int64)?;
            let own = batch
                .columns()
                .get(1..3)
                .map(|own| (own[0].as_primitive::<Int64Type>(), own[1].as_boolean()));
            for ((at, start), row) in starts.as_primitive::<Int64Type>().iter().enumerate().zip(&mut numbers)
            {
                let start = start.unwrap_or(Time::MIN);
                let (version, is_added) = own.map_or((u64::MAX, false), |(versions, added)| {
                    (versions.value(at).cast_unsigned(), added.value(at))
                });
                if deleted.next_if_eq(&row).is_none() && start <= self.latest_start && version > era.after {
                    let (identity, file) =
                        ((start as u128).wrapping_mul(SPREAD), if is_added { ADDED } else { file });
                    changes.push(IdentityChange { identity, version, file, row: offset + row });
                    rows.push(row);
                }
            }
        }
        let mut keys = Vec::with_capacity(rows.len());
        if !rows.is_empty() {
            for batch in parquet.stream_as(group, &self.layout.subset(&self.layout.key), Some(&rows))? {
                let batch = batch?;
                keys.extend(self.layout.hash_keys(batch.columns(), batch.num_rows()));
            }
        }
        let mut keys = keys.into_iter();
        changes.retain_mut(|change| {
            let (key, until) =
                (keys.next().unwrap_or_default(), if era.is_in_log { era.after + 1 } else { change.version });
            change.identity = change.identity.wrapping_add(key);
            !self.forgotten.is_some_and(|forgotten| forgotten.is_erased_since(key, until))
        });
        self.bucketer.split(&changes)
    }
}
