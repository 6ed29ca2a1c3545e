//! The rows that `skip_rows` names.

use arrow::array::{Array, ArrayRef};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::DataType;

use super::column::DropColumn;
use crate::schema::{TimeAxis, hash, read_leniently, types, value_of_type};

/// A flag in `skip_rows` stands for all of these.
const TRUE: [&str; 11] = ["true", "True", "TRUE", "t", "T", "yes", "Yes", "YES", "y", "Y", "1"];
const FALSE: [&str; 11] = ["false", "False", "FALSE", "f", "F", "no", "No", "NO", "n", "N", "0"];

/// The rows that have one of these values, as their text or in their own type.
pub fn rows_with(column: &DropColumn, cells: &ArrayRef, values: &[String], axis: TimeAxis) -> BooleanBuffer {
    let spellings = values.iter().flat_map(|value| match value.as_str() {
        "true" => TRUE.to_vec(),
        "false" => FALSE.to_vec(),
        other => vec![other],
    });
    let types = match column.spelling() {
        // An integer has one text, and `007` is another.
        Some(_) if column.data_type.is_integer() || column.data_type == DataType::Utf8 => {
            vec![DataType::Utf8]
        }
        Some(_) => vec![DataType::Utf8, column.data_type.clone()],
        None => Vec::from_iter(types::for_delta(cells.data_type()).ok().flatten()),
    };
    let mut found = BooleanBuffer::new_unset(cells.len());
    for to in types {
        let listed = spellings.clone().filter_map(|text| value_of_type(text, &to, axis));
        let mut wanted: Vec<u128> = listed.map(|value| hash::cells(&value)[0]).collect();
        wanted.sort_unstable();
        if let Ok((read, _)) = read_leniently(cells, |cells| column.read_as_it_came(cells, &to)) {
            found =
                &found | &hash::cells(&read).iter().map(|cell| wanted.binary_search(cell).is_ok()).collect();
        }
    }
    found
}
