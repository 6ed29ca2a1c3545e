//! The scan of one chunk of a drop, and the checks on each of its rows.

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};

use super::deletes::{self, RowMeaning};
use super::digest::{DropRowDigest, widen};
use super::reader::{DropBatch, DropReader};
use super::routed;
use super::scan::{Chunk, KeptValues, Plain, Scanning};
use crate::base::{BucketedRun, EXAMPLES, Error, Result, RowAddress, choose_rows, examples};
use crate::parquet::can_unpack;
use crate::schema::{ColumnName, Time};
use crate::table::{ColumnSlot, Layout};

/// A longer chunk is split into several runs.
const RUN_ROWS: usize = 1 << 17;

/// One row in so many, or fewer, is cheaper to spill than to decode again.
const FEW: usize = 16;

pub struct Pass<'a> {
    reader: &'a DropReader<'a>,
    chunk: u32,
    how: Scanning<'a>,
    seen: Vec<DropRowDigest>,
    /// Each row's tracked hash and own time, while the chunk may still be stored as it is.
    plain: Option<(Vec<u128>, Vec<Time>)>,
    found: Chunk,
}

impl<'a> Pass<'a> {
    pub fn run(
        reader: &'a DropReader<'a>,
        chunk: u32,
        how: Scanning<'a>,
    ) -> Result<(Chunk, Vec<BucketedRun<DropRowDigest>>)> {
        let plain =
            (how.may_be_plain)(chunk).then(|| (Vec::with_capacity(reader.drop.rows_in(chunk)), Vec::new()));
        let found = Chunk { kept: plain.is_none().then(Vec::new), ..Chunk::default() };
        let seen =
            Vec::with_capacity(if how.sift.is_some() { 0 } else { reader.drop.rows_in(chunk).min(RUN_ROWS) });
        let (mut pass, mut runs) = (Self { reader, chunk, how, seen, plain, found }, Vec::new());
        let (config, routed) = (reader.config, reader.drop.is_routed().then(routed::extra_names));
        let extra = match &routed {
            Some([time, gone]) => [config.time.column.as_ref().and(Some(time)), Some(gone)],
            None => [config.time.column.as_ref(), config.deletes.column.as_ref()],
        };
        let slots = if pass.plain.is_some() { &reader.layout.slots[..] } else { &[] };
        let mut claims: Vec<_> =
            slots.iter().map(|slot| reader.footer(chunk, *slot).map(|footer| (footer, 0))).collect();
        let fetch = if how.packs_text { DropReader::fetch_packed } else { DropReader::fetch };
        for batch in reader.decode(chunk, &fetch(reader, chunk, &extra)?, &extra, None)? {
            let batch = batch?;
            if pass.seen.len() + batch.values.num_rows() > RUN_ROWS {
                runs.push(how.splitter.split(&pass.seen)?);
                pass.seen.clear();
            }
            let first = pass.seen.len();
            pass.observe(&batch)?;
            if let Some(sift) = how.sift {
                let left = sift(chunk, &batch, &pass.seen[first..])?;
                pass.seen.splice(first.., left);
            }
            pass.keep(&batch, first)?;
            for (claim, slot) in claims.iter_mut().zip(slots) {
                let ColumnSlot::Value(at) = slot else { continue };
                let values = batch.values.column(*at);
                let holds = claim.take().filter(|(footer, _)| footer.bounds(values) && can_unpack(values));
                *claim = holds.map(|(footer, nulls)| (footer, nulls + values.null_count() as u64));
            }
        }
        runs.push(how.splitter.split(&pass.seen)?);
        if let Some((tracked, starts)) = pass.plain {
            let is_described = claims
                .iter()
                .map(|claim| claim.as_ref().is_some_and(|(footer, nulls)| footer.nulls() == *nulls));
            let (tracked, starts) = (how.splitter.room.keep(tracked)?, how.splitter.room.keep(starts)?);
            pass.found.plain = Some(Plain { tracked, starts, is_described: is_described.collect() });
        }
        Ok((pass.found, runs))
    }

    /// Keeps the values of the batch's observations, which begin at `first`, so that they need no second decoding.
    fn keep(&mut self, batch: &DropBatch, first: usize) -> Result<()> {
        let columns = batch.values.columns().iter().enumerate();
        self.found
            .survey
            .filled
            .extend(columns.filter(|(_, own)| own.null_count() < own.len()).map(|(at, _)| at));
        let Some(kept) = &mut self.found.kept else { return Ok(()) };
        let rows: Vec<u32> = self.seen[first..].iter().map(|seen| seen.position().row).collect();
        if rows.is_empty() {
            return Ok(());
        }
        let all: Vec<u32> = (batch.offset as u32..).take(batch.values.num_rows()).collect();
        let values = self.reader.unpack(self.chunk, &choose_rows(&batch.values, &all, &rows)?)?;
        match self.how.room.take(values.get_array_memory_size() + size_of_val(&rows[..])) {
            true => kept.push((rows, KeptValues::Memory(values))),
            false if rows.len() * FEW <= all.len() => {
                kept.push((rows, KeptValues::Disk(self.how.room.shelve(&values)?)))
            }
            false => self.found.kept = None,
        }
        Ok(())
    }

    fn observe(&mut self, batch: &DropBatch) -> Result<()> {
        let (config, layout, values) = (self.reader.config, self.reader.layout, &batch.values);
        let says = self.read_deletes(batch)?;
        let says = |row: usize| says.as_ref().map_or(RowMeaning::Values, |says| says[row]);
        let counts = |row: usize| says(row) != RowMeaning::Nothing;
        for (role, names, columns) in
            [("key", &config.key, &layout.key), ("tiebreak", &config.time.tiebreak, &layout.tiebreak)]
        {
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
        let before = self.seen.len();
        for row in (0..values.num_rows()).filter(|row| counts(*row)) {
            let time = times.as_ref().map(|times| times.value(row)).or(self.how.time).unwrap_or_default();
            let is_gone = says(row) == RowMeaning::Gone;
            if let Some(scopes) = &scopes {
                // A deletion need not say where its key was.
                self.found.survey.scopes.extend(Some(scopes[row]).filter(|scope| !is_gone || *scope != 0));
            }
            if self.how.forgotten.keeps_out(keys[row], self.how.time.unwrap_or(time)) {
                continue;
            }
            let content = Layout::content(tracked[row], watched.as_ref().map_or(0, |hashes| hashes[row]));
            let at = RowAddress { chunk: self.chunk, row: (batch.offset + row) as u32 };
            self.seen.push(DropRowDigest::new(keys[row], content, time, at, is_gone));
            if !is_gone {
                self.found.survey.times =
                    Some(self.found.survey.times.map_or((time, time), |times| widen(times, (time, time))));
            }
        }
        let own = &self.seen[before..];
        self.found.survey.observations += own.len() as u64;
        self.plain.take_if(|_| own.len() < values.num_rows() || own.iter().any(DropRowDigest::is_gone));
        if let Some((hashes, starts)) = &mut self.plain {
            hashes.extend(tracked);
            starts.extend(times.iter().flat_map(|times| times.values()));
        }
        Ok(())
    }

    fn read_deletes(&self, batch: &DropBatch) -> Result<Option<Vec<RowMeaning>>> {
        if let Some(gone) = batch.extra[1].as_ref().filter(|_| self.reader.drop.is_routed()) {
            let says = |is_gone| if is_gone { RowMeaning::Gone } else { RowMeaning::Values };
            return Ok(Some(gone.as_boolean().values().iter().map(says).collect()));
        }
        let settings = &self.reader.config.deletes;
        let Some((column, name)) = batch.extra[1].as_ref().zip(settings.column.as_ref()) else {
            return Ok(None);
        };
        let remedy = "Correct it, or list the values that mean deleted in `deletes.values` and any to leave out in `deletes.skip`";
        let says = deletes::read(column, settings);
        says.map(Some)
            .map_err(|misfit| self.reader.misfit(self.chunk, batch.offset, name.as_str(), &misfit, remedy))
    }

    fn read_times(&self, batch: &DropBatch, counts: &impl Fn(usize) -> bool) -> Result<Option<Int64Array>> {
        let Some((column, name)) = batch.extra[0].as_ref().zip(self.reader.config.time.column.as_ref())
        else {
            return Ok(None);
        };
        if self.reader.drop.is_routed() {
            return Ok(Some(column.as_primitive().clone()));
        }
        self.check_no_null(batch, "time", name, Some(column), counts)?;
        let times = self.reader.layout.axis.read(column);
        let times = times.map_err(|misfit| {
            self.reader.misfit(self.chunk, batch.offset, name.as_str(), &misfit, "Correct the value")
        })?;
        let mut frozen = (0..times.len())
            .filter(|row| self.how.horizon.excludes(times.value(*row)) && counts(*row))
            .peekable();
        let Some(first) = frozen.peek().map(|row| times.value(*row)) else { return Ok(Some(times)) };
        let rows = self.show_rows(batch, frozen);
        Err(Error::rejected(format!(
            "the time in column `{name}`, {rows}, {}",
            self.how.horizon.objection(first)
        )))
    }

    /// A column that is absent has no type, having been all NULL so far.
    fn check_no_null(
        &self,
        batch: &DropBatch,
        role: &str,
        name: &ColumnName,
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

    fn show_rows(&self, batch: &DropBatch, rows: impl Iterator<Item = usize>) -> String {
        examples(rows.take(EXAMPLES).map(|row| self.reader.drop.show_row(self.chunk, batch.offset + row)), 0)
    }
}
