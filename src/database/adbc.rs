//! Any database that has an ADBC driver.

use std::collections::BTreeMap;
use std::fmt::Display;

use adbc_core::error::Status;
use adbc_core::options::{AdbcVersion, OptionConnection, OptionDatabase};
use adbc_core::{Connection, Database, Driver, LOAD_FLAG_DEFAULT, Optionable, Statement};
use adbc_driver_manager::{ManagedConnection, ManagedDriver, ManagedStatement};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use super::fetcher::RowStream;
use crate::base::{Error, ErrorKind, Result};
use crate::config::DatabaseConfig;

const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_');

/// A driver stays loaded, since one that is written in Go cannot be unloaded.
static DRIVERS: Mutex<BTreeMap<String, ManagedDriver>> = Mutex::new(BTreeMap::new());

pub struct DriverConnection<'a> {
    database: &'a DatabaseConfig,
    /// Its rows can be read only while it lives.
    statement: Option<ManagedStatement>,
    connection: ManagedConnection,
}

impl<'a> DriverConnection<'a> {
    pub fn open(database: &'a DatabaseConfig) -> Result<Self> {
        let failed = |error| fault(database, error);
        let options = database
            .options
            .iter()
            .filter_map(|(name, value)| Some((name.as_str().into(), value.as_ref()?.0.as_str().into())));
        let uri = database.url.as_ref().map(|_| (OptionDatabase::Uri, uri(database).into()));
        let opened =
            load(database)?.new_database_with_opts(uri.into_iter().chain(options)).map_err(failed)?;
        let mut connection = opened.new_connection().map_err(failed)?;
        // Each driver takes only some of these three. The transaction is never committed.
        connection.set_option(OptionConnection::ReadOnly, "true".into()).ok();
        connection.set_option(OptionConnection::AutoCommit, "false".into()).ok();
        let mut statement = connection.new_statement().map_err(failed)?;
        if statement
            .set_sql_query("SET TRANSACTION READ ONLY")
            .and_then(|()| statement.execute_update())
            .is_err()
        {
            connection.rollback().ok();
        }
        Ok(Self { database, statement: None, connection })
    }

    pub fn query(&mut self, sql: &str) -> Result<RowStream<'_>> {
        let database = self.database;
        let failed = |error| fault(database, error);
        let statement = self.statement.insert(self.connection.new_statement().map_err(failed)?);
        // It may end with a comment, and a driver may put it in brackets.
        statement.set_sql_query(format!("{sql}\n")).map_err(failed)?;
        let reader = statement.execute().map_err(failed)?;
        let schema = reader.schema();
        let broken = |error| {
            described(
                database,
                ErrorKind::Unavailable,
                error,
                "The query has failed midway, and gives no drop",
            )
        };
        Ok(RowStream { schema, batches: Box::new(reader.map(move |batch| batch.map_err(broken))) })
    }
}

impl Drop for DriverConnection<'_> {
    fn drop(&mut self) {
        self.statement = None;
        self.connection.rollback().ok();
    }
}

fn load(database: &DatabaseConfig) -> Result<ManagedDriver> {
    let name = database.driver.as_deref().unwrap_or_default();
    let name = if name.contains('/') {
        database.folder.join(name).to_string_lossy().into_owned()
    } else {
        name.to_owned()
    };
    let mut drivers = DRIVERS.lock();
    if let Some(driver) = drivers.get(&name) {
        return Ok(driver.clone());
    }
    let with = |version| ManagedDriver::load_from_name(&name, None, version, LOAD_FLAG_DEFAULT, None);
    let driver = with(AdbcVersion::V110).or_else(|_| with(AdbcVersion::V100)).map_err(|error| {
        described(
            database,
            ErrorKind::Config,
            error.message,
            "Install the ADBC driver, or give `driver` the path of its library",
        )
    })?;
    Ok(drivers.entry(name).or_insert(driver).clone())
}

/// SQLite would create a file that is missing, and takes a relative path from the working directory.
fn uri(database: &DatabaseConfig) -> String {
    let is_sqlite = database.driver.as_deref().is_some_and(|driver| driver.contains("sqlite"));
    if !is_sqlite || database.url().starts_with("file:") {
        return database.url().to_owned();
    }
    let path = database.folder.join(database.url());
    format!("file:{}?mode=ro", utf8_percent_encode(&path.to_string_lossy(), IN_PATH))
}

fn fault(database: &DatabaseConfig, error: adbc_core::error::Error) -> Error {
    let (kind, remedy) = match error.status {
        Status::IO | Status::Timeout | Status::Cancelled => {
            (ErrorKind::Unavailable, "Check `url`, and that the database is up")
        }
        Status::Unauthenticated | Status::Unauthorized => {
            (ErrorKind::Failed, "Check the user, the password and the user's rights")
        }
        _ => (ErrorKind::Failed, "Check `query`, `url` and `options`"),
    };
    described(database, kind, error.message, remedy)
}

/// A driver's message may quote any part of the settings.
fn described(database: &DatabaseConfig, kind: ErrorKind, problem: impl Display, remedy: &str) -> Error {
    let options =
        database.options.iter().filter_map(|(name, value)| Some((name.as_str(), value.as_ref()?.0.as_str())));
    let problem = without_secrets(&problem.to_string(), database.url(), options);
    Error::new(
        kind,
        format!("database `{}`: {}. {remedy}", database.name, problem.trim().trim_end_matches('.')),
    )
}

fn without_secrets<'a>(
    message: &str,
    url: &'a str,
    options: impl Iterator<Item = (&'a str, &'a str)>,
) -> String {
    let after_scheme = url.split_once("://").map_or(url, |(_, rest)| rest);
    let in_authority = after_scheme.rsplit_once('@').and_then(|(user, _)| Some(user.split_once(':')?.1));
    let parameters = url.split(['?', '&', ';', ' ']).filter_map(|parameter| parameter.split_once('='));
    let is_secret = |name: &str| {
        ["pass", "pwd", "secret", "token", "key", "auth", "uri"]
            .iter()
            .any(|word| name.to_lowercase().contains(word))
    };
    let named = parameters.chain(options).filter(|(name, _)| is_secret(name)).map(|(_, value)| value);
    let hide = |message: String, secret: &str| {
        message
            .replace(secret, "[hidden]")
            .replace(&*percent_decode_str(secret).decode_utf8_lossy(), "[hidden]")
    };
    in_authority.into_iter().chain(named).filter(|secret| !secret.is_empty()).fold(message.to_owned(), hide)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_hidden_wherever_the_settings_have_it() {
        for url in [
            "x://ann:s%33cret@db/shop",
            "ann:s3cret@tcp(db)/shop",
            "host=db password=s3cret",
            "Server=db;PWD=s3cret;",
        ] {
            assert_eq!(without_secrets("db refuses s3cret", url, std::iter::empty()), "db refuses [hidden]");
        }
        assert_eq!(
            without_secrets("ann, t0k", "", [("user", "ann"), ("x.auth_token", "t0k")].into_iter()),
            "ann, [hidden]"
        );
    }
}
