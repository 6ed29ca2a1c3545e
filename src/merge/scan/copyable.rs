//! A large drop's shortcut: a row group whose rows all become versions is stored as it is, with its
//! column chunks copied and not encoded again.

use arrow::array::RecordBatch;

use crate::base::{Result, SpillBudget, SpillVec, Tuning};
use crate::config::word;
use crate::delta::{ColumnStats, FileScheme};
use crate::parquet::{ParquetFile, can_unpack, encode_together};
use crate::schema::Time;
use crate::source::{CheckedBatch, DropReader, DropRowDigest, OpenDrop};
use crate::table::ColumnSlot;

/// What it takes to store a row group without decoding it again.
pub struct CopyableGroup {
    /// Each row's tracked hash, for the new file's cache.
    pub tracked: SpillVec<u128>,
    /// Each row's time. Empty if the rows start at the drop's time.
    pub starts: SpillVec<Time>,
    /// For each of the table's columns, whether the statistics in the drop's footer are correct. Copying a
    /// column copies its statistics too.
    pub has_true_stats: Vec<bool>,
    /// For text, its values as one row group of Parquet, so that it is not parsed again.
    pub encoded: Option<ParquetFile>,
}

/// Whether a row group has a size at which it could be copied. Tiny ones would make a table that is slow to
/// read, and a huge one a file that is too large to hold. Those of other formats than Parquet are encoded, and so
/// can be joined.
pub fn is_worth_copying(drop: &OpenDrop, group_id: u32, tuning: Tuning) -> bool {
    let (group, rows) = (drop.size_of(group_id), &drop.locate(group_id).0.rows);
    let joined = if rows.as_parquet().is_some() { group.rows } else { rows.count() };
    (joined >= tuning.large_file_rows
        || group.bytes.saturating_mul(joined) / group.rows >= tuning.file_bytes / 8)
        && group.rows <= 2 * tuning.file_rows()
        && group.bytes <= 2 * tuning.file_bytes
}

/// Checks, batch by batch, whether a row group can be copied as it is.
pub struct CopyCheck<'a> {
    reader: &'a DropReader<'a>,
    group_id: u32,
    /// The values so far, if they are to be encoded.
    values: Option<Vec<RecordBatch>>,
    tracked: Vec<u128>,
    starts: Vec<Time>,
    /// For each of the table's columns, the footer's statistics and the NULLs counted so far. `None` once the
    /// statistics cannot be trusted.
    claims: Vec<Option<(ColumnStats, u64)>>,
}

impl<'a> CopyCheck<'a> {
    pub fn new(reader: &'a DropReader<'a>, group_id: u32, encodes: bool) -> Self {
        let claim = |slot: &ColumnSlot| reader.footer(group_id, *slot).map(|stats| (stats, 0));
        let (tracked, starts) = (Vec::with_capacity(reader.drop.rows_in(group_id)), Vec::new());
        let claims = reader.layout.slots.iter().map(claim).collect();
        Self { reader, group_id, values: encodes.then(Vec::new), tracked, starts, claims }
    }

    /// `None` if the batch has a row that is a deletion, is bad or is left out.
    pub fn and(mut self, checked: &CheckedBatch) -> Option<Self> {
        let CheckedBatch { batch, digests, tracked, .. } = checked;
        if digests.len() < batch.values.num_rows() || !digests.iter().all(DropRowDigest::has_values) {
            return None;
        }
        self.tracked.extend(tracked);
        if let Some(values) = &mut self.values {
            values.push(batch.values.clone());
        }
        if self.reader.config.time.column.is_some() {
            self.starts.extend(digests.iter().map(|digest| digest.time));
        }
        for (claim, slot) in self.claims.iter_mut().zip(&self.reader.layout.slots) {
            let ColumnSlot::Value(at) = slot else { continue };
            let values = batch.values.column(*at);
            let holds = claim.take().filter(|(stats, _)| stats.bounds(values) && can_unpack(values));
            *claim = holds.map(|(stats, nulls)| (stats, nulls + values.null_count() as u64));
        }
        Some(self)
    }

    /// The first budget is for what each row has, and the second for encoded values.
    pub fn finish(self, budget: &SpillBudget, value_budget: &SpillBudget) -> Result<CopyableGroup> {
        let encode = |values: Vec<RecordBatch>| {
            let unpack = |values| self.reader.unpack(self.group_id, &values);
            let values = values.into_iter().map(unpack).collect::<Result<Vec<_>>>()?;
            let scheme =
                FileScheme { codec: self.reader.config.compression.map(word), ..FileScheme::default() };
            let mut bytes = Some(encode_together(&values, scheme.codec())?.to_vec());
            ParquetFile::open(value_budget.keep_blocks(|| Ok(bytes.take()))?)
        };
        let encoded = self.values.filter(|values| !values.is_empty()).map(encode).transpose()?;
        let is_true = |claim: &Option<(ColumnStats, u64)>| {
            claim.as_ref().is_some_and(|(stats, nulls)| stats.nulls() == *nulls)
        };
        let has_true_stats = self.claims.iter().map(is_true).collect();
        Ok(CopyableGroup {
            tracked: budget.keep(self.tracked)?,
            starts: budget.keep(self.starts)?,
            has_true_stats,
            encoded,
        })
    }
}
