//! A column's cells as JSON or as plain text, losing nothing.

use arrow::array::{Array, ArrayRef, AsArray, BinaryArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;

use super::text::CellPrinter;

pub struct JsonCells<'a> {
    column: &'a ArrayRef,
    shape: JsonShape<'a>,
}

enum JsonShape<'a> {
    /// `is_bare` for numbers and booleans, which JSON doesn't quote.
    Plain {
        printer: CellPrinter<'a>,
        is_bare: bool,
    },
    Base64(BinaryArray),
    Struct(JsonObject<'a>),
    List(&'a [i32], Box<JsonCells<'a>>),
    Map(&'a [i32], Box<[JsonCells<'a>; 2]>),
}

/// Named columns, whose rows are JSON objects.
pub struct JsonObject<'a>(Vec<(String, JsonCells<'a>)>);

impl<'a> JsonObject<'a> {
    pub fn of(batch: &'a RecordBatch) -> Self {
        Self::new(batch.schema_ref().fields(), batch.columns(), false)
    }

    fn new(fields: &arrow::datatypes::Fields, columns: &'a [ArrayRef], is_input: bool) -> Self {
        Self(
            fields
                .iter()
                .zip(columns)
                .map(|(field, column)| (quoted(field.name()), JsonCells::of(column, is_input)))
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

impl<'a> JsonCells<'a> {
    pub fn new(column: &'a ArrayRef) -> Self {
        Self::of(column, false)
    }

    /// As a JSON drop has to have them, which differs in that bytes are Base64 and not hexadecimal.
    pub fn as_input(column: &'a ArrayRef) -> Self {
        Self::of(column, true)
    }

    fn of(column: &'a ArrayRef, is_input: bool) -> Self {
        let bytes =
            (is_input && column.data_type().is_binary()).then(|| cast(column, &DataType::Binary).ok());
        if let Some(bytes) = bytes.flatten() {
            return Self { column, shape: JsonShape::Base64(bytes.as_binary().clone()) };
        }
        let shape = match column.data_type() {
            DataType::Struct(fields) => {
                JsonShape::Struct(JsonObject::new(fields, column.as_struct().columns(), is_input))
            }
            DataType::List(_) => {
                let list = column.as_list::<i32>();
                JsonShape::List(list.value_offsets(), Box::new(Self::of(list.values(), is_input)))
            }
            DataType::Map(..) => {
                let map = column.as_map();
                JsonShape::Map(
                    map.value_offsets(),
                    Box::new([Self::new(map.keys()), Self::of(map.values(), is_input)]),
                )
            }
            other => JsonShape::Plain {
                printer: CellPrinter::new(column),
                is_bare: other.is_numeric() || *other == DataType::Boolean,
            },
        };
        Self { column, shape }
    }

    /// `None` for NULL. A nested value is JSON.
    pub fn text(&self, row: usize) -> Option<String> {
        match &self.shape {
            JsonShape::Plain { printer, .. } => printer.text(row),
            _ => self.column.is_valid(row).then(|| self.json(row)),
        }
    }

    pub fn json(&self, row: usize) -> String {
        let within = |offsets: &[i32]| offsets[row] as usize..offsets[row + 1] as usize;
        match &self.shape {
            _ if self.column.is_null(row) || *self.column.data_type() == DataType::Null => "null".to_owned(),
            JsonShape::Plain { printer, is_bare } => match printer.text(row).unwrap_or_default() {
                // JSON has no such numbers, and null would say that there is no value.
                text if *is_bare && text == "NaN" => quoted(&text),
                text if *is_bare && text.ends_with("inf") => quoted(&text.replace("inf", "Infinity")),
                text if *is_bare => text,
                text => quoted(&text),
            },
            JsonShape::Base64(bytes) => quoted(&BASE64.encode(bytes.value(row))),
            JsonShape::Struct(object) => object.json(row),
            JsonShape::List(offsets, elements) => {
                format!("[{}]", joined(within(offsets).map(|at| elements.json(at))))
            }
            JsonShape::Map(offsets, parts) => {
                let entry =
                    |at| format!("{}:{}", quoted(&parts[0].text(at).unwrap_or_default()), parts[1].json(at));
                format!("{{{}}}", joined(within(offsets).map(entry)))
            }
        }
    }
}
