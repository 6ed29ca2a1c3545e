//! Takes the shards through the fold in waves: runs of shards whose touched keys fit in memory together.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, UInt32Array};
use arrow::datatypes::{DataType, Schema, UInt32Type};
use rayon::iter::Either;
use rayon::prelude::*;

use super::backlog::Backlog;
use super::folding::{self, FoldContext};
use super::guards::Tally;
use super::matching::{self, Matched};
use super::pool::ValueCache;
use super::split::MergeJob;
use super::write::{Output, Writer};
use crate::base::{Result, RowSet, SpilledBatch, choose_rows, regroup};
use crate::rules::{NewRecord, RecordKind};
use crate::schema::types;
use crate::source::DropRowDigest;
use crate::table::Layout;

/// What a touched row takes on its way through the fold, beside its values.
pub const OVERHEAD: usize = 300;

/// Rows sorted into waves on disk, by wave and chunk, each with its number in that chunk as a last column.
type WaveSpill = HashMap<(usize, u32), Vec<SpilledBatch>>;

type Batches = Result<Vec<RecordBatch>>;

/// Where a wave gets the values of its rows.
pub struct WaveValues<'a> {
    split: &'a MergeJob<'a>,
    wave: usize,
    /// How many shards a wave has, if there are several, so that each need not decode the same pages again.
    stocks_by: Option<usize>,
    /// The drop's and the table's.
    stocks: &'a mut [Option<WaveSpill>; 2],
}

impl WaveValues<'_> {
    pub fn drop_values(&mut self) -> Result<impl Fn(u32, &[u32]) -> Batches + Sync> {
        let MergeJob { scan, plain, .. } = self.split;
        let places = || scan.seen.places(DropRowDigest::position);
        let decode = move |chunk, rows: &[u32]| {
            Ok(match scan.kept_values(chunk, rows)? {
                Some(kept) => Either::Left(kept.into_iter().map(Ok)),
                None => Either::Right(scan.reader.stream(chunk, Some(rows))?),
            })
        };
        let stocked = self.stocked(0, places, plain, decode)?;
        Ok(move |chunk, rows: &[u32]| stocked(chunk, rows).unwrap_or_else(|| decode(chunk, rows)?.collect()))
    }

    pub fn table_values(&mut self) -> Result<impl Fn(u32, &[u32]) -> Batches + Sync> {
        let (index, values) = (&self.split.index, &self.split.data.layout.values);
        let stocked =
            self.stocked(1, || index.places(), &[], |chunk, rows| index.stream(chunk, Some(rows), values))?;
        Ok(move |chunk, rows: &[u32]| stocked(chunk, rows).unwrap_or_else(|| index.read(chunk, rows, values)))
    }

    /// Reads from one of the stocks, which the first wave to need it lays in. `None` if there are no stocks.
    /// A stock has the rows at `places`, but for those of the chunks in `except`.
    fn stocked<I, P, D>(
        &mut self,
        which: usize,
        places: P,
        except: &[u32],
        decode: D,
    ) -> Result<impl Fn(u32, &[u32]) -> Option<Batches> + Sync + use<'_, I, P, D>>
    where
        I: Iterator<Item = Result<RecordBatch>>,
        P: FnOnce() -> Result<RowSet>,
        D: Fn(u32, &[u32]) -> Result<I> + Sync,
    {
        if let Some(shards) = self.stocks_by.filter(|_| self.stocks[which].is_none()) {
            let places = places()?;
            let chunks: Vec<u32> =
                places.chunks().filter(|chunk| except.binary_search(chunk).is_err()).collect();
            let stock = |chunk: &u32| {
                let rows = places.rows_in(*chunk);
                let pieces = self.split.stock(decode(*chunk, &rows)?, &rows, shards)?;
                Ok(pieces.into_iter().map(|(wave, piece)| ((wave, *chunk), piece)).collect())
            };
            let mut all = WaveSpill::new();
            for (place, piece) in
                chunks.par_iter().map(stock).collect::<Result<Vec<Vec<_>>>>()?.into_iter().flatten()
            {
                all.entry(place).or_default().push(piece);
            }
            self.stocks[which] = Some(all);
        }
        let (stock, wave) = (self.stocks[which].as_ref(), self.wave);
        Ok(move |chunk, rows: &[u32]| {
            let read = |piece: &SpilledBatch| {
                let mut batch = piece.read()?;
                let own = batch.remove_column(batch.num_columns() - 1);
                choose_rows(&batch, own.as_primitive::<UInt32Type>().values(), rows)
            };
            stock.map(|stock| stock.get(&(wave, chunk)).into_iter().flatten().map(read).collect())
        })
    }
}

impl MergeJob<'_> {
    /// Works out what the drop does and, given an output, writes it. For one shard of several, the
    /// caller has to judge the deletions.
    pub fn merge(mut self, mut output: Option<&mut Output>) -> Result<Tally> {
        let shards = self.splitter.shards();
        let mut matched = self.first_wave()?;
        let (size, waves) = (matched.len(), shards.len().div_ceil(matched.len()));
        if waves == 1 {
            self.forget_shards();
        } else {
            tracing::debug!("the touched keys take {waves} waves to fit in `memory_limit`");
        }
        let mut backlog = (waves > 1).then(Backlog::new);
        let mut tally = Tally::of_repeats(self.repeats);
        tally.counts.inserted =
            self.plain.iter().map(|chunk| self.scan.reader.drop.rows_in(*chunk) as u64).sum();
        tally.new_rows = tally.counts.inserted;
        let mut stocks = Default::default();
        for wave in 0..waves {
            if wave > 0 {
                matched = self.matched(wave * size..shards.end.min((wave + 1) * size))?;
            }
            let mut pool = ValueCache::new(self.data.layout)?;
            let context = FoldContext {
                data: self.data,
                scan: &self.scan,
                index: &self.index,
                segments: &self.segments,
                snapshot: self.snapshot,
                imported_start: self.imported_start,
            };
            let supply = WaveValues {
                split: &self,
                wave,
                stocks_by: (waves > 1).then_some(size),
                stocks: &mut stocks,
            };
            let mut folded = folding::run(&context, supply, std::mem::take(&mut matched), &mut pool)?;
            tally.add(&folded, &context, &pool)?;
            if wave + 1 == waves {
                tally.finish(&context, self.arrival)?;
                let scopes: Vec<&u128> =
                    self.scan.survey.scopes.iter().filter(|scope| self.data.shard.has_key(**scope)).collect();
                if let Some(snapshot) =
                    self.snapshot.filter(|snapshot| !snapshot.has_own_times && !scopes.is_empty())
                {
                    folded.new_records.extend(
                        scopes
                            .into_iter()
                            .map(|scope| (*scope, NewRecord::about_time(RecordKind::Scope, snapshot.time))),
                    );
                    folded.new_records.sort_by_key(|(key, _)| *key);
                }
            }
            if let Some(output) = output.as_deref_mut() {
                let plain = if wave == 0 { &self.plain[..] } else { &[] };
                Writer::new(&self, output).write(folded, &pool, plain, backlog.as_mut())?;
            }
        }
        drop(stocks);
        if let Some((backlog, output)) = backlog.zip(output) {
            self.forget_shards();
            Writer::new(&self, output).finish(&backlog)?;
        }
        Ok(tally)
    }

    fn forget_shards(&mut self) {
        self.scan.seen = Default::default();
        self.index.forget_rows();
    }

    fn matched(&self, shards: Range<usize>) -> Result<Vec<Matched>> {
        shards
            .into_par_iter()
            .map(|shard| matching::run(&self.scan, &self.index, shard, &self.plain, self.snapshot))
            .collect()
    }

    /// As many shards as fit, and at least one. Hashes are uniform, so as many fit in each later wave.
    fn first_wave(&self) -> Result<Vec<Matched>> {
        let (shards, row_bytes) =
            (self.splitter.shards().len(), self.scan.reader.drop.bytes_per_row().saturating_add(OVERHEAD));
        let weight = |shard: &Matched| {
            (shard.seen.len() + shard.held.len() + shard.keys.len() * self.records_per_key)
                .saturating_mul(row_bytes)
        };
        let (mut wave, mut bytes) = (Vec::new(), 0usize);
        while wave.len() < shards {
            let fitting = self.wave_bytes.saturating_sub(bytes) / (bytes / wave.len().max(1)).max(1);
            let more =
                if wave.is_empty() { 1 } else { fitting.min(16 * wave.len()).min(shards - wave.len()) };
            if more == 0 {
                break;
            }
            let next = self.matched(wave.len()..wave.len() + more)?;
            bytes = next.iter().map(weight).fold(bytes, usize::saturating_add);
            wave.extend(next);
        }
        Ok(wave)
    }

    /// Sorts the values of some `rows` of a chunk into waves of so many shards.
    fn stock(
        &self,
        batches: impl Iterator<Item = Result<RecordBatch>>,
        rows: &[u32],
        shards: usize,
    ) -> Result<Vec<(usize, SpilledBatch)>> {
        let (layout, mut next) = (self.data.layout, rows.iter().copied());
        let schema = Arc::new(Schema::new(
            [&layout.values.fields()[..], &[types::field("", DataType::UInt32)]].concat(),
        ));
        let numbered = batches.map(|batch| {
            let batch = batch?;
            let numbers = Arc::new(UInt32Array::from_iter_values(next.by_ref().take(batch.num_rows())));
            Ok(RecordBatch::try_new(schema.clone(), [batch.columns(), &[numbers]].concat())?)
        });
        let wave_of = |key| self.splitter.shard_of(key) / shards;
        regroup(numbered, &self.splitter.room, |batch| {
            Ok(Layout::identify(&layout.key, batch).into_iter().map(wave_of).collect())
        })
    }
}
