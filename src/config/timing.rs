//! `[tables.X.time]`: where the times of versions come from.

use std::time::Duration;

use arrow::datatypes::TimeUnit;
use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::Deserialize;
use smart_default::SmartDefault;

use super::feeds::{Feed, FeedTime, PATH_COLUMN, Ties};
use super::section::Section;
use super::written::{Scalar, Scalars, TIME_UNITS};
use crate::base::Result;
use crate::schema::log_position::PositionPart;
use crate::schema::{ClockChange, ColumnName, NameFormat, TimeType, Zone};

#[derive(Debug, Clone, SmartDefault, Deserialize, JsonSchema)]
#[serde(default)]
pub struct TimeSettings {
    /// The column with each row's time.
    #[serde(with = "Scalar")]
    pub column: Option<ColumnName>,
    /// The unit of integers in that column that count from 1970.
    #[serde(with = "Scalar")]
    #[schemars(extend("enum" = TIME_UNITS.map(|(name, _)| name)))]
    pub unit: Option<TimeUnit>,
    /// The strftime format of the time in a drop's name, such as "%Y-%m-%d".
    #[serde(with = "Scalar")]
    pub name_format: Option<NameFormat>,
    /// Columns that decide between rows of the same key and time.
    #[serde(with = "Scalars")]
    pub tiebreak: Vec<ColumnName>,
    /// If the tiebreak is a feed's position, what each of its columns says.
    #[serde(skip)]
    pub position: Vec<PositionPart>,
    /// Whether the tiebreak is a feed's, whose columns a drop may lack or leave NULL.
    #[serde(skip)]
    pub is_tiebreak_optional: bool,
    /// What to do with rows of one drop that agree in key, time and tiebreak.
    #[default(Ties::Reject)]
    pub ties: Ties,
    /// The type of `valid_from` and `valid_to`.
    #[serde(rename = "type")]
    pub kind: Option<TimeType>,
    /// The time zone of times that have none.
    #[serde(with = "Scalar")]
    #[default(Zone::UTC)]
    pub zone: Zone,
    /// How to read an hour that the zone repeats or skips.
    #[default(ClockChange::Reject)]
    pub clock_change: ClockChange,
    /// The times at which the positions in a feed's log began anew.
    #[serde(with = "Scalars")]
    pub log_restarts: Vec<DateTime<Utc>>,
    /// How far in the future a time may be, such as "1d".
    #[serde(with = "Scalar")]
    #[default(Duration::from_secs(86_400))]
    pub max_future: Duration,
}

impl TimeSettings {
    pub fn unit_word(&self) -> Option<&'static str> {
        TIME_UNITS.iter().find(|(_, unit)| Some(*unit) == self.unit).map(|(word, _)| *word)
    }

    pub fn set_unit_word(&mut self, word: &str) {
        self.unit = TIME_UNITS.iter().find(|(name, _)| *name == word).map(|(_, unit)| *unit);
    }

    /// Adds what the feed supplies, and refuses what cannot work.
    pub fn settle(&mut self, section: &Section, feed: Option<&Feed>, is_keyless: bool) -> Result<()> {
        if let Some(feed) = feed {
            self.add_feed(feed, section)?;
        }
        if !section.has("ties") {
            // Rows of a table without a key can differ only in columns that are not tracked.
            self.ties = feed.map_or(if is_keyless { Ties::Last } else { Ties::Reject }, |feed| feed.ties);
        }
        self.log_restarts.sort();
        if self.column.is_none() && self.unit.take().is_some() && section.has_own("unit") {
            return Err(section.error("unit", "needs `time.column`, the column whose integers it reads"));
        }
        if self.clock_change == ClockChange::Tiebreak && self.tiebreak.is_empty() {
            return Err(section.error(
                "clock_change",
                "needs `time.tiebreak`, the column that orders the rows of that hour",
            ));
        }
        Ok(())
    }

    fn add_feed(&mut self, feed: &Feed, section: &Section) -> Result<()> {
        if !feed.position.is_empty() {
            let (of_feed, parts): (Vec<_>, _) =
                feed.position.iter().map(|(name, part)| (ColumnName::new(name), *part)).unzip();
            self.tiebreak.retain(|name| !of_feed.contains(name));
            self.position = [parts, vec![PositionPart::Within; self.tiebreak.len()]].concat();
            self.tiebreak.splice(..0, of_feed);
            self.is_tiebreak_optional = true;
        } else if self.tiebreak.is_empty() && feed.orders_by_path {
            self.tiebreak.push(ColumnName::new(PATH_COLUMN));
            self.is_tiebreak_optional = true;
        }
        match feed.time {
            FeedTime::Column(name)
                if *self.column.get_or_insert(ColumnName::new(name)) == ColumnName::new(name) =>
            {
                self.unit = self.unit.or(feed.time_unit)
            }
            FeedTime::Chosen if self.column.is_none() => {
                return Err(section.error("column", "is required for this feed. Name the column of commit times, which is the task's `TimestampColumnName`"));
            }
            _ => {}
        }
        Ok(())
    }
}
