//! Column names, which match in any letter case and with spaces around them.

use std::fmt;

use arrow::datatypes::{Field, Fields};

#[derive(Debug, Clone)]
pub struct ColumnName {
    spelled: String,
    folded: String,
}

impl ColumnName {
    pub fn new(name: &str) -> Self {
        let spelled = name.trim().to_owned();
        Self { folded: spelled.to_lowercase(), spelled }
    }

    pub fn of(field: &Field) -> Self {
        Self::new(field.name())
    }

    pub fn as_str(&self) -> &str {
        &self.spelled
    }

    /// The spelling that all spellings of this name share.
    pub fn folded(&self) -> &str {
        &self.folded
    }

    /// The rest of a folded, dotted path that begins with this name.
    pub fn rest_of<'a>(&self, path: &'a str) -> Option<&'a str> {
        path.strip_prefix(&self.folded)?.strip_prefix('.')
    }

    pub fn position(&self, fields: &Fields) -> Option<usize> {
        let exact = fields.iter().position(|field| *field.name() == self.spelled);
        exact.or_else(|| fields.iter().position(|field| Self::of(field) == *self))
    }
}

impl PartialEq for ColumnName {
    fn eq(&self, other: &Self) -> bool {
        self.folded == other.folded
    }
}

impl Eq for ColumnName {}

impl fmt::Display for ColumnName {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&self.spelled)
    }
}
