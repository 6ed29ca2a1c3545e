//! A read-only connection, and what its errors mean.

use std::error::Error as _;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Fuse};
use pgwire_replication::tls::rustls::maybe_upgrade_to_tls;
use pgwire_replication::{PgWireError, ReplicationConfig};
use tokio::io::{AsyncRead, AsyncWrite, BufReader};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::config::SslMode;
use tokio_postgres::types::{FromSqlOwned, ToSql};
use tokio_postgres::{Client, NoTls, Row};

use super::address::ServerAddress;
use crate::base::{Error, ErrorKind, Result};
use crate::config::DatabaseConfig;
use crate::storage::runtime;

/// Values are printed alike in every session, whatever the defaults of the server and the user.
const PRINTING: [(&str, &str); 6] = [
    ("DateStyle", "ISO"),
    ("IntervalStyle", "iso_8601"),
    ("TimeZone", "UTC"),
    ("extra_float_digits", "3"),
    ("bytea_output", "hex"),
    ("lc_monetary", "C"),
];

/// How long annals waits for others' transactions, before that counts as a fault.
pub const PATIENCE: Duration = Duration::from_secs(60);

const READ_BYTES: usize = 256 << 10;

pub type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

pub struct Session {
    /// The database's name in the configuration.
    pub name: String,
    client: Client,
    /// It runs on the caller's thread, and only during a call.
    connection: Fuse<BoxFuture<'static, Result<(), tokio_postgres::Error>>>,
}

impl Session {
    pub fn open(database: &DatabaseConfig) -> Result<Self> {
        let address = address_of(database)?;
        let name = database.name.clone();
        let mut settings = tokio_postgres::Config::new();
        settings.user(&address.user).password(&address.password).dbname(&address.database);
        // The socket has its TLS already, so that queries and replication are verified by the same code.
        settings.application_name(&address.application).ssl_mode(SslMode::Disable);
        if !address.options.is_empty() {
            settings.options(&address.options);
        }
        let unreachable = |error: PgWireError| {
            let (kind, remedy) = match error {
                PgWireError::Tls(_) => (ErrorKind::Failed, "Check `sslmode` and `sslrootcert` in `url`"),
                _ => (ErrorKind::Unavailable, "Check `url`, and that the server is up"),
            };
            Error::new(
                kind,
                format!(
                    "database `{name}`: cannot connect to {}:{} ({error}). {remedy}",
                    address.host, address.port
                ),
            )
        };
        let connect = async {
            let socket =
                BufReader::with_capacity(READ_BYTES, open_socket(&address).await.map_err(unreachable)?);
            settings.connect_raw(socket, NoTls).await.map_err(|error| fault(&name, error))
        };
        let late = |_| unreachable(std::io::Error::from(std::io::ErrorKind::TimedOut).into());
        let (client, connection) = runtime()?
            .block_on(async { tokio::time::timeout(address.timeout, connect).await })
            .map_err(late)??;
        Ok(Self { name, client, connection: connection.boxed().fuse() })
    }

    /// Begins a read-only transaction. Its settings end with it, and so reach no other client of a connection pooler.
    pub fn begin(&mut self, isolation: &str) -> Result<()> {
        let settings: String =
            PRINTING.iter().map(|(name, value)| format!("SET LOCAL {name} = '{value}'; ")).collect();
        self.execute(&format!(
            "BEGIN ISOLATION LEVEL {isolation} READ ONLY; {settings} SET LOCAL lock_timeout = {}",
            PATIENCE.as_millis()
        ))
    }

    /// Sets how long later statements do so. Only the slot's session may, since it never goes through a pooler.
    pub fn wait_for_locks(&mut self, patience: Duration) -> Result<()> {
        self.execute(&format!("SET lock_timeout = {}", patience.as_millis()))
    }

    pub fn call<T>(
        &mut self,
        work: impl AsyncFnOnce(&Client) -> Result<T, tokio_postgres::Error>,
    ) -> Result<T> {
        let Self { name, client, connection } = self;
        let done = runtime()?.block_on(async {
            tokio::select! {
                biased;
                done = work(client) => done,
                Err(error) = connection => Err(error),
            }
        });
        done.map_err(|error| fault(name, error))
    }

    pub fn execute(&mut self, sql: &str) -> Result<()> {
        self.call(async |client| client.batch_execute(sql).await)
    }

    pub fn rows(&mut self, sql: &str, parameters: Parameters) -> Result<Vec<Row>> {
        self.call(async |client| client.query(sql, parameters).await)
    }

    pub fn row(&mut self, sql: &str, parameters: Parameters) -> Result<Row> {
        self.call(async |client| client.query_one(sql, parameters).await)
    }

    /// The first column of each row.
    pub fn values<T: FromSqlOwned>(&mut self, sql: &str, parameters: Parameters) -> Result<Vec<T>> {
        Ok(self.rows(sql, parameters)?.iter().map(|row| row.get(0)).collect())
    }
}

impl Drop for Session {
    /// Without a goodbye, the server logs the connection as broken.
    fn drop(&mut self) {
        let connection = std::mem::replace(&mut self.connection, Fuse::terminated());
        if let Ok(runtime) = runtime() {
            runtime.spawn(async { tokio::time::timeout(Duration::from_millis(100), connection).await.ok() });
        }
    }
}

fn address_of(database: &DatabaseConfig) -> Result<ServerAddress> {
    ServerAddress::parse(database.url(), &database.folder, |name| std::env::var(name).ok())
        .map_err(|problem| Error::config(format!("`databases.{}.url` {problem}", database.name)))
}

/// For a connection that reads the database's slot.
pub fn replication_settings(database: &DatabaseConfig) -> Result<ReplicationConfig> {
    let ServerAddress { host, port, user, password, database: name, tls, options, application, .. } =
        address_of(database)?;
    let printing: String = PRINTING.iter().map(|(name, value)| format!(" -c {name}={value}")).collect();
    let settings = ReplicationConfig::new(
        host,
        user,
        password,
        name,
        quoted(&database.slot),
        quoted(&database.publication),
    );
    Ok(settings
        .with_port(port)
        .with_tls(tls)
        .with_options(options + &printing)
        .with_application_name(application))
}

/// A name as an SQL identifier.
pub fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

async fn open_socket(address: &ServerAddress) -> Result<Box<dyn Socket>, PgWireError> {
    let ServerAddress { host, port, tls, .. } = address;
    if host.starts_with('/') {
        return Ok(Box::new(UnixStream::connect(format!("{host}/.s.PGSQL.{port}")).await?));
    }
    let socket = TcpStream::connect((host.as_str(), *port)).await?;
    socket.set_nodelay(true)?;
    // A query may be silent for hours, so only TCP can tell that the server has vanished.
    let probes = socket2::TcpKeepalive::new()
        .with_time(Duration::from_secs(30))
        .with_interval(Duration::from_secs(10));
    socket2::SockRef::from(&socket).set_tcp_keepalive(&probes)?;
    Ok(Box::new(maybe_upgrade_to_tls(socket, tls, host).await?))
}

/// By the SQLSTATE. The server's detail is left out, since it may quote rows.
fn fault(name: &str, error: tokio_postgres::Error) -> Error {
    let Some(said) = error.as_db_error() else {
        let cause = error.source().map(|cause| format!(" ({cause})")).unwrap_or_default();
        return Error::unavailable(format!("database `{name}`: {error}{cause}. Check that the server is up"))
            .caused_by(error);
    };
    let code = said.code().code();
    let (kind, remedy) = match (&code[..2], code) {
        (_, "28P01") => (
            ErrorKind::Failed,
            "Put the right password in $PGPASSWORD, in ~/.pgpass with mode 600, or in `url`",
        ),
        ("28", _) => (ErrorKind::Failed, "Check the user in `url`, `sslmode`, and the server's pg_hba.conf"),
        ("3D", _) => (ErrorKind::Failed, "Check the database's name in `url`"),
        (_, "42501") => (
            ErrorKind::Failed,
            "Give the user that right, as with GRANT USAGE ON SCHEMA and GRANT SELECT ON the table",
        ),
        (_, "25006") => (ErrorKind::Failed, "annals only reads, so `query` must not write"),
        (_, "55P03") => (
            ErrorKind::Unavailable,
            "Another transaction has been open for too long. End it, or let it finish",
        ),
        (_, "57014" | "25P03" | "25P04") => (
            ErrorKind::Unavailable,
            "If a timeout keeps ending it, lift that for the user, as with ALTER ROLE … SET statement_timeout = 0",
        ),
        ("21" | "22", _) => (ErrorKind::Rejected, "Correct the row, or `query`"),
        ("08" | "40" | "53" | "55" | "57" | "58", _) => {
            (ErrorKind::Unavailable, "The server's log says more")
        }
        _ => (ErrorKind::Failed, "Check the table's `query` or `replicate`"),
    };
    Error::new(kind, format!("database `{name}`: {}. {remedy}", said.message()))
}
