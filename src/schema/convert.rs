//! Converts a column to the table's type, as long as nothing is lost.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, ListArray, MapArray, StringArray, StructArray, new_null_array};
use arrow::compute::cast;
use arrow::datatypes::{
    DataType, Decimal128Type, Decimal256Type, DecimalType, Fields, Float64Type, Int64Type, TimeUnit,
    TimestampMicrosecondType,
};

use super::leaves::{has_leaf, map_leaves};
use super::name::ColumnName;
use super::text::CellPrinter;
use super::{foreign_types, hash, micros, type_names, types};
use crate::base::Result;

/// A value that a type cannot hold.
#[derive(Debug)]
pub struct BadValue {
    /// Its position in the column.
    pub row: usize,
    value: String,
    /// `None` for a cell of a text file, which has no type of its own.
    found: Option<String>,
    wanted: String,
    /// A remedy specific to this value, which replaces the caller's general one.
    pub remedy: Option<&'static str>,
}

impl BadValue {
    pub fn at(column: &ArrayRef, row: usize, wanted: impl Into<String>) -> Self {
        let value = CellPrinter::new(column).brief(row);
        let found = (*column.data_type() != DataType::Utf8View).then(|| type_names::show(column.data_type()));
        Self { row, value, found, wanted: wanted.into(), remedy: None }
    }

    pub fn with_remedy(self, remedy: Option<&'static str>) -> Self {
        Self { remedy, ..self }
    }

    /// For a value that no message may show.
    pub fn unquoted(self) -> Self {
        Self { value: "the value".to_owned(), ..self }
    }

    pub fn of_type(column: &ArrayRef, row: usize, wanted: &DataType) -> Self {
        Self::at(column, row, format!("a value of the column's type, {}", type_names::show(wanted)))
    }

    /// The same error, with `row` changed from the element's position to that of the list or map that holds
    /// it.
    pub fn within(self, offsets: &[i32]) -> Self {
        Self { row: offsets.partition_point(|offset| *offset as usize <= self.row).saturating_sub(1), ..self }
    }
}

impl fmt::Display for BadValue {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let found = self.found.as_ref().map(|found| format!(" ({found})")).unwrap_or_default();
        write!(out, "{}{found} is not {}", self.value, self.wanted)
    }
}

/// Struct fields match by name; those that `column` lacks are NULL and those that `to` lacks are left out.
pub fn convert(column: &ArrayRef, to: &DataType) -> Result<ArrayRef, BadValue> {
    if column.data_type() == to {
        return Ok(column.clone());
    }
    if column.logical_null_count() == column.len() {
        return Ok(new_null_array(to, column.len()));
    }
    if let Some(stand_in) = foreign_types::stand_in(column.data_type()) {
        // A decimal of many digits may well have values that fit a narrower number.
        if !(column.data_type().is_numeric() && to.is_numeric()) {
            let refused = |(row, remedy)| BadValue::of_type(column, row, to).with_remedy(remedy);
            return convert(&foreign_types::stored(column, &stand_in).map_err(refused)?, to);
        }
    }
    let refused =
        || BadValue::of_type(column, (0..column.len()).find(|row| column.is_valid(*row)).unwrap_or(0), to);
    let converted: Option<ArrayRef> = match (column.data_type(), to) {
        (DataType::Struct(_), DataType::Struct(fields)) => {
            let source = column.as_struct();
            let children = convert_fields(source, fields)?;
            StructArray::try_new(fields.clone(), children, source.nulls().cloned()).ok().map(shared)
        }
        (DataType::List(_), DataType::List(element)) => {
            let list = column.as_list::<i32>();
            let values = convert(list.values(), element.data_type())
                .map_err(|bad| bad.within(list.value_offsets()))?;
            ListArray::try_new(element.clone(), list.offsets().clone(), values, list.nulls().cloned())
                .ok()
                .map(shared)
        }
        (DataType::Map(..), DataType::Map(entry, _)) => {
            let map = column.as_map();
            let DataType::Struct(parts) = entry.data_type() else { return Err(refused()) };
            let converted = [map.keys(), map.values()].into_iter().zip(parts).map(|(part, field)| {
                convert(part, field.data_type()).map_err(|bad| bad.within(map.value_offsets()))
            });
            let entries = StructArray::try_new(parts.clone(), converted.collect::<Result<_, _>>()?, None);
            let rebuild = |entries| {
                MapArray::try_new(entry.clone(), map.offsets().clone(), entries, map.nulls().cloned(), false)
            };
            entries.and_then(rebuild).ok().map(shared)
        }
        (DataType::Timestamp(unit, zone), DataType::Timestamp(TimeUnit::Microsecond, to_zone)) => {
            let fits = zone.is_some() == to_zone.is_some() || zone.as_deref() == Some(types::EITHER_ZONE);
            fits.then(|| to_microseconds(column, *unit, to_zone.clone())).flatten()
        }
        (DataType::FixedSizeBinary(16), DataType::Utf8) => {
            let text = |bytes| uuid::Uuid::from_slice(bytes).ok().map(|id| id.to_string());
            Some(shared(
                column.as_fixed_size_binary().iter().map(|bytes| text(bytes?)).collect::<StringArray>(),
            ))
        }
        (from, _) if is_faithful(from, to) => cast(column, to).ok(),
        (from, _) if may_round_trip(from, to) => {
            check_digits_kept(column, to)?;
            return round_trip(column, to).unwrap_or_else(|| Err(refused()));
        }
        _ => None,
    };
    let converted = converted.ok_or_else(refused)?;
    if converted.null_count() == column.null_count() {
        return Ok(converted);
    }
    let lost = (0..column.len()).find(|row| column.is_valid(*row) && converted.is_null(*row));
    Err(BadValue::of_type(column, lost.unwrap_or(0), to))
}

/// Refuses a decimal with more digits than its type declares, which Parquet's writer would cut.
pub fn check_precision(column: &ArrayRef) -> Result<(), BadValue> {
    let excess = match column.data_type() {
        nested if !has_leaf(nested, &DataType::is_decimal) => None,
        DataType::Struct(_) => return column.as_struct().columns().iter().try_for_each(check_precision),
        DataType::List(_) => {
            let list = column.as_list::<i32>();
            return check_precision(list.values()).map_err(|bad| bad.within(list.value_offsets()));
        }
        DataType::Map(..) => {
            let map = column.as_map();
            return check_precision(&shared(map.entries().clone()))
                .map_err(|bad| bad.within(map.value_offsets()));
        }
        DataType::Decimal128(precision, _) => first_excess::<Decimal128Type>(column, *precision),
        DataType::Decimal256(precision, _) => first_excess::<Decimal256Type>(column, *precision),
        _ => None,
    };
    let Some((row, value)) = excess else { return Ok(()) };
    let refusal = BadValue { value, ..BadValue::at(column, row, "within the digits that its type declares") };
    Err(refusal.with_remedy(Some("Write the column with a higher precision")))
}

fn first_excess<T: DecimalType>(column: &ArrayRef, precision: u8) -> Option<(usize, String)> {
    let decimals = column.as_primitive::<T>();
    let is_excess = |value: T::Native| !T::is_valid_decimal_precision(value, precision);
    let row = decimals.iter().position(|value| value.is_some_and(is_excess))?;
    Some((row, T::format_decimal(decimals.value(row), u8::MAX, decimals.scale())))
}

/// As [`convert`], for a column of a table's file. The table's schema says whether a timestamp has a zone,
/// whatever the file's writer noted. A migration may also have changed the column's type to or from text or a boolean.
pub fn convert_stored(column: &ArrayRef, to: &DataType) -> Result<ArrayRef, BadValue> {
    let is_migrated = |from: &DataType, to: &DataType| match from {
        DataType::Utf8 => to.is_floating() || matches!(to, DataType::Timestamp(..)),
        _ => *from == DataType::Boolean && to.is_numeric(),
    };
    if is_migrated(column.data_type(), to) || is_migrated(to, column.data_type()) {
        return round_trip(column, to).unwrap_or_else(|| convert(column, to));
    }
    let is_timestamp = |leaf: &DataType| matches!(leaf, DataType::Timestamp(..));
    if column.data_type() == to || !has_leaf(to, &is_timestamp) {
        return convert(column, to);
    }
    let in_either_zone = |leaf: &ArrayRef| match leaf.data_type() {
        DataType::Timestamp(unit, _) => to_microseconds(leaf, *unit, Some(types::EITHER_ZONE.into()))
            .filter(|micros| micros.null_count() == leaf.null_count())
            .unwrap_or(leaf.clone()),
        _ => leaf.clone(),
    };
    convert(&map_leaves(column, &in_either_zone).unwrap_or(column.clone()), to)
}

fn shared(array: impl Array + 'static) -> ArrayRef {
    Arc::new(array)
}

fn convert_fields(source: &StructArray, fields: &Fields) -> Result<Vec<ArrayRef>, BadValue> {
    let convert_field =
        |field: &arrow::datatypes::FieldRef| match ColumnName::of(field).position(source.fields()) {
            Some(at) => convert(source.column(at), field.data_type()),
            None => Ok(new_null_array(field.data_type(), source.len())),
        };
    fields.iter().map(convert_field).collect()
}

/// Infinity stays infinity, and any other time that overflows becomes NULL.
fn to_microseconds(column: &ArrayRef, unit: TimeUnit, zone: Option<Arc<str>>) -> Option<ArrayRef> {
    let ticks = cast(column, &DataType::Int64).ok()?;
    let micros =
        ticks.as_primitive::<Int64Type>().unary_opt::<_, TimestampMicrosecondType>(|ticks| match ticks {
            i64::MAX => Some(i64::MAX),
            _ if ticks <= -i64::MAX => Some(ticks),
            _ => micros::in_microseconds(ticks, unit),
        });
    Some(shared(micros.with_timezone_opt(zone)))
}

/// Refuses a float for an exact number where it is so large that its neighbours are whole numbers apart, as
/// when pandas has made floats of a column of identifiers.
fn check_digits_kept(column: &ArrayRef, to: &DataType) -> Result<(), BadValue> {
    let bits = match column.data_type() {
        _ if to.is_floating() => return Ok(()),
        DataType::Float32 => f32::MANTISSA_DIGITS,
        DataType::Float64 => f64::MANTISSA_DIGITS,
        _ => return Ok(()),
    };
    let Ok(floats) = cast(column, &DataType::Float64) else { return Ok(()) };
    let is_rounded = |value: f64| value.is_finite() && value.abs() >= (1u64 << bits) as f64;
    match floats.as_primitive::<Float64Type>().iter().position(|value| value.is_some_and(is_rounded)) {
        Some(row) => Err(BadValue::of_type(column, row, to).with_remedy(Some(
            "A float of this size has lost its last digits. Export the column as an integer, a decimal or text",
        ))),
        None => Ok(()),
    }
}

/// Casts that give either the same value or NULL.
fn is_faithful(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    (from.is_integer() && (to.is_integer() || *to == Utf8))
        || matches!(
            (from, to),
            (Float16 | Float32, Float64)
                | (Float16, Float32)
                | (FixedSizeBinary(_) | Utf8, Binary)
                | (Binary | Boolean | Date32 | Decimal128(..), Utf8)
        )
}

/// Casts that keep some values and alter others.
fn may_round_trip(from: &DataType, to: &DataType) -> bool {
    use DataType::*;
    (from.is_numeric() && to.is_numeric())
        || (from.is_integer() && *to == Boolean)
        || (*from == Utf8 && (to.is_integer() || matches!(to, Date32 | Boolean | Decimal128(..))))
        || matches!((from, to), (Date32, Timestamp(_, None)) | (Timestamp(_, None), Date32))
}

/// Casts there and back, and refuses any value that returns as another.
fn round_trip(column: &ArrayRef, to: &DataType) -> Option<Result<ArrayRef, BadValue>> {
    let converted = cast(column, to).ok()?;
    let returned = cast(&converted, column.data_type()).ok()?;
    let comparable = |array: &ArrayRef| match types::for_delta(array.data_type()) {
        Ok(Some(wide)) => Some(hash::cells(&cast(array, &wide).ok()?)),
        _ => Some(hash::cells(&cast(array, &DataType::Utf8).ok()?)),
    };
    let (original, returned) = (comparable(column)?, comparable(&returned)?);
    Some(match original.iter().zip(&returned).position(|(original, returned)| original != returned) {
        Some(row) => Err(BadValue::of_type(column, row, to)),
        None => Ok(converted),
    })
}

#[cfg(test)]
mod tests {
    use arrow::array::{Int64Array, TimestampMicrosecondArray, *};

    use super::*;

    fn outcome(column: impl Array + 'static, to: DataType) -> Result<String, usize> {
        let converted = convert(&shared(column), &to).map_err(|bad_value| bad_value.row)?;
        let printer = CellPrinter::new(&converted);
        Ok((0..converted.len()).map(|row| printer.brief(row)).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn a_value_converts_only_if_nothing_is_lost() {
        assert_eq!(outcome(Float64Array::from(vec![3.0, -0.0]), DataType::Int32).unwrap(), "3 0");
        assert_eq!(outcome(Float64Array::from(vec![3.0, 3.5]), DataType::Int32), Err(1));
        assert_eq!(outcome(Float64Array::from(vec![f64::NAN]), DataType::Int64), Err(0));
        assert_eq!(outcome(Float64Array::from(vec![0.5, 0.1]), DataType::Float32), Err(1));
        assert_eq!(outcome(Int64Array::from(vec![1, 1 << 40]), DataType::Int32), Err(1));
        assert_eq!(outcome(Int64Array::from(vec![(1 << 53) + 1]), DataType::Float64), Err(0));
        assert_eq!(outcome(Float64Array::from(vec![12.34, 0.125]), DataType::Decimal128(9, 2)), Err(1));
        assert_eq!(outcome(StringArray::from(vec!["7", "007"]), DataType::Int64), Err(1));
        assert_eq!(
            outcome(UInt64Array::from(vec![u64::MAX]), DataType::Decimal128(20, 0)).unwrap(),
            u64::MAX.to_string()
        );
    }

    #[test]
    fn nanoseconds_are_cut_towards_the_past() {
        let micros = DataType::Timestamp(TimeUnit::Microsecond, None);
        let cut = outcome(TimestampNanosecondArray::from(vec![-1, 1_999]), micros).unwrap();
        assert_eq!(cut, "1969-12-31T23:59:59.999999 1970-01-01T00:00:00.000001");
    }

    #[test]
    fn a_zone_is_neither_invented_nor_lost() {
        let zoned = DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()));
        assert_eq!(outcome(TimestampMicrosecondArray::from(vec![0]), zoned), Err(0));
    }
}
