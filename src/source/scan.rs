//! One pass over a drop: checks every row, and boils it down to hashes that are split into shards.

use arrow::array::RecordBatch;
use rayon::prelude::*;

use super::digest::{DropRowDigest, DropStats};
use super::pass::Pass;
use super::reader::{DropBatch, DropReader};
use super::timing::TimeLimit;
use crate::base::{
    Bucketer, HashBuckets, Result, SpillBudget, SpillVec, SpilledBatch, choose_rows, in_order, progress,
};
use crate::schema::Time;
use crate::state::ForgottenKeys;

/// What it takes to store a chunk as it is, each row an open version, without decoding it again.
pub struct Plain {
    pub tracked: SpillVec<u128>,
    /// Empty if the rows start at the drop's time.
    pub starts: SpillVec<Time>,
    /// For each of the table's columns, whether the drop's footer tells the truth about it.
    pub is_described: Vec<bool>,
}

pub enum KeptValues {
    Memory(RecordBatch),
    Disk(SpilledBatch),
}

/// What the scan found in one chunk.
#[derive(Default)]
pub struct Chunk {
    /// The values of the rows that may be needed, with those rows' numbers, if there was room for them.
    pub kept: Option<Vec<(Vec<u32>, KeptValues)>>,
    pub plain: Option<Plain>,
    pub survey: DropStats,
}

/// Is shown a chunk's batches and their observations, and returns those that are to go into the shards.
pub type Sift<'a> = &'a (dyn Fn(u32, &DropBatch, &[DropRowDigest]) -> Result<Vec<DropRowDigest>> + Sync);

/// How to scan a drop.
#[derive(Clone, Copy)]
pub struct Scanning<'a> {
    pub time: Option<Time>,
    pub horizon: TimeLimit,
    pub forgotten: &'a ForgottenKeys,
    pub splitter: &'a Bucketer,
    /// For values.
    pub room: &'a SpillBudget,
    /// For a table without a past: the chunks that could be stored as they are.
    pub may_be_plain: &'a (dyn Fn(u32) -> bool + Sync),
    pub sift: Option<Sift<'a>>,
    /// Whether to decode text packed, which pays if few rows' values are kept.
    pub packs_text: bool,
}

pub struct DropScan<'a> {
    pub reader: &'a DropReader<'a>,
    pub seen: HashBuckets<DropRowDigest>,
    pub survey: DropStats,
    chunks: Vec<Chunk>,
}

impl<'a> DropScan<'a> {
    pub fn run(reader: &'a DropReader<'a>, how: Scanning) -> Result<Self> {
        let bar = progress::bar("reading the drop", reader.drop.rows());
        let scan = |chunk: u32| {
            Pass::run(reader, chunk, how).inspect(|_| bar.inc(reader.drop.rows_in(chunk) as u64))
        };
        let (mut chunks, runs): (Vec<Chunk>, Vec<_>) =
            in_order(reader.drop.chunks().into_par_iter().with_max_len(1).map(scan))?.into_iter().unzip();
        let survey = chunks
            .iter_mut()
            .map(|chunk| std::mem::take(&mut chunk.survey))
            .fold(DropStats::default(), DropStats::and);
        Ok(Self { reader, seen: HashBuckets::new(runs.into_iter().flatten().collect()), survey, chunks })
    }

    pub fn plain(&self, chunk: u32) -> Option<&Plain> {
        self.chunks[chunk as usize].plain.as_ref()
    }

    /// The values of a chunk's chosen rows, if the scan kept them all.
    pub fn kept_values(&self, chunk: u32, rows: &[u32]) -> Result<Option<Vec<RecordBatch>>> {
        let kept = self.chunks[chunk as usize].kept.iter().flatten();
        let chosen = kept.map(|(own, values)| match values {
            KeptValues::Memory(batch) => choose_rows(batch, own, rows),
            KeptValues::Disk(shelved) => choose_rows(&shelved.read()?, own, rows),
        });
        let chosen = chosen.collect::<Result<Vec<_>>>()?;
        Ok(Some(chosen)
            .filter(|chosen| chosen.iter().map(RecordBatch::num_rows).sum::<usize>() == rows.len()))
    }
}
