//! Finds all the values that a conversion refuses, where the conversion itself stops at the first.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::take;

use super::convert::BadValue;

/// Runs `read` with NULL in the place of each value that it refuses, and returns those too. It fails if `read` refuses the
/// column as a whole.
pub fn read_leniently<T>(
    column: &ArrayRef,
    read: impl Fn(&ArrayRef) -> Result<T, BadValue>,
) -> Result<(T, Vec<BadValue>), BadValue> {
    let first = match read(column) {
        Ok(whole) => return Ok((whole, Vec::new())),
        Err(first) => first,
    };
    let mut refused = Vec::new();
    find_refused(column, 0..column.len() as u32, &|part| read(part).err(), &mut refused);
    let mut rows: Vec<Option<u32>> = (0..column.len() as u32).map(Some).collect();
    refused.iter().for_each(|bad_value| rows[bad_value.row] = None);
    let others = take(column, &UInt32Array::from(rows), None).map_err(|_| first)?;
    Ok((read(&others)?, refused))
}

/// Halves the rows until it has each value by itself. A half is taken and not sliced, since a slice of lists keeps the
/// elements of them all.
fn find_refused(
    column: &ArrayRef,
    rows: Range<u32>,
    refusal: &dyn Fn(&ArrayRef) -> Option<BadValue>,
    refused: &mut Vec<BadValue>,
) {
    let part = take(column, &UInt32Array::from_iter_values(rows.clone()), None).ok();
    match part.filter(|part| !part.is_empty()).and_then(|part| refusal(&part)) {
        None => {}
        Some(mut bad_value) if rows.len() == 1 => {
            bad_value.row = rows.start as usize;
            refused.push(bad_value);
        }
        Some(_) => {
            let middle = rows.start.midpoint(rows.end);
            find_refused(column, rows.start..middle, refusal, refused);
            find_refused(column, middle..rows.end, refusal, refused);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::ListArray;
    use arrow::datatypes::{DataType, Int8Type, Int64Type};

    use super::*;
    use crate::schema::convert;

    #[test]
    fn each_refused_value_becomes_null_and_the_others_are_read() {
        let lists = [vec![1, 2], vec![300], vec![], vec![3, -300], vec![4]];
        let column = ListArray::from_iter_primitive::<Int64Type, _, _>(
            lists.iter().map(|list| Some(list.iter().copied().map(Some))),
        );
        let narrow = DataType::new_list(DataType::Int8, true);
        let (read, refused) =
            read_leniently(&(Arc::new(column) as _), |part| convert(part, &narrow)).unwrap();
        assert_eq!(refused.iter().map(|bad_value| bad_value.row).collect::<Vec<_>>(), [1, 3]);
        let expected = [Some(vec![Some(1), Some(2)]), None, Some(vec![]), None, Some(vec![Some(4)])];
        assert_eq!(&*read, &ListArray::from_iter_primitive::<Int8Type, _, _>(expected) as &dyn Array);
    }
}
