//! A column of a drop, and where its values are.

use arrow::datatypes::DataType;

use super::text::Spelling;
use crate::schema::ColumnName;

pub struct DropColumn {
    /// After `rename`, once the file is open.
    pub name: ColumnName,
    pub data_type: DataType,
    pub origin: ColumnOrigin,
}

pub enum ColumnOrigin {
    /// The file's column at this position, in the file's own type.
    File(usize),
    /// The file's column at this position holds text, which is converted as it is read.
    Text(usize, Spelling),
    /// A `name=value` folder. `None` is NULL.
    Folder(Option<String>),
}

impl DropColumn {
    /// Whether the file holds it as text, so that its type was inferred.
    pub fn is_text(&self) -> bool {
        matches!(self.origin, ColumnOrigin::Text(..))
    }
}
