//! A column's cells as JSON or as plain text, losing nothing.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::DataType;

use crate::columns::Printer;

pub struct Cells<'a> {
    column: &'a ArrayRef,
    shape: Shape<'a>,
}

enum Shape<'a> {
    /// `is_bare` for numbers and booleans, which JSON doesn't quote.
    Plain {
        printer: Printer<'a>,
        is_bare: bool,
    },
    Struct(Object<'a>),
    List(&'a [i32], Box<Cells<'a>>),
    Map(&'a [i32], Box<[Cells<'a>; 2]>),
}

/// Named columns, whose rows are JSON objects.
pub struct Object<'a>(Vec<(String, Cells<'a>)>);

impl<'a> Object<'a> {
    pub fn of(batch: &'a RecordBatch) -> Self {
        Self::new(batch.schema_ref().fields(), batch.columns())
    }

    fn new(fields: &arrow::datatypes::Fields, columns: &'a [ArrayRef]) -> Self {
        Self(
            fields
                .iter()
                .zip(columns)
                .map(|(field, column)| (quoted(field.name()), Cells::new(column)))
                .collect(),
        )
    }

    pub fn json(&self, row: usize) -> String {
        format!("{{{}}}", joined(self.0.iter().map(|(name, cells)| format!("{name}:{}", cells.json(row)))))
    }
}

fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn joined(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(",")
}

impl<'a> Cells<'a> {
    pub fn new(column: &'a ArrayRef) -> Self {
        let shape = match column.data_type() {
            DataType::Struct(fields) => Shape::Struct(Object::new(fields, column.as_struct().columns())),
            DataType::List(_) => {
                let list = column.as_list::<i32>();
                Shape::List(list.value_offsets(), Box::new(Self::new(list.values())))
            }
            DataType::Map(..) => {
                let map = column.as_map();
                Shape::Map(map.value_offsets(), Box::new([Self::new(map.keys()), Self::new(map.values())]))
            }
            other => Shape::Plain {
                printer: Printer::new(column),
                is_bare: other.is_numeric() || *other == DataType::Boolean,
            },
        };
        Self { column, shape }
    }

    /// `None` for NULL. A nested value is JSON.
    pub fn text(&self, row: usize) -> Option<String> {
        match &self.shape {
            Shape::Plain { printer, .. } => printer.text(row),
            _ => self.column.is_valid(row).then(|| self.json(row)),
        }
    }

    fn json(&self, row: usize) -> String {
        let within = |offsets: &[i32]| offsets[row] as usize..offsets[row + 1] as usize;
        match &self.shape {
            _ if self.column.is_null(row) => "null".to_owned(),
            Shape::Plain { printer, is_bare } => match printer.text(row).unwrap_or_default() {
                // JSON has no such numbers, and null would say that there is no value.
                text if *is_bare && text == "NaN" => quoted(&text),
                text if *is_bare && text.ends_with("inf") => quoted(&text.replace("inf", "Infinity")),
                text if *is_bare => text,
                text => quoted(&text),
            },
            Shape::Struct(object) => object.json(row),
            Shape::List(offsets, elements) => {
                format!("[{}]", joined(within(offsets).map(|at| elements.json(at))))
            }
            Shape::Map(offsets, parts) => {
                let entry =
                    |at| format!("{}:{}", quoted(&parts[0].text(at).unwrap_or_default()), parts[1].json(at));
                format!("{{{}}}", joined(within(offsets).map(entry)))
            }
        }
    }
}
