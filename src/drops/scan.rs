//! One pass over a drop: checks every row, and boils it down to hashes that are split into shards.

use std::collections::HashSet;

use arrow::array::{Array, ArrayRef, BooleanArray, Int64Array, RecordBatch};
use arrow::compute::filter_record_batch;
use rayon::prelude::*;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::deletes::{self, Says};
use super::timing::Horizon;
use super::{Conformed, Reader, in_order};
use crate::columns::Name;
use crate::error::{EXAMPLES, Error, Result, examples};
use crate::progress;
use crate::shards::{Budget, Keyed, Position, Shards, Splitter};
use crate::table::{Layout, Slot};
use crate::time::Time;

const GONE: u32 = 1 << 31;

/// An observation without its values.
#[derive(Debug, Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Seen {
    pub key: u128,
    /// The hash of the tracked columns, plus the low half of that of the watched ones.
    pub content: u128,
    pub time: Time,
    /// With [`GONE`] set for a deletion.
    chunk: u32,
    row: u32,
}

impl Seen {
    pub fn is_gone(&self) -> bool {
        self.chunk & GONE != 0
    }

    pub fn position(&self) -> Position {
        Position { chunk: self.chunk & !GONE, row: self.row }
    }
}

impl Keyed for Seen {
    fn key(&self) -> u128 {
        self.key
    }
}

/// What it takes to store a chunk as it is, each row an open version, without decoding it again.
pub struct Plain {
    pub tracked: Vec<u128>,
    /// `None` if the rows start at the drop's time.
    pub starts: Option<Vec<Time>>,
    /// For each of the table's columns, whether the drop's footer tells the truth about it.
    pub is_described: Vec<bool>,
}

#[derive(Default)]
struct Chunk {
    /// Its values, if there was room to keep them.
    kept: Option<Vec<RecordBatch>>,
    plain: Option<Plain>,
    scopes: HashSet<u128>,
    /// The earliest and latest time of rows that have values.
    times: Option<(Time, Time)>,
    /// The columns in which it has a value.
    filled: HashSet<usize>,
}

pub struct Scan<'a> {
    pub reader: &'a Reader<'a>,
    pub seen: Shards<Seen>,
    chunks: Vec<Chunk>,
}

impl<'a> Scan<'a> {
    /// `loads` says that the table has no past, so that chunks may be stored as they are.
    pub fn run(
        reader: &'a Reader<'a>,
        time: Option<Time>,
        horizon: Horizon,
        splitter: &Splitter,
        room: &Budget,
        loads: bool,
    ) -> Result<Self> {
        let bar = progress::bar("reading the drop", reader.drop.rows());
        let scan = |chunk: u32| {
            let mut pass = Pass::new(reader, chunk, time, horizon, loads);
            pass.run(room)?;
            bar.inc(reader.drop.rows_in(chunk) as u64);
            Ok((pass.found, splitter.split(&pass.seen)?))
        };
        let (chunks, runs) = in_order(reader.drop.chunks().into_par_iter().map(scan))?.into_iter().unzip();
        Ok(Self { reader, seen: Shards::new(runs), chunks })
    }

    pub fn plain(&self, chunk: u32) -> Option<&Plain> {
        self.chunks[chunk as usize].plain.as_ref()
    }

    pub fn scopes(&self) -> HashSet<u128> {
        self.chunks.iter().flat_map(|chunk| &chunk.scopes).copied().collect()
    }

    /// The earliest and latest time of rows that have values. `None` for deletions alone.
    pub fn times(&self) -> Option<(Time, Time)> {
        self.chunks.iter().filter_map(|chunk| chunk.times).reduce(widen)
    }

    /// Whether any row has a value in this column of the layout's values.
    pub fn has_values(&self, column: usize) -> bool {
        self.chunks.iter().any(|chunk| chunk.filled.contains(&column))
    }

    /// The values of a chunk's chosen rows.
    pub fn values(&self, chunk: u32, rows: &[u32]) -> Result<Vec<RecordBatch>> {
        let Some(kept) = &self.chunks[chunk as usize].kept else {
            return self.reader.values(chunk, Some(rows));
        };
        let mut chosen = vec![false; self.reader.drop.rows_in(chunk)];
        rows.iter().for_each(|row| chosen[*row as usize] = true);
        let (chosen, mut offset) = (BooleanArray::from(chosen), 0);
        let filter = |batch: &RecordBatch| {
            offset += batch.num_rows();
            Ok(filter_record_batch(batch, &chosen.slice(offset - batch.num_rows(), batch.num_rows()))?)
        };
        kept.iter().map(filter).collect()
    }
}

fn widen(a: (Time, Time), b: (Time, Time)) -> (Time, Time) {
    (a.0.min(b.0), a.1.max(b.1))
}

/// The scan of one chunk.
struct Pass<'a> {
    reader: &'a Reader<'a>,
    chunk: u32,
    drop_time: Option<Time>,
    horizon: Horizon,
    seen: Vec<Seen>,
    found: Chunk,
}

impl<'a> Pass<'a> {
    fn new(
        reader: &'a Reader<'a>,
        chunk: u32,
        drop_time: Option<Time>,
        horizon: Horizon,
        loads: bool,
    ) -> Self {
        let rows = reader.drop.rows_in(chunk);
        let plain = loads.then(|| Plain {
            tracked: Vec::new(),
            starts: reader.config.time.column.as_ref().map(|_| Vec::new()),
            is_described: Vec::new(),
        });
        // The footer's count is not yet known to be true.
        let seen = Vec::with_capacity(rows.min(1 << 20));
        Self { reader, chunk, drop_time, horizon, seen, found: Chunk { plain, ..Chunk::default() } }
    }

    fn run(&mut self, room: &Budget) -> Result<()> {
        let (reader, chunk) = (self.reader, self.chunk);
        let extra = [reader.config.time.column.as_ref(), reader.config.deletes.column.as_ref()];
        let slots = if self.found.plain.is_some() { &reader.layout.slots[..] } else { &[] };
        let mut claims: Vec<_> =
            slots.iter().map(|slot| reader.footer(chunk, *slot).map(|footer| (footer, 0))).collect();
        self.found.kept = self.found.plain.is_none().then(Vec::new);
        for batch in reader.decode(chunk, &reader.fetch(chunk, &extra)?, &extra, None)? {
            let batch = batch?;
            self.observe(&batch)?;
            let columns = batch.values.columns().iter().enumerate();
            self.found
                .filled
                .extend(columns.filter(|(_, own)| own.null_count() < own.len()).map(|(at, _)| at));
            for (claim, slot) in claims.iter_mut().zip(slots) {
                let Slot::Value(at) = slot else { continue };
                let values = batch.values.column(*at);
                let holds = claim.take().filter(|(footer, _)| footer.bounds(values));
                *claim = holds.map(|(footer, nulls)| (footer, nulls + values.null_count() as u64));
            }
            match &mut self.found.kept {
                Some(kept) if room.take(batch.values.get_array_memory_size()) => kept.push(batch.values),
                kept => *kept = None,
            }
        }
        if let Some(plain) = &mut self.found.plain {
            plain.is_described = claims
                .iter()
                .map(|claim| claim.as_ref().is_some_and(|(footer, nulls)| footer.nulls() == *nulls))
                .collect();
        }
        Ok(())
    }

    fn observe(&mut self, batch: &Conformed) -> Result<()> {
        let (layout, values) = (self.reader.layout, &batch.values);
        let says = self.read_deletes(batch)?;
        let says = |row: usize| says.as_ref().map_or(Says::Values, |says| says[row]);
        let counts = |row: usize| says(row) != Says::Nothing;
        let named = [
            ("key", &self.reader.config.key, &layout.key),
            ("tiebreak", &self.reader.config.time.tiebreak, &layout.tiebreak),
        ];
        for (role, names, columns) in named {
            for (at, name) in names.iter().enumerate() {
                let column =
                    columns.get(at).filter(|_| columns.len() == names.len()).map(|at| values.column(*at));
                self.check_no_null(batch, role, name, column, &counts)?;
            }
        }
        let times = self.read_times(batch, &counts)?;
        let (keys, tracked) =
            (Layout::identify(&layout.key, values), layout.hash_in(&layout.tracked, values));
        let watched = (!layout.watched.is_empty()).then(|| layout.hash_in(&layout.watched, values));
        let scopes = (!layout.scope.is_empty()).then(|| Layout::identify(&layout.scope, values));
        for row in (0..values.num_rows()).filter(|row| counts(*row)) {
            let time = times.as_ref().map(|times| times.value(row)).or(self.drop_time).unwrap_or_default();
            let is_gone = says(row) == Says::Gone;
            self.seen.push(Seen {
                key: keys[row],
                content: tracked[row]
                    .wrapping_add(watched.as_ref().map_or(0, |hashes| (hashes[row] as u64).into())),
                time,
                chunk: if is_gone { self.chunk | GONE } else { self.chunk },
                row: (batch.offset + row) as u32,
            });
            if !is_gone {
                self.found.times =
                    Some(self.found.times.map_or((time, time), |times| widen(times, (time, time))));
            }
            // A deletion need not say where its key was.
            self.found
                .scopes
                .extend(scopes.as_ref().map(|scopes| scopes[row]).filter(|scope| !is_gone || *scope != 0));
        }
        self.found.plain.take_if(|_| (0..values.num_rows()).any(|row| says(row) != Says::Values));
        if let Some(plain) = &mut self.found.plain {
            plain.tracked.extend(tracked);
            plain.starts.iter_mut().zip(&times).for_each(|(starts, times)| starts.extend(times.values()));
        }
        Ok(())
    }

    fn read_deletes(&self, batch: &Conformed) -> Result<Option<Vec<Says>>> {
        let settings = &self.reader.config.deletes;
        let Some((column, name)) = batch.extra[1].as_ref().zip(settings.column.as_ref()) else {
            return Ok(None);
        };
        let remedy = "Correct it, or list the values that mean deleted in `deletes.values` and any to leave out in `deletes.skip`";
        let says = deletes::read(column, settings);
        says.map(Some)
            .map_err(|misfit| self.reader.misfit(self.chunk, batch.offset, name.as_str(), &misfit, remedy))
    }

    fn read_times(&self, batch: &Conformed, counts: &impl Fn(usize) -> bool) -> Result<Option<Int64Array>> {
        let Some((column, name)) = batch.extra[0].as_ref().zip(self.reader.config.time.column.as_ref())
        else {
            return Ok(None);
        };
        self.check_no_null(batch, "time", name, Some(column), counts)?;
        let times = self.reader.layout.axis.read(column);
        let times = times.map_err(|misfit| {
            self.reader.misfit(self.chunk, batch.offset, name.as_str(), &misfit, "Correct the value")
        })?;
        let mut frozen = (0..times.len())
            .filter(|row| self.horizon.excludes(times.value(*row)) && counts(*row))
            .peekable();
        let Some(first) = frozen.peek().map(|row| times.value(*row)) else { return Ok(Some(times)) };
        let rows = self.show_rows(batch, frozen);
        Err(Error::rejected(format!(
            "the time in column `{name}`, {rows}, {}",
            self.horizon.objection(first)
        )))
    }

    /// A column that is absent has no type, having been all NULL so far.
    fn check_no_null(
        &self,
        batch: &Conformed,
        role: &str,
        name: &Name,
        column: Option<&ArrayRef>,
        counts: &impl Fn(usize) -> bool,
    ) -> Result<()> {
        let nulls = column.map(|column| column.logical_nulls().filter(|nulls| nulls.null_count() > 0));
        if matches!(nulls, Some(None)) {
            return Ok(());
        }
        let is_null =
            |row: &usize| nulls.as_ref().and_then(Option::as_ref).is_none_or(|nulls| nulls.is_null(*row));
        let mut rows = (0..batch.values.num_rows()).filter(is_null).filter(|row| counts(*row)).peekable();
        if rows.peek().is_none() {
            return Ok(());
        }
        let rows = self.show_rows(batch, rows);
        Err(Error::rejected(format!(
            "the {role} column `{name}` is NULL in {rows}. Give every row a {role}, or leave such rows out"
        )))
    }

    fn show_rows(&self, batch: &Conformed, rows: impl Iterator<Item = usize>) -> String {
        examples(rows.take(EXAMPLES).map(|row| self.reader.drop.show_row(self.chunk, batch.offset + row)), 0)
    }
}
