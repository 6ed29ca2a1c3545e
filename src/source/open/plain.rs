//! Rows that are no drop, such as facts: any format, under their own names and in their own types.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, new_null_array};
use arrow::datatypes::{DataType, Fields, Schema, SchemaRef};

use super::drop::OpenDrop;
use crate::base::{Error, Result, Tuning};
use crate::config::TableConfig;
use crate::schema::{BadValue, ColumnName, Transform, read_leniently, types};
use crate::source::columns::column::DropColumn;
use crate::storage::FileSet;

pub struct PlainRows {
    drop: OpenDrop,
    pub schema: SchemaRef,
}

/// Some consecutive rows of one row group.
#[derive(Clone)]
pub struct PlainPiece {
    group_id: u32,
    rows: Range<u32>,
    pub bytes: usize,
}

/// A column, and how to read it.
#[derive(Clone)]
pub struct WantedColumn {
    pub name: ColumnName,
    pub to: DataType,
    pub transform: Option<Transform>,
    /// Whether a value that is not of that type becomes NULL. Otherwise it is an error.
    pub is_lenient: bool,
}

pub struct PlainColumn {
    pub cells: ArrayRef,
    /// The rows whose values have become NULL.
    pub refused: Vec<usize>,
}

impl PlainRows {
    /// Only the `key` is known of them, by which a header is told from a title.
    pub fn open(source: &FileSet, key: Vec<ColumnName>, tuning: Tuning) -> Result<Self> {
        let drop = OpenDrop::new(source, &TableConfig { key, ..TableConfig::default() }, tuning)?;
        drop.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let field = |name: &ColumnName| {
            let data_type =
                drop.type_of(name).filter(|own| **own != DataType::Null).unwrap_or(&DataType::Utf8);
            let stored = types::for_delta(data_type).ok().flatten();
            types::field(name.as_str(), stored.unwrap_or_else(|| data_type.clone()))
        };
        let schema = Arc::new(Schema::new(drop.names().into_iter().map(field).collect::<Fields>()));
        Ok(Self { drop, schema })
    }

    pub fn count(&self) -> usize {
        self.drop.rows()
    }

    /// All rows in order, in pieces of at most about so many bytes once each row has got `added_bytes`.
    pub fn pieces(&self, most_bytes: usize, added_bytes: usize) -> Vec<PlainPiece> {
        let row_bytes = self.drop.bytes_per_row().max(8 * self.schema.fields().len()).max(1) + added_bytes;
        let step = (most_bytes / row_bytes).clamp(1, 1 << 24);
        let of_group = |group_id| {
            let count = self.drop.rows_in(group_id);
            (0..count).step_by(step).map(move |start| {
                let end = count.min(start + step);
                PlainPiece { group_id, rows: start as u32..end as u32, bytes: (end - start) * row_bytes }
            })
        };
        self.drop.group_ids().flat_map(of_group).collect()
    }

    /// A row of a piece as the user would find it.
    pub fn show_row(&self, piece: &PlainPiece, row: usize) -> String {
        self.drop.show_row(piece.group_id, piece.rows.start as usize + row)
    }

    /// The wanted columns, for each batch of the piece.
    pub fn read(&self, piece: &PlainPiece, wanted: &[WantedColumn]) -> Result<Vec<Vec<PlainColumn>>> {
        let (part, group) = self.drop.locate(piece.group_id);
        let with_transform = |wanted: &WantedColumn| {
            Some(DropColumn { transform: wanted.transform.clone(), ..part.column(&wanted.name)?.clone() })
        };
        let sources: Vec<Option<DropColumn>> = wanted.iter().map(with_transform).collect();
        let present: Vec<&DropColumn> = sources.iter().flatten().collect();
        let rows = (piece.rows.len() < self.drop.rows_in(piece.group_id))
            .then(|| Vec::from_iter(piece.rows.clone()));
        let (mut batches, mut offset) = (Vec::new(), 0);
        for batch in part.decode(group, &part.fetch(group, &present)?, present.clone(), rows.as_deref(), 0)? {
            let (arrived, count) = batch?;
            let mut arrived = arrived.iter();
            let column = |(WantedColumn { name, to, is_lenient, .. }, source): (
                &WantedColumn,
                &Option<DropColumn>,
            )| {
                let Some((source, cells)) =
                    source.as_ref().and_then(|source| Some((source, arrived.next()?)))
                else {
                    return Ok(PlainColumn { cells: new_null_array(to, count), refused: Vec::new() });
                };
                let read = |cells: &ArrayRef| source.read(cells, to);
                let outcome = if *is_lenient {
                    read_leniently(cells, read)
                } else {
                    read(cells).map(|all| (all, Vec::new()))
                };
                let (cells, refused) = outcome.map_err(|bad: BadValue| {
                    Error::rejected(format!(
                        "column `{name}`, {}: {bad}. Correct it",
                        self.show_row(piece, offset + bad.row)
                    ))
                })?;
                Ok(PlainColumn { cells, refused: refused.iter().map(|bad| bad.row).collect() })
            };
            batches.push(wanted.iter().zip(&sources).map(column).collect::<Result<_>>()?);
            offset += count;
        }
        Ok(batches)
    }
}
