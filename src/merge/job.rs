//! Takes one drop through the stages of a merge.

use chrono::DateTime;

use super::bulk::RowFate;
use super::edit::Edit;
use super::fold::{FoldContext, ShapeFold, Tally, WaveChanges, fold_wave};
use super::input::Merge;
use super::matching::{MatchedBucket, Waves};
use super::plan::{FileSummary, NewRows, Planner};
use super::repair::Repair;
use super::scan::{ScanPlanner, Scans};
use super::values::{ValueCache, WaveValues};
use super::write::{EditBacklog, Edits, GroupCopier, MergeOutput, PlanWriter, SingleEdits, write_marks};
use crate::base::{GroupSize, MemoryLease, Result};
use crate::source::DropStats;
use crate::state::QuarantineWriter;
use crate::table::{ChangeFileWriter, OpenFile, bytes_touched};

/// The least memory that a merge asks for, however small the drop.
const LEAST_MEMORY: usize = 16 << 20;

/// What a touched row takes in memory on its way through the fold, beside its values.
const ROW_OVERHEAD_BYTES: usize = 300;

/// Checks the rows, works out what they and the repair do, and writes that. For one shard of several, the caller has to judge the
/// deletions.
pub fn write(mut merge: Merge, output: &mut MergeOutput) -> Result<(Tally, DropStats)> {
    // A rebuild may replace the files at once.
    merge.data.is_read_only =
        output.attempt.is_dry_run() || matches!(merge.repair, Some(Repair::Restyle { .. }));
    let Merge { reader, data, files, manifest, .. } = &merge;
    let keys = if merge.repair.is_some() || merge.rewrites_all { usize::MAX } else { reader.drop.rows() };
    let table_bytes =
        bytes_touched(reader.config, data.tuning, files.iter().flatten().copied(), manifest, keys);
    let drop_bytes = reader.drop.bytes_per_row().saturating_mul(4 * reader.drop.rows());
    let _turn = data.tuning.take_turn(drop_bytes.saturating_add(2 * table_bytes as usize));
    let job = MergeJob::scan(&merge)?;
    let stats = job.stats().clone();
    let mut tally = job.run(Some(output))?;
    tally.log_ends.extend_from_slice(&stats.truncations);
    tally.note_log_end(&data.layout.rules, &mut output.step.manifest);
    let now = DateTime::from_timestamp_millis(output.attempt.began_at()).unwrap_or_default();
    tally
        .bad_rows
        .quarantine(merge.row_checks(), QuarantineWriter::new(output.attempt, output.delivery.name, now))?;
    Ok((tally, stats))
}

/// As [`write()`], but it writes nothing.
pub fn count(mut merge: Merge) -> Result<Tally> {
    merge.data.is_read_only = true;
    MergeJob::scan(&merge)?.run(None)
}

/// A drop that has been scanned, and has passed the checks on its rows.
struct MergeJob<'a> {
    input: &'a Merge<'a>,
    scans: Scans,
    memory: MemoryLease,
    /// About what a touched row takes in memory.
    row_bytes: usize,
}

impl<'a> MergeJob<'a> {
    fn scan(input: &'a Merge<'a>) -> Result<Self> {
        let drop = input.reader.drop;
        let rows = drop.rows().saturating_add(input.table_rows_concerned());
        let mut expected = drop.bytes_per_row().saturating_add(ROW_OVERHEAD_BYTES);
        loop {
            let wanted = rows.saturating_mul(expected).saturating_mul(4).saturating_add(LEAST_MEMORY);
            let memory = MemoryLease::of(wanted, input.data.tuning.spare_bytes);
            let scans =
                ScanPlanner { input, memory: memory.0, wave_rows: wave_share(&memory) / expected }.run()?;
            let found = (scans.drop.stats.bytes / drop.rows().max(1))
                .max(scans.table.bytes_per_row())
                .saturating_add(ROW_OVERHEAD_BYTES);
            // A footer can understate the rows by far. The buckets are then too large, and are made again.
            if found / 2 <= expected || rows.saturating_mul(found) <= wave_share(&memory) {
                return Ok(Self { input, scans, memory, row_bytes: found.max(expected) });
            }
            expected = found;
        }
    }

    fn stats(&self) -> &DropStats {
        &self.scans.drop.stats
    }

    fn run(mut self, mut output: Option<&mut MergeOutput>) -> Result<Tally> {
        let shapes = ShapeFold::of(self.input, &self.scans, self.memory.0 / 4)?;
        let settle = |bucket| match &shapes {
            Some(shapes) => shapes.settle(bucket),
            None => Ok(bucket),
        };
        let (waves, first_wave) =
            Waves::first(self.input, &self.scans, wave_share(&self.memory), self.row_bytes, &settle)?;
        let mut progress = WaveProgress {
            waves: &waves,
            shapes: shapes.as_ref(),
            tally: Tally::new(self.scans.repeats, std::mem::take(&mut self.scans.drop.bad_rows)),
            edited_rows: vec![0; self.scans.table.files.len()],
            backlog: EditBacklog::new(self.input.data.layout),
        };
        match waves.count() {
            1 => self.scans.free_digests(),
            count => tracing::debug!("the touched keys take {count} waves to fit in `memory_limit`"),
        }
        self.run_waves(first_wave, &mut progress, output.as_deref_mut())?;
        if waves.count() > 1 {
            self.scans.free_digests();
            let (nothing_new, no_values) = (WaveChanges::default(), ValueCache::new(self.input.data.layout));
            let edits = SingleEdits::Spilled(&progress.backlog);
            self.plan_and_write(&progress, Some(edits), &nothing_new, &no_values, output)?;
        }
        Ok(progress.tally)
    }

    fn run_waves(
        &self,
        first_wave: Vec<MatchedBucket>,
        progress: &mut WaveProgress,
        mut output: Option<&mut MergeOutput>,
    ) -> Result<()> {
        let (context, waves) = (FoldContext::new(self.input, &self.scans), progress.waves);
        let (mut source, mut first_wave) =
            (WaveValues::new(self.input, &self.scans, waves), Some(first_wave));
        let reader = &self.input.reader;
        for wave in 0..waves.count() {
            let matched = first_wave.take().map_or_else(|| waves.later(wave, self.input, &self.scans), Ok)?;
            let (mut changes, values) = fold_wave(&context, wave, matched, &mut source)?;
            if wave == 0 {
                let copied =
                    self.scans.copied_groups.iter().map(|group_id| reader.drop.rows_in(*group_id) as u64);
                changes = changes.and(WaveChanges::of_first_versions(copied.sum()));
            }
            changes = changes.and(progress.shapes.map(ShapeFold::take_settled).unwrap_or_default());
            progress.tally.add_wave(&changes, &values);
            for edits in changes.edits.chunk_by(|a, b| a.at.group_id == b.at.group_id) {
                progress.edited_rows[self.scans.table.file_of(edits[0].at.group_id)] += edits.len();
            }
            if wave + 1 == waves.count() {
                progress.tally.finish(&context)?;
                self.record_scopes(&mut changes);
            }
            if progress.tally.bad_rows.count(reader) > reader.tolerated_bad_rows() {
                // The later waves only look for more conflicts to name.
                if progress.tally.bad_rows.count(reader) > reader.named_bad_rows() {
                    progress.tally.bad_rows.check(self.input.row_checks())?;
                }
                continue;
            }
            let edits = (waves.count() == 1).then(|| SingleEdits::InMemory(&changes.edits, &values));
            if let Some(output) = output.as_deref_mut() {
                changes.count_into(&mut output.step.manifest);
                if edits.is_none() {
                    progress.backlog.add(&changes.edits, &values)?;
                }
            }
            self.plan_and_write(progress, edits, &changes, &values, output.as_deref_mut())?;
        }
        Ok(())
    }

    /// Plans the new rows of `changes`. Given `edits`, which are then all of the drop's, it plans the table's files and the
    /// copied row groups too. Without an output it only logs the plan.
    fn plan_and_write(
        &self,
        progress: &WaveProgress,
        edits: Option<SingleEdits>,
        changes: &WaveChanges,
        values: &ValueCache,
        output: Option<&mut MergeOutput>,
    ) -> Result<()> {
        let data = &self.input.data;
        let bulk = progress.shapes.map(|shapes| &shapes.bulk);
        let copier = GroupCopier { input: self.input, scans: &self.scans };
        let (files, copied_groups) = match edits {
            Some(_) => (&self.scans.table.files[..], &copier.groups(bulk)),
            None => (&[][..], &Vec::new()),
        };
        let edited_in_bulk =
            |group_id| bulk.map_or(0, |bulk| bulk.table.rows_in(group_id, RowFate::is_edit).count());
        let summary = |(open, edited_rows): (&OpenFile, &usize)| FileSummary {
            rows: open.parquet.rows(),
            bytes: open.file.size as usize,
            decoded_bytes: open.parquet.decoded_bytes(),
            marked_rows: open.parquet.deleted().len() as usize,
            edited_rows: edited_rows + open.group_ids().map(edited_in_bulk).sum::<usize>(),
            must_be_written: self.input.rewrites_all || open.file.uncommitted.is_some(),
            partition: open.file.partition_hash(),
        };
        let summaries: Vec<FileSummary> = files.iter().zip(&progress.edited_rows).map(summary).collect();
        let sizes: Vec<GroupSize> = copied_groups.iter().map(|group| group.size).collect();
        let new = NewRows {
            copied_groups: &sizes,
            versions: changes.added.len(),
            bytes_per_version: values.bytes_per_row(),
        };
        let plan = &self.planner(progress.waves).plan(&summaries, new);
        tracing::debug!("the plan for the data files: {plan}");
        let Some(output) = output else { return Ok(()) };
        // Where rows go or get another start, only a comparison of the files tells the updates from the rest.
        let moves_in_bulk =
            bulk.is_some_and(|bulk| bulk.table.fates().iter().any(|fate| fate.change.start.is_some()));
        if moves_in_bulk || !changes.edits.iter().all(Edit::keeps_start) {
            output.step.change_files = None;
        }
        let attempt = output.attempt;
        let feed = output
            .step
            .change_files
            .as_ref()
            .map(|_| ChangeFileWriter::new(attempt, &data.layout.schema, data.tuning));
        let edits = Edits {
            single: edits.unwrap_or(SingleEdits::InMemory(&[], values)),
            bulk: bulk.map(|bulk| &bulk.table),
            delivery: output.delivery,
            feed: feed.as_ref(),
        };
        let (versions, records, journal) = (&changes.added, &changes.new_records, &changes.journal);
        PlanWriter { plan, data, files, edits, copier, copied_groups, versions, records, journal, values }
            .write(output)?;
        write_marks(&changes.journal_marks, data, output)?;
        if let Some((files, feed)) = output.step.change_files.as_mut().zip(feed) {
            files.extend(feed.finish()?);
        }
        Ok(())
    }

    fn planner(&self, waves: &Waves) -> Planner {
        Planner {
            tuning: self.input.data.tuning,
            deletion_vectors: self.input.reader.config.deletion_vectors,
            has_surrogates: self.input.data.layout.history.sequence.is_some(),
            wave_memory: wave_share(&self.memory),
            has_several_waves: waves.count() > 1,
        }
    }

    /// Records the scope values that this snapshot covers, so that a late snapshot of the same scope can be
    /// detected.
    fn record_scopes(&self, changes: &mut WaveChanges) {
        if let Some(snapshot) = self.input.snapshot().filter(|snapshot| !snapshot.has_own_times) {
            let scopes = self.stats().scopes.iter().copied();
            changes
                .record_scopes(scopes.filter(|scope| self.input.data.shard.has_key(*scope)), snapshot.time);
        }
    }
}

/// The bytes that one wave may hold. The rest of the lease is for the digests and for the values that the
/// scan kept.
fn wave_share(memory: &MemoryLease) -> usize {
    memory.0 / 5 * 2
}

/// What is carried from one wave to the next.
struct WaveProgress<'a> {
    waves: &'a Waves<'a>,
    shapes: Option<&'a ShapeFold<'a>>,
    tally: Tally,
    /// For each of the table's files, how many of its rows are edited one by one.
    edited_rows: Vec<usize>,
    /// The edits themselves, if there are several waves.
    backlog: EditBacklog<'a>,
}
