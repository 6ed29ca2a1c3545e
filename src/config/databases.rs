//! `[databases.NAME]`, and what follows for the tables that name one.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;
use smart_default::SmartDefault;

use super::section::Section;
use super::service::Secret;
use super::staging::OnReject;
use super::table::TableConfig;
use super::written::{ByColumn, Scalar};
use crate::base::Result;
use crate::rules::Mode;
use crate::schema::{ColumnName, TimeType};

#[derive(Debug, Clone, SmartDefault, Deserialize, JsonSchema)]
#[serde(default)]
pub struct DatabaseConfig {
    #[serde(skip)]
    pub name: String,
    /// Such as "postgres://annals@db/shop". With a `driver`, whatever that takes.
    #[serde(with = "Scalar")]
    pub url: Option<Secret<String>>,
    /// For any database but PostgreSQL, an ADBC driver's name or path.
    #[serde(with = "Scalar")]
    pub driver: Option<String>,
    /// The driver's further options.
    #[serde(with = "ByColumn")]
    pub options: Vec<(ColumnName, Option<Secret<String>>)>,
    /// The replication slot, which annals creates.
    #[serde(with = "Scalar")]
    #[default("annals".to_owned())]
    pub slot: String,
    /// The publication that has the replicated tables.
    #[serde(with = "Scalar")]
    #[default("annals".to_owned())]
    pub publication: String,
    /// How much log the slot may hold back before that counts as trouble, such as "1GiB".
    #[serde(with = "Scalar")]
    #[default(1 << 30)]
    pub max_lag: u64,
    /// Where relative paths start.
    #[serde(skip)]
    pub folder: PathBuf,
    /// All the tables that share the slot, even if a command is only about some.
    #[serde(skip)]
    pub replicated: Vec<Arc<TableConfig>>,
}

impl DatabaseConfig {
    pub fn url(&self) -> &str {
        self.url.as_ref().map_or("", |url| url.0.trim())
    }
}

pub fn is_postgres_url(text: &str) -> bool {
    ["postgres://", "postgresql://"].iter().any(|scheme| text.starts_with(scheme))
}

#[cfg(not(feature = "databases"))]
pub fn databases_not_built() -> crate::base::Error {
    crate::base::Error::config(
        "this annals was built without databases. Build it with the Cargo feature `databases`",
    )
}

/// Reads the `[databases]` section, without the tables.
pub fn read(section: &Section, schema: &serde_json::Value, folder: &Path) -> Result<Vec<DatabaseConfig>> {
    let read_one = |(name, section): (String, Section)| {
        let database: DatabaseConfig = section.read(&schema["additionalProperties"])?;
        if database.driver.is_none() && !is_postgres_url(database.url()) {
            return Err(section
                .error("url", "must begin with postgres://. For another database, add its ADBC `driver`"));
        }
        if database.driver.is_none() && section.has("options") {
            return Err(section.error("options", "is for an ADBC `driver`. PostgreSQL's options go in `url`"));
        }
        let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_';
        if !(1..=63).contains(&database.slot.len()) || !database.slot.bytes().all(is_allowed) {
            return Err(section.error("slot", "must be up to 63 lower-case letters, digits and underscores"));
        }
        Ok(DatabaseConfig { name, folder: folder.to_owned(), ..database })
    };
    section.sections()?.into_iter().map(read_one).collect()
}

/// Makes a table known to the database that it names.
pub fn register(table: &Arc<TableConfig>, section: &Section, databases: &mut [DatabaseConfig]) -> Result<()> {
    let Some(name) = &table.fetch.database else { return Ok(()) };
    let Some(database) = databases.iter_mut().find(|database| database.name == *name) else {
        return Err(section.error(
            "database",
            format!("names no database. Add a [databases.{name}] section with its `url`"),
        ));
    };
    if table.fetch.replicate.is_some() {
        if database.driver.is_some() {
            return Err(section
                .error("replicate", "needs PostgreSQL, without a `driver`. Remove that, or use `query`"));
        }
        database.replicated.push(table.clone());
    }
    Ok(())
}

/// Fills in the settings of a table that has a database.
pub fn settle_table(table: &mut TableConfig, section: &Section) -> Result<()> {
    let is_replicated = table.fetch.replicate.is_some();
    let has_changes = table.mode == Mode::Changes;
    if is_replicated && (!has_changes || table.time.kind == Some(TimeType::Integer)) {
        return Err(section
            .error("replicate", "gives changes at their commits' times. Remove `mode` and `time.type`"));
    }
    if !has_changes && let Some(name) = ["lookback", "resync"].into_iter().find(|name| section.has_own(name))
    {
        return Err(section.error(name, "needs mode = \"changes\". Remove it"));
    }
    if has_changes {
        if section.has_own("on_reject") && table.staging.on_reject != OnReject::Hold {
            return Err(section.error(
                "on_reject",
                "must be \"hold\" for a database's changes. To go on despite bad rows, quarantine them",
            ));
        }
        table.staging.on_reject = OnReject::Hold;
    }
    if !is_replicated && table.staging.schedule.is_none() {
        let is_partial = has_changes && table.time.column.is_some();
        table.staging.schedule = if is_partial { "* * * * *" } else { "0 * * * *" }.parse().ok();
    }
    Ok(())
}
