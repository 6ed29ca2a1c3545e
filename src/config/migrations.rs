//! Reads a table's migrations from `migrations/TABLE/NNNN_name.toml`.

use std::path::{Path, PathBuf};

use arrow::datatypes::DataType;
use serde_json::{Map, json};
use xxhash_rust::xxh3::xxh3_128;

use super::section::Section;
use super::toml_file::{TomlFile, read_text};
use super::written::FromSetting;
use crate::base::{Error, Result};
use crate::schema::ColumnName;

#[derive(Debug, Clone)]
pub struct Migration {
    /// The file's name without its extension.
    pub name: String,
    pub path: PathBuf,
    /// A hash of the file's text, with line ends normalised.
    pub checksum: String,
    pub steps: Vec<MigrationStep>,
    pub text: String,
}

impl Migration {
    pub fn parse(path: PathBuf, text: String) -> Result<Self> {
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        let (checksum, steps) = (format!("{:032x}", xxh3_128(text.as_bytes())), steps(&text, &path)?);
        Ok(Self { name, path, checksum, steps, text })
    }
}

#[derive(Debug, Clone)]
pub enum MigrationStep {
    Add(ColumnName, DataType),
    Rename(ColumnName, ColumnName),
    Widen(ColumnName, DataType),
    Convert(ColumnName, DataType),
    Drop(ColumnName),
    AddKey(AddedKey),
}

#[derive(Debug, Clone)]
pub struct AddedKey {
    pub name: ColumnName,
    /// For a table that lacks the column.
    pub data_type: DataType,
    /// That of every key from before.
    pub value: String,
}

/// A table's migrations in order. A folder that doesn't exist has none.
pub fn load(folder: &Path) -> Result<Vec<Migration>> {
    let paths =
        std::fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let paths: Vec<PathBuf> = match paths {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(Vec::new()),
        other => other.map_err(|error| {
            Error::config(format!("cannot read {}: {error}", folder.display())).caused_by(error)
        })?,
    };
    let mut numbered: Vec<(u32, Migration)> = Vec::new();
    for path in paths.into_iter().filter(|path| path.extension().is_some_and(|extension| extension == "toml"))
    {
        let name = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
        if name.starts_with('.') {
            continue;
        }
        let misnamed = |problem: &str| Error::config(format!("{}: {problem}", path.display()));
        let number = name.split('_').next().and_then(|digits| digits.parse().ok());
        let number =
            number.ok_or_else(|| misnamed("name it with its number first, like 0001_add_tier.toml"))?;
        if let Some((_, twin)) = numbered.iter().find(|(other, _)| *other == number) {
            return Err(misnamed(&format!(
                "it has the same number as {}. Give it the next free one",
                twin.name
            )));
        }
        let text = read_text(&path, "Check its permissions")?.replace("\r\n", "\n");
        numbered.push((number, Migration::parse(path, text)?));
    }
    numbered.sort_by_key(|(number, _)| *number);
    Ok(numbered.into_iter().map(|(_, migration)| migration).collect())
}

fn steps(text: &str, path: &Path) -> Result<Vec<MigrationStep>> {
    // No environment variables are expanded, because a migration must mean the same on every machine.
    let source = TomlFile::new(text, path, &|_| None)?;
    let root = Section::root(&source)?;
    root.check_names(&json!({ "properties": { "step": {} }, "additionalProperties": false }))?;
    let steps = root.list_of_sections("step")?.into_iter().map(step).collect::<Result<Vec<_>>>()?;
    if steps.is_empty() { Err(root.error("step", "is required. Add a [[step]]")) } else { Ok(steps) }
}

fn step(section: Section) -> Result<MigrationStep> {
    const KINDS: [&str; 6] = ["add", "rename", "widen", "convert", "drop", "add_key"];
    let names: Map<_, _> =
        KINDS.iter().chain(&["type", "to", "value"]).map(|name| (name.to_string(), json!({}))).collect();
    section.check_names(&json!({ "properties": names, "additionalProperties": false }))?;
    let mut named = Vec::new();
    for kind in KINDS {
        named.extend(section.setting::<ColumnName>(kind)?.map(|name| (kind, name)));
    }
    let only = named.pop().filter(|_| named.is_empty());
    match (only, section.setting("to")?, section.setting("type")?, section.setting::<TypedValue>("value")?) {
        (Some(("add", name)), None, Some(to), None) => Ok(MigrationStep::Add(name, to)),
        (Some(("rename", name)), Some(to), None, None) => Ok(MigrationStep::Rename(name, to)),
        (Some(("widen", name)), None, Some(to), None) => Ok(MigrationStep::Widen(name, to)),
        (Some(("convert", name)), None, Some(to), None) => Ok(MigrationStep::Convert(name, to)),
        (Some(("drop", name)), None, None, None) => Ok(MigrationStep::Drop(name)),
        (Some(("add_key", name)), None, to, Some(TypedValue(value, own))) => {
            Ok(MigrationStep::AddKey(AddedKey { name, data_type: to.unwrap_or(own), value }))
        }
        _ => Err(Error::config(format!(
            "{}: a step is one of `add` with `type`, `rename` with `to`, `widen` with `type`, `convert` with `type`, `add_key` with \
             `value`, and `drop`",
            section.place()
        ))),
    }
}

/// A value as text, with the type in which it is written.
struct TypedValue(String, DataType);

impl FromSetting for TypedValue {
    fn from_setting(value: &toml::Value) -> Result<Self, String> {
        let data_type = match value {
            toml::Value::Integer(_) => DataType::Int64,
            toml::Value::Boolean(_) => DataType::Boolean,
            _ => DataType::Utf8,
        };
        Ok(Self(String::from_setting(value)?, data_type))
    }
}
