//! The corrections that a table shows, as the manifest has them.

use serde::{Deserialize, Serialize};

use crate::schema::{ColumnName, Time};

/// Values are kept as text, so that they outlast the widening of their column.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Correction {
    pub number: u64,
    /// In the order of the key's columns.
    pub key: Vec<String>,
    /// Each column's folded name, and its value or NULL.
    pub cells: Vec<(String, Option<String>)>,
    pub from: Time,
    pub to: Option<Time>,
    /// Whether each cell holds only until the source next changes its column.
    #[serde(default)]
    pub until_change: bool,
    pub reason: String,
}

impl Correction {
    /// As `history` shows it, and `retract` takes it.
    pub fn name(&self) -> String {
        format!("correction {}", self.number)
    }

    /// Follows a migration that renames a column, or drops it.
    pub fn rename(&mut self, name: &ColumnName, to: Option<&ColumnName>) {
        self.cells.retain(|(column, _)| to.is_some() || column != name.folded());
        for ((column, _), to) in self.cells.iter_mut().filter(|(column, _)| column == name.folded()).zip(to) {
            to.folded().clone_into(column);
        }
    }
}
