//! Replaces a data file whose rows change, encoding only the columns that do.
//!
//! Closing a version changes only history columns, so every other column chunk is copied byte for byte. Only
//! a row group that loses a row is encoded anew in full. One row group's edits are in memory at a time.

use super::edits::Edits;
use super::patch::GroupPatch;
use crate::base::Result;
use crate::delta::DataFile;
use crate::merge::edit::Edit;
use crate::parquet::{ColumnData, ParquetWriter, RowGroup};
use crate::schema::ColumnName;
use crate::state::Attempt;
use crate::table::{DataFiles, OpenFile};

pub struct Splicer<'a> {
    data: DataFiles<'a>,
    attempt: &'a Attempt,
    original: &'a OpenFile,
    edits: Edits<'a>,
}

/// How the new file's tracked hashes differ from the original's, by the rows' positions in that.
#[derive(Default)]
struct HashChanges {
    removed: Vec<usize>,
    changed: Vec<(usize, u128)>,
}

impl<'a> Splicer<'a> {
    pub fn new(data: &DataFiles<'a>, attempt: &'a Attempt, original: &'a OpenFile, edits: Edits<'a>) -> Self {
        Self { data: data.in_place_of(&original.file), attempt, original, edits }
    }

    /// Writes one file in the original's place.
    pub fn splice(&self) -> Result<Vec<DataFile>> {
        let (OpenFile { file, parquet, .. }, size) = (self.original, self.original.file.size as usize);
        let (mut writer, mut changes) =
            (ParquetWriter::new(&self.data.layout.schema, size + size / 16)?, HashChanges::default());
        parquet.groups().try_for_each(|group| self.add_group(&mut writer, group, &mut changes))?;
        let encoded = writer.finish()?;
        self.evict_original();
        if changes.removed.is_empty() && changes.changed.is_empty() && file.uncommitted.is_none() {
            return self.data.put_spliced(self.attempt, encoded, file);
        }
        self.data.put(self.attempt, encoded, || {
            let before =
                self.data.hashes(file, parquet, false).map_err(|error| self.data.file_error(file, error))?;
            Ok(changes.apply(before.starting_at(0).collect()))
        })
    }

    /// Writes as many files of the usual size as it takes. Their hash caches are made when a drop needs them.
    pub fn split(&self) -> Result<Vec<DataFile>> {
        let (parquet, DataFiles { layout, tuning, .. }) = (&self.original.parquet, self.data);
        let mut writer =
            ParquetWriter::new(&layout.schema, tuning.file_bytes.min(self.original.file.size as usize))?;
        let (mut files, mut rows) = (Vec::new(), 0);
        for group in parquet.groups() {
            self.add_group(&mut writer, group, &mut HashChanges::default())?;
            rows += parquet.rows_in(group);
            if writer.bytes() >= tuning.file_bytes || rows >= tuning.file_rows() {
                let next = ParquetWriter::new(&layout.schema, writer.bytes())?;
                files.extend(
                    self.data.put_uncached(self.attempt, std::mem::replace(&mut writer, next).finish()?)?,
                );
                rows = 0;
            }
        }
        self.evict_original();
        files.extend(self.data.put_uncached(self.attempt, writer.finish()?)?);
        Ok(files)
    }

    /// So that the new file is cached in the original's place, and not at the expense of what is still in
    /// use.
    fn evict_original(&self) {
        let OpenFile { file, parquet, .. } = self.original;
        if parquet.rows() >= self.data.tuning.large_file_rows && file.uncommitted.is_none() {
            self.data.log.store.evict(&file.object());
        }
    }

    fn add_group(&self, writer: &mut ParquetWriter, group: usize, changes: &mut HashChanges) -> Result<()> {
        let OpenFile { file, parquet, .. } = self.original;
        self.edits.with_group(self.original.group_id(group), |edits, values| {
            let patch = GroupPatch::new(edits, parquet.deleted_in(group), values)?;
            changes.add(parquet.offset_of(group), edits, &patch);
            let source = parquet.fetch_named(group, &self.data.layout.schema);
            source
                .and_then(|source| self.copy_and_patch(writer, &source, &patch))
                .map_err(|error| self.data.file_error(file, error))
        })
    }

    fn copy_and_patch(
        &self,
        writer: &mut ParquetWriter,
        source: &RowGroup,
        patch: &GroupPatch,
    ) -> Result<()> {
        let (fields, rows) = (self.data.layout.schema.fields(), source.rows() - patch.removed().len());
        if rows == 0 {
            return Ok(());
        }
        let copyable = |to: usize| {
            let from = ColumnName::of(&fields[to]).position(source.schema().fields())?;
            (patch.leaves_alone(to) && writer.can_copy(source, from, to)).then_some(from)
        };
        let copied: Vec<Option<usize>> = (0..fields.len()).map(copyable).collect();
        let encoded: Vec<usize> = (0..fields.len()).filter(|to| copied[*to].is_none()).collect();
        let batches = patch.decode(source, &encoded)?;
        let columns = copied.iter().enumerate().map(|(to, from)| match from {
            Some(from) => ColumnData::Copied(source, *from),
            None => {
                let decoded_at = encoded.partition_point(|at| *at < to);
                ColumnData::Encoded(batches.iter().map(|batch| batch.column(decoded_at).clone()).collect())
            }
        });
        writer.add_row_group(rows, columns.collect())
    }
}

impl HashChanges {
    /// Notes the edits of a row group that comes after `offset` rows.
    fn add(&mut self, offset: usize, edits: &[Edit], patch: &GroupPatch) {
        self.removed.extend(patch.removed().iter().map(|row| offset + *row as usize));
        for Edit { at, becomes, .. } in edits {
            let with_new_values = becomes.as_ref().filter(|version| !version.values.borrowed.is_empty());
            self.changed
                .extend(with_new_values.map(|version| (offset + at.row as usize, version.values.tracked)));
        }
    }

    fn apply(&self, mut hashes: Vec<u128>) -> Vec<u128> {
        self.changed.iter().for_each(|(row, hash)| hashes[*row] = *hash);
        let (mut rows, mut removed) = (0.., self.removed.iter().copied().peekable());
        hashes.retain(|_| rows.next().is_some_and(|row| removed.next_if_eq(&row).is_none()));
        hashes
    }
}
