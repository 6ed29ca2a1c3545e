//! Carries out a plan: every file is a job of its own, and they run side by side.

use arrow::array::ArrayRef;
use rayon::prelude::*;

use super::pool::Pool;
use super::surrogates::Numbering;
use super::{Edit, Plan};
use crate::error::Result;
use crate::history::{Note, Row, Version};
use crate::parquet_file::BATCH_ROWS;
use crate::progress;
use crate::table::records::Heading;
use crate::table::{Attempt, DataFile, Indexed, Manifest};

/// The writing of one file. An offset is a place among the new rows: the plain chunks', then the added.
enum Job<'a> {
    Splice(&'a Indexed, &'a [Edit]),
    Plain { chunks: &'a [u32], offset: usize },
    Append { versions: &'a [Version], offset: usize, absorbs: Vec<(&'a Indexed, &'a [Edit])> },
}

impl Plan<'_> {
    /// Writes the data files and the records, and returns the files added and those removed.
    pub fn write(
        mut self,
        attempt: &Attempt,
        manifest: &mut Manifest,
        rewrites_all: bool,
    ) -> Result<(Vec<DataFile>, Vec<DataFile>)> {
        self.added.iter().try_for_each(|version| Pool::check_fetched(&version.values, true))?;
        self.edits
            .iter()
            .flat_map(|edit| &edit.becomes)
            .try_for_each(|version| Pool::check_fetched(&version.values, false))?;
        // The drop's own order, which keeps any clustering that it has.
        self.added.par_sort_by_key(|version| (version.values.base.batch, version.values.base.index));
        self.count_rows(manifest);
        let surrogates = self.surrogates(&mut manifest.highest_surrogate)?;

        self.remove_marked_rows(rewrites_all);
        let jobs = self.jobs(rewrites_all);
        let bar = progress::bar("writing", jobs.iter().map(|job| self.rows_of(job)).sum());
        let run =
            |job: &Job| self.run(job, attempt, &surrogates).inspect(|_| bar.inc(self.rows_of(job) as u64));
        let (added, recorded) = rayon::join(
            || jobs.par_iter().with_max_len(1).map(run).collect::<Result<Vec<_>>>(),
            || self.write_records(attempt, manifest),
        );
        recorded?;
        let removed = jobs.iter().flat_map(|job| match job {
            Job::Splice(file, _) => vec![file.file.clone()],
            Job::Plain { .. } => Vec::new(),
            Job::Append { absorbs, .. } => absorbs.iter().map(|(file, _)| file.file.clone()).collect(),
        });
        Ok((added?.into_iter().flatten().collect(), removed.collect()))
    }

    /// A file that is written again loses the rows that its deletion vector marks.
    fn remove_marked_rows(&mut self, rewrites_all: bool) {
        let mut files: std::collections::HashSet<usize> =
            self.edits.iter().map(|edit| self.index.file_of(edit.at.chunk)).collect();
        files.extend(self.files_to_absorb());
        for (_, file) in
            self.index.files.iter().enumerate().filter(|(at, _)| rewrites_all || files.contains(at))
        {
            for group in file.parquet.groups() {
                let at = |row| crate::shards::Position { chunk: file.first_chunk + group as u32, row };
                self.edits.extend(file.parquet.deleted_in(group).into_iter().map(|row| Edit {
                    at: at(row),
                    was: crate::history::Span::open(0),
                    becomes: None,
                }));
            }
        }
        self.edits.par_sort_unstable_by_key(|edit| edit.at);
    }

    fn plain_rows(&self, chunks: &[u32]) -> usize {
        chunks.iter().map(|chunk| self.scan.reader.drop.rows_in(*chunk)).sum()
    }

    fn count_rows(&self, manifest: &mut Manifest) {
        let plain = self.plain_rows(&self.plain) as u64;
        let versions = || self.added.iter().chain(self.edits.iter().flat_map(|edit| &edit.becomes));
        let live = plain + versions().filter(|version| version.span.current).count() as u64;
        let were_live = self.edits.iter().filter(|edit| edit.was.current).count() as u64;
        manifest.rows =
            (manifest.rows + plain + versions().count() as u64).saturating_sub(self.edits.len() as u64);
        manifest.live_keys = (manifest.live_keys + live).saturating_sub(were_live);
    }

    /// One for each new row, or none if the table has no such column.
    fn surrogates(&self, highest: &mut i64) -> Result<Vec<i64>> {
        let layout = self.data.layout;
        if layout.history.surrogate.is_none() {
            return Ok(Vec::new());
        }
        let mut numbering = Numbering::new(layout)?;
        for chunks in self.plain.chunks(rayon::current_num_threads()) {
            let keys =
                chunks.par_iter().map(|chunk| self.scan.reader.keys(*chunk)).collect::<Result<Vec<_>>>()?;
            for (chunk, batches) in chunks.iter().zip(keys) {
                let mut starts = self.plain_starts(*chunk);
                batches.iter().try_for_each(|key| numbering.add(key, starts.by_ref().take(key[0].len())))?;
            }
        }
        for versions in self.added.chunks(BATCH_ROWS) {
            let column =
                |at: &usize| self.pool.column(*at, versions.iter().map(|version| version.values.base));
            let key: Vec<ArrayRef> = layout.key.iter().map(column).collect::<Result<_>>()?;
            numbering.add(&key, versions.iter().map(|version| version.span.start))?;
        }
        numbering.finish(highest)
    }

    fn jobs(&self, rewrites_all: bool) -> Vec<Job<'_>> {
        let edits_of = |at: usize| {
            let from =
                |file: usize| self.edits.partition_point(|edit| self.index.file_of(edit.at.chunk) < file);
            (&self.index.files[at], &self.edits[from(at)..from(at + 1)])
        };
        let absorbed = self.files_to_absorb();
        let spliced = (0..self.index.files.len()).filter(|at| !absorbed.contains(at)).map(edits_of);
        let mut jobs: Vec<Job> = spliced
            .filter(|(_, edits)| rewrites_all || !edits.is_empty())
            .map(|(file, edits)| Job::Splice(file, edits))
            .collect();
        jobs.extend(
            self.scan
                .reader
                .drop
                .files_of(&self.plain, self.data.tuning.file_bytes)
                .into_iter()
                .map(|(chunks, offset)| Job::Plain { chunks, offset }),
        );
        let mut absorbs: Vec<_> = absorbed.into_iter().map(edits_of).collect();
        let mut offset = self.plain_rows(&self.plain);
        for versions in self.added.chunks(self.rows_per_file()) {
            jobs.push(Job::Append { versions, offset, absorbs: std::mem::take(&mut absorbs) });
            offset += versions.len();
        }
        // The longest first, so that no core is left waiting for the last.
        jobs.sort_by_key(|job| std::cmp::Reverse((matches!(job, Job::Append { .. }), self.rows_of(job))));
        jobs
    }

    /// Small files that join a small drop's new rows, so that their number stays bounded. Each is no
    /// larger than twice what it joins, which keeps the times that a row is rewritten logarithmic.
    fn files_to_absorb(&self) -> Vec<usize> {
        let (tuning, files) = (self.data.tuning, &self.index.files);
        let is_small = |at: &usize| {
            files[*at].parquet.rows() < tuning.large_file_rows
                && files[*at].file.size < tuning.file_bytes as u64 / 8
        };
        let mut small: Vec<usize> = (0..files.len()).filter(is_small).collect();
        if small.len() < tuning.merge_at
            || self.added.is_empty()
            || self.added.len() >= tuning.large_file_rows
        {
            return Vec::new();
        }
        small.sort_by_key(|at| files[*at].parquet.rows());
        let mut rows = self.added.len();
        let joins = |(place, at): &(usize, usize)| {
            let (own, before) = (files[*at].parquet.rows(), rows);
            rows += own;
            *place == 0 || (own <= 2 * before && before < tuning.row_group_rows)
        };
        small.into_iter().enumerate().take_while(joins).map(|(_, at)| at).collect()
    }

    fn rows_of(&self, job: &Job) -> usize {
        match job {
            Job::Splice(file, _) => file.parquet.rows(),
            Job::Plain { chunks, .. } => self.plain_rows(chunks),
            Job::Append { versions, .. } => versions.len(),
        }
    }

    fn run(&self, job: &Job, attempt: &Attempt, surrogates: &[i64]) -> Result<Vec<DataFile>> {
        let from = |offset: &usize| surrogates.get(*offset..).unwrap_or_default();
        match job {
            Job::Splice(file, edits) => {
                self.splice(attempt, file, edits).map_err(|error| self.data.blame(&file.file, error))
            }
            Job::Plain { chunks, offset } => self.write_plain(attempt, chunks, from(offset)),
            Job::Append { versions, offset, absorbs } => {
                let older = absorbs
                    .iter()
                    .map(|(file, edits)| self.edited_rows(file, edits))
                    .collect::<Result<Vec<_>>>()?;
                self.data.append(
                    attempt,
                    older.into_iter().flatten().map(Ok).chain(self.new_rows(versions, from(offset))),
                )
            }
        }
    }

    fn write_records(&self, attempt: &Attempt, manifest: &mut Manifest) -> Result<()> {
        let heading =
            |(key, note): &(u128, Note)| Heading { key: *key, time: note.observation.time, kind: note.kind };
        let headings: Vec<Heading> = self.notes.iter().map(heading).collect();
        let cell = |(_, note): &(u128, Note), column: usize| match &note.observation.values {
            _ if self.data.layout.tiebreak.contains(&column) => note.observation.tiebreak,
            Some(values) => values.source(column),
            None => Row::UNREAD,
        };
        self.notes
            .iter()
            .flat_map(|(_, note)| &note.observation.values)
            .try_for_each(|values| Pool::check_fetched(values, true))?;
        self.data.add_records(attempt, &mut manifest.records, &headings, |range| {
            self.pool.assemble(&self.notes[range], cell)
        })
    }
}
