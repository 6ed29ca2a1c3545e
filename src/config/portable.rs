//! A configuration that can be sent to a cluster task, which has neither the driver's files nor its
//! environment.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::migrations::Migration;
use super::project::{Config, OtherFiles};
use super::section::{Section, UNSET_DATABASE};
use super::table::TableConfig;
use crate::base::{Error, Result};

#[derive(Clone, Serialize, Deserialize)]
pub struct PortableConfig {
    /// Absolute, since relative paths in the text start from it.
    path: PathBuf,
    text: String,
    included: Vec<(PathBuf, String)>,
    /// The environment variables that the texts refer to, with their values.
    variables: BTreeMap<String, String>,
    /// The paths and texts of one table's migrations.
    migrations: Vec<(PathBuf, String)>,
}

impl PortableConfig {
    pub fn of(config: &Config, table: &TableConfig) -> Result<Self> {
        let variables = Mutex::new(BTreeMap::new());
        let record_variable = |name: &str| {
            std::env::var(name)
                .ok()
                .inspect(|value| drop(variables.lock().insert(name.to_owned(), value.clone())))
        };
        // No task serves HTTP, so it needs no secret of the service, nor an address that only the driver can resolve.
        let mut settings: toml::Table = config.text.0.parse().map_err(Error::bug_by)?;
        if let Some(service) = settings.get_mut("service").and_then(toml::Value::as_table_mut) {
            service.retain(|name, _| !["token", "listen", "webhook"].contains(&name));
        }
        for (_, database) in
            settings.get_mut("databases").and_then(toml::Value::as_table_mut).into_iter().flatten()
        {
            *database = toml::Table::from_iter([("url".to_owned(), UNSET_DATABASE.into())]).into();
        }
        let migrations =
            table.migrations.iter().map(|migration| (migration.path.clone(), migration.text.clone()));
        let portable = Self {
            path: std::path::absolute(&config.path)
                .map_err(|error| Error::config(&error).caused_by(error))?,
            text: settings.to_string(),
            included: config.included.0.clone(),
            variables: BTreeMap::new(),
            migrations: migrations.collect(),
        };
        Config::parse_with(&portable.text, &portable.path, &record_variable, &portable)?;
        Ok(Self { variables: variables.into_inner(), ..portable })
    }

    pub fn load(&self) -> Result<Config> {
        Config::parse_with(&self.text, &self.path, &|name| self.variables.get(name).cloned(), self)
    }
}

impl OtherFiles for PortableConfig {
    fn included(&self, _: &Section, _: &Path) -> Result<Vec<(PathBuf, String)>> {
        Ok(self.included.clone())
    }

    fn migrations(&self, folder: &Path) -> Result<Vec<Migration>> {
        let in_folder = self.migrations.iter().filter(|(path, _)| path.parent() == Some(folder));
        in_folder.map(|(path, text)| Migration::parse(path.clone(), text.clone())).collect()
    }
}
