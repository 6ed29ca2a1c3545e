//! Keeps the versions that are about to leave the log, each as its difference from the next.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch, new_null_array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Int64Type, SchemaRef};
use rayon::iter::Either;
use rayon::prelude::*;
use serde_json::json;

use super::writer::SegmentWriter;
use crate::base::{Diagnosis, Error, ErrorKind, KeptBatch, Result, SpillBudget};
use crate::config::MigrationStep;
use crate::delta::{DataFile, Snapshot, delta_schema, entry_path, stats};
use crate::rules::{DeletionStyle, RecordKind};
use crate::schema::{ColumnName, Time};
use crate::state::audit_segments::{AuditSegment, AuditedVersion, ListedSegment, ReplacedRecords, SegmentId};
use crate::state::{BareRecord, KeySelection, Manifest, RecordSegment, attempt_of};
use crate::table::{ChangedRows, ComparedVersion, Layout, Operation, Table, TableState};

/// So many versions are in memory at once, and in one segment.
const MOST_VERSIONS: u64 = 256;

pub fn another_vacuum() -> Error {
    Error::unavailable("another vacuum is under way. Try again")
}

/// A version that is still in the log.
pub struct LoggedVersion {
    pub state: TableState,
    pub facts: AuditedVersion,
    layout: Arc<Layout>,
    changes_rows: bool,
}

impl LoggedVersion {
    /// With the `previous` one, it need not be loaded anew.
    pub fn load(table: &Table, version: u64, previous: Option<&Snapshot>) -> Result<Self> {
        let missing = || table.store.missing(&entry_path(version));
        let (snapshot, entry) = match previous.filter(|previous| previous.version + 1 == version) {
            Some(previous) => table.log.next(Some(previous))?,
            None => table.log.load(Some(version))?.zip(table.log.entry(version)?).ok_or_else(missing)?,
        };
        let state = table.state_of(snapshot)?;
        let layout = Arc::new(table.layout(&state)?);
        let time = table.log.time_of_entry(version, Some(&entry))?;
        let starts = state.snapshot.files().map(|file| latest_start(file, &layout).unwrap_or(Time::MAX));
        let facts = AuditedVersion {
            version,
            time: time.map(|time| time.timestamp_micros()),
            is_erasure: entry.operation() == Operation::Forget.name(),
            latest_start: starts.max().unwrap_or(Time::MIN),
        };
        Ok(Self { state, facts, layout, changes_rows: entry.changes_data || entry.changes_metadata })
    }
}

/// Other writers shorten bounds in ways of their own.
fn latest_start(file: &DataFile, layout: &Layout) -> Option<Time> {
    let json =
        serde_json::from_str(file.stats.as_deref().filter(|_| attempt_of(&file.path).is_some())?).ok()?;
    let field = layout.history.spans.field(0);
    let [_, latest] = stats::bounds(&json, file.stored_name(field.name()), field)?;
    let latest = cast(&latest, &DataType::Int64).ok()?;
    latest.is_valid(0).then(|| latest.as_primitive::<Int64Type>().value(0))
}

/// The version after `versions` stays in the log. It goes from there backwards, so that a damaged version costs only itself.
pub fn keep(table: &Table, newest: &TableState, versions: Range<u64>) -> Result<()> {
    let keeper = Keeper { table, newest: &newest.manifest, linked: ListedSegment::all(&table.store)? };
    let loaded = |version, previous: Option<&Snapshot>| {
        keeper.unless_lost(version, LoggedVersion::load(table, version, previous))
    };
    let mut staying =
        (versions.end..=newest.snapshot.version).filter_map(|version| loaded(version, None).transpose());
    let Some(mut later) = staying.next().transpose()? else { return Ok(()) };
    let _turn = table.tuning.take_turn(usize::MAX);
    let mut end = versions.end;
    while end > versions.start {
        let (start, mut run) =
            (end.saturating_sub(MOST_VERSIONS).max(versions.start), Vec::<LoggedVersion>::new());
        for version in start..end {
            run.extend(loaded(version, run.last().map(|previous| &previous.state.snapshot))?);
        }
        let mut writer: Option<SegmentWriter> = None;
        for earlier in run.into_iter().rev() {
            // An erasure of format 1 or 2 that was interrupted has not noted which keys the versions before it must lose.
            if later.facts.is_erasure && later.state.manifest.forgotten.last_erasure() < later.facts.version {
                return writer.map_or(Ok(()), SegmentWriter::finish);
            }
            let Some(undo) = keeper.unless_lost(earlier.facts.version, keeper.undo(&earlier, &later))? else {
                continue;
            };
            let segment = keeper.segment(&earlier, &later, undo.is_whole)?;
            let shape = |segment: &AuditSegment| json!([segment.schema, segment.manifest]);
            writer
                .take_if(|writer| undo.is_whole || shape(&writer.segment) != shape(&segment))
                .map_or(Ok(()), SegmentWriter::finish)?;
            let writer = match &mut writer {
                Some(writer) => writer,
                none => none.insert(SegmentWriter::new(table, &newest.manifest.forgotten, segment)?),
            };
            undo.rows.into_iter().try_for_each(|rows| writer.add(rows.read()?))?;
            writer.segment.records.extend(undo.records);
            writer.segment.versions.push(earlier.facts);
            later = earlier;
        }
        writer.map_or(Ok(()), SegmentWriter::finish)?;
        end = start;
    }
    Ok(())
}

/// What it takes to get from one version back to the one before.
struct Undo {
    is_whole: bool,
    rows: Vec<KeptBatch>,
    records: Vec<ReplacedRecords>,
}

struct Keeper<'a> {
    table: &'a Table,
    newest: &'a Manifest,
    /// The segments so far.
    linked: Vec<ListedSegment>,
}

impl Keeper<'_> {
    /// A version that cannot be read must not hold up an erasure, nor keep all others for ever.
    fn unless_lost<T>(&self, version: u64, outcome: Result<T>) -> Result<Option<T>> {
        let error = match outcome {
            Err(error) if error.kind() != ErrorKind::Unavailable && !error.is(Diagnosis::Internal) => error,
            other => return other.map(Some),
        };
        if self.table.log.versions()?.first() > Some(&version) {
            return Err(another_vacuum().caused_by(error));
        }
        if self.linked.iter().any(|segment| segment.id.until == version) {
            let remedy = "To give the audit up, set `maintenance.audit = \"0s\"` for one run";
            return Err(Error::failed(format!(
                "the audit builds on version {version}, but {error}. {remedy}"
            )));
        }
        tracing::warn!(table = %self.table.config.name, "version {version} is left out of the audit: {error}");
        Ok(None)
    }

    fn segment(
        &self,
        earlier: &LoggedVersion,
        later: &LoggedVersion,
        is_whole: bool,
    ) -> Result<AuditSegment> {
        let mut manifest = earlier.state.manifest.for_audit();
        // A version from before the takeover has no hashing of its own.
        manifest.hashing = self.newest.hashing;
        Ok(AuditSegment {
            id: SegmentId::new(later.facts.version, self.newest.forgotten.last_erasure()),
            schema: delta_schema(&earlier.state.snapshot.schema)?,
            manifest,
            is_whole,
            ended_at: later.facts.time,
            versions: Vec::new(),
            files: Vec::new(),
            records: Vec::new(),
        })
    }

    /// Whether the later version's files can be read as rows of the earlier.
    fn can_show(&self, later: &LoggedVersion, earlier: &LoggedVersion) -> bool {
        let [from, to] = [earlier, later].map(|version| version.state.manifest.migrations.len());
        let mut steps =
            self.table.config.migrations.iter().take(to).skip(from).flat_map(|migration| &migration.steps);
        let (earlier, later) = (&earlier.layout, &later.layout);
        let is_flagging = |layout: &Layout| layout.rules.style == DeletionStyle::Flag;
        from <= to
            && steps.all(|step| matches!(step, MigrationStep::Add(..)))
            && earlier.schema.fields().iter().all(|field| later.schema.fields().as_ref().contains(field))
            && earlier.identity() == later.identity()
            && is_flagging(earlier) == is_flagging(later)
    }

    fn undo(&self, earlier: &LoggedVersion, later: &LoggedVersion) -> Result<Undo> {
        let (Table { log, tuning, .. }, is_whole) = (self.table, !self.can_show(later, earlier));
        let (before, after, layout) = (&earlier.state.snapshot, &later.state.snapshot, &earlier.layout);
        let files = match is_whole {
            true => [before.files().collect(), Vec::new()],
            false if before.version + 1 == after.version && !later.changes_rows => Default::default(),
            false => [before.files_that_differ_from(after), after.files_that_differ_from(before)],
        };
        let versions = files.map(|files| ComparedVersion {
            files: files.into_iter().cloned().collect(),
            layout: layout.clone(),
        });
        let changed = ChangedRows::between(&versions, &layout.schema, log, *tuning)?;
        let (budget, schema) =
            (SpillBudget::new(tuning.spare_bytes / 4), AuditSegment::file_schema(&layout.schema));
        let of_group = |group_id: u32| {
            let is_added = changed.is_later(group_id);
            let batches = match is_added {
                true => Either::Left(changed.unmatched_rows(group_id, &layout.identity())),
                false => Either::Right(changed.rows(group_id)),
            };
            batches
                .map(|rows| budget.keep_batch(as_changes(&rows?, &schema, after.version, is_added)?))
                .collect()
        };
        let rows = changed.group_ids().into_par_iter().map(of_group).collect::<Result<Vec<Vec<_>>>>()?;
        let records = match layout.rules.style {
            DeletionStyle::Flag => self.replaced_records(earlier, later, is_whole)?,
            _ => Vec::new(),
        };
        Ok(Undo { is_whole, rows: rows.concat(), records })
    }

    /// The records of the deleted keys, where the later version's do not show them.
    fn replaced_records(
        &self,
        earlier: &LoggedVersion,
        later: &LoggedVersion,
        is_whole: bool,
    ) -> Result<Vec<ReplacedRecords>> {
        let before = &earlier.state.manifest.records[..];
        let after = if is_whole { &[] } else { &later.state.manifest.records[..] };
        let is_in = |segment: &RecordSegment, all: &[RecordSegment]| {
            all.iter().any(|other| other.path == segment.path)
        };
        let differing = Vec::from_iter(
            before.iter().chain(after).filter(|own| !(is_in(own, before) && is_in(own, after))),
        );
        let reader = self.table.data(&earlier.layout).records();
        let mut keys =
            reader.scan(&differing, |records| Ok(Vec::from_iter(records.map(|record| record.key))))?.concat();
        keys.sort_unstable();
        keys.dedup();
        let mut replaced = Vec::new();
        for keys in keys.chunks(self.table.tuning.file_rows()) {
            let find = |segments| reader.find(segments, KeySelection::Only(keys), Time::MIN);
            let found = [find(before)?, find(after)?];
            for &key in keys {
                let [records, next] = found.each_ref().map(|found| {
                    BareRecord::up_to(earlier.facts.version, found.of(key).iter().map(BareRecord::of))
                });
                if records != next
                    && records.iter().chain(&next).any(|record| record.0 == RecordKind::Gone as i8)
                {
                    replaced.push(ReplacedRecords { changed_in: later.facts.version, key, records });
                }
            }
        }
        Ok(replaced)
    }
}

/// Of a row that was added, only its identity is kept.
fn as_changes(rows: &RecordBatch, schema: &SchemaRef, version: u64, is_added: bool) -> Result<RecordBatch> {
    let count = rows.num_rows();
    let column = |field: &FieldRef| match ColumnName::of(field).position(rows.schema_ref().fields()) {
        Some(at) => rows.column(at).clone(),
        None => new_null_array(field.data_type(), count),
    };
    let own: [ArrayRef; 2] = [
        Arc::new(Int64Array::from_value(version.cast_signed(), count)),
        Arc::new(BooleanArray::from(vec![is_added; count])),
    ];
    let of_table = &schema.fields()[..schema.fields().len() - own.len()];
    Ok(RecordBatch::try_new(schema.clone(), of_table.iter().map(column).chain(own).collect())?)
}
