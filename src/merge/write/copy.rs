//! Makes new versions of whole row groups at a time, copying their column chunks wherever the table can use them.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use rayon::iter::Either;
use rayon::prelude::*;

use crate::base::{GroupSize, Result, RowAddress};
use crate::delta::DataFile;
use crate::merge::bulk::{BulkChanges, RowFate, RowFates};
use crate::merge::input::Merge;
use crate::merge::scan::Scans;
use crate::parquet::{ParquetFile, RowGroup, as_named_before};
use crate::rules::Span;
use crate::schema::ColumnName;
use crate::source::FileGroup;
use crate::state::{Attempt, RowHashes};
use crate::table::{
    ColumnSlot, ColumnSource, Delivery, FileSink, HistoryCells, Layout, Stamp, SurrogateNumbering,
};

/// A row group whose rows, or some of them, become new versions.
#[derive(Clone, Copy)]
pub struct CopiedGroup<'a> {
    group_id: u32,
    is_in_table: bool,
    /// `None` for a first drop's, whose rows all become open versions.
    fates: Option<&'a RowFates>,
    /// That of the copied rows.
    pub size: GroupSize,
}

pub fn copied_rows_in(groups: &[CopiedGroup]) -> usize {
    groups.iter().map(|group| group.size.rows).sum()
}

#[derive(Clone, Copy)]
pub struct GroupCopier<'a> {
    pub input: &'a Merge<'a>,
    pub scans: &'a Scans,
}

/// The versions that come from one row group.
struct NewVersions<'a> {
    layout: &'a Layout,
    /// `None` for all.
    rows: Option<Vec<u32>>,
    spans: Vec<Span>,
    /// One for each, or none.
    surrogates: &'a [i64],
    delivery: Option<Delivery<'a>>,
}

impl<'a> GroupCopier<'a> {
    /// It is complete once all keys have been matched.
    pub fn groups(&self, bulk: Option<&'a BulkChanges>) -> Vec<CopiedGroup<'a>> {
        let drop = self.input.reader.drop;
        let whole = |group_id: &u32| CopiedGroup {
            group_id: *group_id,
            is_in_table: false,
            fates: None,
            size: self.encoded(*group_id).map_or(drop.size_of(*group_id), |file| file.size_of(0)),
        };
        let mut groups: Vec<CopiedGroup> = self.scans.copied_groups.iter().map(whole).collect();
        let Some(bulk) = bulk else { return groups };
        let mut add = |fates: &'a RowFates, is_in_table, group_id, whole: GroupSize| {
            let rows = fates.rows_in(group_id, opens_a_version).count();
            let size = GroupSize { rows, bytes: whole.bytes * rows / whole.rows };
            groups.extend((rows > 0).then_some(CopiedGroup {
                group_id,
                is_in_table,
                fates: Some(fates),
                size,
            }));
        };
        drop.group_ids().for_each(|group_id| add(&bulk.drop, false, group_id, drop.size_of(group_id)));
        for file in &self.scans.table.files {
            file.parquet
                .groups()
                .for_each(|group| add(&bulk.table, true, file.group_id(group), file.parquet.size_of(group)));
        }
        groups
    }

    fn encoded(&self, group_id: u32) -> Option<&'a ParquetFile> {
        self.scans.drop.copyable(group_id)?.encoded.as_ref()
    }

    /// Adds the rows' keys and starts, in order.
    pub fn add_to_numbering(&self, groups: &[CopiedGroup], numbering: &mut SurrogateNumbering) -> Result<()> {
        let (reader, layout) = (&self.input.reader, self.input.data.layout);
        let read = |group: &CopiedGroup| {
            let NewVersions { rows, spans, .. } = self.versions_of(group)?;
            if !group.is_in_table {
                return Ok((reader.keys(group.group_id, rows.as_deref())?, spans));
            }
            let (file, group) = self.scans.table.locate(group.group_id);
            let keys = file.parquet.read_as(group, &layout.subset(&layout.key), rows.as_deref())?;
            Ok((keys.iter().map(|batch| batch.columns().to_vec()).collect(), spans))
        };
        for groups in groups.chunks(rayon::current_num_threads()) {
            for (batches, spans) in groups.par_iter().map(read).collect::<Result<Vec<_>>>()? {
                let mut starts = spans.iter().map(|span| span.start);
                batches.iter().try_for_each(|key| numbering.add(key, starts.by_ref().take(key[0].len())))?;
            }
        }
        Ok(())
    }

    /// Writes one file. `surrogates` begins with that of its first row, or is empty.
    pub fn write(
        &self,
        attempt: &Attempt,
        groups: &[CopiedGroup],
        mut surrogates: &[i64],
        delivery: Delivery,
    ) -> Result<Vec<DataFile>> {
        let data = self.input.data;
        let bytes =
            groups.iter().map(|group| group.size.bytes).sum::<usize>().min(2 * data.tuning.file_bytes);
        let mut sink = FileSink::new(data, attempt, GroupSize { rows: copied_rows_in(groups), bytes })?;
        let (mut hashes, mut of_last_file) = (Vec::with_capacity(copied_rows_in(groups)), None);
        for group in groups {
            let numbers = surrogates.split_off(..group.size.rows.min(surrogates.len())).unwrap_or_default();
            let versions =
                NewVersions { surrogates: numbers, delivery: Some(delivery), ..self.versions_of(group)? };
            match group.is_in_table {
                true => {
                    self.add_from_table(&mut sink, group.group_id, &versions, &mut hashes, &mut of_last_file)?
                }
                false => self.add_from_drop(&mut sink, group.group_id, &versions, &mut hashes)?,
            }
        }
        sink.finish_with(|only| data.put(attempt, only, || Ok(hashes)))
    }

    /// Without their surrogates and their delivery.
    fn versions_of(&self, group: &CopiedGroup) -> Result<NewVersions<'a>> {
        let (Merge { reader, data, arrival, .. }, group_id) = (self.input, group.group_id);
        let whole =
            |spans| NewVersions { layout: data.layout, rows: None, spans, surrogates: &[], delivery: None };
        let Some(fates) = group.fates else {
            let own_starts =
                self.scans.drop.copyable(group_id).map(|group| group.starts.all()).transpose()?;
            let mut spans: Vec<Span> =
                own_starts.unwrap_or_default().iter().copied().map(Span::open).collect();
            spans.resize(group.size.rows, Span::open(arrival.time.unwrap_or_default()));
            return Ok(whole(spans));
        };
        let by_label = fates.fates();
        let opened = |(row, label): (u32, u8)| {
            Some((row, fates.timed(RowAddress { group_id, row }, by_label[label as usize].opens?)))
        };
        let (rows, spans): (Vec<u32>, _) =
            fates.rows_in(group_id, opens_a_version).filter_map(opened).unzip();
        let all = match group.is_in_table.then(|| self.scans.table.locate(group_id)) {
            Some((file, group)) => file.parquet.rows_in(group),
            None => reader.drop.rows_in(group_id),
        };
        Ok(NewVersions { rows: (rows.len() < all).then_some(rows), ..whole(spans) })
    }

    fn add_from_drop(
        &self,
        sink: &mut FileSink,
        group_id: u32,
        versions: &NewVersions,
        hashes: &mut Vec<u128>,
    ) -> Result<()> {
        let (reader, layout) = (&self.input.reader, versions.layout);
        let rows = versions.rows.as_deref();
        let copyable = self.scans.drop.copyable(group_id).filter(|_| rows.is_none());
        if let Some(group) = copyable {
            hashes.extend_from_slice(&group.tracked.all()?);
            if let Some(file) = &group.encoded {
                return versions.copy_values(sink, file, 0);
            }
        }
        let fetched = reader.fetch(group_id, &[])?;
        let (FileGroup::Parquet(parquet), Some(group)) = (&fetched.group, copyable) else {
            let values = reader.decode(group_id, &fetched, &[], rows)?.map(|batch| Ok(batch?.values));
            return versions.encode(sink, values, copyable.is_none().then_some(hashes));
        };
        let source = |(slot, is_unchanged): (&ColumnSlot, &bool)| ColumnSource {
            position: reader.position(group_id, *slot),
            is_unchanged: *is_unchanged,
        };
        let sources: Vec<ColumnSource> = layout.slots.iter().zip(&group.has_true_stats).map(source).collect();
        let mut narrow = None;
        let narrow = &mut narrow;
        versions.copy(sink, parquet, &sources, |columns| {
            let batches =
                Option::insert(narrow, reader.only(columns)).decode(group_id, &fetched, &[], None)?;
            Ok(batches.map(|batch| Ok(batch?.values)))
        })
    }

    /// `of_last_file` keeps the hashes of a file, by its first group id, for its next row group.
    fn add_from_table(
        &self,
        sink: &mut FileSink,
        group_id: u32,
        versions: &NewVersions,
        hashes: &mut Vec<u128>,
        of_last_file: &mut Option<(u32, RowHashes)>,
    ) -> Result<()> {
        let ((file, group), data, layout) =
            (self.scans.table.locate(group_id), self.input.data, versions.layout);
        let mut add = || {
            if let Some(rows) = &versions.rows {
                return versions.encode(sink, file.stream(group, rows, &layout.values)?, Some(hashes));
            }
            let known =
                of_last_file.take().filter(|(id, _)| *id == file.first_group_id).map(|(_, known)| known);
            let of_file = known.map_or_else(|| data.hashes(&file.file, &file.parquet, false), Ok)?;
            hashes.extend(of_file.starting_at(file.parquet.offset_of(group)).take(versions.spans.len()));
            *of_last_file = Some((file.first_group_id, of_file));
            versions.copy_values(sink, &file.parquet, group)
        };
        add().map_err(|error| data.file_error(&file.file, error))
    }
}

fn opens_a_version(fate: &RowFate) -> bool {
    fate.opens.is_some()
}

impl NewVersions<'_> {
    /// Encodes all their `values`, and adds their tracked hashes to `hashes`.
    fn encode(
        &self,
        sink: &mut FileSink,
        values: impl Iterator<Item = Result<RecordBatch>>,
        mut hashes: Option<&mut Vec<u128>>,
    ) -> Result<()> {
        self.with_history(self.layout.all_columns(), values).try_for_each(|batch| {
            let batch = batch?;
            hashes.iter_mut().for_each(|hashes| hashes.extend(self.layout.tracked_in_table(&batch)));
            sink.add_rows(batch)
        })
    }

    /// Copies a whole row group whose columns have the table's names.
    fn copy_values(&self, sink: &mut FileSink, file: &ParquetFile, group: usize) -> Result<()> {
        let layout = self.layout;
        let source = |(slot, position): (&ColumnSlot, Option<usize>)| ColumnSource {
            position: position.filter(|_| matches!(slot, ColumnSlot::Value(_))),
            is_unchanged: true,
        };
        let sources: Vec<ColumnSource> =
            layout.slots.iter().zip(file.positions(&layout.schema)).map(source).collect();
        let fetched = file.fetch_named(group, &layout.values)?;
        self.copy(sink, &fetched, &sources, |columns| {
            let name = |at: usize| columns.contains(&at).then(|| ColumnName::of(layout.values.field(at)));
            let names: Vec<_> = (0..layout.values.fields().len()).map(name).collect();
            fetched.decode_as(&Arc::new(as_named_before(&layout.values, &names)), None)
        })
    }

    /// Copies what it can of a whole row group. `decode` gives batches of the layout's values, of which only some columns
    /// have to be filled.
    fn copy<I: Iterator<Item = Result<RecordBatch>>>(
        &self,
        sink: &mut FileSink,
        group: &RowGroup,
        sources: &[ColumnSource],
        decode: impl FnOnce(&[usize]) -> Result<I>,
    ) -> Result<()> {
        sink.add_group(group, self.spans.len(), sources, |columns| {
            let value =
                |at: &usize| if let ColumnSlot::Value(at) = self.layout.slots[*at] { Some(at) } else { None };
            // A UUID is made from the key.
            let key = self.layout.history.stamp_field(Stamp::Uuid).map(|_| &self.layout.key);
            let values: Vec<usize> =
                columns.iter().filter_map(value).chain(key.into_iter().flatten().copied()).collect();
            Ok(match values.is_empty() {
                true => Either::Left(std::iter::once(self.assemble(columns, 0..self.spans.len(), None))),
                false => Either::Right(self.with_history(columns.to_vec(), decode(&values)?)),
            })
        })
    }

    /// Turns batches of their values into batches of some of the table's columns.
    fn with_history(
        &self,
        columns: Vec<usize>,
        values: impl Iterator<Item = Result<RecordBatch>>,
    ) -> impl Iterator<Item = Result<RecordBatch>> {
        let mut end = 0;
        values.map(move |values| {
            let values = values?;
            end += values.num_rows();
            self.assemble(&columns, end - values.num_rows()..end, Some(&values))
        })
    }

    /// `values` has those of these `rows`, unless only history columns are wanted.
    fn assemble(
        &self,
        columns: &[usize],
        rows: Range<usize>,
        values: Option<&RecordBatch>,
    ) -> Result<RecordBatch> {
        let (layout, spans) = (self.layout, &self.spans[rows.clone()]);
        let history = HistoryCells {
            spans: layout.history.write(spans.iter().copied())?,
            numbers: self
                .surrogates
                .get(rows)
                .map(|numbers| Arc::new(Int64Array::from(numbers.to_vec())) as ArrayRef),
            opened: layout.opened(values, spans.iter().map(|span| span.start), self.delivery),
        };
        layout.assemble(columns, values, &history)
    }
}
