//! Reads typed settings out of one TOML table and its defaults, with the line of each for its errors.

use std::fmt::Display;
use std::ops::Range;

use serde::de::DeserializeOwned;
use serde_json::Value as Json;
use toml::de::{DeTable, DeValue};
use toml::{Spanned, Value};

use super::toml_file::TomlFile;
use super::written::FromSetting;
use crate::base::{Error, Result, nearest};
use crate::storage::Location;

/// Stands for the URL of a database that will not be opened.
pub const UNSET_DATABASE: &str = "postgres://unset.invalid";

/// One TOML table as it is written.
#[derive(Clone)]
struct WrittenTable<'a> {
    source: &'a TomlFile<'a>,
    /// Dotted, with a dot at the end unless it is the root.
    prefix: String,
    span: Range<usize>,
    table: DeTable<'a>,
}

impl<'a> WrittenTable<'a> {
    /// An absent one is empty. `None` if the key holds something else.
    fn inner(&self, key: &str) -> Option<Self> {
        let (span, table) = match self.table.get(key) {
            None => (self.span.clone(), DeTable::new()),
            Some(value) => (value.span(), value.get_ref().as_table()?.clone()),
        };
        Some(Self { source: self.source, prefix: format!("{}{key}.", self.prefix), span, table })
    }

    fn place_of(&self, key: &str) -> String {
        self.source.place(&self.table.get(key).map_or(self.span.clone(), Spanned::span))
    }

    /// In the file's order.
    fn keys(&self) -> impl Iterator<Item = String> + use<> {
        let mut keys: Vec<_> =
            self.table.keys().map(|key| (key.span().start, key.get_ref().to_string())).collect();
        keys.sort();
        keys.into_iter().map(|(_, key)| key)
    }
}

#[derive(Clone)]
pub struct Section<'a> {
    own: WrittenTable<'a>,
    /// What holds where it sets nothing itself, with the name that `{table}` stands for there.
    defaults: Option<(WrittenTable<'a>, String)>,
}

impl<'a> Section<'a> {
    pub fn root(source: &'a TomlFile<'a>) -> Result<Self> {
        let own = WrittenTable { source, prefix: String::new(), span: 0..0, table: source.parse()? };
        Ok(Self { own, defaults: None })
    }

    /// A table's section over `[defaults]`.
    pub fn over(self, defaults: &Self, table: &str) -> Self {
        Self { defaults: Some((defaults.own.clone(), table.to_owned())), ..self }
    }

    /// Passes over the default of a setting, such as `time.column`.
    pub fn ignore_default(&mut self, setting: &str) {
        let Some((defaults, _)) = &mut self.defaults else { return };
        match setting.split_once('.') {
            None => drop(defaults.table.remove(setting)),
            Some((inner, key)) => {
                if let Some(DeValue::Table(inner)) = defaults.table.get_mut(inner).map(Spanned::get_mut) {
                    inner.remove(key);
                }
            }
        }
    }

    /// Refuses any setting of its own that the schema lacks, at any depth.
    pub fn check_names(&self, schema: &Json) -> Result<()> {
        let mut keys: Vec<_> = self.own.table.keys().collect();
        keys.sort_by_key(|key| key.span().start);
        for key in keys {
            let name = key.get_ref().as_ref();
            let inner = schema["properties"].get(name).unwrap_or(&schema["additionalProperties"]);
            if *inner == false {
                let hint = nearest(
                    name,
                    schema["properties"].as_object().into_iter().flatten().map(|(known, _)| known.as_str()),
                );
                let place = self.own.source.place(&key.span());
                return Err(Error::config(format!(
                    "{place}: unknown setting `{}{name}`{hint}",
                    self.own.prefix
                )));
            }
            // Whatever is no section where one belongs is refused when it is read.
            if let Some(own) = self.own.inner(name) {
                Self { own, defaults: None }.check_names(inner)?;
            }
        }
        Ok(())
    }

    /// The settings that `schema` describes, over their defaults and with their variables replaced.
    pub fn read<T: DeserializeOwned>(&self, schema: &Json) -> Result<T> {
        serde_path_to_error::deserialize(Value::Table(self.document(schema)?)).map_err(|error| {
            let path = error.path().to_string();
            self.error(&path, error.into_inner().message())
        })
    }

    fn document(&self, schema: &Json) -> Result<toml::Table> {
        let mut document = toml::Table::new();
        for (key, shape) in schema["properties"].as_object().into_iter().flatten() {
            let takes = |kind: &str| shape["type"] == kind || shape["type"][0] == kind;
            let Some(written) = (if takes("boolean") { self.written(key) } else { self.get(key) }) else {
                continue;
            };
            let value = match shape["enum"].as_array() {
                _ if shape["properties"].is_object() => self.section(key)?.document(shape)?.into(),
                _ if takes("object") => self.section(key)?.entries("")?.into(),
                _ if shape["type"] == "boolean" && !written.is_bool() => {
                    return Err(self.wrong_type(key, "true or false"));
                }
                _ if written.is_bool() && !takes("boolean") && !takes("array") => {
                    return Err(self.wrong_type(key, "a string in quotes"));
                }
                Some(choices) => {
                    let word = String::from_setting(&self.value(key, written)?)
                        .map_err(|problem| self.error(key, problem))?;
                    if !choices.contains(&word.as_str().into()) {
                        let choices: Vec<String> = choices.iter().map(Json::to_string).collect();
                        return Err(self.error(
                            key,
                            format!("is invalid: \"{word}\" is not one of {}", choices.join(", ")),
                        ));
                    }
                    word.into()
                }
                None if shape["format"] == "location" => self.location(key, written)?,
                None => self.value(key, written)?,
            };
            document.insert(key.clone(), value);
        }
        Ok(document)
    }

    /// Each name with its value, in the file's order. TOML reads `a.b = 1` as a section, and it means the same as `"a.b" = 1`.
    fn entries(&self, prefix: &str) -> Result<Vec<Value>> {
        let mut entries = Vec::new();
        for key in self.keys() {
            match self.get(&key) {
                Some(DeValue::Table(_)) => {
                    entries.extend(self.section(&key)?.entries(&format!("{prefix}{key}."))?)
                }
                Some(written) => {
                    entries.push(vec![format!("{prefix}{key}").into(), self.value(&key, written)?].into())
                }
                None => {}
            }
        }
        Ok(entries)
    }

    fn value(&self, key: &str, written: &DeValue) -> Result<Value> {
        Ok(match written {
            DeValue::String(text) => {
                let table = self.defaults_for(key).map(|(_, table)| table.as_str());
                let WrittenTable { source, prefix, .. } = self.holder(key);
                let opens_something = ["hash_key", "token", "webhook"].contains(&key)
                    || ["storage.", "stores."].iter().any(|section| prefix.starts_with(section));
                match source.expand(text, table) {
                    Err(_) if source.is_offline && prefix.starts_with("databases.") => UNSET_DATABASE.into(),
                    // Each of those settings takes a URL.
                    Err(_) if source.is_offline && opens_something => "https://unset.invalid".into(),
                    expanded => expanded.map_err(|problem| self.error(key, problem))?.into(),
                }
            }
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map_err(|_| self.error(key, "does not fit 64 bits"))?
                .into(),
            DeValue::Float(number) => number.as_str().into(),
            DeValue::Boolean(flag) => (*flag).into(),
            DeValue::Datetime(time) => time.to_string().into(),
            DeValue::Array(items) => {
                items.iter().map(|item| self.value(key, item.get_ref())).collect::<Result<Vec<_>>>()?.into()
            }
            DeValue::Table(_) => return Err(self.error(key, "must hold plain values, not a table")),
        })
    }

    /// A relative path is taken from the project's folder.
    fn location(&self, key: &str, written: &DeValue) -> Result<Value> {
        match self.value(key, written)? {
            Value::String(text) if text.contains("://") || text.trim().is_empty() => Ok(text.into()),
            Value::String(path) => Ok(self.own.source.folder.join(path).to_string_lossy().as_ref().into()),
            _ => Err(self.wrong_type(key, "a string in quotes")),
        }
    }

    pub fn place(&self) -> String {
        self.own.source.place(&self.own.span)
    }

    /// The defaults, if they are what gives this setting its value.
    fn defaults_for(&self, key: &str) -> Option<&(WrittenTable<'a>, String)> {
        let supplies =
            |defaults: &WrittenTable| defaults.table.contains_key(key) && !self.own.table.contains_key(key);
        self.defaults.as_ref().filter(|(defaults, _)| supplies(defaults))
    }

    fn holder(&self, key: &str) -> &WrittenTable<'a> {
        self.defaults_for(key).map_or(&self.own, |(defaults, _)| defaults)
    }

    fn written(&self, key: &str) -> Option<&DeValue<'a>> {
        self.holder(key).table.get(key).map(Spanned::get_ref)
    }

    /// For a setting that is no flag. There, a table's `false` cancels a default.
    fn get(&self, key: &str) -> Option<&DeValue<'a>> {
        let has_default =
            self.defaults.as_ref().is_some_and(|(defaults, _)| defaults.table.contains_key(key));
        let may_cancel = has_default && self.own.table.contains_key(key);
        self.written(key).filter(|value| !(may_cancel && value.as_bool() == Some(false)))
    }

    pub fn has(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    /// A default may be of no use to some table, but a setting of its own that has no effect is a mistake.
    pub fn has_own(&self, key: &str) -> bool {
        self.has(key) && self.defaults_for(key).is_none()
    }

    pub fn is_default(&self, key: &str) -> bool {
        self.defaults_for(key).is_some()
    }

    /// An error about `key`, at its line, or the section's if it is absent. Dots lead into inner sections.
    pub fn error(&self, key: &str, problem: impl Display) -> Error {
        if let Some((inner, rest)) = key.split_once('.').filter(|_| self.written(key).is_none())
            && let Ok(inner) = self.section(inner)
        {
            return inner.error(rest, problem);
        }
        let holder = self.holder(key);
        let whose =
            self.defaults_for(key).map(|(_, table)| format!(", for table `{table}`,")).unwrap_or_default();
        Error::config(format!("{}: `{}{key}`{whose} {problem}", holder.place_of(key), holder.prefix))
    }

    fn wrong_type(&self, key: &str, wanted: &str) -> Error {
        self.error(
            key,
            format!("must be {wanted}, not {}", self.get(key).map_or("nothing", DeValue::type_str)),
        )
    }

    /// An absent section is an empty one.
    pub fn section(&self, key: &str) -> Result<Self> {
        if self.get(key).is_some_and(|value| !value.is_table()) {
            return Err(self.wrong_type(key, "a table"));
        }
        let inner_defaults =
            |(defaults, table): &(WrittenTable<'a>, String)| Some((defaults.inner(key)?, table.clone()));
        Ok(match self.own.inner(key) {
            Some(own) => Self { own, defaults: self.defaults.as_ref().and_then(inner_defaults) },
            None => Self { own: WrittenTable { table: DeTable::new(), ..self.own.clone() }, defaults: None },
        })
    }

    /// The names of its settings, in the file's order, and then those of its defaults.
    pub fn keys(&self) -> Vec<String> {
        let inherited = self.defaults.iter().flat_map(|(defaults, _)| defaults.keys());
        let all = self.own.keys().chain(inherited.filter(|key| !self.own.table.contains_key(key.as_str())));
        all.filter(|key| self.has(key)).collect()
    }

    pub fn sections(&self) -> Result<Vec<(String, Self)>> {
        self.keys().into_iter().map(|key| self.section(&key).map(|section| (key, section))).collect()
    }

    /// The tables of a `[[key]]`.
    pub fn list_of_sections(&self, key: &str) -> Result<Vec<Self>> {
        let wrong = || self.wrong_type(key, &format!("written as [[{key}]]"));
        let items = self.get(key).map(|value| value.as_array().ok_or_else(wrong)).transpose()?;
        let section = |item: &Spanned<DeValue<'a>>| {
            let table = item.get_ref().as_table().ok_or_else(wrong)?.clone();
            let prefix = format!("{}{key}.", self.own.prefix);
            Ok(Self {
                own: WrittenTable { source: self.own.source, prefix, span: item.span(), table },
                defaults: None,
            })
        };
        items.into_iter().flatten().map(section).collect()
    }

    /// For settings that take either a flag or something else.
    pub fn as_flag(&self, key: &str) -> Option<bool> {
        self.written(key)?.as_bool()
    }

    /// One setting by itself.
    pub fn setting<T: FromSetting>(&self, key: &str) -> Result<Option<T>> {
        let read =
            |written| T::from_setting(&self.value(key, written)?).map_err(|problem| self.error(key, problem));
        self.get(key).map(read).transpose()
    }

    /// The location that a setting's own name stands for. The error does not quote that, since it may hold a secret.
    pub fn location_named(&self, key: &str) -> Result<Location> {
        let source = self.own.source;
        source.expand(key, None).and_then(|text| Location::parse(&text, &source.folder)).map_err(|problem| {
            Error::config(format!("{}: this section's name is invalid: {problem}", self.own.place_of(key)))
        })
    }
}
