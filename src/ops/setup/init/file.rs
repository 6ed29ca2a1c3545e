//! A proposal as commented TOML, and the configuration file that it goes into.

use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::json;

use super::proposal::Proposal;
use crate::base::{Error, Result};
use crate::config::{Config, read_text};
use crate::schema::{ColumnName, printable};
use crate::source::Guess;
use crate::storage::Stores;

const HEADING: &str = "# Written by `annals init`. docs/reference/settings.md describes every setting.\n";

/// A configuration file that is to get a table.
pub struct ConfigFile<'a> {
    path: &'a Path,
    /// `None` if it is new.
    text: Option<String>,
}

impl<'a> ConfigFile<'a> {
    pub fn open(path: &'a Path, may_exist: bool) -> Result<Self> {
        if path.exists() && !may_exist {
            let remedy = "Use --add to append a table to it, or name another file with --config";
            return Err(Error::usage(format!("{} exists. {remedy}", path.display())));
        }
        if std::fs::read(path).is_ok_and(|bytes| str::from_utf8(&bytes).is_err()) {
            return Err(Error::config(format!("{} is not UTF-8. Save it as that", path.display())));
        }
        Ok(Self { path, text: path.exists().then(|| read_text(path, "Check its permissions")).transpose()? })
    }

    fn parse(&self, addition: &str) -> Result<Config> {
        let text = self.text.clone().unwrap_or_default() + addition;
        Config::parse(&text, self.path, &|name| std::env::var(name).ok())
    }

    /// With the file's settings for the clouds. A file that has no table yet has none that can be read.
    pub fn stores(&self) -> Stores {
        self.parse("").map(|config| Stores::new(config.storage)).unwrap_or_default()
    }

    /// Each with its URL.
    pub fn databases(&self) -> Vec<(String, String)> {
        let databases = self.parse("").map(|config| config.databases).unwrap_or_default();
        databases.iter().map(|database| (database.name.clone(), database.url().to_owned())).collect()
    }

    fn defaults(&self) -> toml::Table {
        let settings: toml::Table = self.text.iter().find_map(|text| text.parse().ok()).unwrap_or_default();
        settings.get("defaults").and_then(toml::Value::as_table).cloned().unwrap_or_default()
    }

    /// The folder that a new table's drops land in, unless `[defaults]` says where that is.
    pub fn staging_of(&self, table: &str) -> Option<PathBuf> {
        (!self.defaults().contains_key("staging")).then(|| self.path.with_file_name("staging").join(table))
    }

    pub fn has_defaults(&self) -> bool {
        !self.defaults().is_empty()
    }

    /// Writes nothing unless the whole configuration is then valid.
    pub fn append(&self, proposal: &Proposal) -> Result<Config> {
        let (table, shown) = (&proposal.table, self.path.display());
        if table.is_empty()
            || !table.chars().all(|letter| letter.is_ascii_alphanumeric() || "_-".contains(letter))
        {
            return Err(Error::usage(printable(&format!(
                "`{table}` cannot be a table's name. Use letters, digits, _ and -"
            ))));
        }
        if self.parse("").is_ok_and(|config| config.table(table).is_ok()) {
            return Err(Error::usage(format!(
                "{shown} already has a table `{table}`. Name the new one with --table"
            )));
        }
        let start = self.text.as_ref().map_or(HEADING, |text| if text.ends_with('\n') { "" } else { "\n" });
        let addition = format!("{start}\n{}", as_toml(proposal, &self.defaults()));
        let config = self.parse(&addition)?;
        let file = std::fs::File::options().append(true).create_new(self.text.is_none()).open(self.path);
        file.and_then(|mut file| file.write_all(addition.as_bytes())).map(|()| config).map_err(|error| {
            Error::failed(format!("cannot write {shown}: {error}. Check the path")).caused_by(error)
        })
    }
}

pub fn assignment(guess: &Guess) -> String {
    format!("{} = {}", guess.setting, value(&guess.value))
}

fn quoted(text: &str) -> String {
    json!(text).to_string().replace('\x7f', "\\u007f")
}

/// In text, `${` is escaped so that it is not read as an environment variable.
fn value(setting: &toml::Value) -> String {
    match setting {
        toml::Value::Array(items) => format!("[{}]", items.iter().map(value).collect::<Vec<_>>().join(", ")),
        toml::Value::String(text) => quoted(&text.replace("${", "$${")),
        other => other.to_string(),
    }
}

fn line(name: &str, value: String, reason: &str) -> String {
    if reason.is_empty() {
        format!("{name} = {value}\n")
    } else {
        format!("{name} = {value}  # {}\n", printable(reason))
    }
}

/// Where the table is and how long its versions stay is left to `defaults`, if those say it.
pub fn as_toml(proposal: &Proposal, defaults: &toml::Table) -> String {
    let table = &proposal.table;
    let location = value(&proposal.location.clone().unwrap_or(format!("lake/{table}")).into());
    let lines = |section: &str| -> String {
        let of_section = |guess: &Guess| {
            let (own, name) = guess.setting.split_once('.').unwrap_or(("", guess.setting));
            (own == section).then(|| line(name, value(&guess.value), &guess.reason))
        };
        proposal.settings.iter().chain(&proposal.guesses).filter_map(of_section).collect()
    };
    let section = |name: &str, lines: String, hint: &str| match if lines.is_empty() { hint } else { &lines } {
        "" => String::new(),
        lines => format!("\n[tables.{table}.{name}]\n{lines}"),
    };
    let is_fetched = proposal.settings.iter().any(|guess| guess.setting == "database");
    let database = proposal
        .new_database
        .iter()
        .map(|(name, url)| format!("[databases.{name}]\nurl = {}\n\n", value(&url.as_str().into())));
    let mut text = format!("{}[tables.{table}]\n", database.collect::<String>());
    if proposal.location.is_some() || !defaults.contains_key("location") {
        text += &line(
            "location",
            location,
            "the Delta table: a folder, or an s3://, gs://, az:// or abfss:// URL",
        );
    }
    if !defaults.contains_key("staging") && !is_fetched {
        text += &line("staging", quoted(&format!("staging/{table}")), "`annals run` applies what lands here");
    }
    text += &lines("");
    if proposal.settings.iter().all(|guess| guess.setting != "ignore") {
        text += "# ignore = [\"loaded_at\"]  # stored, but a new value alone makes no version\n";
    }
    if proposal.is_changes() {
        text += "# Without this, even a small drop rewrites every data file in which it changes a row. Some readers lack support for it.\n# deletion_vectors = true\n";
    }
    for (name, hint) in [
        (
            "time",
            "# name_format = \"%Y-%m-%d\"  # the time in a drop's name; without it, a drop's time is when it arrives\n",
        ),
        ("deletes", "# column = \"op\"  # marks the rows that are deletions\n"),
        ("columns", ""),
        ("csv", ""),
        ("json", ""),
        ("xlsx", ""),
    ] {
        let has_feed = proposal.settings.iter().any(|guess| guess.setting == "feed");
        text += &section(name, lines(name), if has_feed || is_fetched { "" } else { hint });
    }
    let is_bare = |name: &str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    let typed = |(name, to, remark): &(ColumnName, String, String)| {
        line(
            &if is_bare(name.as_str()) { name.to_string() } else { quoted(name.as_str()) },
            value(&to.as_str().into()),
            remark,
        )
    };
    let note = proposal.types.first().map(|_| "# Guessed from the sample. Correct them now: after the first drop, only a migration changes a type.\n".to_owned());
    text += &section("types", note.into_iter().chain(proposal.types.iter().map(typed)).collect(), "");
    // A table that is continued in place may have promised its readers a long time travel.
    if proposal.location.is_some() {
        return text
            + &section(
                "maintenance",
                String::new(),
                "# retain = \"30d\"  # how far back time travel reaches; without it, for ever\n",
            );
    }
    if defaults.get("maintenance").is_some_and(|maintenance| maintenance.get("retain").is_some()) {
        return text;
    }
    text + &section(
        "maintenance",
        line(
            "retain",
            quoted("30d"),
            "how far back time travel reaches; the history in the table is never shortened",
        ),
        "",
    )
}
