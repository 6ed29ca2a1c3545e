//! A drop whose files are open, with its row groups numbered across all of them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{ArrayRef, new_null_array};
use arrow::datatypes::{DataType, FieldRef};
use rayon::iter::Either;
use rayon::prelude::*;

use super::delta_rows::DeltaRows;
use super::identity::DropContent;
use super::parts::{self, DropPart};
use super::{folder_columns, null_words, routed, totals};
use crate::base::{Blob, GroupSize, MemoryLease, Result, SpillBudget, Tuning, in_order};
use crate::config::TableConfig;
use crate::parquet::{CHUNK_FOOTER_BYTES, ParquetFile, check_footers_fit};
use crate::schema::{BadValue, ColumnName, Time, printable};
use crate::source::columns::column::{ColumnOrigin, DropColumn};
use crate::source::fault::{BadRowList, UnparsedRecords};
use crate::source::feeds::{changed_keys, embedded};
use crate::source::file::{self, DropFile};
use crate::source::formats::{
    Allowance, DecodeOptions, DecodedFile, FileRows, ReadContext, RowPlaces, format_of,
};
use crate::state::FetchProgress;
use crate::storage::FileSet;
use crate::table::Table;

/// A drop whose columns and row groups are known.
pub struct OpenDrop {
    pub parts: Vec<DropFile>,
    /// By group id: each row group, as the position of its file and its number there.
    groups: Vec<(usize, usize)>,
    /// For a shard of [`routed`] rows, the labels of the files that they came from.
    routed_from: Option<Vec<String>>,
    /// Whether each file holds the [`routed`] rows of a drop of its own.
    pub is_joined: bool,
    /// For each file that has any. They are not among its rows.
    pub unparsed: Vec<UnparsedRecords>,
    pub warnings: Vec<String>,
    /// The one that its numbers prove.
    pub decimal_mark: Option<u8>,
    /// What stands for the hash of its name and bytes, if its files do not.
    pub content: Option<u128>,
    pub fetch: Option<FetchStep>,
    /// For its footers, and for what it holds of unpacked files.
    _memory: Vec<MemoryLease>,
}

/// What a drop from a database does to the table's progress there.
#[derive(Clone)]
pub struct FetchStep {
    /// The drop is only for a table that is exactly this far.
    pub from: Option<FetchProgress>,
    pub to: FetchProgress,
    /// A row with an earlier time takes this one.
    pub earliest: Option<Time>,
}

/// Where a drop's files are.
#[derive(Clone, Copy)]
enum PartsOrigin<'a> {
    Own,
    Delta(&'a DeltaRows),
    Parquet(&'a Arc<dyn Blob>),
}

/// Where the rows of drops are.
pub trait DropOpener: Sync {
    /// The drop, and the hash that identifies its name and content.
    fn open(&self, source: &FileSet, table: &Table, decoding: DecodeOptions) -> Result<(OpenDrop, u128)> {
        // Compressed text can take many times its size while it is read.
        let _turn = table.tuning.take_turn(16 * source.bytes() as usize);
        let drop = OpenDrop::with_options(source, &table.config, table.tuning, decoding)?;
        let content = drop.content.map_or_else(|| DropContent::of(source, &table.config).hash(), Ok)?;
        Ok((drop, content))
    }

    /// The drop's time, if that is known here, as `--as-of` would give it.
    fn time_of(&self, _source: &FileSet) -> Option<String> {
        None
    }

    /// Whether a drop is a snapshot, whatever the settings say.
    fn is_snapshot(&self, _source: &FileSet) -> bool {
        false
    }

    /// Whether a drop may be an old file that has been sent again.
    fn may_be_resent(&self) -> bool {
        true
    }
}

/// Opens drops whose rows are simply those of their files.
pub struct OwnFiles;

impl DropOpener for OwnFiles {}

impl OpenDrop {
    pub fn new(source: &FileSet, config: &TableConfig, tuning: Tuning) -> Result<Self> {
        Self::with_options(source, config, tuning, DecodeOptions::default())
    }

    pub fn with_options(
        source: &FileSet,
        config: &TableConfig,
        tuning: Tuning,
        decoding: DecodeOptions,
    ) -> Result<Self> {
        match DeltaRows::in_folder(source)? {
            Some(rows) => Self::of_delta(source, &rows, config, tuning, decoding),
            None => Self::of_files(source, PartsOrigin::Own, config, tuning, decoding, |_| true),
        }
    }

    /// `source` gives only the drop's name.
    pub fn of_delta(
        source: &FileSet,
        rows: &DeltaRows,
        config: &TableConfig,
        tuning: Tuning,
        decoding: DecodeOptions,
    ) -> Result<Self> {
        let drop = Self::of_files(source, PartsOrigin::Delta(rows), config, tuning, decoding, |_| true)?;
        Ok(Self { content: Some(rows.content()), ..drop })
    }

    /// A database's rows, in a Parquet file. `source` gives only the drop's name.
    pub fn of_fetched(
        source: &FileSet,
        rows: &Arc<dyn Blob>,
        step: FetchStep,
        table: &Table,
        decoding: DecodeOptions,
    ) -> Result<Self> {
        let drop = Self::of_files(
            source,
            PartsOrigin::Parquet(rows),
            &table.config,
            table.tuning,
            decoding,
            |_| true,
        )?;
        Ok(Self { fetch: Some(step), ..drop })
    }

    /// Some row groups of a Parquet drop, as [`Self::place_of`] gives them, in order.
    pub fn of_places(
        source: &FileSet,
        config: &TableConfig,
        tuning: Tuning,
        places: &[(usize, usize)],
    ) -> Result<Self> {
        let mut drop =
            Self::of_files(source, PartsOrigin::Own, config, tuning, DecodeOptions::default(), |file| {
                places.binary_search_by_key(&file, |place| place.0).is_ok()
            })?;
        drop.groups.retain(|(part, group)| places.binary_search(&(drop.parts[*part].number, *group)).is_ok());
        Ok(drop)
    }

    fn of_files(
        source: &FileSet,
        origin: PartsOrigin,
        config: &TableConfig,
        tuning: Tuning,
        decoding: DecodeOptions,
        is_wanted: impl Fn(usize) -> bool,
    ) -> Result<Self> {
        let bytes = source.bytes();
        let most_held = (tuning.spare_bytes / 4).saturating_sub(tuning.file_bytes).max(tuning.file_bytes);
        let mut held =
            MemoryLease::of((bytes as usize).saturating_mul(16).min(most_held), tuning.spare_bytes);
        let context = &ReadContext {
            config,
            tuning,
            decoding,
            is_part: source.is_folder,
            spill: &SpillBudget::new(held.0),
            allowance: &Allowance::of_files(source.files.iter().map(|file| file.size)),
        };
        let (parts, mut warnings) = match origin {
            PartsOrigin::Own => parts::find(source, context, is_wanted)?,
            PartsOrigin::Delta(rows) => (rows.parts()?, Vec::new()),
            PartsOrigin::Parquet(blob) => {
                let format = format_of(".parquet", blob.clone())?;
                (
                    vec![DropPart {
                        number: 0,
                        path: Default::default(),
                        name: source.name.clone(),
                        blob: blob.clone(),
                        format,
                    }],
                    Vec::new(),
                )
            }
        };
        let chunks = AtomicUsize::new(0);
        let count_chunks = |more: usize| {
            check_footers_fit(chunks.fetch_add(more, Ordering::Relaxed) + more)
                .map_err(|error| error.in_drop(""))
        };
        let read = |part: &DropPart| {
            count_chunks(0)?;
            let file = if let PartsOrigin::Delta(rows) = origin {
                rows.read(part, context)
            } else {
                part.read(context)
            };
            let file = file
                .and_then(|file| embedded::unpack(file, context))
                .map_err(|error| error.in_drop(&part.label()))?;
            count_chunks(file.rows.as_parquet().map_or(file.columns.len(), |file| file.chunk_count()))
                .map(|()| file)
        };
        let mut decoded = in_order(parts.par_iter().map(read))?;
        let labelled = |(part, file): (&DropPart, &mut DecodedFile)| {
            Some(UnparsedRecords { label: part.label(), ..file.unparsed.take()? })
        };
        let unparsed: Vec<UnparsedRecords> = parts.iter().zip(&mut decoded).filter_map(labelled).collect();
        // Without a single row, the file is of another kind than it was taken for.
        if !unparsed.is_empty() && decoded.iter().all(|file| file.rows.count() == 0) {
            return Err(BadRowList::of_unparsed(&unparsed).rejection(None));
        }
        let proofs = context.proofs(decoded.iter().flat_map(|file| &file.columns));
        let folder_types = folder_columns::types(parts.iter().map(|part| part.path.as_path()));
        let open = |(part, decoded): (&DropPart, DecodedFile)| {
            let mut folders = folder_columns::columns(&part.path, &folder_types);
            folders.extend(folder_columns::path_column(
                decoding.in_place_of.unwrap_or(&source.name),
                part,
                config,
            ));
            let checked = |mut file| {
                totals::leave_out(&mut file, context)?;
                null_words::check(&file, context).map(|()| file)
            };
            DropFile::new((part.number, part.label()), decoded, folders, &proofs, context)
                .and_then(checked)
                .map_err(|error| error.in_drop(&part.label()))
        };
        let mut files = in_order(parts.par_iter().zip(decoded).map(open))?;
        // A writer need not give a part without rows the columns of the others. But one line of text that does not name the key is no header.
        let has_no_header = |file: &DropFile| {
            file.columns.iter().any(|column| column.spelling().is_some())
                && config.key.iter().any(|key| file.column(key).is_none())
        };
        if files.iter().any(|file| file.rows.count() > 0) {
            files.retain(|file| file.rows.count() > 0 || has_no_header(file));
        }
        let deletions =
            files.iter().map(|file| changed_keys::deletions(file, config)).collect::<Result<Vec<_>>>()?;
        files.extend(deletions.into_iter().flatten().map(|file| DropFile { warnings: Vec::new(), ..file }));
        file::agree_on_types(&mut files);
        for file in &mut files {
            let place = if file.label.is_empty() {
                printable(&source.name)
            } else {
                format!("{}: {}", printable(&source.name), file.label)
            };
            warnings.extend(file.warnings.drain(..).map(|warning| format!("{place}: {warning}")));
        }
        held.give_back(context.spill.left());
        let footers = MemoryLease::of(chunks.into_inner() * CHUNK_FOOTER_BYTES, tuning.spare_bytes);
        Ok(Self {
            unparsed,
            warnings,
            decimal_mark: proofs.mark(),
            _memory: vec![held, footers],
            ..Self::of_parts(files)
        })
    }

    /// One shard of a drop, from files of [`routed`] rows. `labels` name the files of the drop itself.
    pub fn of_routed(files: Vec<ParquetFile>, labels: Vec<String>) -> Self {
        let column = |(at, field): (usize, &FieldRef)| {
            DropColumn::new(ColumnName::of(field), field.data_type().clone(), ColumnOrigin::File(at))
        };
        let part = |file: ParquetFile| {
            let columns = file.schema().fields().iter().enumerate().map(column).collect();
            DropFile {
                number: 0,
                label: String::new(),
                rows: FileRows::Parquet(file),
                columns,
                places: RowPlaces::new("row"),
                warnings: Vec::new(),
            }
        };
        Self { routed_from: Some(labels), ..Self::of_parts(files.into_iter().map(part).collect()) }
    }

    /// Several drops of changes as one, from a file of [`routed`] rows for each.
    pub fn of_joined(files: Vec<ParquetFile>) -> Self {
        Self { is_joined: true, ..Self::of_routed(files, Vec::new()) }
    }

    pub fn is_joined(&self) -> bool {
        self.is_joined
    }

    /// Which of several joined drops a row group is from, counting from 1. For any other drop it is 0.
    pub fn joined_number(&self, group_id: u32) -> u32 {
        if self.is_joined { self.groups[group_id as usize].0 as u32 + 1 } else { 0 }
    }

    pub fn is_routed(&self) -> bool {
        self.routed_from.is_some()
    }

    pub fn of_parts(parts: Vec<DropFile>) -> Self {
        let groups =
            parts.iter().enumerate().flat_map(|(at, part)| part.rows.groups().map(move |group| (at, group)));
        Self {
            groups: groups.collect(),
            parts,
            routed_from: None,
            is_joined: false,
            unparsed: Vec::new(),
            warnings: Vec::new(),
            decimal_mark: None,
            content: None,
            fetch: None,
            _memory: Vec::new(),
        }
    }

    /// A row group as the number of its file and its row group.
    pub fn place_of(&self, group_id: u32) -> (usize, usize) {
        let (part, group) = self.locate(group_id);
        (part.number, group)
    }

    pub fn rows(&self) -> usize {
        self.parts.iter().map(|part| part.rows.count()).sum()
    }

    pub fn unparsed_count(&self) -> usize {
        self.unparsed.iter().map(|file| file.records.len()).sum()
    }

    /// Whether a file's types and rows were taken from its ends alone.
    pub fn is_skimmed(&self) -> bool {
        self.parts
            .iter()
            .filter_map(|part| part.columns.iter().find_map(DropColumn::spelling))
            .any(|spelling| spelling.is_skimmed)
    }

    /// Whether a rejection may be due to a shortcut that [`DecodeOptions::may_skim`] has allowed.
    pub fn is_hasty(&self) -> bool {
        let mut old_keys =
            self.parts.iter().flat_map(|part| &part.columns).filter_map(|column| column.fallback.as_ref());
        self.is_skimmed() || old_keys.any(|old_key| old_key.must_agree)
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
        part.rows.size_of(group).rows
    }

    pub fn bytes_in(&self, group_id: u32) -> usize {
        let (part, group) = self.locate(group_id);
        part.rows.size_of(group).bytes
    }

    /// About what a row takes in memory, going by the footers.
    pub fn bytes_per_row(&self) -> usize {
        self.parts.iter().map(|part| part.rows.decoded_bytes()).fold(0, usize::saturating_add)
            / self.rows().max(1)
    }

    /// The number of a row's file, and its own number there. For a routed row, those that it had in the drop.
    pub fn origin_of(&self, group_id: u32, row: usize) -> (usize, usize) {
        let (at, group) = self.groups[group_id as usize];
        let routed = self.routed_from.as_ref().and(self.parts[at].rows.as_parquet());
        routed
            .and_then(|file| routed::origin_of(file, group, row))
            .unwrap_or((at, self.parts[at].rows.offset_of(group) + row))
    }

    /// The label of a row's file, and the row's line, record or row there.
    pub fn place_in_file(&self, group_id: u32, row: usize) -> (String, usize) {
        let (part, label, row) = self.in_own_file(group_id, row);
        (label.to_owned(), part.places.of(row))
    }

    fn in_own_file(&self, group_id: u32, row: usize) -> (&DropFile, &str, usize) {
        let (part, (file, row)) = (self.locate(group_id).0, self.origin_of(group_id, row));
        (part, self.routed_from.as_ref().and_then(|labels| labels.get(file)).unwrap_or(&part.label), row)
    }

    /// A row of a row group as the user would find it: "row 12", or "line 13 of part-3.csv".
    pub fn show_row(&self, group_id: u32, row: usize) -> String {
        self.show_cell(group_id, row, None)
    }

    /// As [`Self::show_row`], but in a workbook it names the column's cell.
    pub fn show_cell(&self, group_id: u32, row: usize, column: Option<&ColumnName>) -> String {
        let (part, label, row) = self.in_own_file(group_id, row);
        let place = part.places.show(row, column.and_then(|name| part.column(name)?.position()));
        if label.is_empty() { place } else { format!("{place} of {label}") }
    }

    /// The names of its columns, each once.
    pub fn names(&self) -> Vec<&ColumnName> {
        let mut seen = std::collections::HashSet::new();
        let all = self.parts.iter().flat_map(|part| &part.columns).map(|column| &column.name);
        all.filter(|name| seen.insert(name.folded())).collect()
    }

    /// One column of a row group, a batch at a time, for a look at a drop that has no table yet. A batch that cannot be read as `to` comes as text,
    /// which still tells rows apart, and with the reason.
    pub fn column<'a>(
        &'a self,
        group_id: u32,
        name: &ColumnName,
        to: &'a DataType,
    ) -> Result<impl Iterator<Item = Result<(ArrayRef, Option<BadValue>)>> + use<'a>> {
        let ((part, group), rows) = (self.locate(group_id), self.rows_in(group_id));
        let Some(column) = part.column(name) else {
            return Ok(Either::Left(std::iter::once(Ok((new_null_array(to, rows), None)))));
        };
        Ok(Either::Right(part.read(group, &[column], None)?.map(move |cells| {
            let cells = cells?.remove(0);
            Ok(match column.read(&cells, to) {
                Ok(read) => (read, None),
                Err(problem) => {
                    let text = column
                        .read(&cells, &DataType::Utf8)
                        .or_else(|_| arrow::compute::cast(&cells, &DataType::Utf8));
                    (text.unwrap_or(cells), Some(problem))
                }
            })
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
