//! A column of a drop, and where its values are.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringArray};
use arrow::compute::{is_null, nullif};
use arrow::datatypes::{DataType, Field, Float64Type};
use serde_json::json;

use super::connect::ConnectEncoding;
use crate::base::Result;
use crate::parquet::DurationLeaves;
use crate::schema::{BadValue, CellPrinter, ColumnName, JsonCells, Transform, convert, types};
use crate::source::text::{Notation, Spelling, columns};

#[derive(Clone)]
pub struct DropColumn {
    /// After `rename`, once the file is open.
    pub name: ColumnName,
    pub data_type: DataType,
    pub origin: ColumnOrigin,
    /// For a field that `rename` has lifted, the way to it through the origin's structs.
    pub path: Vec<ColumnName>,
    /// Where its value is in the rows in which it is NULL.
    pub fallback: Option<Box<DropColumn>>,
    /// For such a fallback, whether a row in which both have a value and differ ends the reading. See [`changed_keys`](super::changed_keys).
    pub must_agree: bool,
    /// Whether the file has typed cells, though they are read as JSON literals.
    pub is_typed: bool,
    /// Whether `data_type` says which of its timestamps have a zone, whatever the file's writer noted.
    pub has_declared_zones: bool,
    /// What its literals stand for, if a schema says that they are not what they seem.
    pub encoding: Option<ConnectEncoding>,
    /// Whether the file says, without being read, that it holds nothing but NULLs and empty lists.
    pub is_all_null: bool,
    /// Whether it is probably a writer's row numbers, and so is read only if a setting names it.
    pub is_incidental: bool,
    /// Whether the file lacks it, and it has the value with which a migration has added it to the key.
    pub is_assumed: bool,
    pub transform: Option<Transform>,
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
    /// One value for all rows, as a column of one row.
    Constant(ArrayRef),
    /// Evenly spaced integers, of which pandas stores only the first and the step.
    Sequence { start: i64, step: i64 },
}

impl DropColumn {
    pub fn new(name: ColumnName, data_type: DataType, origin: ColumnOrigin) -> Self {
        let is_all_null = match &origin {
            ColumnOrigin::Constant(value) => value.logical_null_count() > 0,
            other => matches!(other, ColumnOrigin::Folder(None)),
        };
        Self {
            name,
            data_type,
            origin,
            path: Vec::new(),
            fallback: None,
            must_agree: false,
            is_typed: false,
            has_declared_zones: false,
            encoding: None,
            is_all_null,
            is_incidental: false,
            is_assumed: false,
            transform: None,
        }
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
            ColumnOrigin::Folder(_) | ColumnOrigin::Constant(_) | ColumnOrigin::Sequence { .. } => None,
        }
    }

    /// Whether each record says for itself if it has this column. A cell is then NULL only where it does not.
    pub fn is_optional(&self) -> bool {
        !self.is_typed && self.spelling().is_some_and(|spelling| spelling.notation == Notation::Json)
    }

    /// The column for a field of its structs.
    pub fn field(&self, field: &Field) -> Option<Self> {
        let name = ColumnName::of(field);
        let mut child = Self { name: name.clone(), data_type: field.data_type().clone(), ..self.clone() };
        if let ColumnOrigin::Text(_, spelling) = &mut child.origin {
            *spelling = spelling.of_field(&name)?;
            child.is_all_null = spelling.profile.leaves().iter().all(|leaf| leaf.is_empty());
        }
        child.path.push(name);
        Some(child)
    }

    /// One for each field, if it holds structs.
    pub fn fields(&self) -> Vec<Self> {
        let DataType::Struct(fields) = &self.data_type else { return Vec::new() };
        fields.iter().filter_map(|field| self.field(field)).collect()
    }

    /// For a row, the column's name and value in JSON, unless its record lacks the field.
    pub fn json_members<'a>(&'a self, cells: &'a ArrayRef) -> impl Fn(usize) -> Option<String> {
        let has_literals = self.spelling().is_some_and(|spelling| spelling.notation.has_literals());
        let (name, literals, values) = (
            json!(self.name.as_str()),
            cells.as_string_view_opt().filter(|_| has_literals),
            JsonCells::as_input(cells),
        );
        move |row| match literals {
            _ if self.is_optional() && cells.is_null(row) => None,
            Some(literals) if literals.is_valid(row) => Some(format!("{name}:{}", literals.value(row))),
            _ => Some(format!("{name}:{}", values.json(row))),
        }
    }

    /// Whether the other's values are part of its own, as it came.
    pub fn holds(&self, other: &Self) -> bool {
        self.position().is_some() && self.position() == other.position() && other.path.starts_with(&self.path)
    }

    /// Converts cells that have arrived, without the transform.
    pub fn read_as_it_came(&self, cells: &ArrayRef, to: &DataType) -> Result<ArrayRef, BadValue> {
        self.spelling().map_or_else(|| convert(cells, to), |spelling| columns::read(spelling, cells, to))
    }

    /// Converts cells that have arrived.
    pub fn read(&self, cells: &ArrayRef, to: &DataType) -> Result<ArrayRef, BadValue> {
        self.transformed(cells, to, |cells| self.read_as_it_came(cells, to))
    }

    /// The same, with `read` for what the transform leaves to convert.
    pub fn transformed(
        &self,
        cells: &ArrayRef,
        to: &DataType,
        read: impl Fn(&ArrayRef) -> Result<ArrayRef, BadValue>,
    ) -> Result<ArrayRef, BadValue> {
        let Some(transform) = &self.transform else { return read(cells) };
        if transform.hashes() {
            let texts = if *to == DataType::Utf8 {
                self.as_text(cells)
            } else {
                Err(BadValue::of_type(cells, 0, to))
            };
            return texts.map(|texts| transform.apply(&texts)).map_err(BadValue::unquoted);
        }
        if *to == DataType::Utf8 {
            return read(cells).map(|texts| transform.apply(&texts));
        }
        // Of a value that is no text, a transform can only make NULL.
        let is_text = self.spelling().is_some() || *cells.data_type() == DataType::Utf8;
        let texts = is_text.then(|| self.as_text(cells).ok()).flatten();
        let emptied = texts.and_then(|texts| nullif(cells, &is_null(&transform.apply(&texts)).ok()?).ok());
        read(emptied.as_ref().unwrap_or(cells))
    }

    /// A value has the same text in every format, as far as that can be: pandas has 7.0 where others have 7.
    fn as_text(&self, cells: &ArrayRef) -> Result<ArrayRef, BadValue> {
        let printed = |values: &ArrayRef, text: &dyn Fn(usize) -> Option<String>| {
            let printer = CellPrinter::new(values);
            Arc::new(
                (0..values.len()).map(|row| text(row).or_else(|| printer.text(row))).collect::<StringArray>(),
            ) as ArrayRef
        };
        match types::for_delta(cells.data_type()).ok().flatten().filter(|_| self.spelling().is_none()) {
            Some(DataType::Float32 | DataType::Float64) => {
                let values = convert(cells, &DataType::Float64)?;
                let floats = values.as_primitive::<Float64Type>();
                let whole = |row| {
                    Some(floats.value(row)).filter(|float| floats.is_valid(row) && float.fract() == 0.0)
                };
                Ok(printed(&values, &|row| whole(row).map(|whole| format!("{:.0}", whole + 0.0))))
            }
            Some(to @ DataType::Timestamp(..)) => Ok(printed(&convert(cells, &to)?, &|_| None)),
            _ => self.read_as_it_came(cells, &DataType::Utf8),
        }
    }
}
