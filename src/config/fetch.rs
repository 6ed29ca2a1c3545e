//! The settings with which a table takes its drops from a database.

use std::time::Duration;

use croner::Cron;
use schemars::JsonSchema;
use serde::Deserialize;
use smart_default::SmartDefault;

use super::section::Section;
use super::written::Scalar;
use crate::base::Result;

#[derive(Debug, Clone, SmartDefault, Deserialize, JsonSchema)]
#[serde(default)]
pub struct FetchSettings {
    /// The name of a section under `databases`, in place of staging.
    #[serde(with = "Scalar")]
    pub database: Option<String>,
    /// The SQL whose rows are the drop.
    #[serde(with = "Scalar")]
    pub query: Option<String>,
    /// A PostgreSQL table whose every change is taken, such as "public.customers".
    #[serde(with = "Scalar")]
    pub replicate: Option<String>,
    /// How far before the newest applied time a query of changes begins, such as "10m".
    #[serde(with = "Scalar")]
    #[default(Duration::from_secs(600))]
    pub lookback: Duration,
    /// A cron expression. At its times, a table of changes also takes a snapshot.
    #[serde(with = "Scalar")]
    pub resync: Option<Cron>,
}

impl FetchSettings {
    /// Refuses the settings that cannot go together.
    pub fn settle(&mut self, section: &Section) -> Result<()> {
        let refuse = |names: &[&str], problem: &str| {
            names
                .iter()
                .find(|name| section.has_own(name))
                .map_or(Ok(()), |name| Err(section.error(name, problem)))
        };
        match (&self.query, &self.replicate) {
            (None, None) => {
                *self = Self::default();
                return refuse(
                    &["database", "lookback", "resync"],
                    "needs `query` or `replicate`, which says what to fetch",
                );
            }
            (Some(_), Some(_)) => {
                return Err(section.error("query", "cannot go with `replicate`. Remove one of them"));
            }
            (Some(_), None) => {}
            (None, Some(_)) => {
                const SUPPLIED: &str = "is supplied by `replicate`. Remove it";
                refuse(&["feed", "lookback"], "cannot go with `replicate`. Remove it")?;
                for (inner, names) in
                    [("time", &["column", "unit", "tiebreak", "ties"][..]), ("deletes", &["column", "time"])]
                {
                    let inner = section.section(inner)?;
                    names
                        .iter()
                        .find(|name| inner.has_own(name))
                        .map_or(Ok(()), |name| Err(inner.error(name, SUPPLIED)))?;
                }
            }
        }
        if self.database.is_none() {
            return Err(section
                .error("database", "is required. Add database = \"NAME\", and a [databases.NAME] section"));
        }
        refuse(
            &["staging", "source", "files", "after_apply", "batch"],
            "cannot go with `database`. Remove one of them",
        )
    }
}
