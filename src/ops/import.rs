//! Creates a table from an existing history.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use arrow::array::{Array, ArrayRef, BooleanArray, Int64Array, RecordBatch};
use arrow::compute::filter_record_batch;
use parking_lot::Mutex;
use rayon::prelude::*;

use super::application::with_drop_name;
use super::overlaps::{self, MendedSpans, MendedVersion};
use super::report::{Outcome, Report};
use super::soundness::SoundnessCheck;
use crate::base::{
    BATCH_BYTES, Bucketer, Error, GroupSize, HashBuckets, Result, RowAddress, Tuning, in_order, or_error,
    progress,
};
use crate::delta::{DataFile, stats};
use crate::merge::{NUMBERING_BYTES, SurrogateNumbering};
use crate::rules::{Counts, Span};
use crate::schema::{BadValue, ColumnName, Time, TimeAxis, convert, show_key};
use crate::source::{CellFault, DropBatch, DropPurpose, DropReader, OpenDrop, SchemaPlan, TimeLimit, timing};
use crate::state::Manifest;
use crate::storage::FileSet;
use crate::table::{CommitSummary, IMPORT, PendingCommit, Table, TableRowDigest, file_sink};

#[derive(Clone, Copy)]
pub struct ImportOptions {
    /// Whether overlapping versions are mended, and not rejected.
    pub repairs: bool,
    pub is_dry_run: bool,
}

struct Imported {
    /// `None` for a dry run.
    version: Option<u64>,
    rows: u64,
    mended: Vec<MendedVersion>,
}

/// The mended versions come in the order of the file.
pub fn import(
    table: &mut Table,
    source: &FileSet,
    options: ImportOptions,
) -> Result<(Report, Vec<MendedVersion>)> {
    let started = Instant::now();
    let Imported { version, rows, mended } =
        table.until_committed(|table| try_import(table, source, options)).map_err(with_drop_name(source))?;
    let report = Report::new(
        &table.config.name,
        &source.name,
        if options.is_dry_run { Outcome::DryRun } else { Outcome::Applied },
        started,
    );
    Ok((Report { version, counts: Counts { inserted: rows, ..Counts::default() }, ..report }, mended))
}

fn try_import(table: &mut Table, source: &FileSet, options: ImportOptions) -> Result<Option<Imported>> {
    let config = table.config.clone();
    if table.newest()?.is_some() {
        let remedy = "`import` creates a table: give it a `location` that is still empty";
        return Err(Error::rejected(format!(
            "table `{}` already exists at {}. {remedy}",
            config.name, config.location
        )));
    }
    let file = OpenDrop::new(source, &config, table.tuning)?;
    let kind = timing::time_type(&config, &file, Some(&config.columns.valid_from))?;
    let mut manifest = Manifest::of_new_table(&config, kind);
    let schema_plan = SchemaPlan::of(&file, &config, None, &manifest, DropPurpose::Import)?;
    let layout = &schema_plan.layout;
    let mut importer = Importer::new(DropReader::new(&file, &config, layout));
    if options.repairs {
        importer.mended = importer.find_overlaps(table.tuning)?;
    }
    let numbers = importer.numbering(table.tuning)?;

    let (attempt, data) = (table.attempt(None), table.data(layout));
    let bar = progress::bar("importing", file.rows());
    let sizes: Vec<GroupSize> = file.group_ids().map(|group_id| file.size_of(group_id)).collect();
    let write = |groups: Range<usize>| {
        let mut rows_before: usize = sizes[..groups.start].iter().map(|size| size.rows).sum();
        let batches = groups.flat_map(|group_id| {
            rows_before += sizes[group_id].rows;
            or_error(importer.rows(group_id as u32, rows_before - sizes[group_id].rows, &numbers))
        });
        file_sink::append(
            &data,
            &attempt,
            batches.inspect(|batch| bar.inc(batch.as_ref().map_or(0, RecordBatch::num_rows) as u64)),
        )
    };
    let added: Vec<_> =
        in_order(table.tuning.files_of(&sizes).into_par_iter().map(write))?.into_iter().flatten().collect();

    let totals = SoundnessCheck::of(&data, added.iter().collect())?.summary()?.map_err(|faults| {
        Error::rejected(format!(
            "the history is not sound: {faults}. Repair those rows, or the settings that describe them. With --repair, each \
             overlapping version ends where the next starts"
        ))
    })?;
    totals
        .import_into(&mut manifest, TimeLimit::new(&config, layout, table.clock.now()))
        .map_err(Error::rejected)?;
    let has_values = |at: usize| {
        let nulls = |file: &DataFile| {
            stats::of_column(file.stats.as_deref(), "nullCount", layout.values.field(at).name())
        };
        added.iter().any(|file| nulls(file) != file.rows().map(Into::into))
    };
    schema_plan.record(&mut manifest, Some(Time::MIN), has_values)?;
    let counts = Some(Counts { inserted: totals.rows, ..Counts::default() });
    let summary = CommitSummary { drop: Some(source.name.clone()), counts, ..CommitSummary::default() };
    let commit = PendingCommit {
        operation: IMPORT,
        summary,
        schema: layout.schema.clone(),
        added,
        removed: Vec::new(),
        manifest,
    };
    let imported = |version| Imported {
        version,
        rows: totals.rows,
        mended: importer.listed.into_inner().into_values().collect(),
    };
    if options.is_dry_run {
        return table.check_commit(None, &commit).map(|()| Some(imported(None)));
    }
    Ok(table.commit(None, attempt, commit)?.map(|version| imported(Some(version))))
}

/// Where the rows' surrogates come from.
enum ImportedSurrogates {
    /// The file has them, or the table has none.
    InFile,
    /// One for each row, numbered in order of key and time.
    Sorted(Vec<i64>),
    /// The keys don't fit in memory together, so the rows are numbered as they come.
    InOrder,
}

struct Importer<'a> {
    reader: DropReader<'a>,
    /// `valid_from`, `valid_to`, `current`, `deleted` and the surrogate.
    history: [Option<&'a ColumnName>; 5],
    mended: MendedSpans,
    /// Those of the mended rows that have been read since.
    listed: Mutex<BTreeMap<RowAddress, MendedVersion>>,
}

impl<'a> Importer<'a> {
    fn new(reader: DropReader<'a>) -> Self {
        let names = &reader.config.columns;
        let history = [
            Some(&names.valid_from),
            Some(&names.valid_to),
            names.current.as_ref(),
            names.deleted.as_ref(),
            names.surrogate.as_ref(),
        ];
        Self { reader, history, mended: MendedSpans::new(), listed: Mutex::default() }
    }

    fn find_overlaps(&self, tuning: Tuning) -> Result<MendedSpans> {
        let (drop, layout) = (self.reader.drop, self.reader.layout);
        let bucketer = Bucketer::new(drop.rows(), tuning.bucket_rows * 8, tuning.spare_bytes / 2);
        let of_group = |group_id| {
            let digests = |decoded: Result<(DropBatch, Vec<Span>)>| {
                let (batch, spans) = decoded?;
                let rows = layout.keys_in(&batch.values).into_iter().zip(spans).zip(batch.offset as u32..);
                let digest = |((key, span), row)| {
                    TableRowDigest::new(key, 0, span, RowAddress { group_id, row }, [false; 2])
                };
                bucketer.split(&rows.map(digest).collect::<Vec<_>>())
            };
            self.decode(group_id)?.map(digests).collect::<Result<Vec<_>>>()
        };
        let runs = in_order(drop.group_ids().into_par_iter().map(of_group))?;
        overlaps::mend(&HashBuckets::new(runs.into_iter().flatten().collect()), &bucketer)
    }

    /// Gives a batch's mended rows their new spans, and returns which rows stay unless all do.
    fn mend(&self, group_id: u32, batch: &DropBatch, spans: &mut [Span]) -> Option<BooleanArray> {
        let (layout, mut stays) = (self.reader.layout, None);
        let address = |row: usize| RowAddress { group_id, row: (batch.offset + row) as u32 };
        for (at, becomes) in self.mended.range(address(0)..address(spans.len())) {
            let row = at.row as usize - batch.offset;
            let key = show_key(&batch.values, &layout.key, row);
            self.listed.lock().insert(*at, MendedVersion::new(key, spans[row], *becomes, layout.axis.kind));
            match becomes {
                Some(span) => spans[row] = *span,
                None => stays.get_or_insert_with(|| vec![true; spans.len()])[row] = false,
            }
        }
        stays.map(BooleanArray::from)
    }

    fn decode(&self, group_id: u32) -> Result<impl Iterator<Item = Result<(DropBatch, Vec<Span>)>>> {
        let fetched = self.reader.fetch(group_id, &self.history)?;
        let with_spans = move |batch: Result<DropBatch>| {
            let mut batch = batch?;
            if let Some(fault) = batch.unreadable.drain(..).next() {
                return Err(self.reader.place(group_id, batch.offset + fault.row, fault).rejection());
            }
            self.spans(group_id, &batch).map(|spans| (batch, spans))
        };
        Ok(self.reader.decode(group_id, &fetched, &self.history, None)?.map(with_spans))
    }

    fn numbering(&self, tuning: Tuning) -> Result<ImportedSurrogates> {
        let (drop, layout) = (self.reader.drop, self.reader.layout);
        if self.history[4].is_none_or(|name| drop.type_of(name).is_some()) {
            return Ok(ImportedSurrogates::InFile);
        }
        if drop.rows() * NUMBERING_BYTES > tuning.spare_bytes.max(BATCH_BYTES) {
            return Ok(ImportedSurrogates::InOrder);
        }
        let mut numbering = SurrogateNumbering::new(layout)?;
        for group_id in drop.group_ids() {
            for decoded in self.decode(group_id)? {
                let (batch, spans) = decoded?;
                let key: Vec<ArrayRef> =
                    layout.key.iter().map(|at| batch.values.column(*at).clone()).collect();
                numbering.add(&key, spans.iter().map(|span| span.start))?;
            }
        }
        numbering.finish(&mut 0).map(ImportedSurrogates::Sorted)
    }

    /// A row group, which comes after so many rows, as rows of the table.
    fn rows(
        &self,
        group_id: u32,
        rows_before: usize,
        numbers: &ImportedSurrogates,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>>> {
        let layout = self.reader.layout;
        Ok(self.decode(group_id)?.map(move |decoded| {
            let (batch, mut spans) = decoded?;
            let stays = self.mend(group_id, &batch, &mut spans);
            let rows = rows_before + batch.offset..rows_before + batch.offset + spans.len();
            let surrogates: ArrayRef = match numbers {
                ImportedSurrogates::Sorted(numbers) => Arc::new(Int64Array::from(numbers[rows].to_vec())),
                ImportedSurrogates::InOrder => {
                    Arc::new(Int64Array::from_iter_values(rows.map(|row| row as i64 + 1)))
                }
                ImportedSurrogates::InFile => self
                    .read(group_id, &batch, 4, |column| convert(column, &arrow::datatypes::DataType::Int64))?
                    .unwrap_or_else(|| Arc::new(Int64Array::new_null(spans.len()))),
            };
            let rows =
                layout.rows(&batch.values, &layout.history.write(spans.into_iter())?, Some(surrogates))?;
            stays.map_or(Ok(rows.clone()), |stays| Ok(filter_record_batch(&rows, &stays)?))
        }))
    }

    /// Reads one of the history columns, if the file has it.
    fn read<T>(
        &self,
        group_id: u32,
        batch: &DropBatch,
        at: usize,
        read: impl Fn(&ArrayRef) -> Result<T, BadValue>,
    ) -> Result<Option<T>> {
        let Some((column, name)) = batch.extra[at].as_ref().zip(self.history[at]) else { return Ok(None) };
        let remedy = "Correct the value, or make `time.type` and the settings under `columns` (such as `current_values`) match the column";
        read(column).map(Some).map_err(|bad_value| {
            let fault = CellFault::of_value(name, &bad_value, remedy);
            self.reader.place(group_id, batch.offset + fault.row, fault).rejection()
        })
    }

    /// Reads each row's span. If the file has no `current` column, a row is current when it has no end and is
    /// not deleted. Without a `deleted` column, no row is deleted.
    fn spans(&self, group_id: u32, batch: &DropBatch) -> Result<Vec<Span>> {
        let (axis, history) = (self.reader.layout.axis, &self.reader.layout.history);
        let start = |column: &ArrayRef| match (0..column.len())
            .find(|row| column.logical_null_count() > 0 && !column.is_valid(*row))
        {
            Some(row) => Err(BadValue::at(column, row, "allowed as the start of a version")),
            None => times(axis, column, history.bounds.first_start),
        };
        let mut columns = Vec::new();
        columns.extend(self.read(group_id, batch, 0, start)?);
        columns.extend(self.read(group_id, batch, 1, |column| times(axis, column, history.bounds.open_end))?);
        let flags = (2..4).filter(|at| self.history[*at].is_some()).zip(&history.spans.fields()[2..]);
        for (at, field) in flags {
            let flags = self.read(group_id, batch, at, |column| {
                let flags = convert(column, field.data_type())?;
                match (at == 2)
                    .then(|| history.invalid_current_rows(&flags))
                    .and_then(|rows| rows.first().copied())
                {
                    Some(row) => Err(BadValue::at(column, row, "one of `columns.current_values`")),
                    None => Ok(flags),
                }
            })?;
            columns.push(
                flags.unwrap_or_else(|| {
                    arrow::array::new_null_array(field.data_type(), batch.values.num_rows())
                }),
            );
        }
        let mut spans = history.read(&columns)?;
        if batch.extra[2].is_none() {
            spans.iter_mut().for_each(|span| span.current = span.end.is_none() && !span.deleted);
        }
        Ok(spans)
    }
}

/// Reads times in the table's zone. The sentinel `mark` (`open_end` or `first_start`) is no real time, so it
/// is read as written, in UTC.
fn times(axis: TimeAxis, column: &ArrayRef, mark: Option<Time>) -> Result<ArrayRef, BadValue> {
    let as_written = TimeAxis::utc(axis.kind).read(column)?;
    let is_mark: BooleanArray = as_written.iter().map(|time| Some(time.is_some() && time == mark)).collect();
    let others = arrow::compute::nullif(column, &is_mark).unwrap_or_else(|_| column.clone());
    let zoned = axis.read(&others)?;
    Ok(axis
        .kind
        .column(zoned.iter().zip(&as_written).map(|(zoned, as_written)| zoned.or(as_written)).collect()))
}
