//! One task, as a process: the job and the task as lines on standard input, and then its pieces.
//!
//! Pieces, in and out, are frames: a shard's number in 4 bytes, a length in 8, both little-endian, and the
//! bytes. The last frame out has the answer. A fault that a retry may mend ends the process with an error
//! instead.

use std::io::{self, Read, Write};
use std::sync::Arc;

use bytes::Bytes;
use rayon::prelude::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::inbox::PieceInbox;
use super::job::{ClusterJob, ShardResult, ShardWrite, SharedPreparation, Task, TaskFailure, VERSION};
use super::router::{PieceOwner, Router};
use crate::base::{Error, ErrorKind, Result, in_order};
use crate::config::settings_for_drop;
use crate::delta::{DataFile, UncommittedBytes};
use crate::merge::{self, Merge, MergeOutput};
use crate::ops::Catalog;
use crate::parquet::ParquetFile;
use crate::rules::Mode;
use crate::source::{BadRowList, BadRows, DropContent, DropReader, DropStats, OpenDrop, data_files, routed};
use crate::state::{Attempt, RecordSegment, Shard};
use crate::storage::FileSet;
use crate::table::{DataFiles, Step, Table};

/// Replaces the shard number in the last frame. Input that ends without it was cut off, and must not be
/// merged.
const END: u32 = u32::MAX;

/// `cores` is how many the scheduler has set aside for it.
pub fn run(cores: usize) -> Result<()> {
    match work(cores) {
        Err(error) if error.kind() != ErrorKind::Unavailable => {
            answer(Err::<(), _>(TaskFailure::from(error)))
        }
        done => done,
    }
}

fn work(cores: usize) -> Result<()> {
    let mut job: ClusterJob = read_line()?;
    if job.version != VERSION {
        return Err(other_version());
    }
    let (task, mut catalog): (Task, _) = (read_line()?, Catalog::of(job.config.load()?)?);
    catalog.tuning.threads = catalog.tuning.threads.min(cores.saturating_mul(2).max(1));
    let mut table = catalog.table(&job.table)?;
    let source = job.drop.open(|root, drop| catalog.stores.open_for(root, drop))?;
    if job.is_among_changes {
        table.config = settings_for_drop(&table.config, &source.name, true);
    }
    if let Some(preparation) = &mut job.preparation {
        preparation.manifest.load_lists(&table.store)?;
    }
    catalog.tuning.thread_pool()?.install(|| {
        let layout =
            job.preparation.as_ref().map(|preparation| preparation.layout(&table.config)).transpose()?;
        let worker =
            job.preparation.as_ref().zip(layout.as_ref()).ok_or_else(|| Error::bug("a task lacks its plan"));
        let worker = worker.map(|(preparation, layout)| TaskRunner {
            table: &table,
            source: &source,
            preparation,
            data: table.data(layout),
        });
        if !matches!(task, Task::Merge { .. }) {
            read_frame().map_err(cut_off)?;
        }
        let mapping =
            job.preparation.as_ref().and_then(|preparation| preparation.mapping.clone()).map(Arc::new);
        let mapped =
            |files: Vec<DataFile>| Vec::from_iter(files.into_iter().map(|file| file.under(&mapping)));
        match task {
            Task::Hash(blocks) => answer(Ok(DropContent::of(&source, &table.config).hash_each(&blocks)?)),
            Task::Route(places) => answer(Ok(worker?.route(&places)?)),
            Task::Rehome(files) => {
                worker?.rehome(&mapped(files)).and_then(|()| answer(Ok(RouteResult::default())))
            }
            Task::Merge { shard, files, writing } => {
                worker?.merge(shard, mapped(files), writing.map(|boxed| *boxed))
            }
        }
    })
}

type RouteResult = (DropStats, BadRowList);

struct TaskRunner<'a> {
    table: &'a Table,
    source: &'a FileSet,
    preparation: &'a SharedPreparation,
    data: DataFiles<'a>,
}

impl TaskRunner<'_> {
    fn route(&self, places: &[(usize, usize)]) -> Result<RouteResult> {
        let (SharedPreparation { arrival, manifest, shards, .. }, layout) =
            (self.preparation, self.data.layout);
        let drop = OpenDrop::of_places(self.source, &self.table.config, self.data.tuning, places)?;
        let router = Router::new(PieceOwner::Drop, routed::schema(layout), *shards, self.data.tuning, &send);
        let reader = &DropReader::new(&drop, &self.table.config, layout);
        let checks = arrival.row_checks(reader, manifest);
        let route_group = |group_id| {
            let ((part, group), mut stats) = (drop.locate(group_id), DropStats::default());
            let mut faulty = Vec::new();
            for checked in checks.read(group_id, false)? {
                let checked = checked?;
                faulty.extend(checked.faulty_rows(group_id));
                if faulty.len() > reader.named_bad_rows() {
                    break;
                }
                let (values, digests) = (checked.observed_values()?, &checked.digests);
                let rows = routed::encode_rows(
                    &values,
                    digests,
                    part.number,
                    part.rows.offset_of(group),
                    &router.schema,
                )?;
                router.add(rows, digests.iter().map(|digest| digest.key))?;
                stats = stats.and(checked.stats);
            }
            Ok((stats, faulty))
        };
        let routed = in_order(drop.group_ids().into_par_iter().with_max_len(1).map(route_group))?;
        router.finish()?;
        let (stats, faulty): (Vec<_>, Vec<_>) = routed.into_iter().unzip();
        let bad_rows = BadRows { faulty: faulty.concat(), conflicts: Vec::new() }.list(checks)?;
        Ok((stats.into_iter().fold(DropStats::default(), DropStats::and), bad_rows))
    }

    fn rehome(&self, files: &[DataFile]) -> Result<()> {
        let layout = self.data.layout;
        let router = Router::new(
            PieceOwner::Table,
            layout.schema.clone(),
            self.preparation.shards,
            self.data.tuning,
            &send,
        );
        let key: Vec<usize> = layout.key.iter().filter_map(|at| layout.in_table(*at)).collect();
        let send_on = |file: ParquetFile| {
            for group in file.groups() {
                for batch in file.stream_as(group, &layout.schema, file.live(group, None).as_deref())? {
                    let batch = batch?;
                    let keys = layout.hash_keys(key.iter().map(|at| batch.column(*at)), batch.num_rows());
                    router.add(batch, keys.into_iter())?;
                }
            }
            Ok(())
        };
        files.par_iter().try_for_each(|file| self.data.with(file, send_on))?;
        router.finish()
    }

    /// The shard's part of the drop, and its rows from files that spanned shards.
    fn receive(&self) -> Result<(OpenDrop, Vec<DataFile>)> {
        let (layout, tuning) = (self.data.layout, self.data.tuning);
        let (mut of_drop, mut of_table) = (
            PieceInbox::new(routed::schema(layout), tuning)?,
            PieceInbox::new(layout.schema.clone(), tuning)?,
        );
        while let Some(piece) = read_frame().map_err(cut_off)? {
            let inbox =
                if piece.first() == Some(&(PieceOwner::Drop as u8)) { &mut of_drop } else { &mut of_table };
            inbox.receive(piece.slice(piece.len().min(1)..))?;
        }
        let stamps = data_files(self.source, &self.table.config);
        let labels = stamps.iter().map(|stamp| stamp.path.to_string_lossy().into_owned()).collect();
        let drop = OpenDrop::of_routed(
            of_drop.finish()?.into_iter().map(ParquetFile::open).collect::<Result<_>>()?,
            labels,
        );
        let rehomed = of_table.finish()?.into_iter().map(|blob| DataFile {
            size: blob.size(),
            uncommitted: Some(UncommittedBytes(blob)),
            ..DataFile::default()
        });
        Ok((drop, rehomed.collect()))
    }

    fn merge(&self, shard: Shard, files: Vec<DataFile>, writing: Option<ShardWrite>) -> Result<()> {
        let (SharedPreparation { arrival, manifest, scopes, .. }, (drop, rehomed)) =
            (self.preparation, self.receive()?);
        let rewrites_all = self.preparation.rewrites_all && writing.is_some();
        let concerns_all_keys = self.table.config.mode == Mode::Snapshot || !arrival.truncations.is_empty();
        if !concerns_all_keys && drop.rows() == 0 && rehomed.is_empty() && !rewrites_all {
            return answer(Ok(ShardResult { change_files: Some(Vec::new()), ..ShardResult::default() }));
        }
        let writing = writing.map(|ShardWrite { attempt, highest_surrogate }| {
            (Attempt::new(attempt, &self.data.log.store), highest_surrogate)
        });
        let merge = Merge {
            data: DataFiles { shard, ..self.data },
            files: (!self.preparation.is_new_table).then(|| files.iter().chain(&rehomed).collect()),
            other_scopes: scopes.clone(),
            rewrites_all,
            ..Merge::new(self.table, None, manifest, self.data.layout, Some(&drop), arrival)?
        };
        let Some((attempt, highest_surrogate)) = writing else {
            return answer(Ok(ShardResult { tally: merge::count(merge)?, ..ShardResult::default() }));
        };
        let mut after = manifest.clone();
        after.highest_surrogate = highest_surrogate;
        // A task may merge only the segments that no other task reads.
        after
            .record_lists()
            .into_iter()
            .for_each(|list| list.retain(|segment| shard.contains(segment.shard())));
        let (own_segments, before) =
            (after.record_lists().map(|list| list.clone()), after.totals().map(|total| *total));
        let mut output = MergeOutput::new(&attempt, self.data.layout, after, &self.source.name);
        let (tally, _) = merge::write(merge, &mut output)?;
        let Step { added, mut removed, change_files, manifest: mut after, .. } = output.step;
        attempt.sync()?;
        removed.retain(|file| file.uncommitted.is_none());
        let (totals, lists) = (after.totals().map(|total| *total), after.record_lists());
        answer(Ok(ShardResult {
            tally,
            written: attempt.written(),
            added,
            removed,
            change_files,
            added_records: [0, 1].map(|at| not_in(lists[at], &own_segments[at]).cloned().collect()),
            removed_records: (0..2)
                .flat_map(|at| not_in(&own_segments[at], lists[at]))
                .map(|segment| segment.path.clone())
                .collect(),
            growth: std::array::from_fn(|at| totals[at].wrapping_sub(before[at]).cast_signed()),
        }))?;
        // Keep the files only once the answer is sent, so that a task whose executor has died deletes them.
        attempt.keep();
        Ok(())
    }
}

fn not_in<'a>(
    segments: &'a [RecordSegment],
    others: &'a [RecordSegment],
) -> impl Iterator<Item = &'a RecordSegment> {
    let others: std::collections::HashSet<&str> =
        others.iter().map(|segment| segment.path.as_str()).collect();
    segments.iter().filter(move |segment| !others.contains(segment.path.as_str()))
}

fn other_version() -> Error {
    Error::config(format!(
        "an executor has annals {VERSION}, and the driver another version. Install the same version on the driver and every executor"
    ))
}

fn cut_off(error: io::Error) -> Error {
    Error::unavailable(format!("the task has lost its scheduler: {error}")).caused_by(error)
}

fn read_line<T: DeserializeOwned>() -> Result<T> {
    let mut line = String::new();
    io::stdin().read_line(&mut line).map_err(cut_off)?;
    serde_json::from_str(&line).map_err(|_| other_version())
}

fn read_frame() -> io::Result<Option<Bytes>> {
    let (mut input, mut shard, mut length) = (io::stdin().lock(), [0; 4], [0; 8]);
    input.read_exact(&mut shard).and_then(|()| input.read_exact(&mut length))?;
    let (length, mut piece) = (u64::from_le_bytes(length), Vec::new());
    match input.take(length).read_to_end(&mut piece)? as u64 {
        read if read < length => Err(io::ErrorKind::UnexpectedEof.into()),
        _ => Ok((u32::from_le_bytes(shard) != END).then(|| piece.into())),
    }
}

fn send(shard: u32, parts: &[&[u8]]) -> Result<()> {
    let length = parts.iter().map(|part| part.len() as u64).sum::<u64>().to_le_bytes();
    let mut output = io::stdout().lock();
    [&shard.to_le_bytes()[..], &length]
        .iter()
        .chain(parts)
        .try_for_each(|part| output.write_all(part))
        .and_then(|()| output.flush())
        .map_err(cut_off)
}

fn answer<T: Serialize>(answer: Result<T, TaskFailure>) -> Result<()> {
    send(END, &[&serde_json::to_vec(&answer).map_err(Error::bug_by)?])
}
