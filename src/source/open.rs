//! A drop whose files are open, with its row groups numbered across all of them.

use std::sync::Arc;

use arrow::array::{ArrayRef, StringArray, new_null_array};
use arrow::datatypes::{DataType, FieldRef};
use rayon::prelude::*;

use super::column::{ColumnOrigin, DropColumn};
use super::file::{self, DropFile};
use super::files::data_files;
use super::formats::RowPlaces;
use super::{folder_columns, routed};
use crate::base::{Error, GroupSize, Result, in_order};
use crate::config::TableConfig;
use crate::parquet::ParquetFile;
use crate::schema::{ColumnName, convert};
use crate::storage::{FileSet, FileStamp};

/// A drop whose footers have been read.
pub struct OpenDrop {
    pub parts: Vec<DropFile>,
    /// By group id: each row group that has rows, as the position of its file and its number there.
    groups: Vec<(usize, usize)>,
    /// For a shard of [`routed`] rows, the labels of the files that they came from.
    routed_from: Option<Vec<String>>,
}

impl OpenDrop {
    pub fn new(source: &FileSet, config: &TableConfig) -> Result<Self> {
        Self::of_files(source, config, |_| true)
    }

    /// Some row groups of a Parquet drop, as [`Self::place_of`] gives them, in order.
    pub fn of_places(source: &FileSet, config: &TableConfig, places: &[(usize, usize)]) -> Result<Self> {
        let mut drop = Self::of_files(source, config, |file| {
            places.binary_search_by_key(&file, |place| place.0).is_ok()
        })?;
        drop.groups.retain(|(part, group)| places.binary_search(&(drop.parts[*part].number, *group)).is_ok());
        Ok(drop)
    }

    fn of_files(source: &FileSet, config: &TableConfig, is_wanted: impl Fn(usize) -> bool) -> Result<Self> {
        let stamps = data_files(source, config);
        if source.files.iter().any(|file| file.path.starts_with("_delta_log")) {
            return Err(Error::rejected(
                "it is a Delta table, whose folder also holds rows that were replaced. Export its rows, or make it a table's `location` to take it over",
            ));
        }
        if stamps.is_empty() {
            return Err(Error::rejected("the folder holds no data files. Put the drop's files in it"));
        }
        let folder_types = folder_columns::types(stamps.iter().map(|stamp| stamp.path.as_path()));
        let open = |(number, stamp): (usize, &FileStamp)| {
            let label = stamp.path.to_string_lossy().into_owned();
            let name = if source.is_folder { &label } else { &source.name };
            let folders = folder_columns::columns(&stamp.path, &folder_types, config);
            DropFile::open(source.blob(stamp), name, label.clone(), folders, config)
                .map(|part| DropFile { number, ..part })
                .map_err(|error| error.in_drop(&label))
        };
        let wanted: Vec<_> =
            stamps.into_iter().enumerate().filter(|(number, _)| is_wanted(*number)).collect();
        let mut parts = in_order(wanted.into_par_iter().map(open))?;
        file::agree_on_types(&mut parts);
        Ok(Self::of_parts(parts))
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
        let groups = groups.filter(|(part, group)| parts[*part].file.rows_in(*group) > 0).collect();
        Self { parts, groups, routed_from: None }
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
        part.file.metadata().row_group(group).compressed_size().unsigned_abs() as usize
    }

    /// About what a row takes in memory.
    pub fn bytes_per_row(&self) -> usize {
        let bytes = |group_id| {
            self.locate(group_id)
                .0
                .file
                .bytes_per_row(self.locate(group_id).1)
                .saturating_mul(self.rows_in(group_id))
        };
        self.group_ids().map(bytes).fold(0, usize::saturating_add) / self.rows().max(1)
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
    pub fn column(&self, group_id: u32, name: &ColumnName, to: &DataType) -> Result<Vec<ArrayRef>> {
        let (part, group) = self.locate(group_id);
        let convert = |array: &ArrayRef| match part.column(name).map(|column| &column.origin) {
            // What cannot be read without a setting still tells rows apart as text.
            Some(ColumnOrigin::Text(_, spelling)) => {
                spelling.read(array, to).unwrap_or_else(|_| array.clone())
            }
            _ => convert(array, to).unwrap_or_else(|_| array.clone()),
        };
        match part.column(name).map(|column| &column.origin) {
            Some(ColumnOrigin::File(at) | ColumnOrigin::Text(at, _)) => {
                let batches = part.file.fetch(group, [*at])?.decode(&[*at], None)?;
                batches
                    .map(|batch| Ok(convert(batch?.column(0))))
                    .collect::<Result<_>>()
                    .map_err(|error| error.in_drop(&part.label))
            }
            Some(ColumnOrigin::Folder(Some(text))) => {
                Ok(vec![Arc::new(StringArray::new_repeated(text, self.rows_in(group_id)))])
            }
            _ => Ok(vec![new_null_array(to, self.rows_in(group_id))]),
        }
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
