//! Collects a column's values, printed or binary, into Arrow arrays.

use std::sync::Arc;

use arrow::array::{
    ArrayBuilder, ArrayRef, BinaryBuilder, BooleanBuilder, Decimal128Builder, Float64Builder, Int64Builder,
    ListArray, NullBufferBuilder, StringArray,
};
use arrow::buffer::OffsetBuffer;
use arrow::compute::cast;
use arrow::compute::kernels::cast_utils::parse_decimal;
use arrow::datatypes::{DataType, Decimal128Type};

use super::kinds::ValueKind;
use super::values;
use crate::base::{Error, Result};
use crate::schema::printable;

pub struct CellCollector {
    kind: ValueKind,
    cells: CollectedCells,
}

enum CollectedCells {
    Booleans(BooleanBuilder),
    /// Dates and times too.
    Integers(Int64Builder),
    Floats(Float64Builder),
    Decimals(Decimal128Builder),
    /// Text too, which is checked once for all cells.
    Bytes(BinaryBuilder),
    Lists {
        lengths: Vec<usize>,
        nulls: NullBufferBuilder,
        elements: Box<CellCollector>,
    },
}

impl CellCollector {
    pub fn new(kind: &ValueKind) -> Self {
        use ValueKind::*;
        let cells = match kind {
            Boolean => CollectedCells::Booleans(BooleanBuilder::new()),
            Integer(_) | Date | Time | Timestamp { .. } => CollectedCells::Integers(Int64Builder::new()),
            Real | Double => CollectedCells::Floats(Float64Builder::new()),
            Decimal(..) => {
                CollectedCells::Decimals(Decimal128Builder::new().with_data_type(kind.data_type()))
            }
            Uuid | Bytes | Text | Printed => CollectedCells::Bytes(BinaryBuilder::new()),
            List(element) => CollectedCells::Lists {
                lengths: Vec::new(),
                nulls: NullBufferBuilder::new(0),
                elements: Box::new(Self::new(element)),
            },
        };
        Self { kind: kind.clone(), cells }
    }

    pub fn push_null(&mut self) {
        match &mut self.cells {
            CollectedCells::Booleans(cells) => cells.append_null(),
            CollectedCells::Integers(cells) => cells.append_null(),
            CollectedCells::Floats(cells) => cells.append_null(),
            CollectedCells::Decimals(cells) => cells.append_null(),
            CollectedCells::Bytes(cells) => cells.append_null(),
            CollectedCells::Lists { lengths, nulls, .. } => {
                lengths.push(0);
                nulls.append_null();
            }
        }
    }

    /// `None` if the column's Arrow type cannot hold the value.
    pub fn push_printed(&mut self, printed: &[u8]) -> Option<()> {
        let text = || str::from_utf8(printed).ok();
        match (&mut self.cells, &self.kind) {
            (CollectedCells::Booleans(cells), _) => cells.append_value(printed == b"t"),
            (CollectedCells::Integers(cells), kind) => cells.append_value(match kind {
                ValueKind::Date => values::printed_date(text()?)?,
                ValueKind::Time => values::printed_time(text()?)?,
                ValueKind::Timestamp { .. } => values::printed_timestamp(text()?)?,
                _ => text()?.parse().ok()?,
            }),
            (CollectedCells::Floats(cells), ValueKind::Real) => {
                cells.append_value(text()?.parse::<f32>().ok()?.into())
            }
            (CollectedCells::Floats(cells), _) => cells.append_value(text()?.parse().ok()?),
            (CollectedCells::Decimals(cells), ValueKind::Decimal(precision, scale)) => cells.append_value(
                parse_decimal::<Decimal128Type>(text()?, *precision, scale.cast_signed()).ok()?,
            ),
            (CollectedCells::Decimals(_), _) => return None,
            (CollectedCells::Bytes(cells), ValueKind::Bytes) => {
                cells.append_value(values::printed_bytes(printed)?)
            }
            (CollectedCells::Bytes(cells), _) => cells.append_value(printed),
            (CollectedCells::Lists { lengths, nulls, elements }, _) => {
                let found = values::printed_elements(printed)?;
                lengths.push(found.len());
                nulls.append_non_null();
                for element in found {
                    match element {
                        Some(element) => elements.push_printed(&element)?,
                        None => elements.push_null(),
                    }
                }
            }
        }
        Some(())
    }

    /// As [`Self::push_printed`], for a cell of a binary `COPY`. That has the text of the kinds that need printing.
    #[inline]
    pub fn push_binary(&mut self, bytes: &[u8]) -> Option<()> {
        match (&mut self.cells, &self.kind) {
            (CollectedCells::Booleans(cells), _) => cells.append_value(bytes == [1]),
            (CollectedCells::Integers(cells), kind) => cells.append_value(match kind {
                ValueKind::Date => values::binary_date(bytes)?,
                ValueKind::Timestamp { .. } => values::binary_timestamp(bytes)?,
                _ => values::binary_integer(bytes)?,
            }),
            (CollectedCells::Floats(cells), ValueKind::Real) => {
                cells.append_value(f32::from_be_bytes(bytes.try_into().ok()?).into())
            }
            (CollectedCells::Floats(cells), _) => {
                cells.append_value(f64::from_be_bytes(bytes.try_into().ok()?))
            }
            (CollectedCells::Decimals(cells), ValueKind::Decimal(_, scale)) => {
                cells.append_value(values::binary_decimal(bytes, *scale)?)
            }
            (CollectedCells::Bytes(cells), ValueKind::Uuid) => cells
                .append_value(uuid::Uuid::from_slice(bytes).ok()?.hyphenated().encode_lower(&mut [0; 36])),
            (CollectedCells::Bytes(cells), _) => cells.append_value(bytes),
            _ => return self.push_printed(bytes),
        }
        Some(())
    }

    /// The cells so far. It is empty afterwards.
    pub fn finish(&mut self) -> Result<ArrayRef> {
        let wanted = self.kind.data_type();
        let cells = match (&mut self.cells, &wanted) {
            (CollectedCells::Booleans(cells), _) => ArrayBuilder::finish(cells),
            (CollectedCells::Integers(cells), DataType::Date32) => cast(&cells.finish(), &DataType::Int32)?,
            (CollectedCells::Integers(cells), _) => ArrayBuilder::finish(cells),
            (CollectedCells::Floats(cells), _) => ArrayBuilder::finish(cells),
            (CollectedCells::Decimals(cells), _) => ArrayBuilder::finish(cells),
            (CollectedCells::Bytes(cells), DataType::Utf8) => {
                Arc::new(StringArray::try_from_binary(cells.finish())?)
            }
            (CollectedCells::Bytes(cells), _) => ArrayBuilder::finish(cells),
            (CollectedCells::Lists { lengths, nulls, elements }, DataType::List(field)) => {
                Arc::new(ListArray::try_new(
                    field.clone(),
                    OffsetBuffer::from_lengths(lengths.drain(..)),
                    elements.finish()?,
                    nulls.finish(),
                )?)
            }
            (CollectedCells::Lists { .. }, _) => return Err(Error::bug("a list has another type")),
        };
        Ok(cast(&cells, &wanted)?)
    }

    /// For a value that could not be pushed.
    pub fn refusal(&self, column: &str) -> Error {
        let (value, remedy) = match self.kind {
            ValueKind::Decimal(..) => ("NaN, which no decimal can hold", AS_TEXT),
            ValueKind::List(_) => ("an array that no list can hold, such as one of two dimensions", AS_TEXT),
            _ => ("a value beyond the range of its type in Delta", "Correct the value"),
        };
        Error::rejected_plainly(format!("column `{}` has {value}. {remedy}", printable(column)))
    }
}

const AS_TEXT: &str =
    "Make the column a string, with `types` or, if the table has it already, with a migration";
