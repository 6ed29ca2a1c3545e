//! The cells that keep their key's previous value: those with a text of `unchanged`, and under `missing_columns = "keep"`
//! those that a file or a record lacks.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, Scalar as ArrowScalar, StringArray, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp;
use arrow::compute::{cast, nullif};
use arrow::datatypes::DataType;
use serde_json::json;

use super::column::DropColumn;
use crate::base::Result;
use crate::config::{MissingColumns, TableConfig};
use crate::parquet::is_packed;
use crate::schema::ColumnName;

/// A column of a batch as it arrived.
pub struct ArrivedColumn<'a> {
    pub column: &'a DropColumn,
    /// NULL where they keep their value.
    pub cells: ArrayRef,
    kept: Option<BooleanBuffer>,
}

impl<'a> ArrivedColumn<'a> {
    pub fn new(column: &'a DropColumn, cells: ArrayRef, config: &TableConfig) -> Result<Self> {
        let is_lacked = config.missing_columns == MissingColumns::Keep && column.is_optional();
        let mut kept =
            cells.nulls().filter(|nulls| is_lacked && nulls.null_count() > 0).map(|nulls| !nulls.inner());
        let is_text = matches!(cells.data_type(), DataType::Utf8 | DataType::Binary) || is_packed(&cells);
        let has_literals = column.spelling().is_some_and(|spelling| spelling.notation.has_literals());
        for text in config.unchanged.iter().filter(|_| is_text && !config.identifies_versions(&column.name)) {
            // In a column of arrays, Debezium makes the text an array's only element, or its bytes the elements.
            let spellings = if has_literals {
                vec![json!(text).to_string(), json!([text]).to_string(), json!(text.as_bytes()).to_string()]
            } else {
                vec![text.clone()]
            };
            for spelling in spellings {
                let found = cmp::eq(
                    &cells,
                    &ArrowScalar::new(cast(&StringArray::from(vec![spelling]), cells.data_type())?),
                )?;
                let found =
                    found.nulls().map_or(found.values().clone(), |nulls| found.values() & nulls.inner());
                kept = Some(kept.map_or(found.clone(), |kept| &kept | &found))
                    .filter(|kept| kept.count_set_bits() > 0);
            }
        }
        let cells = kept
            .as_ref()
            .map_or(Ok(cells.clone()), |kept| nullif(&cells, &BooleanArray::new(kept.clone(), None)))?;
        Ok(Self { column, cells, kept })
    }
}

/// For each row, the columns that keep their values, as [`Layout::missing`](crate::table::Layout::missing) holds them. `names`
/// has the name of each column that a drop can fill.
pub fn list(
    names: &[Option<ColumnName>],
    arrived: &[Option<ArrivedColumn>],
    rows: usize,
    config: &TableConfig,
) -> ArrayRef {
    let keeps = |arrived: &Option<ArrivedColumn>, row: usize| match arrived {
        Some(arrived) => arrived.kept.as_ref().is_some_and(|kept| kept.value(row)),
        None => config.missing_columns == MissingColumns::Keep,
    };
    let of_row = |row: usize| {
        let kept = names.iter().zip(arrived).filter(|(_, arrived)| keeps(arrived, row));
        let kept: Vec<&str> = kept.filter_map(|(name, _)| Some(name.as_ref()?.as_str())).collect();
        (!kept.is_empty()).then(|| json!(kept).to_string())
    };
    match arrived.iter().flatten().any(|arrived| arrived.kept.is_some()) {
        true => Arc::new((0..rows).map(of_row).collect::<StringArray>()),
        false => of_row(0).map_or(new_null_array(&DataType::Utf8, rows), |names| {
            Arc::new(StringArray::new_repeated(names, rows))
        }),
    }
}
