//! `[tables.X.deletes]`: how deletions are recognised and shown.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

use super::feeds::Feed;
use super::section::Section;
use super::written::{Scalar, Scalars, Share};
use crate::base::Result;
use crate::rules::DeletionStyle;
use crate::schema::ColumnName;

/// The `deletes.column` of a table that follows a Delta table's changes and names none: when a row was removed.
pub const REMOVED_COLUMN: &str = "(removed)";

#[derive(Debug, Clone, SmartDefault, Deserialize, JsonSchema)]
#[serde(default)]
pub struct DeleteSettings {
    /// The column that marks a row as a deletion.
    #[serde(with = "Scalar")]
    pub column: Option<ColumnName>,
    /// Its values that mean deleted. By default, the usual spellings.
    #[serde(with = "Scalars")]
    pub values: Option<Vec<String>>,
    /// Its values for which a row is skipped.
    #[serde(with = "Scalars")]
    pub skip: Vec<String>,
    /// Its value for an event that deletes every key.
    #[serde(skip)]
    pub truncation: Option<&'static str>,
    /// Whether a deletion has the time in its row, or that of its drop.
    #[default(DeletionTime::Row)]
    pub time: DeletionTime,
    /// How a deletion appears in the history.
    #[default(DeletionStyle::Close)]
    pub style: DeletionStyle,
    /// The largest share of live keys that a snapshot may delete.
    #[serde(with = "Share")]
    #[default(0.5)]
    pub max_share: f64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum DeletionTime {
    Row,
    Drop,
}

impl DeleteSettings {
    /// Adds what the feed supplies, and puts the values in lower case.
    pub fn settle(&mut self, section: &Section, feed: Option<&Feed>) -> Result<()> {
        let of_feed = feed.map(|feed| ColumnName::new(feed.deletes_column));
        self.column = self.column.take().or(of_feed.clone());
        if self.column.is_none() {
            if let Some(key) = ["values", "skip"].into_iter().find(|key| section.has_own(key)) {
                return Err(section.error(key, "needs `deletes.column`, the column that holds these values"));
            }
            self.values = None;
            self.skip.clear();
        }
        for value in self.values.iter_mut().flatten().chain(&mut self.skip) {
            *value = value.trim().to_lowercase();
        }
        match feed.filter(|_| self.column == of_feed) {
            Some(feed) => {
                if let Some(deleted) = feed.deleted {
                    self.values.get_or_insert_default().extend(deleted.iter().map(ToString::to_string));
                }
                self.skip.extend(feed.skipped.iter().map(ToString::to_string));
                self.truncation = feed.truncation;
            }
            None if !section.has("skip") => self.skip.push("update_preimage".to_owned()),
            None => {}
        }
        Ok(())
    }

    pub fn follows_removals(&self) -> bool {
        self.column.as_ref().is_some_and(|name| name.as_str() == REMOVED_COLUMN)
    }
}
