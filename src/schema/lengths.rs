//! The lengths that `VARCHAR(n)` and `CHAR(n)` allow. Delta stores both as strings, and its other writers
//! fail on a table that holds a longer one.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::convert::BadValue;
use crate::base::{Result, counted};

/// For each text in a column's type, in the order in which the type names them, its most characters.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TextLengths(Vec<Option<usize>>);

impl TextLengths {
    /// Reads a type as Spark spells it, such as `struct<code:varchar(3),note:string>`.
    pub fn of_type(text: &str) -> Self {
        let unquoted: String = text.to_lowercase().split('`').step_by(2).collect();
        let types = unquoted
            .split(['<', '>', ','])
            .filter_map(|part| part.rsplit(':').next()?.split_whitespace().next());
        let length = |name: &str| match name.trim_start_matches("var").strip_prefix("char(") {
            Some(digits) => Some(digits.trim_end_matches(')').parse().ok()),
            None => (name == "string").then_some(None),
        };
        Self(types.filter_map(length).collect())
    }

    pub fn check(&self, column: &ArrayRef) -> Result<(), BadValue> {
        check_texts(column, &mut self.0.iter().copied())
    }
}

fn check_texts(column: &ArrayRef, lengths: &mut impl Iterator<Item = Option<usize>>) -> Result<(), BadValue> {
    match column.data_type() {
        DataType::Struct(_) => {
            column.as_struct().columns().iter().try_for_each(|field| check_texts(field, lengths))
        }
        DataType::List(_) => {
            let list = column.as_list::<i32>();
            check_texts(list.values(), lengths).map_err(|bad| bad.within(list.value_offsets()))
        }
        DataType::Map(..) => {
            let map = column.as_map();
            let checked =
                [map.keys(), map.values()].into_iter().try_for_each(|part| check_texts(part, lengths));
            checked.map_err(|bad| bad.within(map.value_offsets()))
        }
        DataType::Utf8 | DataType::Utf8View | DataType::Dictionary(..) => {
            let Some((most, Ok(texts))) =
                lengths.next().flatten().map(|most| (most, arrow::compute::cast(column, &DataType::Utf8)))
            else {
                return Ok(());
            };
            let is_too_long = |text: Option<&str>| {
                text.is_some_and(|text| text.len() > most && text.chars().count() > most)
            };
            match texts.as_string::<i32>().iter().position(is_too_long) {
                Some(row) => Err(BadValue::at(
                    &texts,
                    row,
                    format!("within the column's {}", counted(most, "character")),
                )),
                None => Ok(()),
            }
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_text_of_a_type_gets_its_length() {
        let lengths = |text| TextLengths::of_type(text).0;
        assert_eq!(lengths("varchar(3)"), [Some(3)]);
        assert_eq!(lengths("map<string,array<CHAR(2)>>"), [None, Some(2)]);
        assert_eq!(
            lengths("struct<string:int,`a,b:char(1)`:decimal(9,2),c:string,d:varchar(7)>"),
            [None, Some(7)]
        );
    }
}
