//! A drop's rows on their way to the task of their shard: checked, in the table's types, and each with its
//! time and its place in the drop.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, FieldRef, Int64Type, Schema, SchemaRef};

use super::file::{ColumnOrigin, DropColumn, DropFile};
use super::open::OpenDrop;
use super::reader::DropBatch;
use super::scan::DropRowDigest;
use crate::base::{Error, Result, choose_rows};
use crate::parquet::ParquetFile;
use crate::schema::{ColumnName, types};
use crate::table::Layout;

/// The names begin with a control character, to be unlike any of the drop's own.
const TIME: &str = "\u{1}time";
const GONE: &str = "\u{1}gone";
const PLACE: &str = "\u{1}place";

/// A place is the number of a file, and in these low bits that of a row in it.
const ROW_BITS: u32 = 40;

/// The columns that stand for `time.column` and `deletes.column`.
pub fn extra_names() -> [ColumnName; 2] {
    [TIME, GONE].map(ColumnName::new)
}

pub fn check_names(layout: &Layout) -> Result<()> {
    match [TIME, GONE, PLACE]
        .into_iter()
        .find(|name| ColumnName::new(name).position(layout.values.fields()).is_some())
    {
        Some(name) => Err(Error::rejected(format!(
            "a cluster keeps the column name {name:?} for itself. `rename` the column"
        ))),
        None => Ok(()),
    }
}

pub fn schema(layout: &Layout) -> SchemaRef {
    let own = [
        types::field(TIME, DataType::Int64),
        types::field(GONE, DataType::Boolean),
        types::field(PLACE, DataType::Int64),
    ];
    Arc::new(Schema::new([&layout.values.fields()[..], &own].concat()))
}

impl OpenDrop {
    /// The rows of a batch that are observations, as rows of [`schema`].
    pub fn route(
        &self,
        chunk: u32,
        batch: &DropBatch,
        seen: &[DropRowDigest],
        schema: &SchemaRef,
    ) -> Result<RecordBatch> {
        let (part, group) = self.chunk(chunk);
        let first = ((part.number << ROW_BITS) + part.file.offset_of(group)) as i64;
        let all: Vec<u32> = (batch.offset as u32..).take(batch.values.num_rows()).collect();
        let rows: Vec<u32> = seen.iter().map(|seen| seen.position().row).collect();
        let own: [ArrayRef; 3] = [
            Arc::new(Int64Array::from_iter_values(seen.iter().map(|seen| seen.time))),
            Arc::new(BooleanArray::new(seen.iter().map(DropRowDigest::is_gone).collect(), None)),
            Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| first + i64::from(*row)))),
        ];
        Ok(RecordBatch::try_new(
            schema.clone(),
            [choose_rows(&batch.values, &all, &rows)?.columns(), &own].concat(),
        )?)
    }

    /// One shard of a drop, from files of [`schema`]. `labels` name the files of the drop itself.
    pub fn of_routed(files: Vec<ParquetFile>, labels: Vec<String>) -> Self {
        let column = |(at, own): (usize, &FieldRef)| DropColumn {
            name: ColumnName::of(own),
            data_type: own.data_type().clone(),
            origin: ColumnOrigin::File(at),
        };
        let part = |file: ParquetFile| {
            let columns = file.schema().fields().iter().enumerate().map(column).collect();
            DropFile { number: 0, label: String::new(), file, columns, lines: None }
        };
        Self { routed_from: Some(labels), ..Self::of_parts(files.into_iter().map(part).collect()) }
    }

    pub fn is_routed(&self) -> bool {
        self.routed_from.is_some()
    }

    /// The file of the drop that a routed row came from, and its number there.
    pub fn origin_of(&self, chunk: u32, row: usize) -> Option<(&str, usize)> {
        let (labels, (part, group)) = (self.routed_from.as_ref()?, self.chunk(chunk));
        let schema = Arc::new(Schema::new([types::field(PLACE, DataType::Int64)]));
        let read = part.file.read_as(group, &schema, Some(&[row as u32])).ok()?;
        let place = *read.first()?.column(0).as_primitive_opt::<Int64Type>()?.values().first()? as usize;
        Some((labels.get(place >> ROW_BITS)?, place % (1 << ROW_BITS)))
    }
}
