//! A drop whose files are open, with its row groups numbered across all of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{ArrayRef, StringArray, new_null_array};
use arrow::datatypes::{DataType, FieldRef};
use rayon::iter::Either;
use rayon::prelude::*;

use super::column::{ColumnOrigin, DropColumn};
use super::file::{self, DropFile};
use super::files::data_files;
use super::formats::RowPlaces;
use super::{folder_columns, routed};
use crate::base::{Error, GroupSize, MemoryLease, Result, Tuning, in_order};
use crate::config::TableConfig;
use crate::parquet::{CHUNK_FOOTER_BYTES, ParquetFile, check_footers_fit};
use crate::schema::{ColumnName, convert};
use crate::storage::{FileSet, FileStamp};

/// A drop whose footers have been read.
pub struct OpenDrop {
    pub parts: Vec<DropFile>,
    /// By group id: each row group, as the position of its file and its number there.
    groups: Vec<(usize, usize)>,
    /// For a shard of [`routed`] rows, the labels of the files that they came from.
    routed_from: Option<Vec<String>>,
    _footers: Option<MemoryLease>,
}

impl OpenDrop {
    pub fn new(source: &FileSet, config: &TableConfig, tuning: Tuning) -> Result<Self> {
        Self::of_files(source, config, tuning, |_| true)
    }

    /// Some row groups of a Parquet drop, as [`Self::place_of`] gives them, in order.
    pub fn of_places(
        source: &FileSet,
        config: &TableConfig,
        tuning: Tuning,
        places: &[(usize, usize)],
    ) -> Result<Self> {
        let mut drop = Self::of_files(source, config, tuning, |file| {
            places.binary_search_by_key(&file, |place| place.0).is_ok()
        })?;
        drop.groups.retain(|(part, group)| places.binary_search(&(drop.parts[*part].number, *group)).is_ok());
        Ok(drop)
    }

    fn of_files(
        source: &FileSet,
        config: &TableConfig,
        tuning: Tuning,
        is_wanted: impl Fn(usize) -> bool,
    ) -> Result<Self> {
        let stamps = data_files(source, config);
        if source.files.iter().any(|file| file.path.starts_with("_delta_log")) {
            return Err(Error::rejected(
                "it is a Delta table, whose folder also holds rows that were replaced. Export its rows, or make it a table's `location` to take it over",
            ));
        }
        if let Some(problem) = source.unreachable_part() {
            return Err(Error::rejected(problem));
        }
        if stamps.is_empty() {
            return Err(Error::rejected("the folder holds no data files. Put the drop's files in it"));
        }
        let folder_types = folder_columns::types(stamps.iter().map(|stamp| stamp.path.as_path()));
        let chunks = AtomicUsize::new(0);
        let open = |(number, stamp): (usize, &FileStamp)| {
            let label = stamp.path.to_string_lossy().into_owned();
            let name = if source.is_folder { &label } else { &source.name };
            let folders = folder_columns::columns(&stamp.path, &folder_types, config);
            let count_chunks = |more: usize| {
                check_footers_fit(chunks.fetch_add(more, Ordering::Relaxed) + more)
                    .map_err(|error| error.in_drop(""))
            };
            count_chunks(0)?;
            let part = DropFile::open(source.blob(stamp), name, label.clone(), folders, config)
                .map_err(|error| error.in_drop(&label))?;
            count_chunks(part.file.chunk_count())?;
            Ok(DropFile { number, file: part.file.with_small_groups_joined(tuning), ..part })
        };
        let wanted: Vec<_> =
            stamps.into_iter().enumerate().filter(|(number, _)| is_wanted(*number)).collect();
        let mut parts = in_order(wanted.into_par_iter().map(open))?;
        file::agree_on_types(&mut parts);
        let footers = MemoryLease::of(chunks.into_inner() * CHUNK_FOOTER_BYTES, tuning.spare_bytes);
        Ok(Self { _footers: Some(footers), ..Self::of_parts(parts) })
    }

    /// One shard of a drop, from files of [`routed`] rows. `labels` name the files of the drop itself.
    pub fn of_routed(files: Vec<ParquetFile>, labels: Vec<String>) -> Self {
        let column = |(at, field): (usize, &FieldRef)| DropColumn {
            name: ColumnName::of(field),
            data_type: field.data_type().clone(),
            origin: ColumnOrigin::File(at),
        };
        let part = |file: ParquetFile| {
            let columns = file.schema().fields().iter().enumerate().map(column).collect();
            DropFile { number: 0, label: String::new(), file, columns, places: RowPlaces::new("row") }
        };
        Self { routed_from: Some(labels), ..Self::of_parts(files.into_iter().map(part).collect()) }
    }

    pub fn is_routed(&self) -> bool {
        self.routed_from.is_some()
    }

    fn of_parts(parts: Vec<DropFile>) -> Self {
        let groups =
            parts.iter().enumerate().flat_map(|(at, part)| part.file.groups().map(move |group| (at, group)));
        Self { groups: groups.collect(), parts, routed_from: None, _footers: None }
    }

    /// A row group as the number of its file and its row group.
    pub fn place_of(&self, group_id: u32) -> (usize, usize) {
        let (part, group) = self.locate(group_id);
        (part.number, group)
    }

    pub fn rows(&self) -> usize {
        self.parts.iter().map(|part| part.file.rows()).sum()
    }

    pub fn group_ids(&self) -> std::ops::Range<u32> {
        0..self.groups.len() as u32
    }

    pub fn locate(&self, group_id: u32) -> (&DropFile, usize) {
        let (part, group) = self.groups[group_id as usize];
        (&self.parts[part], group)
    }

    pub fn rows_in(&self, group_id: u32) -> usize {
        let (part, group) = self.locate(group_id);
        part.file.rows_in(group)
    }

    pub fn bytes_in(&self, group_id: u32) -> usize {
        let (part, group) = self.locate(group_id);
        part.file.size_of(group).bytes
    }

    /// About what a row takes in memory, going by the footers.
    pub fn bytes_per_row(&self) -> usize {
        self.parts.iter().map(|part| part.file.decoded_bytes()).fold(0, usize::saturating_add)
            / self.rows().max(1)
    }

    /// A row of a row group as the user would find it: "row 12", or "line 13 of part-3.csv".
    pub fn show_row(&self, group_id: u32, row: usize) -> String {
        let (part, group) = self.locate(group_id);
        let origin = || {
            let labels = self.routed_from.as_ref()?;
            let (file, row) = routed::origin_of(&part.file, group, row)?;
            Some((labels.get(file)?, row))
        };
        let (label, row) = origin().unwrap_or((&part.label, part.file.offset_of(group) + row));
        let place = part.places.show(row);
        if label.is_empty() { place } else { format!("{place} of {label}") }
    }

    /// The names of its columns, each once.
    pub fn names(&self) -> Vec<&ColumnName> {
        let mut seen = std::collections::HashSet::new();
        let all = self.parts.iter().flat_map(|part| &part.columns).map(|column| &column.name);
        all.filter(|name| seen.insert(name.folded())).collect()
    }

    /// One column of a row group, a batch at a time, for a look at a drop that has no table yet.
    pub fn column<'a>(
        &'a self,
        group_id: u32,
        name: &ColumnName,
        to: &'a DataType,
    ) -> Result<impl Iterator<Item = Result<ArrayRef>> + use<'a>> {
        let ((part, group), rows) = (self.locate(group_id), self.rows_in(group_id));
        let origin = part.column(name).map(|column| &column.origin);
        let at = match origin {
            Some(ColumnOrigin::File(at) | ColumnOrigin::Text(at, _)) => *at,
            Some(ColumnOrigin::Folder(Some(text))) => {
                return Ok(Either::Left(std::iter::once(Ok(
                    Arc::new(StringArray::new_repeated(text, rows)) as ArrayRef,
                ))));
            }
            _ => return Ok(Either::Left(std::iter::once(Ok(new_null_array(to, rows))))),
        };
        let batches = part
            .file
            .fetch(group, [at])?
            .decode(&[at], None, 0)
            .map_err(|error| error.in_drop(&part.label))?;
        Ok(Either::Right(batches.map(move |batch| {
            let cells = batch.map_err(|error| error.in_drop(&part.label))?.column(0).clone();
            let converted = match origin {
                Some(ColumnOrigin::Text(_, spelling)) => spelling.read(&cells, to),
                _ => convert(&cells, to),
            };
            // What cannot be read without a setting still tells rows apart as text.
            Ok(converted.unwrap_or(cells))
        })))
    }

    /// The type of a column in the first file that gives it one.
    pub fn type_of(&self, name: &ColumnName) -> Option<&DataType> {
        let types = self.parts.iter().filter_map(|part| part.column(name)).map(|column| &column.data_type);
        types.min_by_key(|data_type| **data_type == DataType::Null)
    }

    pub fn size_of(&self, group_id: u32) -> GroupSize {
        GroupSize { rows: self.rows_in(group_id), bytes: self.bytes_in(group_id) }
    }
}
