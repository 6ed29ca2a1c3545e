//! 128-bit hashes of values, whatever their encoding.
//!
//! NULL hashes to zero and a row's hash is a sum over its cells, each seeded by its column. So a new column,
//! NULL in older rows, leaves their hashes as they were, and filling a NULL is an addition.
//! Key hashes are stored under `_annals/`: what this file computes is part of that format.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{
    DataType, Date32Type, Decimal128Type, Float32Type, Float64Type, Int8Type, Int64Type, TimeUnit,
    TimestampMicrosecondType, *,
};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_128, xxh3_128_with_seed};

use super::name::ColumnName;
use super::text::CellPrinter;

const ELEMENTS_AT_ONCE: i32 = 1 << 16;

/// The seed for a column or struct field of this name.
pub fn seed(name: &ColumnName) -> u64 {
    xxh3_64(name.folded().as_bytes())
}

/// How the hashes of cells are combined. A table keeps to the way with which it was created.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Hashing {
    /// As in format 1. XXH3 only masks a short value with its seed, so for any two cells there are two others
    /// with the same hashes the other way round, and so with the same sum.
    #[default]
    Plain,
    /// Each cell's hash is multiplied by an odd number of its column's own.
    Weighted,
}

impl Hashing {
    /// The hash of each row of some columns, which are told apart by position. For keys and scopes.
    pub fn positional<'a>(self, columns: impl IntoIterator<Item = &'a ArrayRef>, rows: usize) -> Vec<u128> {
        let mut sums = vec![0; rows];
        for (column, position) in columns.into_iter().zip(0u64..) {
            let seed = xxh3_64(&position.to_le_bytes());
            add(column, seed, if position == 0 { 1 } else { self.weight(seed) }, self, &mut sums);
        }
        sums
    }

    /// The hash of each row of some seeded columns.
    pub fn sum<'a>(self, columns: impl IntoIterator<Item = (&'a ArrayRef, u64)>, rows: usize) -> Vec<u128> {
        let mut sums = vec![0; rows];
        for (column, seed) in columns {
            add(column, seed, self.weight(seed), self, &mut sums);
        }
        sums
    }

    fn cells(self, column: &ArrayRef, seed: u64) -> Vec<u128> {
        let mut hashes = vec![0; column.len()];
        add(column, seed, 1, self, &mut hashes);
        hashes
    }

    fn weight(self, seed: u64) -> u128 {
        match self {
            Self::Plain => 1,
            Self::Weighted => xxh3_128(&seed.to_le_bytes()) | 1,
        }
    }
}

/// The hash of each cell of a column of a Delta type, for comparisons that are not stored.
pub fn cells(column: &ArrayRef) -> Vec<u128> {
    Hashing::Weighted.cells(column, 0)
}

fn add(column: &ArrayRef, seed: u64, weight: u128, hashing: Hashing, sums: &mut [u128]) {
    let of = |bytes: &[u8]| xxh3_128_with_seed(bytes, seed);
    let integer = |value: i64| of(&value.to_le_bytes());
    // Adding zero turns -0.0 into 0.0.
    let float = |value: f64| of(&(if value.is_nan() { f64::NAN } else { value + 0.0 }).to_le_bytes());
    match column.data_type() {
        // An element's hash takes far more room than the element, so long lists are done a few rows at a time.
        DataType::List(_) | DataType::Map(..)
            if column.len() > 1 && elements_in(column) > ELEMENTS_AT_ONCE =>
        {
            let (first, second) = sums.split_at_mut(column.len() / 2);
            add(&column.slice(0, first.len()), seed, weight, hashing, first);
            add(&column.slice(first.len(), second.len()), seed, weight, hashing, second);
        }
        DataType::Boolean => {
            let (values, hashes) = (column.as_boolean(), [integer(0), integer(1)]);
            each_valid(column, sums, weight, |row| hashes[usize::from(values.value(row))]);
        }
        DataType::Int8 => primitive::<Int8Type>(column, sums, weight, |value| integer(value.into())),
        DataType::Int16 => primitive::<Int16Type>(column, sums, weight, |value| integer(value.into())),
        DataType::Int32 => primitive::<Int32Type>(column, sums, weight, |value| integer(value.into())),
        DataType::Int64 => primitive::<Int64Type>(column, sums, weight, integer),
        DataType::Date32 => primitive::<Date32Type>(column, sums, weight, |value| integer(value.into())),
        DataType::Timestamp(TimeUnit::Microsecond, _) => {
            primitive::<TimestampMicrosecondType>(column, sums, weight, integer)
        }
        DataType::Float32 => primitive::<Float32Type>(column, sums, weight, |value| float(value.into())),
        DataType::Float64 => primitive::<Float64Type>(column, sums, weight, float),
        DataType::Decimal128(..) => {
            primitive::<Decimal128Type>(column, sums, weight, |value| of(&value.to_le_bytes()))
        }
        DataType::Utf8 => {
            let values = column.as_string::<i32>();
            each_valid(column, sums, weight, |row| of(values.value(row).as_bytes()));
        }
        DataType::Utf8View => {
            let values = column.as_string_view();
            each_valid(column, sums, weight, |row| of(values.value(row).as_bytes()));
        }
        DataType::Dictionary(keys, values) if (&**keys, &**values) == (&DataType::Int32, &DataType::Utf8) => {
            let coded = column.as_dictionary::<Int32Type>();
            let (codes, words) = (coded.keys().values(), coded.values().as_string::<i32>());
            if words.len() < codes.len() {
                let hashes = hashing.cells(coded.values(), seed);
                each_valid(column, sums, weight, |row| hashes[codes[row] as usize]);
            } else {
                each_valid(column, sums, weight, |row| of(words.value(codes[row] as usize).as_bytes()));
            }
        }
        DataType::Binary => {
            let values = column.as_binary::<i32>();
            each_valid(column, sums, weight, |row| of(values.value(row)));
        }
        DataType::Struct(fields) => {
            let seeds = fields.iter().map(|field| self::seed(&ColumnName::of(field)));
            let inner = hashing.sum(column.as_struct().columns().iter().zip(seeds), column.len());
            each_valid(column, sums, weight, |row| of(&inner[row].to_le_bytes()));
        }
        DataType::List(_) => {
            let list = column.as_list::<i32>();
            let (elements, offsets) = covered(list.values(), list.value_offsets());
            let bytes: Vec<u8> =
                hashing.cells(&elements, seed).iter().flat_map(|hash| hash.to_le_bytes()).collect();
            each_valid(column, sums, weight, |row| of(&bytes[offsets[row] * 16..offsets[row + 1] * 16]));
        }
        DataType::Map(..) => {
            let map = column.as_map();
            let (keys, offsets) = covered(map.keys(), map.value_offsets());
            let (values, _) = covered(map.values(), map.value_offsets());
            let entries = hashing.positional([&keys, &values], keys.len());
            // A sum, since the order of a map's entries means nothing.
            each_valid(column, sums, weight, |row| {
                let of_row = entries[offsets[row]..offsets[row + 1]].iter();
                of(&of_row
                    .fold(0u128, |total, entry| total.wrapping_add(of(&entry.to_le_bytes())))
                    .to_le_bytes())
            });
        }
        // No Delta type is missing above. Should another arrive, it must still tell values apart.
        _ => {
            let printer = CellPrinter::new(column);
            each_valid(column, sums, weight, |row| of(printer.text(row).unwrap_or_default().as_bytes()));
        }
    }
}

fn elements_in(column: &ArrayRef) -> i32 {
    let offsets = column
        .as_list_opt::<i32>()
        .map_or_else(|| column.as_map().value_offsets(), |list| list.value_offsets());
    offsets[column.len()] - offsets[0]
}

/// The part of a list's elements that a slice of it covers, with the offsets into that part.
fn covered(elements: &ArrayRef, offsets: &[i32]) -> (ArrayRef, Vec<usize>) {
    let first = offsets.first().map_or(0, |offset| *offset as usize);
    let offsets: Vec<usize> = offsets.iter().map(|offset| *offset as usize - first).collect();
    (elements.slice(first, offsets.last().copied().unwrap_or(0)), offsets)
}

fn primitive<T: ArrowPrimitiveType>(
    column: &ArrayRef,
    sums: &mut [u128],
    weight: u128,
    hash: impl Fn(T::Native) -> u128,
) {
    let values = column.as_primitive::<T>().values();
    each_valid(column, sums, weight, |row| hash(values[row]));
}

#[inline]
fn each_valid(column: &ArrayRef, sums: &mut [u128], weight: u128, hash: impl Fn(usize) -> u128) {
    // One loop for both cases, so that the hash is inlined into it.
    let nulls = column.logical_nulls().filter(|nulls| nulls.null_count() > 0);
    for (row, sum) in sums.iter_mut().enumerate() {
        if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
            *sum = sum.wrapping_add(hash(row).wrapping_mul(weight));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{DictionaryArray, Int32Array, Int64Array, ListArray, StringArray, StringViewArray};

    use super::*;

    #[test]
    fn the_width_of_an_integer_does_not_matter() {
        let (narrow, wide): (ArrayRef, ArrayRef) =
            (Arc::new(Int32Array::from(vec![-7])), Arc::new(Int64Array::from(vec![-7])));
        assert_eq!(cells(&narrow), cells(&wide));
    }

    #[test]
    fn packed_text_hashes_as_plain_text_does() {
        let words = [Some("a"), None, Some(""), Some("longer than a view holds"), Some("a"), Some("a")];
        let plain: ArrayRef = Arc::new(StringArray::from(words.to_vec()));
        let views: ArrayRef = Arc::new(StringViewArray::from(words.to_vec()));
        let coded: ArrayRef = Arc::new(DictionaryArray::<Int32Type>::from_iter(words));
        for packed in [views, coded] {
            assert_eq!(cells(&packed), cells(&plain));
            assert_eq!(cells(&packed.slice(1, 3)), cells(&plain)[1..4]);
        }
    }

    #[test]
    fn lists_differ_by_order_length_and_nulls_but_not_by_slicing() {
        let lists = [
            None,
            Some(vec![]),
            Some(vec![None]),
            Some(vec![Some(1), Some(2)]),
            Some(vec![Some(2), Some(1)]),
        ];
        let column: ArrayRef = Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists));
        let hashes = cells(&column);
        assert_eq!(hashes.iter().collect::<std::collections::HashSet<_>>().len(), 5);
        assert_eq!(cells(&column.slice(3, 2)), hashes[3..]);
    }
}
