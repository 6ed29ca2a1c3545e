//! Reads rows along both axes of time, a row group at a time.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, Scalar};
use arrow::buffer::BooleanBuffer;
use arrow::compute::concat;
use arrow::compute::kernels::cmp::not_distinct;
use arrow::datatypes::{FieldRef, Fields, Schema, SchemaRef};
use rayon::iter::Either;

use super::rows::{ExportedRows, Rows};
use super::versions::{self, TableVersion};
use crate::base::{Bucketer, Error, Result, Tuning, nearest, or_error, read_ahead};
use crate::delta::{DataFile, DeltaLog};
use crate::parquet::{ParquetFile, ParquetWriter};
use crate::rules::{DeletionStyle, KeyHistory, Record, RecordKind, RowRef, Span, StoredVersion, audit};
use crate::schema::{ColumnName, Time, hash};
use crate::state::{KeySelection, Shard};
use crate::table::{DataFiles, Layout, ScanRequest, Table, TableScan, TableState, ValueLookup};

/// Which rows to read.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// The first axis of time: when a version held.
    pub validity: Validity,
    /// The second axis of time: when the table said so.
    pub version: TableVersion,
    /// Columns and the values that they must have. Several values for one column are alternatives.
    pub keys: Vec<(String, String)>,
    /// The columns to give, in this order. Empty for all.
    pub columns: Vec<String>,
    /// The most rows to give.
    pub limit: Option<usize>,
}

/// Which of a key's versions to read.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub enum Validity {
    /// The whole history.
    #[default]
    All,
    /// The current version of each live key.
    Current,
    /// The versions that were live at a time: ISO 8601, or an integer for integer time.
    AsOf(String),
}

pub fn read(table: &mut Table, options: &ReadOptions) -> Result<Rows> {
    let state = match &options.version {
        TableVersion::Newest => table.existing()?,
        other => versions::number(table, other, "--timestamp").and_then(|version| table.at(version))?,
    };
    let layout = table.layout(&state)?;
    let schema = match options.columns.is_empty() {
        true => layout.schema.clone(),
        false => Arc::new(Schema::new(
            options.columns.iter().map(|name| column(&layout, name)).collect::<Result<Fields>>()?,
        )),
    };
    let filter = Arc::new(RowFilter::new(table, &state, layout, options)?);
    let files: Vec<DataFile> =
        state.snapshot.files().filter(|file| filter.may_pass_in(file)).cloned().collect();
    let (log, wanted) = (table.log.clone(), schema.clone());
    let groups_of = move |file: DataFile| {
        let parquet = log.open_file(&file, &filter.layout.schema)?;
        let read = Arc::new(FileRead {
            log: log.clone(),
            file,
            parquet,
            filter: filter.clone(),
            schema: wanted.clone(),
        });
        Ok(read
            .parquet
            .groups()
            .map(move |group| Ok((read.parquet.decoded_bytes_in(group), read.clone(), group))))
    };
    let groups = || files.clone().into_iter().map(groups_of.clone()).flat_map(or_error);
    // Reading ahead would be wasted on a few rows.
    let wants_few = options.limit.is_some_and(|limit| limit < table.tuning.row_group_rows);
    let tuning = if wants_few { Tuning { spare_bytes: 0, ..table.tuning } } else { table.tuning };
    let batches =
        groups().map(|group| group.map(|(bytes, read, group)| (bytes, move || read.batches(group))));
    let exported = groups()
        .map(move |group| group.map(|(bytes, read, group)| (bytes, move || read.exported(group, tuning))));
    let mut rows = Rows::new(schema, tuning, read_ahead(tuning, batches));
    rows.exported = Some(Box::new(read_ahead(tuning, exported)));
    Ok(if let Some(limit) = options.limit { rows.at_most(limit) } else { rows })
}

/// One of the table's files, open for a read.
struct FileRead {
    log: DeltaLog,
    file: DataFile,
    parquet: ParquetFile,
    filter: Arc<RowFilter>,
    schema: SchemaRef,
}

impl FileRead {
    fn batches(self: Arc<Self>, group: usize) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let rows = self.passing(group)?;
        Ok(self.decode(group, rows))
    }

    fn exported(
        self: Arc<Self>,
        group: usize,
        tuning: Tuning,
    ) -> Result<impl Iterator<Item = Result<ExportedRows>> + use<>> {
        let (rows, parquet) = (self.passing(group)?, &self.parquet);
        let is_copied = rows.as_ref().is_none_or(|rows| rows.len() == parquet.rows_in(group))
            && !tuning.is_oversized(parquet.size_of(group))
            && ParquetWriter::new(&self.schema, 0)?.can_copy_group(parquet, group)?;
        Ok(match is_copied {
            true => Either::Left(std::iter::once(Ok(ExportedRows::Stored(parquet.clone(), group)))),
            false => Either::Right(self.decode(group, rows).map(|batch| batch.map(ExportedRows::Decoded))),
        })
    }

    /// `None` for all rows of the row group.
    fn passing(&self, group: usize) -> Result<Option<Vec<u32>>> {
        let rows =
            self.filter.rows(&self.parquet, group).map_err(|error| self.log.file_error(&self.file, error))?;
        Ok(self.parquet.live(group, rows))
    }

    fn decode(
        self: Arc<Self>,
        group: usize,
        rows: Option<Vec<u32>>,
    ) -> impl Iterator<Item = Result<RecordBatch>> + use<> {
        let has_any = rows.as_ref().is_none_or(|rows| !rows.is_empty());
        let batches = has_any.then(|| self.parquet.stream_as(group, &self.schema, rows.as_deref()));
        let batches = batches.into_iter().flat_map(or_error);
        batches.map(move |batch| batch.map_err(|error| self.log.file_error(&self.file, error)))
    }
}

/// The values of one column that pass.
struct AllowedValues {
    field: FieldRef,
    values: Vec<ArrayRef>,
    hashes: HashSet<u128>,
}

impl AllowedValues {
    fn rows_in(&self, cells: &ArrayRef) -> Result<BooleanBuffer> {
        // Floats are equal where their hashes are, whatever their bits.
        if let [value] = &self.values[..]
            && !(cells.data_type().is_floating() || cells.data_type().is_nested())
        {
            return Ok(not_distinct(cells, &Scalar::new(value))?.into_parts().0);
        }
        Ok(hash::cells(cells).iter().map(|cell| self.hashes.contains(cell)).collect())
    }
}

fn column(layout: &Layout, name: &str) -> Result<FieldRef> {
    let fields = layout.schema.fields();
    ColumnName::new(name).position(fields).map(|at| fields[at].clone()).ok_or_else(|| {
        Error::usage(format!(
            "the table has no column `{name}`{}",
            nearest(name, fields.iter().map(|field| field.name().as_str()))
        ))
    })
}

enum Liveness {
    Whenever,
    Now,
    /// With the keys whose flagged row was still live then.
    At(Time, HashSet<u128>),
}

struct RowFilter {
    layout: Layout,
    live: Liveness,
    values: Vec<AllowedValues>,
    /// One for each of those columns.
    lookups: Vec<ValueLookup>,
}

impl RowFilter {
    fn new(table: &Table, state: &TableState, layout: Layout, options: &ReadOptions) -> Result<Self> {
        let live = match &options.validity {
            Validity::All => Liveness::Whenever,
            Validity::Current => Liveness::Now,
            Validity::AsOf(text) => {
                let invalid = || {
                    Error::usage(format!(
                        "--as-of is `{text}`, but this table needs {}",
                        layout.axis.kind.example()
                    ))
                };
                let time = layout.axis.parse(text).ok_or_else(invalid)?;
                Liveness::At(time, flagged_after(&table.data(&layout), state, time)?)
            }
        };
        let mut values: HashMap<FieldRef, Vec<ArrayRef>> = HashMap::new();
        for (name, text) in &options.keys {
            let field = column(&layout, name)?;
            let value = layout.parse_value(text, &field)?;
            values.entry(field).or_default().push(value);
        }
        let lookup = |(field, values): (&FieldRef, &Vec<ArrayRef>)| {
            Ok(ValueLookup::new(vec![(
                field.clone(),
                concat(&values.iter().map(AsRef::as_ref).collect::<Vec<_>>())?,
            )]))
        };
        let lookups = values.iter().map(lookup).collect::<Result<_>>()?;
        let allowed = |(field, values): (FieldRef, Vec<ArrayRef>)| AllowedValues {
            field,
            hashes: values.iter().flat_map(hash::cells).collect(),
            values,
        };
        Ok(Self { layout, live, values: values.into_iter().map(allowed).collect(), lookups })
    }

    fn may_pass_in(&self, file: &DataFile) -> bool {
        self.lookups.iter().all(|lookup| lookup.may_be_in(file))
    }

    /// The rows of a row group that bounds do not rule out. `None` for all.
    fn candidates(&self, parquet: &ParquetFile, group: usize) -> Result<Option<Vec<u32>>> {
        let mut candidates: Option<Vec<u32>> = None;
        for lookup in &self.lookups {
            let Some(mut rows) = lookup.rows_in(parquet, Shard::ALL, group)? else { continue };
            rows.retain(|row| candidates.as_ref().is_none_or(|so_far| so_far.binary_search(row).is_ok()));
            candidates = Some(rows);
        }
        Ok(candidates)
    }

    /// The rows of a row group that pass. `None` for all.
    fn rows(&self, parquet: &ParquetFile, group: usize) -> Result<Option<Vec<u32>>> {
        let (layout, candidates) = (&self.layout, self.candidates(parquet, group)?);
        if candidates.as_ref().is_some_and(Vec::is_empty) {
            return Ok(candidates);
        }
        let spans =
            if matches!(self.live, Liveness::Whenever) { &[][..] } else { layout.history.spans.fields() };
        let key = layout.subset(if matches!(&self.live, Liveness::At(_, flagged) if !flagged.is_empty()) {
            &layout.key
        } else {
            &[]
        });
        let fields: Fields = spans
            .iter()
            .chain(key.fields())
            .chain(self.values.iter().map(|allowed| &allowed.field))
            .cloned()
            .collect();
        if fields.is_empty() {
            return Ok(None);
        }
        let (mut rows, mut offset) = (Vec::new(), 0);
        for batch in parquet.stream_as(group, &Arc::new(Schema::new(fields)), candidates.as_deref())? {
            let batch = batch?;
            let (own_spans, rest) = batch.columns().split_at(spans.len());
            let (own_key, values) = rest.split_at(key.fields().len());
            let mut passes = BooleanBuffer::new_set(batch.num_rows());
            if !own_spans.is_empty() {
                let (spans, keys) =
                    (layout.history.read(own_spans)?, layout.hash_keys(own_key, batch.num_rows()));
                passes = spans.iter().zip(keys).map(|(span, key)| self.is_live(span, key)).collect();
            }
            for (cells, allowed) in values.iter().zip(&self.values) {
                passes = &passes & &allowed.rows_in(cells)?;
            }
            let number = |at: usize| candidates.as_ref().map_or(at as u32, |rows| rows[at]);
            rows.extend(passes.set_indices().map(|at| number(offset + at)));
            offset += batch.num_rows();
        }
        Ok(Some(rows))
    }

    fn is_live(&self, span: &Span, key: u128) -> bool {
        match &self.live {
            Liveness::Whenever => true,
            Liveness::Now => span.current,
            Liveness::At(time, flagged) => {
                span.is_live_at(*time, self.layout.rules.style)
                    || (span.is_flagged() && span.start <= *time && flagged.contains(&key))
            }
        }
    }
}

/// The keys that are flagged as deleted but were still live at `time`. If imported history does not say when
/// a key was deleted, that history's newest time is used.
fn flagged_after(data: &DataFiles, state: &TableState, time: Time) -> Result<HashSet<u128>> {
    let mut keys = HashSet::new();
    if data.layout.rules.style != DeletionStyle::Flag {
        return Ok(keys);
    }
    let bucketer = Bucketer::new(
        state.snapshot.files().map(DataFile::likely_rows).sum(),
        data.tuning.bucket_rows * 8,
        data.tuning.spare_bytes / 2,
    );
    let scan = TableScan::run(
        data,
        &state.snapshot.files().collect::<Vec<_>>(),
        &ScanRequest::default(),
        &bucketer,
    )?;
    let truncations = state.manifest.standing_snapshots().filter(|listed| listed.is_truncation());
    let truncations: Vec<Time> = truncations.map(|listed| listed.time).collect();
    for bucket in bucketer.buckets() {
        let mut flagged = scan.bucket(bucket)?;
        flagged.retain(|row| row.span().is_flagged() && row.span().start <= time);
        let wanted: Vec<u128> = flagged.iter().map(|row| row.key).collect();
        let found = data.records().find(&state.manifest.records, KeySelection::Only(&wanted), Time::MIN)?;
        for row in flagged {
            let headers = found.of(row.key).iter().map(|found| found.header);
            // Only the key's last row is passed on. A `FirstStart` record corrects the start of the key's
            // first row, so it applies only if this row is also the first.
            let is_first = Some(row.span().start) == data.layout.rules.first_start;
            let later_truncations = truncations.iter().filter(|time| **time > row.span().start);
            let mut records: Vec<Record> =
                later_truncations.map(|time| Record::without_values(RecordKind::Gone, *time)).collect();
            let own = headers.filter(|header| header.kind.is_observation() || is_first);
            records.extend(own.map(|header| Record::without_values(header.kind, header.time)));
            records.sort_by_key(|record| record.time);
            let rows = [StoredVersion { span: row.span(), row: RowRef::UNREAD, tracked: 0 }];
            let past = KeyHistory::new(&rows, Some(&records));
            if audit::deletion_time(&past, DeletionStyle::Flag).or(state.manifest.imported_until) > Some(time)
            {
                keys.insert(row.key);
            }
        }
    }
    Ok(keys)
}
