//! A TOML file's text: reading it, its lines for errors, and what stands for something else in its strings.

use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::de::DeTable;

use crate::base::{Error, Result};

#[derive(Clone)]
pub struct TomlFile<'a> {
    text: &'a str,
    path: &'a Path,
    /// Where relative paths start.
    pub folder: PathBuf,
    /// Whether nothing will be opened, so that the variables for secrets and storage may be unset.
    pub is_offline: bool,
    environment: &'a dyn Fn(&str) -> Option<String>,
}

impl<'a> TomlFile<'a> {
    pub fn new(
        text: &'a str,
        path: &'a Path,
        environment: &'a dyn Fn(&str) -> Option<String>,
    ) -> Result<Self> {
        let mut folder = std::path::absolute(path)
            .map_err(|error| Error::config(&error).caused_by(error).about(path.display()))?;
        folder.pop();
        Ok(Self { text, path, folder, is_offline: false, environment })
    }

    /// A file that this one includes. Its paths start from the same folder, so a section can move between the two.
    pub fn including(&self, text: &'a str, path: &'a Path) -> Self {
        Self { text, path, ..self.clone() }
    }

    pub fn parse(&self) -> Result<DeTable<'a>> {
        let table = DeTable::parse(self.text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let in_line =
                self.text[..span.start.min(self.text.len())].rsplit('\n').next().unwrap_or_default();
            let remedy = match in_line.contains('\\') {
                true => "Write a Windows path in 'single quotes', or with forward slashes",
                false => "Correct the TOML",
            };
            Error::config(format!("{}: {}. {remedy}", self.place(&span), error.message()))
        })?;
        Ok(table.into_inner())
    }

    pub fn place(&self, span: &Range<usize>) -> String {
        let line = self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count() + 1;
        format!("{}:{line}", self.path.display())
    }

    /// Replaces each `${VAR}` or `${VAR:-default}` and, given a table's name, each `{table}`. `$${` stands for the characters `${`.
    pub fn expand(&self, text: &str, table: Option<&str>) -> Result<String, String> {
        let named =
            |plain: &str| table.map_or_else(|| plain.to_owned(), |table| plain.replace("{table}", table));
        let (mut expanded, mut rest) = (String::new(), text);
        while let Some((before, after)) = rest.split_once("${") {
            expanded.push_str(&named(before));
            if before.ends_with('$') {
                expanded.push('{');
                rest = after;
                continue;
            }
            let (name, after) =
                after.split_once('}').ok_or("has a `${` without its `}`. Write `$${` for a literal `${`")?;
            let value = match name.split_once(":-") {
                Some((_, default)) if default.contains('{') => {
                    return Err("has a `{` in a variable's default. Put that part after the `}`".to_owned());
                }
                Some((name, default)) => {
                    (self.environment)(name).filter(|set| !set.is_empty()).or(Some(default.to_owned()))
                }
                None => (self.environment)(name),
            };
            expanded.push_str(
                &value.ok_or_else(|| format!("needs the environment variable {name}, which is not set"))?,
            );
            rest = after;
        }
        Ok(expanded + &named(rest))
    }
}

/// Reads a text file. A byte-order mark decides the encoding, so files saved by Windows editors work.
pub fn read_text(path: &Path, remedy: &str) -> Result<String> {
    let bytes = std::fs::read(path).map_err(|error| {
        Error::config(format!("cannot read {}: {error}. {remedy}", path.display())).caused_by(error)
    })?;
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    match text
        .lines()
        .position(|line| line.contains('\0') || (is_malformed && line.contains(char::REPLACEMENT_CHARACTER)))
    {
        Some(line) => Err(Error::config(format!(
            "{}:{}: this is not UTF-8. Save the file as UTF-8",
            path.display(),
            line + 1
        ))),
        None => Ok(text.into_owned()),
    }
}
