//! Decodes a drop's rows into the table's columns and types.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, new_null_array};
use arrow::datatypes::{DataType, Field};

use super::shape::is_stored;
use super::{Arriving, ColumnOrigin, Opened, rejecting};
use crate::columns::{Misfit, Name, convert};
use crate::config::TableConfig;
use crate::error::{Error, Result};
use crate::parquet_file::RowGroup;
use crate::table::stats::Footer;
use crate::table::{Layout, Slot};
use crate::time::TimeType;

pub struct Reader<'a> {
    pub drop: &'a Opened,
    pub config: &'a TableConfig,
    pub layout: &'a Layout,
    /// For each column of the layout's values, the drop's column that fills it.
    sources: Vec<Option<Name>>,
}

/// Some consecutive rows of a chunk, or chosen ones.
pub struct Conformed {
    /// In the layout's values.
    pub values: RecordBatch,
    /// The further columns that were asked for, as they arrived.
    pub extra: Vec<Option<ArrayRef>>,
    /// How many rows of the chunk were decoded before these.
    pub offset: usize,
}

impl<'a> Reader<'a> {
    pub fn new(drop: &'a Opened, config: &'a TableConfig, layout: &'a Layout) -> Self {
        let source = |(at, field): (usize, &Arc<Field>)| {
            let name = Name::of(field);
            if layout.tiebreak.contains(&at) {
                return config
                    .time
                    .tiebreak
                    .iter()
                    .find(|own| **own == name || Layout::hidden_name(own) == name)
                    .cloned();
            }
            (layout.in_table(at).is_some() && is_stored(&name, config)).then_some(name)
        };
        Self {
            drop,
            config,
            layout,
            sources: layout.values.fields().iter().enumerate().map(source).collect(),
        }
    }

    fn arriving<'b>(
        &self,
        chunk: u32,
        names: impl IntoIterator<Item = Option<&'b Name>>,
    ) -> Vec<Option<&'a Arriving>> {
        let (part, _) = self.drop.chunk(chunk);
        names.into_iter().map(|name| part.column(name?)).collect()
    }

    /// The position in its file of the column that fills one of the table's.
    pub fn position(&self, chunk: u32, slot: Slot) -> Option<usize> {
        let Slot::Value(at) = slot else { return None };
        file_columns(&self.arriving(chunk, [self.sources[at].as_ref()])).pop()
    }

    /// What the drop's footer claims about that column.
    pub fn footer(&self, chunk: u32, slot: Slot) -> Option<Footer> {
        let (part, group) = self.drop.chunk(chunk);
        let (metadata, at) = (part.file.metadata(), self.position(chunk, slot)?);
        Footer::of(metadata, &metadata.row_groups()[group..=group], at, part.file.schema().field(at))
    }

    pub fn fetch(&self, chunk: u32, extra: &[Option<&Name>]) -> Result<RowGroup> {
        let (part, group) = self.drop.chunk(chunk);
        let wanted =
            self.arriving(chunk, self.sources.iter().map(Option::as_ref).chain(extra.iter().copied()));
        part.file.fetch(group, file_columns(&wanted))
    }

    /// Decodes a fetched chunk, or the chosen `rows` of it.
    pub fn decode(
        &self,
        chunk: u32,
        fetched: &RowGroup,
        extra: &[Option<&Name>],
        rows: Option<&[u32]>,
    ) -> Result<impl Iterator<Item = Result<Conformed>>> {
        let label = &self.drop.chunk(chunk).0.label;
        let wanted =
            self.arriving(chunk, self.sources.iter().map(Option::as_ref).chain(extra.iter().copied()));
        let decoded = file_columns(&wanted);
        let mut offset = 0;
        let batches = fetched.decode(&decoded, rows).map_err(|error| rejecting(label, error))?;
        Ok(batches.map(move |batch| {
            let batch = batch.map_err(|error| rejecting(label, error))?;
            let mut arrays = wanted.iter().map(|column| as_it_arrived((*column)?, &decoded, &batch));
            let values = arrays.by_ref().take(self.sources.len()).enumerate().map(|(at, array)| {
                let Some(array) = array else {
                    return Ok(new_null_array(self.layout.values.field(at).data_type(), batch.num_rows()));
                };
                self.conform(at, &array).map_err(|misfit| {
                    let name = self.sources[at].as_ref().map_or("", Name::as_str);
                    self.misfit(
                        chunk,
                        offset,
                        name,
                        &misfit,
                        "Correct the value, or write the column in the table's type",
                    )
                })
            });
            let values = RecordBatch::try_new(self.layout.values.clone(), values.collect::<Result<_>>()?)?;
            let conformed = Conformed { values, extra: arrays.collect(), offset };
            offset += batch.num_rows();
            Ok(conformed)
        }))
    }

    /// The values of a chunk's rows, or of the chosen ones.
    pub fn values(&self, chunk: u32, rows: Option<&[u32]>) -> Result<Vec<RecordBatch>> {
        self.decode(chunk, &self.fetch(chunk, &[])?, &[], rows)?.map(|batch| Ok(batch?.values)).collect()
    }

    /// The key columns of a chunk's rows, a batch at a time.
    pub fn keys(&self, chunk: u32) -> Result<Vec<Vec<ArrayRef>>> {
        let only_key =
            |(at, name): (usize, &Option<Name>)| name.clone().filter(|_| self.layout.key.contains(&at));
        let narrow = Self { sources: self.sources.iter().enumerate().map(only_key).collect(), ..*self };
        let key = |batch: RecordBatch| self.layout.key.iter().map(|at| batch.column(*at).clone()).collect();
        Ok(narrow.values(chunk, None)?.into_iter().map(key).collect())
    }

    fn conform(&self, at: usize, array: &ArrayRef) -> Result<ArrayRef, Misfit> {
        let (wanted, axis) = (self.layout.values.field(at).data_type(), self.layout.axis);
        convert(array, wanted).or_else(|misfit| {
            // The settings say how to read a time that names no zone, so the time column has no doubt.
            let is_time = self.layout.time == Some(at)
                && axis.kind == TimeType::Timestamp
                && *wanted == axis.kind.data_type();
            if is_time { axis.read(array).map(|times| axis.kind.column(times)) } else { Err(misfit) }
        })
    }

    pub fn misfit(&self, chunk: u32, offset: usize, column: &str, misfit: &Misfit, remedy: &str) -> Error {
        let row = self.drop.show_row(chunk, offset + misfit.row);
        Error::rejected(format!("column `{column}`, row {row}: {misfit}. {remedy}"))
    }
}

fn file_columns(columns: &[Option<&Arriving>]) -> Vec<usize> {
    let position = |column: &&Arriving| match column.origin {
        ColumnOrigin::File(at) => Some(at),
        ColumnOrigin::Folder(_) => None,
    };
    let mut positions: Vec<usize> = columns.iter().flatten().filter_map(position).collect();
    positions.sort_unstable();
    positions.dedup();
    positions
}

fn as_it_arrived(column: &Arriving, decoded: &[usize], batch: &RecordBatch) -> Option<ArrayRef> {
    match &column.origin {
        ColumnOrigin::File(at) => Some(batch.column(decoded.binary_search(at).ok()?).clone()),
        ColumnOrigin::Folder(None) => Some(new_null_array(&DataType::Utf8, batch.num_rows())),
        ColumnOrigin::Folder(Some(text)) => Some(Arc::new(StringArray::new_repeated(text, batch.num_rows()))),
    }
}
