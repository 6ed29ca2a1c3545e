//! The settings for a table in a PostgreSQL database.

use std::path::Path;

use url::Url;

use super::proposal::Proposal;
use crate::base::{Error, Result};
use crate::config::{DatabaseConfig, Secret};
use crate::database::describe_for_init;
use crate::rules::Mode;
use crate::schema::ColumnName;
use crate::source::Guess;

/// The proposal, and what else the user should know. `known` are the configuration's databases, each with its URL.
pub fn propose(
    url: &str,
    config: &Path,
    name: Option<&str>,
    key: &[ColumnName],
    mode: Option<Mode>,
    known: &[(String, String)],
) -> Result<(Proposal, Option<String>)> {
    let name =
        name.ok_or_else(|| Error::usage("name the database's table, as in --table public.customers"))?;
    let (public_url, own_name) = without_password(url);
    let twin = known.iter().find(|(_, other)| without_password(other).0 == public_url);
    let is_free = |name: &String| known.iter().all(|(other, _)| other != name);
    let numbered = (2..).map(|number| format!("{own_name}{number}"));
    let free_name = std::iter::once(own_name.clone()).chain(numbered).find(is_free).unwrap_or_default();
    let database = DatabaseConfig {
        name: twin.map_or(free_name, |(name, _)| name.clone()),
        url: Some(Secret(url.to_owned())),
        folder: config.parent().unwrap_or(config).to_owned(),
        ..DatabaseConfig::default()
    };
    let (source, has_logical_log) = describe_for_init(&database, name)?;
    let (key, why) = match key {
        [] => (source.primary_key.clone(), "the primary key"),
        given => (given.iter().map(ColumnName::to_string).collect(), "as given"),
    };
    if key.is_empty() {
        return Err(Error::usage(format!(
            "{} has no primary key. Name the key's columns with --key",
            source.name
        )));
    }
    let can_replicate = has_logical_log && source.is_table() && !source.primary_key.is_empty();
    let mut settings = vec![Guess::new("database", database.name.as_str(), "where the drops come from")];
    if mode.map_or(can_replicate, |mode| mode == Mode::Changes) {
        settings.push(Guess::new("replicate", source.name.as_str(), "every change, at its commit's time"));
        let why = "otherwise each commit rewrites whole files; some readers lack support for it";
        settings.push(Guess::new("deletion_vectors", true, why));
    } else {
        let why = if has_logical_log {
            "any SELECT will do"
        } else {
            "with wal_level = logical, `replicate` would take every change"
        };
        settings.push(Guess::new("query", format!("SELECT * FROM {}", source.name), why));
        settings.push(Guess::new("mode", "snapshot", "each drop is all the query's rows"));
        settings.push(Guess::new("schedule", "0 * * * *", "when the query runs"));
    }
    settings.push(Guess::new("key", key, why));
    let proposal = Proposal {
        table: plain(source.name.rsplit('.').next().unwrap_or_default()),
        settings,
        new_database: twin.is_none().then(|| (database.name.clone(), public_url.clone())),
        ..Proposal::without_sample(Vec::new(), None)
    };
    let has_password = url.contains("password=")
        || url.split_once('@').is_some_and(|(user, _)| user.matches(':').count() > 1);
    Ok((
        proposal,
        has_password
            .then(|| "the password is not in the file. Put it in $PGPASSWORD or ~/.pgpass".to_owned()),
    ))
}

/// The URL, and a name for its database.
fn without_password(text: &str) -> (String, String) {
    // libpq allows a user without a host.
    let Ok(mut url) = Url::parse(&text.replacen("@/", "@localhost/", 1)) else { return Default::default() };
    url.set_password(None).ok();
    let kept: Vec<&str> =
        url.query().unwrap_or_default().split('&').filter(|pair| !pair.starts_with("password=")).collect();
    url.set_query(Some(kept.join("&")).filter(|query| !query.is_empty()).as_deref());
    (url.to_string(), plain(url.path()))
}

/// As a section's name.
fn plain(name: &str) -> String {
    let words: Vec<&str> =
        name.split(|letter: char| !letter.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    if words.is_empty() { "main".to_owned() } else { words.join("_").to_lowercase() }
}
