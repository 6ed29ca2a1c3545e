//! A column of a drop, and where its values are.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, StringArray, new_null_array};
use arrow::datatypes::DataType;

use super::text::{FieldIndex, Notation, Spelling, columns, literals};
use crate::base::{Error, Result};
use crate::parquet::DurationLeaves;
use crate::schema::{BadValue, ColumnName, convert};

#[derive(Clone)]
pub struct DropColumn {
    /// After `rename`, once the file is open.
    pub name: ColumnName,
    pub data_type: DataType,
    pub origin: ColumnOrigin,
    /// For a field that `rename` has lifted, the way to it through the origin's structs.
    pub path: Vec<ColumnName>,
    /// Whether the file says, without being read, that it holds nothing but NULLs and empty lists.
    pub is_all_null: bool,
    /// Whether it is probably a writer's row numbers, and so is read only if the table asks for it.
    pub is_incidental: bool,
}

#[derive(Clone)]
pub enum ColumnOrigin {
    /// The file's column at this position, in the file's own type.
    File(usize),
    /// The file's column at this position holds text, which is converted as it is read.
    Text(usize, Spelling),
    /// The Parquet column at this position holds durations as something else.
    Durations(usize, DurationLeaves),
    /// A `name=value` folder. `None` is NULL.
    Folder(Option<String>),
    /// Evenly spaced integers, of which pandas stores only the first and the step.
    Sequence { start: i64, step: i64 },
}

impl DropColumn {
    pub fn new(name: ColumnName, data_type: DataType, origin: ColumnOrigin) -> Self {
        let is_all_null = matches!(origin, ColumnOrigin::Folder(None));
        Self { name, data_type, origin, path: Vec::new(), is_all_null, is_incidental: false }
    }

    pub fn of_text(at: usize, name: ColumnName, spelling: Spelling) -> Self {
        let is_all_null = spelling.profile.leaves().iter().all(|leaf| leaf.is_empty());
        Self { is_all_null, ..Self::new(name, spelling.data_type(), ColumnOrigin::Text(at, spelling)) }
    }

    /// `None` unless the file holds it as text, so that its type was inferred.
    pub fn spelling(&self) -> Option<&Spelling> {
        if let ColumnOrigin::Text(_, spelling) = &self.origin { Some(spelling) } else { None }
    }

    /// Where it is among the file's columns, if it is there.
    pub fn position(&self) -> Option<usize> {
        match self.origin {
            ColumnOrigin::File(at) | ColumnOrigin::Text(at, _) | ColumnOrigin::Durations(at, _) => Some(at),
            ColumnOrigin::Folder(_) | ColumnOrigin::Sequence { .. } => None,
        }
    }

    /// Whether each record says for itself if it has this column. A cell is then NULL only where it does not.
    pub fn is_optional(&self) -> bool {
        self.spelling().is_some_and(|spelling| spelling.notation == Notation::Json)
    }

    /// Its cells as they arrived, given those at its [position](Self::position) and the numbers of their rows
    /// in the file.
    pub fn cells(
        &self,
        stored: Option<&ArrayRef>,
        rows: impl ExactSizeIterator<Item = usize>,
    ) -> Result<ArrayRef> {
        let whole = match (&self.origin, stored) {
            (ColumnOrigin::Durations(_, leaves), Some(stored)) => leaves.read(stored)?,

            (_, Some(stored)) => stored.clone(),
            (ColumnOrigin::Folder(Some(text)), _) => Arc::new(StringArray::new_repeated(text, rows.len())),
            (ColumnOrigin::Sequence { start, step }, _) => Arc::new(Int64Array::from_iter_values(
                rows.map(|row| start.wrapping_add(step.wrapping_mul(row as i64))),
            )),
            _ => new_null_array(&DataType::Utf8, rows.len()),
        };
        // Text is converted from views, which a typed file or a spool may not have.
        let as_views = |cells: ArrayRef| match self.spelling().is_some() && !cells.data_type().is_nested() {
            true => Ok(arrow::compute::cast(&cells, &DataType::Utf8View)?),
            false => Ok(cells),
        };
        self.path.iter().try_fold(whole, |parent, name| field_of(&parent, name)).and_then(as_views)
    }

    /// Converts cells that have arrived.
    pub fn read(&self, cells: &ArrayRef, to: &DataType) -> Result<ArrayRef, BadValue> {
        self.spelling().map_or_else(|| convert(cells, to), |spelling| columns::read(spelling, cells, to))
    }
}

fn field_of(parent: &ArrayRef, name: &ColumnName) -> Result<ArrayRef> {
    if *parent.data_type() == DataType::Utf8View {
        let fields = literals::fields(parent, &FieldIndex::of([name.clone()]));
        let no_object =
            |_| Error::rejected(format!("`rename` lifts the field `{name}` of a value that is no object"));
        return Ok(fields.map_err(no_object)?.remove(0));
    }
    match parent.as_struct_opt().and_then(|parent| Some((parent, name.position(parent.fields())?))) {
        Some((parent, at)) => {
            Ok(arrow::compute::nullif(parent.column(at), &arrow::compute::is_null(parent)?)?)
        }
        None => Ok(new_null_array(&DataType::Null, parent.len())),
    }
}
