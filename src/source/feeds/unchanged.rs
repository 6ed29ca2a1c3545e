//! The cells that keep their key's previous value: those with a text of `unchanged`, and under `missing_columns = "keep"`
//! those that a file or a record lacks.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Scalar as ArrowScalar, StringArray, new_null_array,
};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp;
use arrow::compute::{cast, nullif};
use arrow::datatypes::DataType;
use serde_json::json;

use crate::base::Result;
use crate::config::{MissingColumns, Placeholders, TableConfig};
use crate::parquet::is_packed;
use crate::schema::{ColumnName, JsonCells};
use crate::source::columns::column::DropColumn;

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
        if !config.unchanged.is_empty() && !config.identifies_versions(&column.name) {
            let found = placeholders_in(column, &cells, &config.csv.placeholders)?;
            if let Some(found) = found.filter(|found| found.count_set_bits() > 0) {
                kept = Some(kept.map_or(found.clone(), |kept| &kept | &found));
            }
        }
        let cells = kept
            .as_ref()
            .map_or(Ok(cells.clone()), |kept| nullif(&cells, &BooleanArray::new(kept.clone(), None)))?;
        Ok(Self { column, cells, kept })
    }
}

/// The rows that hold a placeholder. `None` if the column's type cannot.
fn placeholders_in(
    column: &DropColumn,
    cells: &ArrayRef,
    placeholders: &Placeholders,
) -> Result<Option<BooleanBuffer>> {
    let rows_where = |is_so: &dyn Fn(usize) -> bool| {
        Ok(Some(BooleanBuffer::collect_bool(cells.len(), |row| cells.is_valid(row) && is_so(row))))
    };
    if column.spelling().is_some_and(|spelling| spelling.notation.has_literals()) {
        let literals = cells.as_string_view();
        return rows_where(&|row| placeholders.has_literal(literals.value(row)));
    }
    let offsets =
        cells.as_list_opt::<i32>().map(|list| list.offsets()).or(cells.as_map_opt().map(|map| map.offsets()));
    if let Some(offsets) = offsets {
        let json = JsonCells::as_input(cells);
        let members = |row: usize| (offsets[row + 1] - offsets[row]) as usize;
        return rows_where(&|row| {
            placeholders.has_length(members(row)) && placeholders.has_literal(&json.json(row))
        });
    }
    if !matches!(cells.data_type(), DataType::Utf8 | DataType::Binary) && !is_packed(cells) {
        return Ok(None);
    }
    let mut found = BooleanBuffer::new_unset(cells.len());
    for text in &placeholders.texts {
        let equal = cmp::eq(
            cells,
            &ArrowScalar::new(cast(&StringArray::from(vec![text.as_str()]), cells.data_type())?),
        )?;
        found =
            &found | &equal.nulls().map_or(equal.values().clone(), |nulls| equal.values() & nulls.inner());
    }
    Ok(Some(found))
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

/// The names in both of two such columns.
pub fn joined(found: &ArrayRef, listed: &ArrayRef) -> ArrayRef {
    if found.null_count() == found.len() {
        return listed.clone();
    }
    let join = |pair: (Option<&str>, Option<&str>)| match pair {
        (Some(one), Some(other)) => Some(format!("{},{}", &one[..one.len() - 1], &other[1..])),
        (one, other) => one.or(other).map(str::to_owned),
    };
    Arc::new(
        found.as_string::<i32>().iter().zip(listed.as_string::<i32>()).map(join).collect::<StringArray>(),
    )
}
