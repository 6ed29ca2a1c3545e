//! Writes what the fold decided. Every file is a job of its own, and they run side by side.

use arrow::array::{ArrayRef, RecordBatch};
use rayon::prelude::*;
use roaring::RoaringTreemap;

use super::backlog::Backlog;
use super::edit::Edit;
use super::folding::WaveChanges;
use super::pool::ValueCache;
use super::splice::Splicer;
use super::split::MergeJob;
use super::successor::Successor;
use super::surrogates::Numbering;
use crate::base::{Result, progress};
use crate::delta::{DataFile, stats, vectors};
use crate::parquet::BATCH_ROWS;
use crate::rules::{NewRecord, RowRef, RowVersion};
use crate::state::{Attempt, Manifest, RecordHeader, RecordSegment, names};
use crate::table::OpenFile;

/// What numbering a row takes in memory, for a short key.
const NUMBERING_BYTES: usize = 80;

/// Where a merge writes, and the files that it has added and removed.
pub struct Output<'a> {
    pub attempt: &'a Attempt,
    pub manifest: &'a mut Manifest,
    /// Whether even the files that no edit touches are written again.
    pub rewrites_all: bool,
    pub added: Vec<DataFile>,
    pub removed: Vec<DataFile>,
}

/// A file with its edits, in order.
type Edited<'a> = (&'a OpenFile, &'a [Edit]);

enum Job<'a> {
    Splice(Edited<'a>),
    Plain {
        chunks: &'a [u32],
        surrogates: Surrogates<'a>,
    },
    /// New versions, after the rows of small files that they absorb and the copies of marked rows.
    Append {
        versions: &'a [RowVersion],
        surrogates: &'a [i64],
        absorbs: Vec<Edited<'a>>,
        copies: Vec<RecordBatch>,
    },
}

#[derive(Clone, Copy)]
enum Surrogates<'a> {
    /// From the file's first row on. Empty if the table has none.
    Given(&'a [i64]),
    /// The file numbers its own rows, after this number.
    After(i64),
}

pub struct Writer<'a, 'b> {
    split: &'a MergeJob<'a>,
    output: &'a mut Output<'b>,
}

impl<'a, 'b> Writer<'a, 'b> {
    pub fn new(split: &'a MergeJob<'a>, output: &'a mut Output<'b>) -> Self {
        Self { split, output }
    }

    /// Writes one wave, and the `plain` chunks. One of several has a backlog, where its edits wait for
    /// [`Self::finish`].
    pub fn write(
        mut self,
        mut wave: WaveChanges,
        pool: &ValueCache,
        plain: &[u32],
        mut backlog: Option<&mut Backlog>,
    ) -> Result<()> {
        let (MergeJob { data, index, scan, drafts, .. }, is_only) = (self.split, backlog.is_none());
        wave.added.iter().try_for_each(|version| ValueCache::check_fetched(&version.values, true))?;
        wave.edits
            .iter()
            .flat_map(|edit| &edit.becomes)
            .try_for_each(|version| ValueCache::check_fetched(&version.values, false))?;
        wave.edits.par_sort_unstable_by_key(|edit| edit.at);
        // The drop's own order, which keeps any clustering that it has.
        wave.added.par_sort_by_key(|version| (version.values.base.batch, version.values.base.index));
        let plain_rows = self.rows_in(plain);
        count_rows(&wave, plain_rows as u64, self.output.manifest);

        let first = self.output.manifest.highest_surrogate;
        let by_file =
            data.layout.history.surrogate.is_some() && plain_rows * NUMBERING_BYTES > self.split.wave_bytes;
        self.output.manifest.highest_surrogate += if by_file { plain_rows as i64 } else { 0 };
        let numbers = self.surrogates(if by_file { &[] } else { plain }, &wave.added, pool)?;
        let from = |offset: usize| numbers.get(offset..).unwrap_or_default();
        let plain_job = |(chunks, offset): (_, usize)| Job::Plain {
            chunks,
            surrogates: if by_file {
                Surrogates::After(first + offset as i64)
            } else {
                Surrogates::Given(from(offset))
            },
        };
        let mut jobs: Vec<Job> =
            scan.reader.drop.files_of(plain, data.tuning).into_iter().map(plain_job).collect();

        let start = |file: usize| wave.edits.partition_point(|edit| index.file_of(edit.at.chunk) < file);
        let edited = index
            .files
            .iter()
            .enumerate()
            .map(|(at, file)| (at, (file, &wave.edits[start(at)..start(at + 1)])));
        let (mut absorbs, mut marked) = (Vec::new(), Vec::new());
        let absorbed = if is_only { self.files_to_absorb(wave.added.len()) } else { Vec::new() };
        for (at, (file, edits)) in edited {
            drafts.confirm(file, edits);
            if let Some(backlog) = &mut backlog {
                backlog.add(edits, pool)?;
                continue;
            }
            match edits {
                _ if let Some(drafted) = drafts.settle(file, self.output.attempt)? => {
                    self.output.added.extend(drafted)
                }
                _ if absorbed.contains(&at) => absorbs.push((file, edits)),
                [] if !self.must_write(file) => continue,
                _ if self.is_worth_marking(file, edits) => marked.push((file, edits)),
                _ => jobs.push(Job::Splice((file, edits))),
            }
            self.output.removed.push(file.file.clone());
        }
        let splicer = Splicer { data, pool };
        let copies = marked
            .par_iter()
            .map(|(file, edits)| splicer.edited_copies(file, edits))
            .collect::<Result<Vec<_>>>()?;
        let (mut copies, mut offset) = (copies.concat(), if by_file { 0 } else { plain_rows });
        let no_versions = (wave.added.is_empty() && !copies.is_empty()).then_some(&[][..]);
        for versions in wave.added.chunks(data.tuning.rows_per_file(pool.bytes_per_row())).chain(no_versions)
        {
            let (absorbs, copies) = (std::mem::take(&mut absorbs), std::mem::take(&mut copies));
            jobs.push(Job::Append { versions, surrogates: from(offset), absorbs, copies });
            offset += versions.len();
        }
        // Several waves' records have no key in common, so merging their segments would gain nothing.
        let records = &mut self.output.manifest.records;
        let mut mergeable = records.split_off(if is_only { 0 } else { records.len() });
        self.run_all(jobs, &marked, &wave.new_records, &mut mergeable, splicer)?;
        self.output.manifest.records.append(&mut mergeable);
        Ok(())
    }

    /// Writes each file that any of several waves edited.
    pub fn finish(self, backlog: &Backlog) -> Result<()> {
        let (MergeJob { data, index, drafts, .. }, mut files) = (self.split, Vec::new());
        for file in &index.files {
            match drafts.settle(file, self.output.attempt)? {
                Some(drafted) => self.output.added.extend(drafted),
                None if self.must_write(file) || backlog.has(file) => files.push(file),
                None => continue,
            }
            self.output.removed.push(file.file.clone());
        }
        let bar = progress::bar("writing", files.iter().map(|file| file.parquet.rows()).sum());
        let splice = |file: &&OpenFile| {
            let mut successor = Successor::new(data, self.output.attempt, file)?;
            for group in file.parquet.groups() {
                let (edits, pool) = backlog.of(file.first_chunk + group as u32, data.layout)?;
                successor.add(group, &edits, &pool)?;
                bar.inc(file.parquet.rows_in(group) as u64);
            }
            successor.finish()
        };
        let added = files.par_iter().with_max_len(1).map(splice).collect::<Result<Vec<_>>>()?;
        self.output.added.extend(added.concat());
        Ok(())
    }

    /// Whether a file is written whole, whatever its edits.
    fn must_write(&self, file: &OpenFile) -> bool {
        self.output.rewrites_all || file.file.uncommitted.is_some()
    }

    fn rows_in(&self, chunks: &[u32]) -> usize {
        chunks.iter().map(|chunk| self.split.scan.reader.drop.rows_in(*chunk)).sum()
    }

    /// One for each row of the plain chunks and then each new version, or none if the table has no such column.
    fn surrogates(&mut self, plain: &[u32], added: &[RowVersion], pool: &ValueCache) -> Result<Vec<i64>> {
        let layout = self.split.data.layout;
        if layout.history.surrogate.is_none() {
            return Ok(Vec::new());
        }
        let mut numbering = Numbering::new(layout)?;
        self.split.number_plain(plain, &mut numbering)?;
        for versions in added.chunks(BATCH_ROWS) {
            let column = |at: &usize| pool.column(*at, versions.iter().map(|version| version.values.base));
            let key: Vec<ArrayRef> = layout.key.iter().map(column).collect::<Result<_>>()?;
            numbering.add(&key, versions.iter().map(|version| version.span.start))?;
        }
        numbering.finish(&mut self.output.manifest.highest_surrogate)
    }

    /// Whether to mark the edited rows in a deletion vector. A small file, or one that is half gone, is spliced.
    fn is_worth_marking(&self, file: &OpenFile, edits: &[Edit]) -> bool {
        let (rows, gone) = (file.parquet.rows(), file.parquet.deleted().len() as usize + edits.len());
        self.split.scan.reader.config.deletion_vectors
            && !self.must_write(file)
            && rows >= self.split.data.tuning.large_file_rows
            && 2 * gone <= rows
    }

    /// Small files that join a small drop's new rows, so that their number stays bounded. Each is no
    /// larger than twice what it joins, which keeps the times that a row is rewritten logarithmic.
    fn files_to_absorb(&self, new_rows: usize) -> Vec<usize> {
        let (tuning, files) = (self.split.data.tuning, &self.split.index.files);
        let is_small = |at: &usize| {
            files[*at].parquet.rows() < tuning.large_file_rows
                && files[*at].file.size < tuning.file_bytes as u64 / 8
        };
        let mut small: Vec<usize> = (0..files.len()).filter(is_small).collect();
        if small.len() < tuning.merge_at || new_rows == 0 || new_rows >= tuning.large_file_rows {
            return Vec::new();
        }
        small.sort_by_key(|at| files[*at].parquet.rows());
        let mut rows = new_rows;
        let joins = |(place, at): &(usize, usize)| {
            let (own, before) = (files[*at].parquet.rows(), rows);
            rows += own;
            *place == 0 || (own <= 2 * before && before < tuning.row_group_rows)
        };
        small.into_iter().enumerate().take_while(joins).map(|(_, at)| at).collect()
    }

    fn run_all(
        &mut self,
        mut jobs: Vec<Job>,
        marked: &[Edited],
        new_records: &[(u128, NewRecord)],
        segments: &mut Vec<RecordSegment>,
        splicer: Splicer,
    ) -> Result<()> {
        let rows_of = |job: &Job| match job {
            Job::Splice((file, _)) => file.parquet.rows(),
            Job::Plain { chunks, .. } => self.rows_in(chunks),
            Job::Append { versions, .. } => versions.len(),
        };
        // The longest first, so that no core is left waiting for the last.
        jobs.sort_by_key(|job| std::cmp::Reverse((matches!(job, Job::Append { .. }), rows_of(job))));
        let jobs: Vec<(usize, Job)> = jobs.into_iter().map(|job| (rows_of(&job), job)).collect();
        let (split, attempt) = (self.split, self.output.attempt);
        let bar = progress::bar("writing", jobs.iter().map(|(rows, _)| rows).sum());
        let run =
            |(rows, job): (usize, Job)| job.run(split, attempt, splicer).inspect(|_| bar.inc(rows as u64));
        let (added, (recorded, vectors)) = rayon::join(
            || jobs.into_par_iter().with_max_len(1).map(run).collect::<Result<Vec<_>>>(),
            || (write_records(new_records, splicer, attempt, segments), mark(marked, attempt)),
        );
        recorded?;
        self.output.added.extend(added?.into_iter().flatten().chain(vectors?));
        Ok(())
    }
}

impl Job<'_> {
    fn run(self, split: &MergeJob, attempt: &Attempt, splicer: Splicer) -> Result<Vec<DataFile>> {
        match self {
            Self::Splice((file, edits)) => splicer.splice(attempt, file, edits),
            Self::Plain { chunks, surrogates: Surrogates::Given(numbers) } => {
                split.write_plain(attempt, chunks, numbers)
            }
            Self::Plain { chunks, surrogates: Surrogates::After(mut highest) } => {
                let mut numbering = Numbering::new(split.data.layout)?;
                split.number_plain(chunks, &mut numbering)?;
                split.write_plain(attempt, chunks, &numbering.finish(&mut highest)?)
            }
            Self::Append { versions, surrogates, absorbs, copies } => {
                let older = absorbs
                    .iter()
                    .map(|(file, edits)| splicer.edited_rows(file, edits))
                    .collect::<Result<Vec<_>>>()?;
                let new = splicer.pool.new_rows(versions, surrogates, split.data.tuning.row_group_rows);
                split.data.append(attempt, older.into_iter().flatten().chain(copies).map(Ok).chain(new))
            }
        }
    }
}

fn count_rows(wave: &WaveChanges, plain: u64, manifest: &mut Manifest) {
    let versions = || wave.added.iter().chain(wave.edits.iter().flat_map(|edit| &edit.becomes));
    let live = plain + versions().filter(|version| version.span.current).count() as u64;
    let were_live = wave.edits.iter().filter(|edit| edit.was.current).count() as u64;
    manifest.rows =
        (manifest.rows + plain + versions().count() as u64).saturating_sub(wave.edits.len() as u64);
    manifest.live_keys = (manifest.live_keys + live).saturating_sub(were_live);
    manifest.edited_rows += wave.edits.len() as u64;
}

fn mark(files: &[Edited], attempt: &Attempt) -> Result<Vec<DataFile>> {
    let marked = files.iter().map(|(file, edits)| {
        let mut deleted = file.parquet.deleted().clone();
        for same_group in edits.chunk_by(|a, b| a.at.chunk == b.at.chunk) {
            let offset = file.parquet.offset_of((same_group[0].at.chunk - file.first_chunk) as usize) as u64;
            deleted.extend(same_group.iter().map(|edit| offset + u64::from(edit.at.row)));
        }
        (&file.file, file.parquet.rows(), deleted)
    });
    put_vectors(attempt, marked.collect())
}

fn write_records(
    new_records: &[(u128, NewRecord)],
    Splicer { data, pool }: Splicer,
    attempt: &Attempt,
    segments: &mut Vec<RecordSegment>,
) -> Result<()> {
    let header = |(key, note): &(u128, NewRecord)| RecordHeader {
        key: *key,
        time: note.observation.time,
        kind: note.kind,
    };
    let headers: Vec<RecordHeader> = new_records.iter().map(header).collect();
    let cell = |(_, note): &(u128, NewRecord), column: usize| match &note.observation.values {
        _ if data.layout.tiebreak.contains(&column) => note.observation.tiebreak,
        Some(values) => values.source(column),
        None => RowRef::UNREAD,
    };
    new_records
        .iter()
        .flat_map(|(_, note)| &note.observation.values)
        .try_for_each(|values| ValueCache::check_fetched(values, true))?;
    data.record_writer(attempt).add(segments, &headers, |range| pool.assemble(&new_records[range], cell))
}

fn put_vectors(attempt: &Attempt, files: Vec<(&DataFile, usize, RoaringTreemap)>) -> Result<Vec<DataFile>> {
    if files.is_empty() {
        return Ok(Vec::new());
    }
    let id = names::new_vector_id(attempt.number());
    let (bytes, written) = vectors::encode_file(id, files.iter().map(|(_, _, deleted)| deleted.clone()))?;
    attempt.put(&vectors::file_name(id), bytes)?;
    let with_vector = |((file, rows, _), vector): (&(&DataFile, usize, _), _)| DataFile {
        deletion_vector: Some(vector),
        stats: Some(stats::loosened(file.stats.as_deref(), *rows)),
        ..(*file).clone()
    };
    Ok(files.iter().zip(written).map(with_vector).collect())
}
