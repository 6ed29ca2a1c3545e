//! Gives a drop's rows as checked batches: every row has passed the guards on rows, and has a digest.

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};

use super::deletes::{self, RowMeaning};
use super::digest::{DropRowDigest, DropStats};
use super::reader::{DropBatch, DropReader};
use super::routed;
use super::timing::TimeLimit;
use crate::base::{EXAMPLES, Error, Result, RowAddress, choose_rows, decoded_bytes, examples};
use crate::schema::{ColumnName, Time, leaves};
use crate::state::ForgottenKeys;
use crate::table::Layout;

/// What a drop's rows are checked against.
#[derive(Clone, Copy)]
pub struct RowChecks<'a> {
    pub reader: &'a DropReader<'a>,
    /// The time of rows that have none of their own.
    pub drop_time: Option<Time>,
    pub time_limit: TimeLimit,
    pub forgotten: &'a ForgottenKeys,
}

pub struct CheckedBatch {
    pub batch: DropBatch,
    /// One for each observation. A row that is skipped, or whose key is forgotten, has none.
    pub digests: Vec<DropRowDigest>,
    /// For each row, the hash of its tracked columns.
    pub tracked: Vec<u128>,
    pub stats: DropStats,
}

impl CheckedBatch {
    /// The numbers, in their row group, of the rows that [`Self::digests`] has.
    pub fn observed_rows(&self) -> Vec<u32> {
        self.digests.iter().map(|digest| digest.address().row).collect()
    }

    /// Takes out the digests of rows that are exact copies of an earlier one, and so count for nothing. It looks
    /// only at recent keys, which is enough to keep one much repeated row from filling memory.
    pub fn leave_out_copies(&mut self, layout: &Layout) {
        const RECENT: usize = 256;
        let (DropBatch { values, offset, .. }, mut of_all_columns) = (&self.batch, None);
        let mut recent: Vec<Option<DropRowDigest>> = vec![None; RECENT];
        self.digests.retain(|row| {
            let said = |row: &DropRowDigest| (row.key, row.time, row.content, row.is_gone());
            let Some(earlier) =
                recent[row.key as usize % RECENT].replace(*row).filter(|earlier| said(earlier) == said(row))
            else {
                return true;
            };
            let hashes = of_all_columns.get_or_insert_with(|| {
                layout.hash_in(&(0..values.num_columns()).collect::<Vec<_>>(), values)
            });
            hashes[earlier.address().row as usize - offset] != hashes[row.address().row as usize - offset]
        });
    }

    /// The values of those rows.
    pub fn observed_values(&self) -> Result<RecordBatch> {
        let DropBatch { values, offset, .. } = &self.batch;
        let all: Vec<u32> = (*offset as u32..).take(values.num_rows()).collect();
        choose_rows(values, &all, &self.observed_rows())
    }
}

impl<'a> RowChecks<'a> {
    /// Reads a row group. With `packs_text`, text is [fetched packed](DropReader::fetch_packed).
    pub fn read(
        self,
        group_id: u32,
        packs_text: bool,
    ) -> Result<impl Iterator<Item = Result<CheckedBatch>> + use<'a>> {
        let (reader, config) = (self.reader, self.reader.config);
        let routed = reader.drop.is_routed().then(routed::extra_names);
        let extra = match &routed {
            Some([time, gone]) => [config.time.column.as_ref().and(Some(time)), Some(gone)],
            None => [config.time.column.as_ref(), config.deletes.column.as_ref()],
        };
        let fetch = if packs_text { DropReader::fetch_packed } else { DropReader::fetch };
        let batches = reader.decode(group_id, &fetch(reader, group_id, &extra)?, &extra, None)?;
        Ok(batches.map(move |batch| GroupChecks { checks: self, group_id }.check(batch?)))
    }
}

/// The checks on one row group, whose batches have the time column and then the deletion column as their
/// extras.
struct GroupChecks<'a> {
    checks: RowChecks<'a>,
    group_id: u32,
}

impl GroupChecks<'_> {
    fn check(&self, batch: DropBatch) -> Result<CheckedBatch> {
        let RowChecks { reader, drop_time, forgotten, .. } = self.checks;
        let (config, layout, values) = (reader.config, reader.layout, &batch.values);
        let mut meanings = self.read_deletes(&batch)?;
        if config.feed.is_some() && !reader.drop.is_routed() {
            skip_tombstones(&batch, layout, &mut meanings);
        }
        let meaning = |row: usize| meanings.as_ref().map_or(RowMeaning::Values, |meanings| meanings[row]);
        let is_observed = |row: usize| meaning(row) != RowMeaning::Skipped;
        let roles = [
            (!config.null_keys).then_some(("key", &config.key, &layout.key)),
            (!config.time.is_tiebreak_optional).then_some((
                "tiebreak",
                &config.time.tiebreak,
                &layout.tiebreak,
            )),
        ];
        for (role, names, columns) in roles.into_iter().flatten() {
            for (at, name) in names.iter().enumerate() {
                let column =
                    columns.get(at).filter(|_| columns.len() == names.len()).map(|at| values.column(*at));
                self.check_no_null(&batch, role, name, column, &is_observed)?;
            }
        }
        for (at, lengths) in &layout.text_lengths {
            let remedy = "Shorten it, or widen the column with the tool that declared its length";
            let name = layout.values.field(*at).name();
            lengths.check(values.column(*at)).map_err(|bad_value| {
                reader.bad_value(self.group_id, batch.offset, name, &bad_value, remedy)
            })?;
        }
        let times = self.read_times(&batch, &meaning)?;
        let (keys, tracked) =
            (layout.hash_key_or_scope(&layout.key, values), layout.hash_in(&layout.tracked, values));
        let watched = (!layout.watched.is_empty()).then(|| layout.hash_in(&layout.watched, values));
        let scopes = (!layout.scope.is_empty()).then(|| layout.hash_key_or_scope(&layout.scope, values));
        let (mut digests, mut stats) = (Vec::with_capacity(values.num_rows()), DropStats::default());
        for row in (0..values.num_rows()).filter(|row| is_observed(*row)) {
            let time = times.as_ref().map(|times| times.value(row)).or(drop_time).unwrap_or_default();
            let is_gone = matches!(meaning(row), RowMeaning::Gone(_));
            if let Some(scopes) = &scopes {
                // A deletion need not say where its key was.
                stats.scopes.extend(Some(scopes[row]).filter(|scope| !is_gone || *scope != 0));
            }
            if forgotten.is_forgotten_at(keys[row], drop_time.unwrap_or(time)) {
                continue;
            }
            let content = Layout::content(tracked[row], watched.as_ref().map_or(0, |hashes| hashes[row]));
            let address = RowAddress { group_id: self.group_id, row: (batch.offset + row) as u32 };
            digests.push(DropRowDigest::new(keys[row], content, time, address, is_gone));
            if !is_gone {
                stats.add_time(time);
            }
        }
        (stats.observations, stats.bytes) = (digests.len() as u64, decoded_bytes(values));
        let has_a_value = |at: &usize| leaves::has_values(values.column(*at));
        stats.filled = (0..values.num_columns()).filter(has_a_value).collect();
        Ok(CheckedBatch { batch, digests, tracked, stats })
    }

    fn read_deletes(&self, batch: &DropBatch) -> Result<Option<Vec<RowMeaning>>> {
        if let Some(gone) = batch.extra[1].as_ref().filter(|_| self.checks.reader.drop.is_routed()) {
            let meaning = |is_gone| if is_gone { RowMeaning::Gone(None) } else { RowMeaning::Values };
            return Ok(Some(gone.as_boolean().values().iter().map(meaning).collect()));
        }
        let settings = &self.checks.reader.config.deletes;
        let Some((column, name)) = batch.extra[1].as_ref().zip(settings.column.as_ref()) else {
            return Ok(None);
        };
        let remedy = "Correct it, or list the values that mean deleted in `deletes.values` and any to leave out in `deletes.skip`";
        let meaning = deletes::read(column, settings, self.checks.reader.layout.axis);
        meaning.map(Some).map_err(|bad_value| {
            self.checks.reader.bad_value(self.group_id, batch.offset, name.as_str(), &bad_value, remedy)
        })
    }

    fn read_times(
        &self,
        batch: &DropBatch,
        meaning: &impl Fn(usize) -> RowMeaning,
    ) -> Result<Option<Int64Array>> {
        let is_observed = &|row| meaning(row) != RowMeaning::Skipped;
        let Some((column, name)) =
            batch.extra[0].as_ref().zip(self.checks.reader.config.time.column.as_ref())
        else {
            return Ok(None);
        };
        if self.checks.reader.drop.is_routed() {
            return Ok(Some(column.as_primitive().clone()));
        }
        self.check_no_null(batch, "time", name, Some(column), is_observed)?;
        let times = self.checks.reader.layout.axis.read(column);
        let mut times = times.map_err(|bad_value| {
            self.checks.reader.bad_value(
                self.group_id,
                batch.offset,
                name.as_str(),
                &bad_value,
                "Correct the value",
            )
        })?;
        if (0..times.len()).any(|row| matches!(meaning(row), RowMeaning::Gone(Some(_)))) {
            let later = |(row, time): (usize, &Time)| {
                if let RowMeaning::Gone(Some(mark)) = meaning(row) { mark.max(*time) } else { *time }
            };
            times = times.values().iter().enumerate().map(later).collect();
        }
        let mut too_late = (0..times.len())
            .filter(|row| self.checks.time_limit.excludes(times.value(*row)) && is_observed(*row))
            .peekable();
        let Some(first) = too_late.peek().map(|row| times.value(*row)) else { return Ok(Some(times)) };
        let rows = self.show_rows(batch, too_late);
        Err(Error::rejected(format!(
            "the time in column `{name}`, {rows}, {}",
            self.checks.time_limit.why_excluded(first)
        )))
    }

    /// Rejects the drop if an observed row is NULL in this column. `column` is `None` for a column that has
    /// been all NULL so far, and so has no type.
    fn check_no_null(
        &self,
        batch: &DropBatch,
        role: &str,
        name: &ColumnName,
        column: Option<&ArrayRef>,
        is_observed: &impl Fn(usize) -> bool,
    ) -> Result<()> {
        let nulls = column.map(|column| column.logical_nulls().filter(|nulls| nulls.null_count() > 0));
        if matches!(nulls, Some(None)) {
            return Ok(());
        }
        let is_null =
            |row: &usize| nulls.as_ref().and_then(Option::as_ref).is_none_or(|nulls| nulls.is_null(*row));
        let mut rows =
            (0..batch.values.num_rows()).filter(is_null).filter(|row| is_observed(*row)).peekable();
        if rows.peek().is_none() {
            return Ok(());
        }
        let rows = self.show_rows(batch, rows);
        Err(Error::rejected(format!(
            "the {role} column `{name}` is NULL in {rows}. Give every row a {role}, or leave such rows out{}",
            if role == "key" { ". If NULL is a value of the key, set null_keys = true" } else { "" }
        )))
    }

    fn show_rows(&self, batch: &DropBatch, rows: impl Iterator<Item = usize>) -> String {
        examples(
            rows.take(EXAMPLES)
                .map(|row| self.checks.reader.drop.show_row(self.group_id, batch.offset + row)),
            0,
        )
    }
}

/// A feed may follow a deletion with an event that has nothing in it, for Kafka's compaction.
fn skip_tombstones(batch: &DropBatch, layout: &Layout, meanings: &mut Option<Vec<RowMeaning>>) {
    let telling = layout.key.iter().map(|at| batch.values.column(*at)).chain(batch.extra.iter().flatten());
    let Some(nulls) = telling.map(|column| column.logical_nulls()).collect::<Option<Vec<_>>>() else {
        return;
    };
    let rows = batch.values.num_rows();
    for row in (0..rows).filter(|row| {
        nulls.iter().all(|nulls| nulls.is_null(*row)) && batch.extra.iter().any(Option::is_some)
    }) {
        meanings.get_or_insert_with(|| vec![RowMeaning::Values; rows])[row] = RowMeaning::Skipped;
    }
}
