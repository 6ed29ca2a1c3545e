//! Lifts the fields of structs that `rename` names, as in `"customer.id" = "id"`, to columns of their own.

use arrow::datatypes::{DataType, FieldRef};

use super::column::{ColumnOrigin, DropColumn};
use crate::config::TableConfig;
use crate::schema::{ColumnName, types};

/// A field leaves its struct, and a struct that has no field left is gone.
pub fn lift_fields(columns: &mut Vec<DropColumn>, config: &TableConfig) {
    for (from, _) in &config.rename {
        if columns.iter().any(|column| column.name == *from) {
            continue;
        }
        let lift = |(at, column): (usize, &DropColumn)| {
            let (lifted, rest) = split(column, column.name.rest_of(from.folded())?)?;
            Some((at, DropColumn { name: from.clone(), ..lifted }, rest))
        };
        let Some((at, lifted, rest)) = columns.iter().enumerate().find_map(lift) else { continue };
        match rest {
            Some(rest) => columns[at].data_type = rest,
            None => drop(columns.remove(at)),
        }
        columns.insert(at, lifted);
    }
}

/// The field at a path in the column, and the column's type without it.
fn split(column: &DropColumn, path: &str) -> Option<(DropColumn, Option<DataType>)> {
    let fields = match &column.data_type {
        DataType::Struct(fields) => fields,
        // Values that are all NULL have every field, as NULL.
        DataType::Null => return Some((column.clone(), Some(DataType::Null))),
        _ => return None,
    };
    let child = |field: &FieldRef| {
        let name = ColumnName::of(field);
        let mut child = DropColumn { data_type: field.data_type().clone(), ..column.clone() };
        if let ColumnOrigin::Text(_, spelling) = &mut child.origin {
            *spelling = spelling.of_field(&name)?;
        }
        child.is_all_null |= child.data_type == DataType::Null;
        child.path.push(name.clone());
        if name.folded() == path { Some((child, None)) } else { split(&child, name.rest_of(path)?) }
    };
    let (at, (lifted, rest)) = fields.iter().enumerate().find_map(|(at, field)| Some((at, child(field)?)))?;
    let mut fields = fields.to_vec();
    match rest {
        Some(rest) => fields[at] = types::field(fields[at].name(), rest),
        None => drop(fields.remove(at)),
    }
    Some((lifted, (!fields.is_empty()).then(|| DataType::Struct(fields.into()))))
}
