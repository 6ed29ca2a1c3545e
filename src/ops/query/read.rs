//! Reads rows along both axes of time, a row group at a time.

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, Scalar, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::concat;
use arrow::compute::kernels::cmp::not_distinct;
use arrow::datatypes::{FieldRef, Fields, Schema, SchemaRef};
use rayon::iter::Either;

use super::flagged;
use super::rows::{ExportedRows, Rows};
use super::versions::{self, TableVersion};
use super::whole_keys::{KeySet, WholeKeys};
use crate::base::{Error, Result, Tuning, nearest, or_error, read_ahead};
use crate::delta::{DataFile, DeltaLog};
use crate::ops::given_keys::{as_printed, may_be_null, scan_list};
use crate::parquet::{ParquetFile, ParquetWriter};
use crate::rules::Span;
use crate::schema::{ColumnName, Time, hash};
use crate::state::Shard;
use crate::storage::FileSet;
use crate::table::{Layout, Table, TableState, ValueLookup};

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
    /// Only the keys in this file, which has the key's columns and any format that a drop may have.
    pub keys_from: Option<PathBuf>,
    /// Or only those in these rows.
    pub key_rows: Option<RecordBatch>,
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

/// What a read may ask for beside its options.
#[derive(Default)]
pub struct FurtherFilters {
    pub keys: Option<WholeKeys>,
    /// Leaves out these versions.
    pub unless: Option<Validity>,
}

/// `listed` is the file of the options' `keys_from`.
pub fn read(table: &mut Table, options: &ReadOptions, listed: Option<&FileSet>) -> Result<Rows> {
    let (state, mut further) = (versions::state(table, &options.version)?, FurtherFilters::default());
    if let Some(source) = listed {
        let (layout, keys) = (table.layout(&state)?, further.keys.insert(WholeKeys::default()));
        scan_list(source, table, &layout, |columns| {
            keys.add(&layout, columns);
            Ok(())
        })?;
    }
    of_state(table, &state, options, further)
}

pub fn of_state(
    table: &Table,
    state: &TableState,
    options: &ReadOptions,
    further: FurtherFilters,
) -> Result<Rows> {
    let layout = table.layout(state)?;
    let schema = match options.columns.is_empty() {
        true => layout.schema.clone(),
        false => Arc::new(Schema::new(
            options.columns.iter().map(|name| column(&layout, name)).collect::<Result<Fields>>()?,
        )),
    };
    let filter = Arc::new(RowFilter::new(table, state, layout, options, further)?);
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

pub fn column(layout: &Layout, name: &str) -> Result<FieldRef> {
    let fields = layout.schema.fields();
    ColumnName::new(name).position(fields).map(|at| fields[at].clone()).ok_or_else(|| {
        Error::usage(format!(
            "the table has no column `{name}`{}",
            nearest(name, fields.iter().map(|field| field.name().as_str()))
        ))
    })
}

/// The hashed key and the span of each row that has been read with the key's and the history columns.
pub fn keys_and_spans(rows: &RecordBatch, layout: &Layout) -> Result<(Vec<u128>, Vec<Span>)> {
    let columns = |of: &Schema| {
        let column = |field: &FieldRef| rows.column_by_name(field.name()).cloned();
        of.fields()
            .iter()
            .map(column)
            .collect::<Option<Vec<_>>>()
            .ok_or_else(|| Error::bug("a column was not read"))
    };
    let keys = layout.hash_keys(&columns(&layout.subset(&layout.key))?, rows.num_rows());
    Ok((keys, layout.history.read(&columns(&layout.history.spans)?)?))
}

enum Liveness {
    Whenever,
    Now,
    /// With the keys whose flagged row was still live then.
    At(Time, HashSet<u128>),
}

impl Liveness {
    fn of(validity: &Validity, table: &Table, state: &TableState, layout: &Layout) -> Result<Self> {
        Ok(match validity {
            Validity::All => Self::Whenever,
            Validity::Current => Self::Now,
            Validity::AsOf(text) => {
                let time = parse_time(layout, "--as-of", text)?;
                Self::At(time, flagged::live_at(&table.data(layout), state, time)?)
            }
        })
    }

    fn needs_keys(&self) -> bool {
        matches!(self, Self::At(_, flagged) if !flagged.is_empty())
    }

    fn holds(&self, span: &Span, key: u128, layout: &Layout) -> bool {
        match self {
            Self::Whenever => true,
            Self::Now => span.current,
            Self::At(time, flagged) => {
                span.is_live_at(*time, layout.rules.style)
                    || (span.is_flagged() && span.start <= *time && flagged.contains(&key))
            }
        }
    }
}

pub fn parse_time(layout: &Layout, flag: &str, text: &str) -> Result<Time> {
    let invalid =
        || Error::usage(format!("{flag} is `{text}`, but this table needs {}", layout.axis.kind.example()));
    layout.axis.parse(text).ok_or_else(invalid)
}

struct RowFilter {
    layout: Layout,
    live: Liveness,
    unless: Option<Liveness>,
    keys: Option<KeySet>,
    values: Vec<AllowedValues>,
    /// One for each of those columns, and one for a few keys.
    lookups: Vec<ValueLookup>,
}

impl RowFilter {
    fn new(
        table: &Table,
        state: &TableState,
        layout: Layout,
        options: &ReadOptions,
        further: FurtherFilters,
    ) -> Result<Self> {
        let liveness = |validity| Liveness::of(validity, table, state, &layout);
        let (live, unless) =
            (liveness(&options.validity)?, further.unless.as_ref().map(liveness).transpose()?);
        let (keys, of_keys) = further.keys.map(|keys| keys.prepare(&layout)).transpose()?.unzip();
        let mut values: HashMap<FieldRef, Vec<ArrayRef>> = HashMap::new();
        for (name, text) in &options.keys {
            let field = column(&layout, name)?;
            let null = may_be_null(&layout, text, &field).then(|| new_null_array(field.data_type(), 1));
            let value = as_printed(&layout, text, &field)?;
            values.entry(field).or_default().extend([value].into_iter().chain(null));
        }
        let lookup = |(field, values): (&FieldRef, &Vec<ArrayRef>)| {
            Ok(ValueLookup::new(vec![(
                field.clone(),
                concat(&values.iter().map(AsRef::as_ref).collect::<Vec<_>>())?,
            )]))
        };
        let lookups = values.iter().map(lookup).chain(of_keys.flatten().map(Ok)).collect::<Result<_>>()?;
        let allowed = |(field, values): (FieldRef, Vec<ArrayRef>)| AllowedValues {
            field,
            hashes: values.iter().flat_map(hash::cells).collect(),
            values,
        };
        Ok(Self { layout, live, unless, keys, values: values.into_iter().map(allowed).collect(), lookups })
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
        let needs_keys =
            self.keys.is_some() || self.unless.iter().chain([&self.live]).any(Liveness::needs_keys);
        let key = layout.subset(if needs_keys { &layout.key } else { &[] });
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
            let keys = LazyCell::new(|| layout.hash_keys(own_key, batch.num_rows()));
            if !own_spans.is_empty() {
                let is_wanted = |(span, key): (&Span, &u128)| {
                    let holds = |liveness: &Liveness| liveness.holds(span, *key, layout);
                    holds(&self.live) && !self.unless.as_ref().is_some_and(holds)
                };
                passes = layout.history.read(own_spans)?.iter().zip(&*keys).map(is_wanted).collect();
            }
            if let Some(wanted) = &self.keys {
                passes = &passes & &wanted.rows_in(&keys);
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
}
