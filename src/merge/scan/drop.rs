//! One pass over a drop, which puts the digests of its checked rows into buckets.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::RecordBatch;
use rayon::prelude::*;

use super::copyable::{CopyCheck, CopyableGroup};
use crate::base::{
    BucketedRun, Bucketer, HashBuckets, KeptBatch, RUN_ROWS, Result, RowAddress, SpillBudget, choose_rows,
    progress,
};
use crate::rules::Mode;
use crate::source::{BadRows, CheckedBatch, DropRowDigest, DropStats, RowChecks};

/// When memory is short and at most one row in this many is needed, spilling those rows is cheaper than
/// decoding the row group again.
const FEW: usize = 16;

/// Removes those of a batch's digests that need no matching. It may stop the scan.
pub type Sift<'a> = &'a (dyn Fn(&mut Vec<DropRowDigest>) -> ControlFlow<()> + Sync);

#[derive(Clone, Copy)]
pub struct DropScanner<'a> {
    pub checks: RowChecks<'a>,
    pub bucketer: &'a Bucketer,
    /// For the values that are kept, so that they need no second decoding.
    pub value_budget: &'a SpillBudget,
    /// The row groups that might be copied, in order.
    pub copy_candidates: &'a [u32],
    /// Without a table, the candidates whose keys a sieve has passed go into no bucket.
    pub has_table: bool,
    pub sift: Option<Sift<'a>>,
    /// A chunk of text with fewer rows would make too small a row group.
    pub least_encoded_rows: usize,
}

pub struct DropScan {
    pub rows: HashBuckets<DropRowDigest>,
    pub stats: DropStats,
    pub bad_rows: BadRows,
    /// Whether it has so many of those that it was not read to the end.
    pub is_cut_off: bool,
    /// By group id.
    groups: Vec<ScannedGroup>,
}

#[derive(Default)]
struct ScannedGroup {
    /// The values of the rows in the buckets, with their row numbers. `None` if they did not fit in memory,
    /// or the row group is likely to be copied.
    kept: Option<Vec<(Vec<u32>, KeptBatch)>>,
    copyable: Option<CopyableGroup>,
    runs: Vec<BucketedRun<DropRowDigest>>,
    stats: DropStats,
    faulty_rows: Vec<RowAddress>,
}

impl DropScanner<'_> {
    /// `None` if [`Self::sift`] stopped it.
    pub fn run(&self) -> Result<Option<DropScan>> {
        let drop = self.checks.reader.drop;
        let bar = progress::bar("reading the drop", drop.rows());
        let bad_rows = AtomicUsize::new(drop.unparsed_count());
        let scan = |group_id| {
            self.scan_group(group_id, &bad_rows)
                .inspect(|_| bar.inc(drop.rows_in(group_id) as u64))
                .transpose()
        };
        // A scan that was stopped may have missed the drop's first error, so it reports none.
        let scanned: Option<Vec<Result<ScannedGroup>>> =
            drop.group_ids().into_par_iter().with_max_len(1).map(scan).collect();
        let Some(scanned) = scanned else { return Ok(None) };
        let mut groups = scanned.into_iter().collect::<Result<Vec<_>>>()?;
        let rows =
            HashBuckets::new(groups.iter_mut().flat_map(|group| std::mem::take(&mut group.runs)).collect());
        let mut stats = groups
            .iter_mut()
            .map(|group| std::mem::take(&mut group.stats))
            .fold(DropStats::default(), DropStats::and);
        stats.has_unreadable_key |= !drop.unparsed.is_empty();
        let faulty = groups.iter_mut().flat_map(|group| std::mem::take(&mut group.faulty_rows)).collect();
        let is_cut_off = self.is_enough(bad_rows.into_inner());
        Ok(Some(DropScan {
            rows,
            stats,
            bad_rows: BadRows { faulty, conflicts: Vec::new() },
            is_cut_off,
            groups,
        }))
    }

    /// Whether so many bad rows reject the drop, and more would add nothing to the message.
    fn is_enough(&self, bad_rows: usize) -> bool {
        let reader = self.checks.reader;
        bad_rows > 0 && bad_rows > reader.tolerated_bad_rows().max(reader.named_bad_rows())
    }

    /// `bad_rows` counts those of all row groups.
    fn scan_group(&self, group_id: u32, bad_rows: &AtomicUsize) -> Result<Option<ScannedGroup>> {
        let reader = self.checks.reader;
        let is_candidate = self.copy_candidates.binary_search(&group_id).is_ok();
        let is_left_out = !self.has_table && self.sift.is_some() && is_candidate;
        let (file, _) = reader.drop.locate(group_id);
        let is_text =
            file.rows.as_parquet().is_none() && file.columns.iter().any(|column| column.spelling().is_some());
        let encodes = is_left_out && is_text && reader.drop.rows_in(group_id) >= self.least_encoded_rows;
        let mut copy_check = is_candidate.then(|| CopyCheck::new(reader, group_id, encodes));
        let mut group = ScannedGroup { kept: Some(Vec::new()), ..ScannedGroup::default() };
        let mut run = Vec::with_capacity(if self.sift.is_some() {
            0
        } else {
            reader.drop.rows_in(group_id).min(RUN_ROWS)
        });
        // With a sieve few rows' values are kept, so text is decoded packed, without a copy of each value.
        for checked in self.checks.read(group_id, self.sift.is_some())? {
            let mut checked = checked?;
            group.faulty_rows.extend(checked.faulty_rows(group_id));
            let so_far = bad_rows.fetch_add(checked.faults.len(), Ordering::Relaxed) + checked.faults.len();
            // Any row group may be the one with the drop's first bad rows.
            if group.faulty_rows.len() >= reader.named_bad_rows() && self.is_enough(so_far) {
                break;
            }
            if self.sift.is_none() {
                checked.leave_out_copies(reader.layout);
            }
            if self.sift.is_some_and(|sift| sift(&mut checked.digests).is_break()) {
                return Ok(None);
            }
            copy_check = copy_check.and_then(|check| check.and(&checked));
            // Without a sieve, a snapshot's rows may well turn out to be repeats, and only a few be needed.
            if copy_check.is_some()
                && (self.sift.is_some() || !self.has_table || reader.config.mode == Mode::Changes)
            {
                group.kept = None;
            }
            if is_left_out {
                checked.digests.clear();
            }
            if run.len() + checked.digests.len() > RUN_ROWS {
                group.runs.push(self.bucketer.split(&run)?);
                run.clear();
            }
            run.extend_from_slice(&checked.digests);
            self.keep_values(group_id, &checked, &mut group)?;
            group.stats = std::mem::take(&mut group.stats).and(checked.stats);
        }
        group.runs.push(self.bucketer.split(&run)?);
        group.copyable =
            copy_check.map(|check| check.finish(&self.bucketer.budget, self.value_budget)).transpose()?;
        Ok(Some(group))
    }

    fn keep_values(&self, group_id: u32, checked: &CheckedBatch, group: &mut ScannedGroup) -> Result<()> {
        let Some(kept) = group.kept.as_mut().filter(|_| !checked.digests.is_empty()) else { return Ok(()) };
        let (rows, values) =
            (checked.observed_rows(), self.checks.reader.unpack(group_id, &checked.observed_values()?)?);
        if self.value_budget.take(values.get_array_memory_size() + size_of_val(&rows[..])) {
            kept.push((rows, KeptBatch::Memory(values)));
        } else if rows.len() * FEW <= checked.batch.values.num_rows() {
            kept.push((rows, self.value_budget.spill_batch(&values)?));
        } else {
            group.kept = None;
        }
        Ok(())
    }
}

impl DropScan {
    /// `None` if the row group cannot be copied, even if each of its keys comes only once.
    pub fn copyable(&self, group_id: u32) -> Option<&CopyableGroup> {
        self.groups[group_id as usize].copyable.as_ref()
    }

    /// The values of a row group's chosen rows, if the scan kept them all.
    pub fn kept_values(&self, group_id: u32, rows: &[u32]) -> Result<Option<Vec<RecordBatch>>> {
        let kept = self.groups[group_id as usize].kept.iter().flatten();
        let chosen = kept.map(|(numbers, values)| choose_rows(&values.read()?, numbers, rows));
        let chosen = chosen.collect::<Result<Vec<_>>>()?;
        Ok(Some(chosen)
            .filter(|chosen| chosen.iter().map(RecordBatch::num_rows).sum::<usize>() == rows.len()))
    }
}
