//! Looks each fact up in an index of the versions. If that does not fit in memory, the keys are taken a share at a time.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array};
use arrow::compute::{filter_record_batch, interleave_record_batch, take_record_batch};
use arrow::datatypes::UInt32Type;
use parking_lot::Mutex;
use rayon::prelude::*;
use tempfile::TempDir;

use super::columns::{JoinColumns, JoinOptions};
use super::index::{KeyShare, NO_VERSION, VersionIndex};
use crate::base::{Error, ErrorKind, KeptBatch, Result, SpillBudget, counted, or_error, run_ahead};
use crate::delta::DataFile;
use crate::ops::query::rows::Rows;
use crate::ops::query::versions;
use crate::ops::query::whole_keys::WholeKeys;
use crate::parquet::ParquetFile;
use crate::schema::{Time, TimeAxis, hash, printable, read_leniently};
use crate::source::{PlainColumn, PlainPiece, PlainRows};
use crate::storage::FileSet;
use crate::table::{Layout, Table, TableState};

/// With at most one fact for so many rows of the table, only the facts' keys are read from it.
const SPARSE: usize = 8;
const MOST_SHARES: u32 = 1024;

/// Text is indexed by 32 bits.
const LARGEST_INDEX: usize = 3 << 30;

/// `folder` is where the `source` is, if that is temporary.
pub fn join(
    table: &mut Table,
    source: &FileSet,
    folder: Option<TempDir>,
    options: &JoinOptions,
) -> Result<Rows> {
    let name = printable(&source.name);
    let in_facts =
        move |error: Error| if error.kind() == ErrorKind::Rejected { error.about(&name) } else { error };
    let state = versions::state(table, &options.version)?;
    let (layout, tuning) = (table.layout(&state)?, table.tuning);
    let facts = PlainRows::open(source, options.key_names(&layout)?, tuning).map_err(&in_facts)?;
    let columns = JoinColumns::new(options, &layout, &facts.schema)?;
    let pieces = facts
        .pieces(tuning.ahead_bytes() / tuning.threads / 3, taken_bytes(table, &state, &layout, &columns)?);
    let join = Arc::new(Join { facts, columns, layout, pieces, _folder: folder });
    let (index, earlier) = join.take_shares(table, &state).map_err(&in_facts)?;

    let (index, schema) = (Arc::new(index), join.columns.output.clone());
    let jobs = earlier.into_iter().enumerate().map(move |(at, earlier)| {
        let (join, index) = (join.clone(), index.clone());
        Ok((3 * join.pieces[at].bytes, move || join.finish(&join.pieces[at], &index, earlier)))
    });
    let (mut done, mut total) = (run_ahead(tuning, jobs), Some(Misses::default()));
    let table = table.config.name.clone();
    let batches = std::iter::from_fn(move || {
        let Some(piece) = done.next() else { return total.take().and_then(|total| total.log(&table)) };
        Some(or_error(piece.map_err(&in_facts).map(|(batches, misses): (Vec<RecordBatch>, Misses)| {
            total.iter_mut().for_each(|total| total.add(&misses));
            batches.into_iter().map(Ok)
        })))
    });
    Ok(Rows::new(schema, tuning, batches.flatten()))
}

/// About the most that a fact gets. For text that goes by the widest row group, which the footers show.
fn taken_bytes(table: &Table, state: &TableState, layout: &Layout, columns: &JoinColumns) -> Result<usize> {
    if let Some(bytes) = columns.taken.fields().iter().map(|field| field.data_type().primitive_width()).sum()
    {
        return Ok(bytes);
    }
    let widest = |file: ParquetFile| {
        Ok(file.groups().map(|group| file.decoded_bytes_in(group) / file.rows_in(group).max(1)).max())
    };
    let files = Vec::from_iter(state.snapshot.files()).into_par_iter();
    Ok(files
        .map(|file| table.data(layout).with(file, widest))
        .try_reduce(|| None, |a, b| Ok(a.max(b)))?
        .unwrap_or(0))
}

/// The facts that have found no version.
#[derive(Default)]
struct Misses {
    all: usize,
    /// Those among them whose key or time is NULL or cannot be read, and where the first is.
    unreadable: usize,
    first_unreadable: Option<String>,
}

impl Misses {
    fn add(&mut self, later: &Self) {
        self.all += later.all;
        self.unreadable += later.unreadable;
        self.first_unreadable = self.first_unreadable.take().or_else(|| later.first_unreadable.clone());
    }

    /// It is the end of the rows.
    fn log<T>(self, table: &str) -> Option<T> {
        if let Some(first) = &self.first_unreadable {
            let facts = counted(self.unreadable, "fact");
            tracing::warn!(%table, "{facts} got no version, since the key or the time is NULL or cannot be read. The first is {first}");
        }
        if self.all > self.unreadable {
            tracing::warn!(%table, "{} got no version, since the key had none at that time", counted(self.all - self.unreadable, "fact"));
        }
        None
    }
}

/// The facts of one piece that a share of the keys has found: their places in the piece, and their values.
struct FoundInShare {
    places: KeptBatch,
    values: KeptBatch,
}

struct Join {
    facts: PlainRows,
    columns: JoinColumns,
    layout: Layout,
    pieces: Vec<PlainPiece>,
    _folder: Option<TempDir>,
}

impl Join {
    /// The index of the last share, and for each piece what the earlier ones have found.
    fn take_shares(
        &self,
        table: &Table,
        state: &TableState,
    ) -> Result<(VersionIndex, Vec<Vec<FoundInShare>>)> {
        let (tuning, rows) = (table.tuning, state.snapshot.files().map(DataFile::likely_rows).sum::<usize>());
        let room = (tuning.spare_bytes / 2).clamp(1, LARGEST_INDEX);
        let is_sparse =
            self.facts.count() <= rows / SPARSE && self.facts.count() * 4 * size_of::<u128>() < room;
        let least_bytes =
            if is_sparse { 0 } else { rows * (VersionIndex::VERSION_BYTES + 2 * size_of::<i64>()) };
        let mut shares = least_bytes.div_ceil(room).clamp(1, MOST_SHARES as usize).min(rows.max(1)) as u32;
        'anew: loop {
            let (budget, mut number) = (SpillBudget::new(tuning.spare_bytes / 16), 0);
            let mut found = Vec::from_iter(self.pieces.iter().map(|_| Vec::new()));
            let room = if shares >= MOST_SHARES.min(rows as u32) { usize::MAX } else { room };
            loop {
                let wanted = (KeyShare { number, of: shares }, is_sparse.then(|| self.keys()).transpose()?);
                let Some(index) =
                    VersionIndex::load((table, state, &self.layout), &self.columns, wanted, room)?
                else {
                    shares *= 2;
                    continue 'anew;
                };
                number += 1;
                if number == shares {
                    return Ok((index, found));
                }
                self.pieces.par_iter().zip(&mut found).try_for_each(|(piece, found)| {
                    self.find_in_share(piece, &index, &budget).map(|own| found.extend(own))
                })?;
            }
        }
    }

    fn keys(&self) -> Result<WholeKeys> {
        let keys = Mutex::new(WholeKeys::default());
        self.pieces.par_iter().try_for_each(|piece| {
            for batch in self.facts.read(piece, &self.columns.key)? {
                keys.lock().add(&self.layout, &cells_of(&batch));
            }
            Ok::<_, Error>(())
        })?;
        Ok(keys.into_inner())
    }

    /// Adds each fact's row in the index. Returns the times, with none where the key or the time cannot be used.
    fn look_up(
        &self,
        key: &[PlainColumn],
        time: &ArrayRef,
        index: &VersionIndex,
        rows: &mut Vec<u32>,
    ) -> Result<Vec<Option<Time>>> {
        let axis = TimeAxis::new(self.layout.axis.kind, self.layout.axis.zone);
        let (times, _) = read_leniently(time, |cells| axis.read_unbounded(cells)).map_err(|bad_value| {
            Error::rejected(format!("the facts' time: {bad_value}. Choose another column with --at"))
        })?;
        let mut times: Vec<Option<Time>> = times.iter().collect();
        for PlainColumn { cells, refused } in key {
            let has_nulls = cells.null_count() > 0 && !self.layout.null_keys;
            let nulls = (0..if has_nulls { cells.len() } else { 0 }).filter(|row| cells.is_null(*row));
            nulls.chain(refused.iter().copied()).for_each(|row| times[row] = None);
        }
        index.find(&self.layout.hash_keys(key.iter().map(|column| &column.cells), times.len()), &times, rows);
        Ok(times)
    }

    fn find_in_share(
        &self,
        piece: &PlainPiece,
        index: &VersionIndex,
        budget: &SpillBudget,
    ) -> Result<Option<FoundInShare>> {
        let JoinColumns { facts, time, key, .. } = &self.columns;
        let mut rows = Vec::new();
        for batch in self.facts.read(piece, &[&facts[*time..=*time], key].concat())? {
            self.look_up(&batch[1..], &batch[0].cells, index, &mut rows)?;
        }
        let (places, rows): (Vec<u32>, Vec<u32>) =
            (0..).zip(rows).filter(|(_, row)| *row != NO_VERSION).unzip();
        if places.is_empty() {
            return Ok(None);
        }
        let places =
            RecordBatch::try_from_iter([("place", Arc::new(UInt32Array::from(places)) as ArrayRef)])?;
        let values = take_record_batch(&index.values, &UInt32Array::from(rows))?;
        Ok(Some(FoundInShare { places: budget.keep_batch(places)?, values: budget.keep_batch(values)? }))
    }

    /// The piece's rows for the output. `index` is that of the last share.
    fn finish(
        &self,
        piece: &PlainPiece,
        index: &VersionIndex,
        earlier: Vec<FoundInShare>,
    ) -> Result<(Vec<RecordBatch>, Misses)> {
        let JoinColumns { facts, time, key, former, .. } = &self.columns;
        let batches = self.facts.read(piece, &[&facts[..], key, former].concat())?;
        let (mut rows, mut misses) = (Vec::new(), Misses::default());
        for batch in &batches {
            let offset = rows.len();
            let times =
                self.look_up(&batch[facts.len()..][..key.len()], &batch[*time].cells, index, &mut rows)?;
            misses.unreadable += times.iter().filter(|time| time.is_none()).count();
            if misses.unreadable > 0 && misses.first_unreadable.is_none() {
                misses.first_unreadable =
                    times.iter().position(Option::is_none).map(|at| self.facts.show_row(piece, offset + at));
            }
        }
        let found_before: usize = earlier.iter().map(|found| found.places.rows()).sum();
        misses.all = rows.iter().filter(|row| **row == NO_VERSION).count() - found_before;
        let (taken, mut offset) = (taken_values(index, rows, earlier)?, 0);
        let assemble = |batch: Vec<PlainColumn>| {
            let taken = taken.slice(offset, batch[0].cells.len());
            offset += taken.num_rows();
            let all = self.columns.assemble(cells_of(&batch[..facts.len()]), &taken)?;
            match &batch[facts.len() + key.len()..] {
                [] => Ok(all),
                former => Ok(filter_record_batch(&all, &differing(former, &taken))?),
            }
        };
        Ok((batches.into_iter().map(assemble).collect::<Result<_>>()?, misses))
    }
}

fn cells_of(columns: &[PlainColumn]) -> Vec<ArrayRef> {
    columns.iter().map(|column| column.cells.clone()).collect()
}

fn taken_values(index: &VersionIndex, rows: Vec<u32>, earlier: Vec<FoundInShare>) -> Result<RecordBatch> {
    if earlier.is_empty() {
        return Ok(take_record_batch(&index.values, &UInt32Array::from(rows))?);
    }
    let (mut sources, mut chosen) =
        (vec![index.values.clone()], Vec::from_iter(rows.iter().map(|row| (0, *row as usize))));
    for FoundInShare { places, values } in earlier {
        for (row, place) in places.read()?.column(0).as_primitive::<UInt32Type>().values().iter().enumerate()
        {
            chosen[*place as usize] = (sources.len(), row);
        }
        sources.push(values.read()?);
    }
    Ok(interleave_record_batch(&Vec::from_iter(&sources), &chosen)?)
}

/// The facts that have taken other values before.
fn differing(former: &[PlainColumn], taken: &RecordBatch) -> BooleanArray {
    let mut differs = vec![false; taken.num_rows()];
    for (PlainColumn { cells, refused }, now) in former.iter().zip(taken.columns()) {
        let pairs = hash::cells(cells).into_iter().zip(hash::cells(now));
        differs.iter_mut().zip(pairs).for_each(|(differs, (former, now))| *differs |= former != now);
        refused.iter().for_each(|row| differs[*row] = true);
    }
    differs.into()
}
