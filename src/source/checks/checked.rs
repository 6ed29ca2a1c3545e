//! Gives a drop's rows as checked batches: each row is either bad, or has passed the guards and checks on rows.

use std::collections::{BTreeMap, HashSet};

use arrow::array::{Array, AsArray, Int64Array, RecordBatch};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::cast;
use arrow::datatypes::DataType;

use super::timing::TimeLimit;
use super::value_checks::{ValueChecks, null_rows};
use crate::base::{Error, Result, RowAddress, choose_rows, decoded_bytes};
use crate::config::MissingColumns;
use crate::rules::{DeletionStyle, LogPlace, Mode};
use crate::schema::{BadValue, ColumnName, Time, leaves, read_leniently};
use crate::source::digest::{DropRowDigest, DropStats};
use crate::source::fault::CellFault;
use crate::source::feeds::deletes::{self, RowMeaning};
use crate::source::open::routed;
use crate::source::reader::{DropBatch, DropReader};
use crate::state::{ForgottenKeys, RowOwner};
use crate::table::Layout;

/// What a drop's rows are checked against.
#[derive(Clone, Copy)]
pub struct RowChecks<'a> {
    pub reader: &'a DropReader<'a>,
    /// The time of rows that have none of their own.
    pub drop_time: Option<Time>,
    /// The time of deletions whose marks are no times.
    pub deletion_time: Option<Time>,
    pub time_limit: TimeLimit,
    pub forgotten: &'a ForgottenKeys,
}

pub struct CheckedBatch {
    pub batch: DropBatch,
    /// One for each observation, and for each bad row of a known key. A row that is skipped, or whose key is forgotten, has
    /// none.
    pub digests: Vec<DropRowDigest>,
    /// For each row, the hash of its tracked columns.
    pub tracked: Vec<u128>,
    pub stats: DropStats,
    /// In order.
    pub faults: Vec<FaultyRow>,
}

pub struct FaultyRow {
    /// In the batch.
    pub position: usize,
    pub faults: Vec<CellFault>,
    pub owner: RowOwner,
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
            let said = |row: &DropRowDigest| (row.key, row.time, row.content, row.is_gone(), row.is_bad());
            let Some(earlier) = recent[row.key as usize % RECENT]
                .replace(*row)
                .filter(|earlier| !row.is_bad() && said(earlier) == said(row))
            else {
                return true;
            };
            let hashes = of_all_columns.get_or_insert_with(|| {
                layout.hash_in(&(0..values.num_columns()).collect::<Vec<_>>(), values)
            });
            hashes[earlier.address().row as usize - offset] != hashes[row.address().row as usize - offset]
        });
    }

    /// The addresses of the rows that have faults.
    pub fn faulty_rows(&self, group_id: u32) -> impl Iterator<Item = RowAddress> {
        self.faults
            .iter()
            .map(move |row| RowAddress { group_id, row: (self.batch.offset + row.position) as u32 })
    }

    /// The values of the rows that [`Self::digests`] has.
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
        self.read_rows(group_id, packs_text, None)
    }

    /// Reads some rows of a row group. A batch's offset then counts only those.
    pub fn read_chosen(
        self,
        group_id: u32,
        rows: &[u32],
    ) -> Result<impl Iterator<Item = Result<CheckedBatch>> + use<'a>> {
        self.read_rows(group_id, false, Some(rows))
    }

    fn read_rows(
        self,
        group_id: u32,
        packs_text: bool,
        rows: Option<&[u32]>,
    ) -> Result<impl Iterator<Item = Result<CheckedBatch>> + use<'a>> {
        let (reader, config) = (self.reader, self.reader.config);
        let routed = reader.drop.is_routed().then(routed::extra_names);
        let extra = match &routed {
            Some([time, gone]) => [Some(time), Some(gone)],
            None => [config.time.column.as_ref(), config.deletes.column.as_ref()],
        };
        let fetch = if packs_text { DropReader::fetch_packed } else { DropReader::fetch };
        let batches = reader.decode(group_id, &fetch(reader, group_id, &extra)?, &extra, rows)?;
        let value_checks = ValueChecks::new(config, reader.layout)?;
        Ok(batches.map(move |batch| {
            let mut batch = batch?;
            let faults = std::mem::take(&mut batch.unreadable);
            BatchChecks { checks: self, group_id, batch, faults, meanings: None }.run(&value_checks)
        }))
    }
}

/// The checks on one batch, which has the time column and then the deletion column as its extras.
struct BatchChecks<'a> {
    checks: RowChecks<'a>,
    group_id: u32,
    batch: DropBatch,
    /// Those found so far.
    faults: Vec<CellFault>,
    /// `None` if every row has values.
    meanings: Option<Vec<RowMeaning>>,
}

impl BatchChecks<'_> {
    fn run(mut self, value_checks: &ValueChecks) -> Result<CheckedBatch> {
        let RowChecks { reader, drop_time, forgotten, .. } = self.checks;
        let (config, layout) = (reader.config, reader.layout);
        let in_key = self.faults.iter().filter(|fault| config.key.contains(&fault.column));
        let unreadable_keys: HashSet<usize> = in_key.map(|fault| fault.row).collect();
        self.read_deletes()?;
        self.check_insertions_are_whole()?;
        self.check_lengths()?;
        self.skip_rows();
        self.check_no_nulls();
        let times = self.read_times()?;
        let truncations = self.take_truncations(times.as_ref())?;
        let mut failed = value_checks.faults(&self.batch.values);
        failed.retain(|fault| self.meaning(fault.row) == RowMeaning::Values);
        self.faults.append(&mut failed);

        let mut faults_by_row = self.faults_by_row().into_iter().peekable();
        let values = &self.batch.values;
        let (keys, tracked) = (layout.keys_in(values), layout.hash_in(&layout.tracked, values));
        let watched = (!layout.watched.is_empty()).then(|| layout.hash_in(&layout.watched, values));
        let scopes = (!layout.scope.is_empty()).then(|| layout.scopes_in(values));
        let former_keys = forgotten.has_any_from_before_widening().then(|| {
            layout
                .key_hashing
                .hash_as_before(layout.key.iter().map(|at| values.column(*at)), values.num_rows())
        });
        let skips = |row: usize, time: Time, is_gone: bool, stats: &mut DropStats| {
            let time = drop_time.unwrap_or(time);
            let is_forgotten = forgotten.is_forgotten_at(keys[row], time)
                || former_keys
                    .as_ref()
                    .is_some_and(|keys| forgotten.was_forgotten_before_widening(keys[row], time));
            if is_forgotten {
                stats.skipped += 1;
                forgotten.sight(keys[row], time, is_gone, &mut stats.sightings);
            }
            is_forgotten
        };
        let (mut digests, mut stats) =
            (Vec::with_capacity(values.num_rows()), DropStats { truncations, ..DropStats::default() });
        let (mut faulty, to_fill) = (Vec::new(), self.rows_to_fill());
        // Most drops have few scope values, and a look here is far quicker than one into the set.
        let mut recent_scopes = [None; 128];
        for row in (0..values.num_rows()).filter(|row| self.meaning(*row) != RowMeaning::Skipped) {
            let address = RowAddress { group_id: self.group_id, row: (self.batch.offset + row) as u32 };
            if let Some((_, faults)) = faults_by_row.next_if(|(position, _)| *position == row) {
                let own_time =
                    times.as_ref().filter(|times| times.is_valid(row)).map(|times| times.value(row));
                let time = own_time.or(drop_time).unwrap_or(Time::MIN);
                let owner = self.owner(row, keys[row], unreadable_keys.contains(&row));
                match owner {
                    RowOwner::Key(_) if skips(row, time, false, &mut stats) => continue,
                    RowOwner::Key(key) => digests.push(DropRowDigest::of_bad_row(key, time, address)),
                    RowOwner::Anyone => stats.has_unreadable_key = true,
                }
                faulty.push(FaultyRow { position: row, faults, owner });
                continue;
            }
            let time = times.as_ref().map(|times| times.value(row)).or(drop_time).unwrap_or_default();
            let is_gone = matches!(self.meaning(row), RowMeaning::Gone(_));
            if let Some(scopes) = &scopes {
                // A deletion need not say where its key was.
                let scope = Some(scopes[row]).filter(|scope| !is_gone || *scope != 0);
                if std::mem::replace(&mut recent_scopes[scopes[row] as usize % 128], scope) != scope {
                    stats.scopes.extend(scope);
                }
            }
            if skips(row, time, is_gone, &mut stats) {
                continue;
            }
            let content = Layout::content(tracked[row], watched.as_ref().map_or(0, |hashes| hashes[row]));
            let digest = DropRowDigest::new(keys[row], content, time, address, is_gone);
            let is_partial = !is_gone && to_fill.as_ref().is_some_and(|rows| rows.value(row));
            digests.push(if is_partial { digest.partial() } else { digest });
            if !is_gone {
                stats.add_time(time);
            }
        }
        (stats.observations, stats.bytes) = (digests.len() as u64, decoded_bytes(values));
        stats.has_finer_times = self.batch.has_finer_times;
        let has_a_value = |at: &usize| leaves::has_values(values.column(*at));
        stats.filled = (0..values.num_columns()).filter(has_a_value).collect();
        Ok(CheckedBatch { batch: self.batch, digests, tracked, stats, faults: faulty })
    }

    /// The rows that may take a cell from the key's previous one. `None` if there are none.
    fn rows_to_fill(&self) -> Option<BooleanBuffer> {
        let (layout, values) = (self.checks.reader.layout, &self.batch.values);
        let filled = layout.rules.fill.iter().filter(|at| !layout.rules.kept.contains(at));
        let with_null = filled.filter_map(|at| Some(!values.column(*at).logical_nulls()?.inner()));
        let lacking = layout.missing.map(|at| {
            let lists = values.column(at).logical_nulls();
            lists.map_or_else(|| BooleanBuffer::new_set(values.num_rows()), NullBuffer::into_inner)
        });
        with_null.chain(lacking).reduce(|all, more| &all | &more)
    }

    #[inline]
    fn meaning(&self, row: usize) -> RowMeaning {
        self.meanings.as_ref().map_or(RowMeaning::Values, |meanings| meanings[row])
    }

    /// The first fault of each cell, since one that does not convert is NULL afterwards.
    fn faults_by_row(&mut self) -> BTreeMap<usize, Vec<CellFault>> {
        let mut by_row = BTreeMap::<usize, Vec<CellFault>>::new();
        for fault in std::mem::take(&mut self.faults) {
            if self.meaning(fault.row) != RowMeaning::Skipped {
                let of_row = by_row.entry(fault.row).or_default();
                if of_row.iter().all(|known| known.column != fault.column) {
                    of_row.push(fault);
                }
            }
        }
        by_row
    }

    /// Whose row a bad row is. Where a whole row is its own key, it may be what has become of any other.
    fn owner(&self, row: usize, key: u128, is_key_unreadable: bool) -> RowOwner {
        let DropReader { config, layout, .. } = self.checks.reader;
        let has_null = layout.key.iter().any(|at| self.batch.values.column(*at).is_null(row));
        let is_unknown = is_key_unreadable || config.is_keyless() || (has_null && !config.null_keys);
        if is_unknown { RowOwner::Anyone } else { RowOwner::Key(key) }
    }

    /// Notes the values that a reading has refused. It fails if the column was refused as a whole.
    fn note<T>(
        &mut self,
        name: &ColumnName,
        remedy: &str,
        read: Result<(T, Vec<BadValue>), BadValue>,
    ) -> Result<T> {
        let fault = |bad_value: BadValue| CellFault::of_value(name, &bad_value, remedy);
        let (read, refused) = read.map_err(|bad_value| {
            self.checks
                .reader
                .place(self.group_id, self.batch.offset + bad_value.row, fault(bad_value))
                .rejection()
        })?;
        self.faults.extend(refused.into_iter().map(fault));
        Ok(read)
    }

    fn read_deletes(&mut self) -> Result<()> {
        let DropReader { drop, config, layout, .. } = self.checks.reader;
        match self.batch.extra[1].as_ref().map(|column| (column, config.deletes.column.as_ref())) {
            Some((gone, _)) if drop.is_routed() => {
                let meaning = |is_gone| if is_gone { RowMeaning::Gone(None) } else { RowMeaning::Values };
                self.meanings = Some(gone.as_boolean().values().iter().map(meaning).collect());
                return Ok(());
            }
            Some((column, Some(name))) => {
                let remedy = "Correct it, or list the values that mean deleted in `deletes.values` and any to leave out in `deletes.skip`";
                let read = read_leniently(column, |marks| deletes::read(marks, &config.deletes, layout.axis));
                self.meanings = Some(self.note(name, remedy, read)?);
            }
            _ => {}
        }
        if config.feed.is_some() {
            self.skip_tombstones();
        }
        Ok(())
    }

    /// Such a row is not in the source. So in changes it is a deletion at its own time, whatever is wrong with its values.
    fn skip_rows(&mut self) {
        let DropReader { config, layout, .. } = self.checks.reader;
        let Some(skipped) = self.batch.skipped.take().filter(|rows| rows.count_set_bits() > 0) else {
            return;
        };
        let (values, deletes) = (
            &self.batch.values,
            config.mode == Mode::Changes && config.deletes.style != DeletionStyle::Ignore,
        );
        let meanings = self.meanings.get_or_insert_with(|| vec![RowMeaning::Values; values.num_rows()]);
        for row in skipped.set_indices() {
            let has_key = config.null_keys || layout.key.iter().all(|at| values.column(*at).is_valid(row));
            if meanings[row] == RowMeaning::Values {
                meanings[row] =
                    if deletes && has_key { RowMeaning::Gone(Some(Time::MIN)) } else { RowMeaning::Skipped };
            }
        }
        self.faults.retain(|fault| !skipped.value(fault.row) || config.identifies_versions(&fault.column));
    }

    /// From here on they count as skipped. One that cannot be placed rejects the drop, since it is about all keys.
    fn take_truncations(&mut self, times: Option<&Int64Array>) -> Result<Vec<LogPlace>> {
        let reader @ DropReader { config, layout, .. } = self.checks.reader;
        let mut truncations = Vec::new();
        let Some(meanings) = self.meanings.as_mut().filter(|all| all.contains(&RowMeaning::Truncation))
        else {
            return Ok(truncations);
        };
        for (row, meaning) in
            meanings.iter_mut().enumerate().filter(|(_, one)| **one == RowMeaning::Truncation)
        {
            *meaning = RowMeaning::Skipped;
            let reject = |fault| reader.place(self.group_id, self.batch.offset + row, fault).rejection();
            let Some(times) = times.filter(|_| config.follows_log()) else {
                let problem = "it is a truncation, which has no row and so no value in `time.column`";
                let remedy =
                    "Leave `time.column` to the feed, or list \"t\" in `deletes.skip` and apply a snapshot";
                return Err(reject(CellFault::new(row, &config.key[0], problem, remedy)));
            };
            let is_timing =
                |name| config.time.column.iter().chain(&config.time.tiebreak).any(|own| own == name);
            if let Some(at) =
                self.faults.iter().position(|fault| fault.row == row && is_timing(&fault.column))
            {
                return Err(reject(self.faults.swap_remove(at)));
            }
            let position = layout.tiebreaks_in(&self.batch.values.slice(row, 1))?;
            let position = position.map(|position| position.value(0).to_vec()).unwrap_or_default();
            truncations.push(LogPlace { time: times.value(row), position });
        }
        Ok(truncations)
    }

    /// A feed may follow a deletion with an event that has nothing in it, for Kafka's compaction.
    fn skip_tombstones(&mut self) {
        let DropBatch { values, extra, .. } = &self.batch;
        let key = self.checks.reader.layout.key.iter().map(|at| values.column(*at));
        let nulls: Option<Vec<_>> =
            key.chain(extra.iter().flatten()).map(|column| column.logical_nulls()).collect();
        let Some(nulls) = nulls.filter(|_| extra.iter().any(Option::is_some)) else { return };
        let is_empty = |row: &usize| {
            nulls.iter().all(|nulls| nulls.is_null(*row)) && self.faults.iter().all(|fault| fault.row != *row)
        };
        for row in (0..values.num_rows()).filter(is_empty) {
            self.meanings.get_or_insert_with(|| vec![RowMeaning::Values; values.num_rows()])[row] =
                RowMeaning::Skipped;
        }
    }

    /// Debezium sends a changed primary key as a deletion and an insertion. The new key has no value for a placeholder to keep.
    fn check_insertions_are_whole(&mut self) -> Result<()> {
        let DropReader { drop, config, layout, .. } = self.checks.reader;
        let insertion = config.feed.and_then(|feed| feed.insertion);
        let (Some(insertion), Some(missing), Some(operations)) =
            (insertion, layout.missing, &self.batch.extra[1])
        else {
            return Ok(());
        };
        let kept = self.batch.values.column(missing).as_string::<i32>();
        if kept.null_count() == kept.len()
            || drop.is_routed()
            || config.missing_columns == MissingColumns::Keep
        {
            return Ok(());
        }
        let operations = cast(operations, &DataType::Utf8)?;
        for (row, (kept, operation)) in kept.iter().zip(operations.as_string::<i32>()).enumerate() {
            let Some(kept) = kept.filter(|_| operation == Some(insertion)) else { continue };
            let problem =
                "a new key has the placeholder for an unchanged value, as when a primary key is changed";
            let remedy = match drop.fetch {
                Some(_) => {
                    "Set the table's REPLICA IDENTITY to FULL, and run `annals dismiss`, which goes on from a new snapshot"
                }
                None => {
                    "Put the row's value in its place. To have the source send it, set the table's REPLICA IDENTITY to FULL"
                }
            };
            let columns: Vec<String> = serde_json::from_str(kept).map_err(Error::bug_by)?;
            self.faults.extend(
                columns.iter().map(|name| CellFault::new(row, &ColumnName::new(name), problem, remedy)),
            );
        }
        Ok(())
    }

    fn check_no_nulls(&mut self) {
        let DropReader { drop, config, layout, .. } = self.checks.reader;
        let DropBatch { values, extra, .. } = &self.batch;
        let mut check = |role: &str, name: &ColumnName, column: Option<&dyn Array>| {
            let fault = |row| {
                let setting =
                    if role == "key" { ". If NULL is a value of the key, set null_keys = true" } else { "" };
                let remedy = format!("Give every row a {role}, or leave such rows out{setting}");
                CellFault::new(row, name, format!("the {role} `{name}` is NULL"), &remedy)
            };
            self.faults.extend(null_rows(column, values.num_rows()).into_iter().map(fault));
        };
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
                let column = columns.get(at).filter(|_| columns.len() == names.len());
                check(role, name, column.map(|at| &**values.column(*at)));
            }
        }
        if let Some((column, name)) =
            extra[0].as_ref().zip(config.time.column.as_ref()).filter(|_| !drop.is_routed())
        {
            check("time", name, Some(column));
        }
    }

    fn check_lengths(&mut self) -> Result<()> {
        let layout = self.checks.reader.layout;
        layout.text_lengths.iter().try_for_each(|(at, lengths)| {
            let remedy = "Shorten it, or widen the column with the tool that declared its length";
            let checked = read_leniently(self.batch.values.column(*at), |texts| lengths.check(texts));
            self.note(&ColumnName::of(layout.values.field(*at)), remedy, checked)
        })
    }

    /// NULL where a time is missing or cannot be read.
    fn read_times(&mut self) -> Result<Option<Int64Array>> {
        let RowChecks { reader, time_limit, deletion_time, .. } = self.checks;
        if reader.drop.is_routed() {
            return Ok(self.batch.extra[0].as_ref().map(|times| times.as_primitive().clone()));
        }
        let Some((column, name)) = self.batch.extra[0].as_ref().zip(reader.config.time.column.as_ref())
        else {
            return Ok(None);
        };
        let read = read_leniently(column, |times| reader.layout.axis.read(times));
        let mut times = self.note(name, "Correct the value", read)?;
        let deleted_at = |row: usize| match self.meaning(row) {
            RowMeaning::Gone(mark) => mark.or(deletion_time),
            _ => None,
        };
        if (0..times.len()).any(|row| deleted_at(row).is_some()) {
            let later = |(row, time): (usize, Option<Time>)| time.and(time.max(deleted_at(row)));
            times = times.iter().enumerate().map(later).collect();
        }
        if let Some(earliest) = reader.drop.fetch.as_ref().and_then(|step| step.earliest) {
            times = times.unary(|time| time.max(earliest));
        }
        for row in
            (0..times.len()).filter(|row| time_limit.excludes(times.value(*row)) && times.is_valid(*row))
        {
            let (problem, remedy) = time_limit.why_excluded(times.value(row));
            self.faults.push(CellFault::new(row, name, format!("the time {problem}"), remedy));
        }
        Ok(Some(times))
    }
}
