//! Finds the rows that differ between two versions, from the files that only one of them has.
//!
//! Each row that may differ is reduced to two hashes, and those of both versions are joined bucket by bucket. What remains is a
//! bit for each row, and the rows themselves are read only when they are asked for.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::concat_batches;
use arrow::compute::kernels::cmp::distinct;
use arrow::datatypes::{FieldRef, Fields, Schema, SchemaRef};
use parking_lot::Mutex;
use rayon::prelude::*;
use roaring::RoaringTreemap;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::base::{
    BucketedRun, Bucketer, Error, HashBuckets, KeyHashed, RUN_ROWS, Result, RowAddress, RowSet, Tuning,
    join_by_key, or_error,
};
use crate::delta::change_feed::{self, ChangeType};
use crate::delta::{DataFile, DeltaLog};
use crate::parquet::ParquetFile;
use crate::schema::{ColumnName, Hashing};
use crate::state::rows_id;
use crate::table::layout::{ColumnSlot, Layout};

/// The files that one version has and the other lacks, or has with other rows deleted.
pub struct ComparedVersion {
    pub files: Vec<DataFile>,
    pub layout: Arc<Layout>,
}

impl ComparedVersion {
    /// The positions in `schema` of its key and its `valid_from`.
    fn identity(&self, schema: &Schema) -> Vec<usize> {
        let key = self.layout.key.iter().map(|at| self.layout.values.field(*at));
        let fields = key.chain([self.layout.history.spans.field(0)]);
        fields.filter_map(|field| ColumnName::of(field).position(schema.fields())).collect()
    }
}

struct ComparedFile {
    file: DataFile,
    parquet: ParquetFile,
    /// The rows that may differ from the other version's.
    candidates: RoaringTreemap,
    /// The rows that the other version is known to have with the same key and start, and with other history columns.
    patched: RoaringTreemap,
    /// For a file of the earlier version, the one that has its patched rows.
    successor: Option<ParquetFile>,
}

struct ComparedGroup {
    file: Arc<ComparedFile>,
    group: usize,
    is_later: bool,
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct HashedRow {
    identity: u128,
    content: u128,
    group_id: u64,
    row: u64,
}

impl KeyHashed for HashedRow {
    fn key(&self) -> u128 {
        self.identity
    }
}

pub struct ChangedRows {
    schema: SchemaRef,
    /// The history columns among those.
    history: SchemaRef,
    /// By group id. Those of the earlier version come first.
    groups: Vec<ComparedGroup>,
    changed: RowSet,
    /// The changed rows that the other version has with other cells.
    updated: RowSet,
}

impl ChangedRows {
    /// The rows are compared as `schema` shows them: a column that a version lacks is NULL there.
    pub fn between(
        versions: &[ComparedVersion; 2],
        schema: &SchemaRef,
        log: &DeltaLog,
        tuning: Tuning,
    ) -> Result<Self> {
        let open = |file: &DataFile, layout: &Layout| {
            let parquet = log.open_file(file, schema)?.renamed(&layout.former_names);
            let parquet = parquet.with_constants(&layout.former_constants).with_small_groups_joined(tuning);
            let mut candidates = RoaringTreemap::new();
            candidates.insert_range(0..parquet.rows() as u64);
            candidates -= parquet.deleted();
            Ok(ComparedFile {
                file: file.clone(),
                parquet,
                candidates,
                patched: RoaringTreemap::new(),
                successor: None,
            })
        };
        let open_all = |version: &ComparedVersion| {
            let threads = tuning.waiting_threads(0).min(version.files.len());
            log.store.overlapping(threads, || {
                version.files.par_iter().map(|file| open(file, &version.layout)).collect::<Result<Vec<_>>>()
            })
        };
        let (mut earlier, mut later) = (open_all(&versions[0])?, open_all(&versions[1])?);
        let history = history_columns(&versions[1].layout, schema);
        let start = &ColumnName::of(versions[1].layout.history.spans.field(0));
        let mut by_id: HashMap<u64, &mut ComparedFile> =
            later.iter_mut().map(|later| (rows_id(&later.file.path), later)).collect();
        let twins: Vec<_> = earlier
            .iter_mut()
            .filter_map(|earlier| Some([by_id.remove(&rows_id(&earlier.file.path))?, earlier]))
            .collect();
        twins.into_par_iter().try_for_each(|twins| settle_shared_rows(twins, &history, start))?;

        let rows = earlier.iter().chain(&later).map(|file| file.candidates.len() as usize).sum();
        let groups_of = |(file, is_later): (ComparedFile, bool)| {
            let file = Arc::new(file);
            file.parquet.groups().map(move |group| ComparedGroup { file: file.clone(), group, is_later })
        };
        let files =
            earlier.into_iter().map(|file| (file, false)).chain(later.into_iter().map(|file| (file, true)));
        let groups = files.flat_map(groups_of).collect();
        let mut found = Self {
            schema: schema.clone(),
            history,
            groups,
            changed: RowSet::default(),
            updated: RowSet::default(),
        };
        for (group_id, group) in (0..).zip(&found.groups) {
            for row in group.among(&group.file.patched) {
                found.changed.insert(RowAddress { group_id, row });
                found.updated.insert(RowAddress { group_id, row });
            }
        }
        found.match_rows(versions, &Bucketer::new(rows, tuning.bucket_rows * 4, tuning.spare_bytes / 2))?;
        Ok(found)
    }

    fn match_rows(&mut self, versions: &[ComparedVersion; 2], bucketer: &Bucketer) -> Result<()> {
        let hashed = |is_later: bool| {
            let identity = versions[usize::from(is_later)].identity(&self.schema);
            let groups = self.groups.par_iter().enumerate().filter(|(_, group)| group.is_later == is_later);
            let runs = groups.map(|(id, group)| group.hashed(id as u64, &self.schema, &identity, bucketer));
            runs.collect::<Result<Vec<_>>>()
                .map(|runs| HashBuckets::new(runs.into_iter().flatten().collect()))
        };
        let (earlier, later) = (hashed(false)?, hashed(true)?);
        let sets = Mutex::new((&mut self.changed, &mut self.updated));
        bucketer.buckets().into_par_iter().try_for_each(|bucket| {
            let (earlier, later) = (earlier.sorted(bucket)?, later.sorted(bucket)?);
            let (changed, updated) = &mut *sets.lock();
            for (_, before, after) in join_by_key(&earlier, &later) {
                let unmatched = unmatched(before, after);
                let is_update = unmatched.iter().all(|rows| rows.len() == 1);
                for row in unmatched.into_iter().flatten() {
                    let address = RowAddress { group_id: row.group_id as u32, row: row.row as u32 };
                    changed.insert(address);
                    is_update.then(|| updated.insert(address));
                }
            }
            Ok(())
        })
    }

    /// Those that have changed rows, the earlier version's first.
    pub fn group_ids(&self) -> Vec<u32> {
        self.changed.group_ids().collect()
    }

    pub fn is_later(&self, group_id: u32) -> bool {
        self.groups[group_id as usize].is_later
    }

    /// About what reading a row group takes in memory.
    pub fn decoded_bytes_in(&self, group_id: u32) -> usize {
        let ComparedGroup { file, group, .. } = &self.groups[group_id as usize];
        file.parquet.decoded_bytes_in(*group)
    }

    /// The values of those of a row group's changed rows that are current.
    pub fn current_values(
        &self,
        group_id: u32,
        layout: &Layout,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let compared = &self.groups[group_id as usize];
        let mut rows = self.changed.rows_in(group_id);
        let mut spans = Vec::new();
        for batch in compared.rows(&layout.history.spans, &rows) {
            spans.extend(layout.history.read(batch?.columns())?);
        }
        let mut spans = spans.iter();
        rows.retain(|_| spans.next().is_some_and(|span| span.current));
        Ok(compared.rows(&layout.values, &rows))
    }

    /// A row group's changed rows.
    pub fn rows(&self, group_id: u32) -> impl Iterator<Item = Result<RecordBatch>> + use<> {
        self.groups[group_id as usize].rows(&self.schema, &self.changed.rows_in(group_id))
    }

    /// Some columns of a row group's rows that the other version has in no form.
    pub fn unmatched_rows(
        &self,
        group_id: u32,
        columns: &SchemaRef,
    ) -> impl Iterator<Item = Result<RecordBatch>> + use<> {
        let mut rows = self.changed.rows_in(group_id);
        rows.retain(|row| !self.updated.contains(RowAddress { group_id, row: *row }));
        self.groups[group_id as usize].rows(columns, &rows)
    }

    /// A row group's changed rows, as those of a change file. Both images of a patched row come with the earlier version's.
    pub fn read(&self, group_id: u32) -> impl Iterator<Item = Result<RecordBatch>> + use<> {
        let compared = &self.groups[group_id as usize];
        let patched = Vec::from_iter(compared.among(&compared.file.patched));
        let mut rows = self.changed.rows_in(group_id);
        rows.retain(|row| patched.binary_search(row).is_err());
        let kind = |row: &u32| match (
            compared.is_later,
            self.updated.contains(RowAddress { group_id, row: *row }),
        ) {
            (false, false) => ChangeType::Delete,
            (false, true) => ChangeType::UpdatePreimage,
            (true, true) => ChangeType::UpdatePostimage,
            (true, false) => ChangeType::Insert,
        };
        let mut kinds = Vec::from_iter(rows.iter().map(kind)).into_iter();
        let unpatched = compared
            .rows(&self.schema, &rows)
            .map(move |batch| change_feed::with_types(&batch?, kinds.by_ref()));
        unpatched.chain(or_error(self.images(compared, &patched)))
    }

    /// Each batch of patched rows as it was and then as it became. Their values are decoded once for both.
    fn images(
        &self,
        compared: &ComparedGroup,
        patched: &[u32],
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let (patched, later) = match &compared.file.successor {
            Some(successor) if !patched.is_empty() => {
                (patched, successor.read_as(compared.group, &self.history, Some(patched))?)
            }
            _ => (&[][..], Vec::new()),
        };
        let later = concat_batches(&self.history, &later)?;
        let mut offset = 0;
        let both = move |before: Result<RecordBatch>| {
            let before = before?;
            let history = later.slice(offset, before.num_rows());
            offset += before.num_rows();
            let column = |(field, cells): (&FieldRef, &ArrayRef)| {
                history.column_by_name(field.name()).unwrap_or(cells).clone()
            };
            let columns = before.schema_ref().fields().iter().zip(before.columns()).map(column).collect();
            let after = RecordBatch::try_new(before.schema(), columns)?;
            let images = [(before, ChangeType::UpdatePreimage), (after, ChangeType::UpdatePostimage)];
            Ok(images.map(|(rows, kind)| change_feed::with_types(&rows, std::iter::repeat(kind))).into_iter())
        };
        Ok(compared.rows(&self.schema, patched).map(both).flat_map(or_error))
    }
}

impl ComparedGroup {
    fn rows(&self, schema: &SchemaRef, rows: &[u32]) -> impl Iterator<Item = Result<RecordBatch>> + use<> {
        let batches = (!rows.is_empty()).then(|| self.file.parquet.stream_as(self.group, schema, Some(rows)));
        batches.into_iter().flat_map(or_error)
    }

    /// Its own rows among these of its file.
    fn among<'a>(&self, rows: &'a RoaringTreemap) -> impl Iterator<Item = u32> + use<'a> {
        let parquet = &self.file.parquet;
        let (mut rows, start) = (rows.iter(), parquet.offset_of(self.group) as u64);
        rows.advance_to(start);
        let count = parquet.rows_in(self.group) as u64;
        rows.map(move |row| row - start).take_while(move |row| *row < count).map(|row| row as u32)
    }

    fn hashed(
        &self,
        group_id: u64,
        schema: &SchemaRef,
        identity: &[usize],
        bucketer: &Bucketer,
    ) -> Result<Vec<BucketedRun<HashedRow>>> {
        let rows = Vec::from_iter(self.among(&self.file.candidates));
        let (mut hashed, mut runs) = (Vec::new(), Vec::new());
        let mut numbers = rows.iter();
        for batch in self.rows(schema, &rows) {
            let batch = batch?;
            let identities =
                Hashing::Weighted.positional(identity.iter().map(|at| batch.column(*at)), batch.num_rows());
            let contents = Hashing::Weighted.positional(batch.columns(), batch.num_rows());
            hashed.extend(identities.into_iter().zip(contents).zip(&mut numbers).map(
                |((identity, content), row)| HashedRow { identity, content, group_id, row: (*row).into() },
            ));
            if hashed.len() >= RUN_ROWS || numbers.len() == 0 {
                runs.push(bucketer.split(&std::mem::take(&mut hashed))?);
            }
        }
        Ok(runs)
    }
}

fn history_columns(layout: &Layout, schema: &Schema) -> SchemaRef {
    let own = layout
        .schema
        .fields()
        .iter()
        .zip(&layout.slots)
        .filter(|(_, slot)| !matches!(slot, ColumnSlot::Value(_)));
    let positions = own.filter_map(|(field, _)| ColumnName::of(field).position(schema.fields()));
    Arc::new(Schema::new(positions.map(|at| schema.fields()[at].clone()).collect::<Fields>()))
}

/// Two files with one rows id have the same data in the same order. So a row that is live in both can differ only in its history
/// columns, and not at all if they are the same file.
fn settle_shared_rows(
    [later, earlier]: [&mut ComparedFile; 2],
    history: &SchemaRef,
    start: &ColumnName,
) -> Result<()> {
    let sizes =
        |file: &ComparedFile| Vec::from_iter(file.parquet.groups().map(|group| file.parquet.rows_in(group)));
    if sizes(later) != sizes(earlier) || !later.file.is_read_like(&earlier.file) {
        return Ok(());
    }
    let compare = |group: usize| {
        let read = |file: &ComparedFile| {
            Ok::<_, Error>(concat_batches(history, &file.parquet.read_as(group, history, None)?)?)
        };
        let (ones, others) = (read(later)?, read(earlier)?);
        let mut differing = [(); 2].map(|()| BooleanBuffer::new_unset(ones.num_rows()));
        for (at, field) in history.fields().iter().enumerate() {
            let rows = &mut differing[usize::from(ColumnName::of(field) == *start)];
            *rows = &*rows | distinct(ones.column(at), others.column(at))?.values();
        }
        let offset = later.parquet.offset_of(group);
        Ok(differing
            .map(|rows| RoaringTreemap::from_iter(rows.set_indices().map(|row| (offset + row) as u64))))
    };
    let groups = if later.file.path == earlier.file.path { 0..0 } else { later.parquet.groups() };
    let mut settled = &later.candidates & &earlier.candidates;
    let mut patched = RoaringTreemap::new();
    for [differing, moved] in groups.into_par_iter().map(compare).collect::<Result<Vec<_>>>()? {
        patched |= differing;
        // A row with another start is another row, and may be the update of a third.
        settled -= moved;
    }
    earlier.successor = Some(later.parquet.clone());
    for file in [later, earlier] {
        file.candidates -= &settled;
        file.patched = &patched & &settled;
    }
    Ok(())
}

/// On each side, those of the rows of one identity that have no equal on the other. Only another writer's table has several.
fn unmatched<'a>(before: &'a [HashedRow], after: &'a [HashedRow]) -> [Vec<&'a HashedRow>; 2] {
    if matches!((before, after), ([old], [new]) if old.content == new.content) {
        return Default::default();
    }
    let [mut before, mut after] = [before, after].map(|rows| {
        let mut rows = Vec::from_iter(rows);
        rows.sort_by_key(|row| row.content);
        rows.into_iter().peekable()
    });
    let mut left: [Vec<&HashedRow>; 2] = Default::default();
    while let Some((old, new)) = before.peek().zip(after.peek()) {
        match old.content.cmp(&new.content) {
            std::cmp::Ordering::Less => left[0].extend(before.next()),
            std::cmp::Ordering::Greater => left[1].extend(after.next()),
            std::cmp::Ordering::Equal => drop((before.next(), after.next())),
        }
    }
    left[0].extend(before);
    left[1].extend(after);
    left
}
