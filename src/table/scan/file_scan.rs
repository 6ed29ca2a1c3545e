//! Finds the wanted rows of one data file, and reduces them to digests.

use std::collections::HashMap;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use rayon::prelude::*;

use super::digest::TableRowDigest;
use super::open_file::{KeptRows, OpenFile};
use super::request::ScanRequest;
use crate::base::{BATCH_ROWS, BucketedRun, Bucketer, RUN_ROWS, Result, RowAddress};
use crate::state::{RowHashes, Shard};
use crate::table::data_files::DataFiles;

/// How many row groups of a file are read side by side when most of their rows are filtered out.
const FILTERED_GROUPS_AT_ONCE: usize = 8;

type Runs = Vec<BucketedRun<TableRowDigest>>;

pub struct FileScan<'a> {
    pub data: &'a DataFiles<'a>,
    pub file: &'a OpenFile,
    pub request: &'a ScanRequest<'a>,
    pub bucketer: &'a Bucketer,
}

impl FileScan<'_> {
    /// The runs of the row groups that have wanted rows, and the rows that it has kept.
    pub fn run(&self) -> Result<(Runs, HashMap<usize, KeptRows>)> {
        let Self { data, file, request, .. } = *self;
        let (mut hashes, mut runs, mut kept) = (None, Vec::new(), HashMap::new());
        let groups: Vec<usize> = file.parquet.groups().collect();
        for groups in groups.chunks(if request.filter.is_some() { FILTERED_GROUPS_AT_ONCE } else { 1 }) {
            let wanted =
                groups.par_iter().map(|group| self.wanted_keys(*group)).collect::<Result<Vec<_>>>()?;
            let needs_hashes =
                request.tracked && !request.keeps_rows() && wanted.iter().any(|(keys, _)| !keys.is_empty());
            if needs_hashes && hashes.is_none() {
                hashes = Some(data.hashes(&file.file, &file.parquet, request.stores_caches)?);
            }
            let of_group = |(group, wanted): (&usize, _)| self.runs_of(*group, wanted, hashes.as_ref());
            let found = groups.par_iter().zip(wanted).map(of_group).collect::<Result<Vec<_>>>()?;
            for (group, (of_group, rows)) in groups.iter().zip(found) {
                runs.extend(of_group);
                kept.extend(rows.map(|rows| (*group, rows)));
            }
        }
        Ok((runs, kept))
    }

    /// The hashes of the wanted keys in a row group, and their rows.
    fn wanted_keys(&self, group: usize) -> Result<(Vec<u128>, Vec<u32>)> {
        let Self { data: DataFiles { layout, .. }, file, request, .. } = *self;
        let candidates = request
            .exact_keys
            .map(|keys| keys.values.rows_in(&file.parquet, Shard::of_path(&file.file.path), group))
            .transpose()?
            .flatten();
        if candidates.as_ref().is_some_and(Vec::is_empty) {
            return Ok(Default::default());
        }
        let expected = if request.filter.is_none() { file.parquet.rows_in(group) } else { 0 };
        let (mut keys, mut rows, mut offset) =
            (Vec::with_capacity(expected), Vec::with_capacity(expected), 0);
        let mut take = |hashes: &[u128]| {
            for at in request.wanted_among(hashes) {
                keys.push(hashes[at]);
                rows.push(candidates.as_ref().map_or((offset + at) as u32, |rows| rows[offset + at]));
            }
            offset += hashes.len();
        };
        let known = request.known_keys.and_then(|known| known.get(&file.file.path)?.get(group));
        if let Some(known) = known.filter(|_| candidates.is_none()) {
            known.chunks(BATCH_ROWS).for_each(take);
        } else {
            for batch in file.parquet.stream_as(group, &layout.subset(&layout.key), candidates.as_deref())? {
                let batch = batch?;
                take(&layout.hash_keys(batch.columns(), batch.num_rows()));
            }
        }
        let deleted = file.parquet.deleted_in(group);
        if deleted.is_empty() {
            return Ok((keys, rows));
        }
        Ok(keys.into_iter().zip(rows).filter(|(_, row)| deleted.binary_search(row).is_err()).unzip())
    }

    /// The digests of a row group's wanted rows, which [`Self::wanted_keys`] gave, and the rows themselves if they are to be
    /// kept and fit in memory.
    fn runs_of(
        &self,
        group: usize,
        (keys, rows): (Vec<u128>, Vec<u32>),
        cached: Option<&RowHashes>,
    ) -> Result<(Runs, Option<KeptRows>)> {
        let Self { data: DataFiles { layout, .. }, file, request, bucketer } = *self;
        let (mut digests, mut runs, mut done) = (Vec::with_capacity(rows.len().min(RUN_ROWS)), Vec::new(), 0);
        if rows.is_empty() {
            return Ok((runs, None));
        }
        let (offset, mut kept) = (file.parquet.offset_of(group), request.keeps_rows().then(Vec::new));
        let scope = if request.scopes.is_some() { &layout.scope[..] } else { &[] };
        let whole = if request.keeps_rows() { layout.schema.clone() } else { layout.subset(&[]) };
        let parts =
            [layout.history.spans.clone(), layout.subset(request.watched), layout.subset(scope), whole];
        let schema = SchemaRef::new(Schema::new(parts.each_ref().map(|part| &part.fields()[..]).concat()));
        for batch in file.parquet.stream_as(group, &schema, Some(&rows))? {
            let (batch, first) = (batch?, done);
            let (spans, rest) = batch.columns().split_at(parts[0].fields().len());
            let (watched, rest) = rest.split_at(request.watched.len());
            let (scope, whole) = rest.split_at(scope.len());
            let watched =
                (!watched.is_empty()).then(|| layout.hash(request.watched, watched, batch.num_rows()));
            let scopes =
                request.scopes.map(|known| (known, layout.hashing.positional(scope, batch.num_rows())));
            let whole = request
                .keeps_rows()
                .then(|| RecordBatch::try_new(layout.schema.clone(), whole.to_vec()))
                .transpose()?;
            let tracked = whole.as_ref().map(|whole| layout.tracked_in_table(whole));
            for (at, span) in layout.history.read(spans)?.into_iter().enumerate() {
                let scope = match &scopes {
                    Some((known, hashes)) => {
                        [known.of_drop, known.newer].map(|values| values.contains(&hashes[at]))
                    }
                    None => [true, false],
                };
                let address = RowAddress { group_id: file.group_id(group), row: rows[done] };
                let watched = watched.as_ref().map_or(0, |hashes| hashes[at]);
                let mut digest = TableRowDigest::new(keys[done], watched, span, address, scope);
                digest.tracked = match cached {
                    Some(hashes) => hashes.of_row(offset + address.row as usize),
                    None => tracked.as_ref().map_or(0, |hashes| hashes[at]),
                };
                digests.push(digest);
                done += 1;
            }
            match kept
                .as_mut()
                .zip(whole)
                .filter(|(_, whole)| bucketer.budget.take(whole.get_array_memory_size()))
            {
                Some((kept, whole)) => kept.push((rows[first..done].to_vec(), whole)),
                None => kept = None,
            }
            if digests.len() >= RUN_ROWS || done == rows.len() {
                request.adjust.inspect(|adjust| adjust(&mut digests));
                runs.push(bucketer.split(&digests)?);
                digests.clear();
            }
        }
        Ok((runs, kept))
    }
}
