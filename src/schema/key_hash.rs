//! The hashes of keys, which stay the same when the key gains a column, or one changes its type to or from text.
//!
//! Records, forgotten keys and the names of sharded files know a key only by its hash. So a value that is written exactly like one of the
//! column's former type keeps that one's hash.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::compute::kernels::cmp;
use arrow::compute::{cast, is_not_null, nullif};
use arrow::datatypes::DataType;

use super::convert::convert_stored;
use super::hash::Hashing;

#[derive(Debug, Clone)]
pub struct KeyHashing {
    pub hashing: Hashing,
    /// The positions in the key of the columns that have become text or were text, each with its first type.
    pub former_types: Vec<(usize, DataType)>,
    /// What the columns that the key has gained add to a hash, if they have the values that all keys had then. It is taken off again.
    pub gained: u128,
}

impl KeyHashing {
    pub fn hash<'a>(&self, columns: impl IntoIterator<Item = &'a ArrayRef>, rows: usize) -> Vec<u128> {
        self.less_gained(self.hash_parsed(columns, rows, exactly_as))
    }

    /// The hashes that keys would have had before the widening, when `007` still meant 7.
    pub fn hash_as_before<'a>(
        &self,
        columns: impl IntoIterator<Item = &'a ArrayRef>,
        rows: usize,
    ) -> Vec<u128> {
        self.less_gained(self.hash_parsed(columns, rows, |texts, former| cast(texts, former).ok()))
    }

    fn less_gained(&self, mut hashes: Vec<u128>) -> Vec<u128> {
        if self.gained != 0 {
            hashes.iter_mut().for_each(|hash| *hash = hash.wrapping_sub(self.gained));
        }
        hashes
    }

    fn hash_parsed<'a>(
        &self,
        columns: impl IntoIterator<Item = &'a ArrayRef>,
        rows: usize,
        parse: fn(&ArrayRef, &DataType) -> Option<ArrayRef>,
    ) -> Vec<u128> {
        if self.former_types.is_empty() {
            return self.hashing.positional(columns, rows);
        }
        let (mut columns, mut others): (Vec<ArrayRef>, _) =
            (columns.into_iter().cloned().collect(), Vec::new());
        for (position, former) in &self.former_types {
            let split = |column: &ArrayRef| {
                let texts = cast(column, &DataType::Utf8).ok()?;
                let values = parse(&texts, former)?;
                Some((nullif(&texts, &is_not_null(&values).ok()?).ok()?, values))
            };
            if let Some((other_texts, values)) = columns.get(*position).and_then(split) {
                columns[*position] = values;
                others.push((other_texts, *position as u64));
            }
        }
        // Other text has a seed of its own, or eight letters would hash like an integer. NULL adds nothing to either sum.
        let others = self.hashing.sum(others.iter().map(|(texts, position)| (texts, *position)), rows);
        self.hashing
            .positional(&columns, rows)
            .into_iter()
            .zip(others)
            .map(|(a, b)| a.wrapping_add(b))
            .collect()
    }
}

/// The values of the `former` type that are written as exactly these texts, and NULL for the other texts.
fn exactly_as(texts: &ArrayRef, former: &DataType) -> Option<ArrayRef> {
    if former.is_integer() {
        let is_plain = |text: &&str| {
            *text == "0"
                || text.strip_prefix('-').unwrap_or(text).starts_with(|first| matches!(first, '1'..='9'))
        };
        let integers = texts.as_string::<i32>().iter().map(|text| text.filter(is_plain)?.parse::<i64>().ok());
        return Some(Arc::new(integers.collect::<Int64Array>()));
    }
    let values = cast(texts, former).ok()?;
    let written = convert_stored(&values, texts.data_type()).ok()?;
    nullif(&values, &cmp::distinct(&written, texts).ok()?).ok()
}

#[cfg(test)]
mod tests {
    use arrow::array::StringArray;

    use super::*;

    #[test]
    fn text_keeps_the_hash_of_the_value_that_it_was_and_of_no_other() {
        let cases = [
            (DataType::Int64, ["7", "007", "+7", "7.0"]),
            (DataType::Int32, ["0", "-0", "00", ""]),
            (DataType::Int64, ["5208208757389214273", "ABCDEFGH", "x", "y"]),
            (DataType::Date32, ["2026-01-02", "2026-1-2", "20260102", "soon"]),
            (DataType::Decimal128(6, 2), ["1.50", "1.5", "1.501", "01.50"]),
            (DataType::Boolean, ["true", "TRUE", "yes", "1"]),
        ];
        for (former, texts) in cases {
            let texts: ArrayRef = Arc::new(StringArray::from(texts.to_vec()));
            let before = Hashing::Weighted.positional([&cast(&texts.slice(0, 1), &former).unwrap()], 1);
            let mut after =
                KeyHashing { hashing: Hashing::Weighted, former_types: vec![(0, former)], gained: 0 }
                    .hash([&texts], 4);
            assert_eq!(after[0], before[0], "{texts:?}");
            after.sort_unstable();
            after.dedup();
            assert_eq!(after.len(), 4, "{texts:?}");
        }
    }
}
