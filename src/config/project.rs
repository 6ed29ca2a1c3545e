//! The whole configuration file: the service's settings, storage, and the tables.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::databases::{self, DatabaseConfig};
use super::migrated::follow_migrations;
use super::migrations::{self, Migration};
use super::section::Section;
use super::service::{Secret, ServiceSettings};
use super::table::TableConfig;
use super::toml_file::{TomlFile, read_text};
use super::{include, overlaps, read_table, settings, storage};
use crate::base::{Error, Result, nearest};
use crate::storage::StorageSettings;

/// The files of a configuration, beside its main one.
pub trait OtherFiles {
    /// The path and text of each file that `include` names.
    fn included(&self, root: &Section, main: &Path) -> Result<Vec<(PathBuf, String)>>;

    /// Those in a table's folder.
    fn migrations(&self, folder: &Path) -> Result<Vec<Migration>>;
}

struct OnDisk;

impl OtherFiles for OnDisk {
    fn included(&self, root: &Section, main: &Path) -> Result<Vec<(PathBuf, String)>> {
        include::read(root, main)
    }

    fn migrations(&self, folder: &Path) -> Result<Vec<Migration>> {
        migrations::load(folder)
    }
}

#[derive(Debug)]
pub struct Config {
    pub path: PathBuf,
    pub service: ServiceSettings,
    pub storage: StorageSettings,
    pub databases: Vec<Arc<DatabaseConfig>>,
    pub tables: Vec<Arc<TableConfig>>,
    /// The names that [`Self::only`] was given.
    pub chosen: Vec<String>,
    pub text: Secret<String>,
    pub included: Secret<Vec<(PathBuf, String)>>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        Self::load_as(path, false)
    }

    /// See [`TomlFile::is_offline`].
    pub fn load_as(path: &Path, is_offline: bool) -> Result<Self> {
        let remedy = "Name it with --config FILE or $ANNALS_CONFIG; `annals init` writes one to start from";
        let (text, environment) = (read_text(path, remedy)?, |name: &str| std::env::var(name).ok());
        let mut source = TomlFile::new(&text, path, &environment)?;
        source.is_offline = is_offline;
        Self::read(&text, path, &source, &OnDisk)
    }

    /// With the tables of these names alone, or with all if there are none.
    pub fn only(mut self, names: &[String]) -> Result<Self> {
        names.iter().try_for_each(|name| self.table(name).map(drop))?;
        self.tables.retain(|table| names.is_empty() || names.contains(&table.name));
        Ok(Self { chosen: names.to_vec(), ..self })
    }

    pub fn parse(text: &str, path: &Path, environment: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        Self::parse_with(text, path, environment, &OnDisk)
    }

    pub fn parse_with(
        text: &str,
        path: &Path,
        environment: &dyn Fn(&str) -> Option<String>,
        others: &dyn OtherFiles,
    ) -> Result<Self> {
        Self::read(text, path, &TomlFile::new(text, path, environment)?, others)
    }

    fn read(text: &str, path: &Path, source: &TomlFile, others: &dyn OtherFiles) -> Result<Self> {
        let root = Section::root(source)?;
        root.check_names(&settings::SCHEMA)?;
        let (service, included) = (service(root.section("service")?)?, others.included(&root, path)?);
        let files: Vec<TomlFile> = included.iter().map(|(path, text)| source.including(text, path)).collect();
        let mut databases =
            databases::read(&root.section("databases")?, settings::of("databases"), &source.folder)?;
        let tables =
            read_tables(&root, &files, &source.folder.join(&service.migrations), others, &mut databases)?;
        let storage = storage::read(&root, &tables)?;
        if tables.is_empty() {
            let remedy = "Add a [tables.NAME] section with `location`, `key` and `mode`";
            return Err(Error::config(format!("{}: there is no table. {remedy}", path.display())));
        }
        Ok(Self {
            path: path.to_owned(),
            service,
            storage,
            databases: databases.into_iter().map(Arc::new).collect(),
            tables,
            chosen: Vec::new(),
            text: Secret(text.to_owned()),
            included: Secret(included),
        })
    }

    pub fn database(&self, name: &str) -> Result<&Arc<DatabaseConfig>> {
        self.databases.iter().find(|database| database.name == name).ok_or_else(|| {
            let hint = nearest(name, self.databases.iter().map(|database| database.name.as_str()));
            Error::usage(format!("{} has no database `{name}`{hint}", self.path.display()))
        })
    }

    pub fn table(&self, name: &str) -> Result<&Arc<TableConfig>> {
        self.tables.iter().find(|table| table.name == name).ok_or_else(|| {
            let hint = nearest(name, self.tables.iter().map(|table| table.name.as_str()));
            Error::usage(format!("{} has no table `{name}`{hint}", self.path.display()))
        })
    }
}

/// The tables of the main file and of those that it includes, over its defaults.
fn read_tables(
    root: &Section,
    included: &[TomlFile],
    migrations: &Path,
    others: &dyn OtherFiles,
    databases: &mut [DatabaseConfig],
) -> Result<Vec<Arc<TableConfig>>> {
    let defaults = root.section("defaults")?;
    let mut sections = root.section("tables")?.sections()?;
    for file in included {
        let root = Section::root(file)?;
        if let Some(key) = root.keys().into_iter().find(|key| key != "tables") {
            return Err(root.error(
                &key,
                "cannot be in an included file, which holds only [tables.NAME] sections. Move it",
            ));
        }
        root.check_names(&settings::SCHEMA)?;
        sections.extend(root.section("tables")?.sections()?);
    }
    let mut tables: Vec<Arc<TableConfig>> = Vec::new();
    for (name, section) in &sections {
        if let Some(twin) = tables.iter().position(|other| other.name == *name) {
            let (place, other) = (section.place(), sections[twin].1.place());
            return Err(Error::config(format!(
                "{place}: table `{name}` is also at {other}. Rename or remove one"
            )));
        }
        let mut table = read_table::read(name.clone(), section.clone().over(&defaults, name), migrations)?;
        let migrations = others.migrations(&table.migrations_folder)?;
        follow_migrations(&mut table, migrations).map_err(|problem| section.error("key", problem))?;
        let table = Arc::new(table);
        databases::register(&table, section, databases)?;
        tables.push(table);
    }
    match overlaps::find(&tables) {
        Some((table, problem)) => Err(Error::config(problem).about(sections[table].1.place())),
        None => Ok(tables),
    }
}

fn service(section: Section) -> Result<ServiceSettings> {
    let mut service: ServiceSettings = section.read(settings::of("service"))?;
    if service.poll.is_zero() {
        return Err(section.error("poll", "must be longer than zero, such as \"1s\""));
    }
    service.is_default_poll = !section.has("poll");
    service.is_default_address = !section.has("listen");
    Ok(service)
}
