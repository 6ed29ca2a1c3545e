//! The driver of a cluster: divides a drop's work into tasks, runs the guards on their totals, and gathers
//! their files into one commit.

use std::collections::HashSet;

use rayon::prelude::*;

use super::job::{ClusterJob, ShardResult, ShardWrite, SharedPreparation, Task};
use super::scheduler::{self, Stage};
use crate::base::{Error, Result};
use crate::delta::DataFile;
use crate::merge::{Merge, MergeOutput, Tally};
use crate::ops::{AdmittedDrop, Catalog, Executor};
use crate::source::{
    BLOCK_BYTES, BadRowList, DecodeOptions, DeltaRows, DropContent, DropOpener, DropStats, OpenDrop,
    data_files, format_of, routed,
};
use crate::state::Shard;
use crate::storage::FileSet;
use crate::table::Table;

/// A task reads at most about this many files' worth of bytes.
const FILES_PER_TASK: usize = 8;

pub struct Cluster<'a> {
    pub catalog: &'a Catalog,
    /// How many tasks can run at once.
    pub slots: usize,
    /// `None` leaves the number to the sizes of table and drop.
    pub shards: Option<u32>,
}

impl DropOpener for Cluster<'_> {
    fn open(&self, source: &FileSet, table: &Table, _: DecodeOptions) -> Result<(OpenDrop, u128)> {
        if table.config.checks.quarantines() {
            return Err(Error::config(
                "a cluster does not quarantine rows. Set checks.bad_rows = \"reject\", or apply the drop with `annals apply`",
            ));
        }
        if DeltaRows::in_folder(source)?.is_some() {
            return Err(Error::rejected(
                "a cluster takes no Delta table as a drop. Apply it with `annals apply`",
            ));
        }
        data_files(source, &table.config).par_iter().try_for_each(|stamp| {
            let name = stamp.under(source.name.as_ref());
            match format_of(&name.to_string_lossy(), source.blob(stamp))?.is_splittable() {
                true => Ok(()),
                false => Err(Error::rejected(
                    "a cluster takes only Parquet drops. Convert it, or apply it with `annals apply`",
                )),
            }
        })?;
        let (drop, content) =
            (OpenDrop::new(source, &table.config, table.tuning)?, DropContent::of(source, &table.config));
        let tasks: Vec<Task> =
            self.divide(content.blocks(), |_| BLOCK_BYTES as usize).into_iter().map(Task::Hash).collect();
        let hashes = scheduler::run::<Vec<u128>>(
            Stage::Map,
            &ClusterJob::new(self.catalog, &table.config, source)?,
            &tasks,
        )?;
        Ok((drop, content.combine(hashes.into_iter().collect::<Result<Vec<_>>>()?.concat())))
    }
}

impl Executor for Cluster<'_> {
    fn merge(
        &self,
        admitted: &AdmittedDrop,
        merge: Merge,
        output: &mut MergeOutput,
    ) -> Result<(Tally, DropStats)> {
        let files = merge.files.clone().unwrap_or_default();
        let count = self.shard_count(admitted, &files);
        let (mut shard_files, mut spanning) = (vec![Vec::new(); count as usize], Vec::new());
        for file in files {
            // A task needs a file's statistics only to log the file again with a deletion vector.
            let stats = file.stats.clone().filter(|_| admitted.config.deletion_vectors);
            let (shard, file) = (Shard::of_path(&file.path), DataFile { stats, ..file.clone() });
            let home = Shard::of_key(shard.keys().0, count);
            if home.contains(shard) {
                shard_files[home.index as usize].push(file)
            } else {
                spanning.push(file)
            }
        }
        let mut job = ClusterJob::new(self.catalog, &admitted.config, admitted.source)?;
        job.preparation = Some(SharedPreparation::of(admitted, &merge, count)?);
        routed::check_names(&admitted.schema_plan.layout)?;
        let stats = self.shuffle(admitted, &job, &spanning)?;
        admitted.source.check_unchanged(&data_files(admitted.source, &admitted.config))?;
        admitted.check(&stats)?;
        if let Some(preparation) = &mut job.preparation {
            preparation.scopes.clone_from(&stats.scopes);
            preparation.arrival.truncations.clone_from(&stats.truncations);
        }
        let shards = ShuffledDrop { admitted, job, shard_files };

        let written = shards.write(output);
        let settled = output.attempt.remove_strays();
        output.step.removed.extend(spanning);
        let tally = written?;
        tally.note_log_end(&admitted.schema_plan.layout.rules, &mut output.step.manifest);
        Ok((tally, settled.map(|()| stats)?))
    }
}

impl Cluster<'_> {
    /// Chooses the number of shards: enough for the table's size, no fewer than the table has now, and one
    /// for each slot if there are enough rows to keep them all busy.
    fn shard_count(&self, admitted: &AdmittedDrop, files: &[&DataFile]) -> u32 {
        let (rows, tuning) = (admitted.rows.rows().max(admitted.manifest.rows as usize), self.catalog.tuning);
        let busy = self.slots.min(rows / (2 * tuning.row_group_rows)).min(Shard::MOST as usize) as u32;
        let chosen =
            self.shards.unwrap_or_else(|| Shard::count_for(files.iter().copied(), rows, tuning).max(busy));
        // At least 2: with one shard, file names have no random suffix, so two runs of a task could write the
        // same file.
        chosen.clamp(2, Shard::MOST).next_power_of_two()
    }

    /// Divides items into consecutive groups of about equal bytes, one for each task. There is one group for
    /// each slot, unless the groups would then be very small or very large.
    fn divide<T>(&self, items: Vec<T>, bytes: impl Fn(&T) -> usize) -> Vec<Vec<T>> {
        let file_bytes = self.catalog.tuning.file_bytes;
        let (total, slots) = (items.iter().map(&bytes).sum::<usize>(), self.slots.max(1));
        let rounds = total.div_ceil(slots * FILES_PER_TASK * file_bytes).max(1);
        let (share, mut runs, mut taken) =
            (total.div_ceil(rounds * slots).max(file_bytes), Vec::<Vec<T>>::new(), 0);
        for item in items {
            let (is_full, size) = (taken >= runs.len() * share, bytes(&item));
            match runs.last_mut() {
                Some(run) if !is_full => run.push(item),
                _ => runs.push(vec![item]),
            }
            taken += size;
        }
        runs
    }

    /// Sends each shard its rows of the drop, and of the files that span shards.
    fn shuffle(&self, admitted: &AdmittedDrop, job: &ClusterJob, spanning: &[DataFile]) -> Result<DropStats> {
        let places = |group_ids: Vec<u32>| {
            group_ids.into_iter().map(|group_id| admitted.rows.place_of(group_id)).collect()
        };
        let routes =
            self.divide(admitted.rows.group_ids().collect(), |group_id| admitted.rows.bytes_in(*group_id));
        let rehomes = self.divide(spanning.to_vec(), |file| file.size as usize);
        let tasks: Vec<Task> = routes
            .into_iter()
            .map(places)
            .map(Task::Route)
            .chain(rehomes.into_iter().map(Task::Rehome))
            .collect();
        let (mut stats, mut bad_rows) = (DropStats::default(), BadRowList::default());
        for answer in scheduler::run(Stage::Shuffle, job, &tasks)? {
            let (of_task, bad_in_task) = answer?;
            (stats, bad_rows) = (stats.and(of_task), bad_rows.and(bad_in_task));
        }
        if bad_rows.count() > 0 { Err(bad_rows.rejection(None)) } else { Ok(stats) }
    }
}

/// The shards of a drop that has been shuffled.
struct ShuffledDrop<'a> {
    admitted: &'a AdmittedDrop<'a>,
    job: ClusterJob,
    /// For each shard, the table's files that hold only keys of that shard.
    shard_files: Vec<Vec<DataFile>>,
}

impl ShuffledDrop<'_> {
    fn reduce(
        &self,
        mut writing: impl FnMut(usize) -> Option<ShardWrite>,
    ) -> Result<Vec<Result<ShardResult>>> {
        let task = |(index, files): (usize, &Vec<DataFile>)| Task::Merge {
            shard: Shard { index: index as u32, count: self.shard_files.len() as u32 },
            files: files.clone(),
            writing: writing(index).map(Box::new),
        };
        scheduler::run(
            Stage::Reduce,
            &self.job,
            &self.shard_files.iter().enumerate().map(task).collect::<Vec<_>>(),
        )
    }

    /// Merges without writing.
    fn count(&self) -> Result<Vec<Tally>> {
        self.reduce(|_| None)?.into_iter().map(|merged| Ok(merged?.tally)).collect()
    }

    fn sum_and_check(&self, tallies: Vec<Tally>) -> Result<Tally> {
        let all = tallies.into_iter().fold(Tally::default(), Tally::and);
        all.check_shares(&self.admitted.config, &self.admitted.arrival).map(|()| all)
    }

    /// How many surrogates each shard needs, or `None` unless they are a sequence. Surrogates have no gaps, so
    /// every shard's count must be known before any shard writes.
    fn surrogates_needed(&self) -> Result<Option<Vec<u64>>> {
        if self.admitted.schema_plan.layout.history.sequence.is_none() {
            return Ok(None);
        }
        let tallies = self.count()?;
        let needed = tallies.iter().map(|tally| tally.new_rows).collect();
        self.sum_and_check(tallies).map(|_| Some(needed))
    }

    fn write(&self, output: &mut MergeOutput) -> Result<Tally> {
        let (needed, attempt) = (self.surrogates_needed()?, output.attempt);
        let answers = self.reduce(|shard| {
            let highest_surrogate = output.step.manifest.highest_surrogate;
            output.step.manifest.highest_surrogate =
                highest_surrogate.saturating_add_unsigned(needed.as_ref().map_or(0, |all| all[shard]));
            Some(ShardWrite { attempt: attempt.terms().clone(), highest_surrogate })
        })?;
        // Adopt all files before raising any shard's failure, so that the failed attempt deletes the other
        // shards' files too.
        answers
            .iter()
            .flatten()
            .flat_map(|merged| &merged.written)
            .for_each(|path| attempt.adopt(path.clone()));
        let (mut tallies, mut merged_away) = (Vec::new(), HashSet::new());
        let former_mapping = self.shard_files.iter().flatten().find_map(|file| file.mapping.clone());
        let mapping = attempt.scheme().mapping_for(&self.admitted.schema_plan.layout.schema)?;
        let step = &mut output.step;
        for (shard, merged) in answers.into_iter().enumerate() {
            let merged = merged?;
            if needed.as_ref().is_some_and(|all| all[shard] != merged.tally.new_rows) {
                return Err(Error::bug("a shard used other surrogates than it was given"));
            }
            for (total, growth) in step.manifest.totals().into_iter().zip(merged.growth) {
                *total = total.saturating_add_signed(growth);
            }
            for (list, added) in step.manifest.record_lists().into_iter().zip(merged.added_records) {
                list.extend(added);
            }
            step.added.extend(merged.added.into_iter().map(|file| file.under(&mapping)));
            step.removed.extend(merged.removed.into_iter().map(|file| file.under(&former_mapping)));
            let change_files = step.change_files.take().zip(merged.change_files);
            step.change_files = change_files.map(|(so_far, more)| [so_far, more].concat());
            merged_away.extend(merged.removed_records);
            tallies.push(merged.tally);
        }
        for list in step.manifest.record_lists() {
            list.retain(|segment| !merged_away.contains(&segment.path));
        }
        self.sum_and_check(tallies)
    }
}
