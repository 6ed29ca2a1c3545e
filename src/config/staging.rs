//! How the worker treats a table's staging folder.

use std::time::Duration;

use chrono::{DateTime, Utc};
use croner::Cron;
use globset::GlobMatcher;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use smart_default::SmartDefault;

use super::section::Section;
use super::written::{OrFlag, Scalar};
use crate::base::{Error, Result};
use crate::schema::Zone;
use crate::storage::Location;

#[derive(Debug, Clone, SmartDefault, Deserialize, JsonSchema)]
#[serde(default)]
pub struct StagingSettings {
    /// The folder or cloud's prefix that the worker watches.
    #[serde(rename = "staging", with = "Scalar")]
    #[schemars(extend("format" = "location"))]
    pub location: Option<Location>,
    /// A Delta table to follow, in place of staging.
    #[serde(with = "Scalar")]
    #[schemars(extend("format" = "location"))]
    pub source: Option<Location>,
    /// The version of the source that a new table begins with.
    #[default(SourceStart::Newest)]
    pub source_start: SourceStart,
    /// A pattern such as "**/*.parquet". Each matching file under staging is a drop.
    #[serde(with = "Scalar")]
    pub files: Option<GlobMatcher>,
    /// A cron expression. Without it, drops are applied as they arrive.
    #[serde(with = "Scalar")]
    pub schedule: Option<Cron>,
    /// The time zone of the schedule, such as "Europe/Oslo".
    #[serde(with = "Scalar")]
    #[default(Zone::UTC)]
    pub schedule_zone: Zone,
    /// What becomes of an applied drop.
    #[default(AfterApply::Archive)]
    pub after_apply: AfterApply,
    /// How long `_applied/` keeps a drop, such as "30d".
    #[serde(with = "Scalar")]
    pub keep_applied: Option<Duration>,
    /// Whether a rejected drop holds up later ones.
    #[default(OnReject::Continue)]
    pub on_reject: OnReject,
    /// Whether all drops that are ready go into one commit.
    pub batch: bool,
    /// How long a drop that may be growing must stay unchanged, such as "5s".
    #[serde(with = "Scalar")]
    #[default(Duration::from_secs(5))]
    pub settle: Duration,
    /// The same, for a folder that has its marker and may lack a part all the same.
    #[serde(skip)]
    #[default(Duration::from_secs(120))]
    pub settle_in_doubt: Duration,
    /// How long an incomplete drop may stay unchanged before it is rejected, such as "1h".
    #[serde(with = "Scalar")]
    #[default(Duration::from_secs(3600))]
    pub stale: Duration,
    /// The file that marks a folder as complete, or false.
    #[serde(with = "OrFlag")]
    #[default(Some("_SUCCESS".to_owned()))]
    pub marker: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum AfterApply {
    Archive,
    Delete,
    /// Staging is only read, and what became of each drop is noted under the table's folder.
    Keep,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum OnReject {
    Continue,
    Hold,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SourceStart {
    Newest,
    Oldest,
}

impl StagingSettings {
    /// After this, `location` is the source's if there is one.
    pub fn settle(&mut self, section: &Section) -> Result<()> {
        if section.as_flag("marker") == Some(true) {
            self.marker = Self::default().marker;
        }
        if self.marker.as_ref().is_some_and(|name| name.is_empty() || name.contains('/')) {
            return Err(section.error("marker", "must be a file's name, such as \"_SUCCESS\", or false"));
        }
        if self.source.is_some() {
            if let Some(key) =
                ["staging", "files", "after_apply", "batch"].into_iter().find(|key| section.has(key))
            {
                return Err(section.error(
                    key,
                    "is for a folder of drops, and cannot go with `source`. Remove one of them",
                ));
            }
            self.location.clone_from(&self.source);
            self.after_apply = AfterApply::Keep;
        } else if section.has_own("source_start") {
            return Err(section.error("source_start", "needs `source`, the Delta table to follow"));
        }
        if self.after_apply != AfterApply::Archive
            && self.keep_applied.take().is_some()
            && section.has_own("keep_applied")
        {
            return Err(
                section.error("keep_applied", "needs after_apply = \"archive\", which fills `_applied/`")
            );
        }
        if section.has("settle") {
            self.settle_in_doubt = self.settle;
        }
        Ok(())
    }

    /// Whether later drops wait for undone ones. A followed table can go back to those only until it has taken another.
    pub fn waits_for_undone(&self) -> bool {
        self.on_reject == OnReject::Hold || self.source.is_some()
    }

    /// When the schedule fires next. `None` without one.
    pub fn next_run(&self, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
        Some(self.next_time_of(self.schedule.as_ref()?, now))
    }

    pub fn next_time_of(&self, schedule: &Cron, after: DateTime<Utc>) -> DateTime<Utc> {
        let next = schedule.find_next_occurrence(&after.with_timezone(&self.schedule_zone), false);
        next.map_or(DateTime::<Utc>::MAX_UTC, |next| next.to_utc())
    }

    /// Fails for a schedule that will never fire again, such as one in a year that is over.
    pub fn check_schedule(&self, now: DateTime<Utc>) -> Result<()> {
        match &self.schedule {
            Some(schedule) if self.next_run(now) == Some(DateTime::<Utc>::MAX_UTC) => {
                Err(Error::config(format!(
                    "the `schedule` \"{schedule}\" matches no future time, so no drop would be applied. Correct it"
                )))
            }
            _ => Ok(()),
        }
    }
}
