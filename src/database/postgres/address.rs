//! A server's URL, completed from the environment and the password file as libpq completes it.

use std::collections::HashMap;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::percent_decode_str;
use pgwire_replication::{SslMode, TlsConfig};
use url::Url;

/// Each parameter of a URL, with the variable that stands in for it.
const PARAMETERS: [(&str, &str); 13] = [
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("dbname", "PGDATABASE"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
];

pub struct ServerAddress {
    /// A name, an address, or the folder of a Unix socket.
    pub host: String,
    pub port: u16,
    pub user: String,
    pub password: String,
    pub database: String,
    pub tls: TlsConfig,
    pub options: String,
    pub application: String,
    pub timeout: Duration,
}

impl ServerAddress {
    /// The error goes on from "`url`", and quotes nothing of it. Relative paths start in `folder`.
    pub fn parse(
        url: &str,
        folder: &Path,
        environment: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, String> {
        let mut given = parameters_in(url)?;
        for (name, variable) in PARAMETERS {
            if let Some(value) =
                given.remove(name).or_else(|| environment(variable)).filter(|value| !value.is_empty())
            {
                given.insert(name, value);
            }
        }
        let text = |name: &str, default: &str| given.get(name).map_or(default, String::as_str).to_owned();
        let home = PathBuf::from(environment("HOME").unwrap_or_default());
        let file = |name: &str, usual: &str| {
            given
                .get(name)
                .map(|path| folder.join(path))
                .or_else(|| Some(home.join(usual)).filter(|path| path.is_file()))
        };
        let host = text("host", "localhost");
        let user = text("user", &environment("USER").unwrap_or("postgres".to_owned()));
        let has_system_roots = text("sslrootcert", "") == "system";
        let roots = file("sslrootcert", ".postgresql/root.crt").filter(|_| !has_system_roots);
        let mode = match text("sslmode", if has_system_roots { "verify-full" } else { "prefer" }).as_str() {
            _ if host.starts_with('/') => SslMode::Disable,
            "disable" => SslMode::Disable,
            "allow" | "prefer" => SslMode::Prefer,
            "require" | "verify-ca" if roots.is_some() => SslMode::VerifyCa,
            "require" => SslMode::Require,
            "verify-ca" => return Err("has sslmode=verify-ca, which needs `sslrootcert`".to_owned()),
            "verify-full" => SslMode::VerifyFull,
            _ => {
                return Err(
                    "has an unknown `sslmode`. Use disable, prefer, require, verify-ca or verify-full"
                        .to_owned(),
                );
            }
        };
        let seconds: u64 = text("connect_timeout", "10")
            .parse()
            .map_err(|_| "has a `connect_timeout` that is no number of seconds")?;
        let mut address = Self {
            port: text("port", "5432").parse().map_err(|_| "has a port that is no number")?,
            password: text("password", ""),
            database: text("dbname", &user),
            tls: TlsConfig {
                mode,
                ca_pem_path: roots,
                sni_hostname: Some(host.clone()),
                client_cert_pem_path: file("sslcert", ".postgresql/postgresql.crt"),
                client_key_pem_path: file("sslkey", ".postgresql/postgresql.key"),
            },
            options: text("options", ""),
            application: text("application_name", "annals"),
            timeout: Duration::from_secs(if seconds == 0 { 3600 } else { seconds.min(3600) }),
            host,
            user,
        };
        if address.password.is_empty() {
            let is_private =
                |path: &PathBuf| path.metadata().is_ok_and(|file| file.permissions().mode() & 0o077 == 0);
            let lines = file("passfile", ".pgpass")
                .filter(is_private)
                .and_then(|path| std::fs::read_to_string(path).ok());
            address.password = lines.and_then(|lines| address.password_in(&lines)).unwrap_or_default();
        }
        Ok(address)
    }

    /// From the first line of `host:port:database:user:password` that fits.
    fn password_in(&self, lines: &str) -> Option<String> {
        let port = self.port.to_string();
        let host = if self.host.starts_with('/') { "localhost" } else { &self.host };
        lines.lines().map(fields_of).find_map(|fields| {
            let wanted = [host, &port, &self.database, &self.user];
            let fits = wanted.iter().zip(&fields).all(|(wanted, field)| field == "*" || field == wanted);
            fields.get(4).filter(|_| fits).cloned()
        })
    }
}

/// A backslash makes the next character an ordinary one.
fn fields_of(line: &str) -> Vec<String> {
    let mut fields = Vec::new();
    let mut field = String::new();
    let mut letters = line.chars();
    while let Some(letter) = letters.next() {
        match letter {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.extend(letters.next()),
            _ => field.push(letter),
        }
    }
    fields.push(field);
    fields
}

fn parameters_in(text: &str) -> Result<HashMap<&'static str, String>, String> {
    // libpq allows a user without a host.
    let parsed = Url::parse(&text.replacen("@/", "@%00/", 1)).ok();
    // Otherwise a part of the password would be taken for the host, and be shown as that.
    let is_whole = |url: &Url| {
        url.fragment().is_none()
            && !url.path().contains('@')
            && !url.query().is_some_and(|query| {
                query.split('&').any(|pair| pair.split('=').next().is_some_and(|name| name.contains('@')))
            })
    };
    let url = parsed.filter(is_whole).ok_or("is not a URL with one host, such as postgres://user@host:5432/database. Percent-encode any / ? # or @ in a password")?;
    let decoded = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
    let mut given = HashMap::from([
        ("host", decoded(url.host_str().unwrap_or_default()).trim_matches(['[', ']', '\0']).to_owned()),
        ("port", url.port().map(|port| port.to_string()).unwrap_or_default()),
        ("user", decoded(url.username())),
        ("password", decoded(url.password().unwrap_or_default())),
        ("dbname", decoded(url.path().trim_start_matches('/'))),
    ]);
    for pair in url.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let Some((name, _)) = PARAMETERS.iter().find(|(known, _)| *known == name) else {
            return Err(format!(
                "has a parameter that annals lacks. It knows {}",
                PARAMETERS.map(|(name, _)| name).join(", ")
            ));
        };
        given.insert(name, decoded(value));
    }
    given.retain(|_, value| !value.is_empty());
    Ok(given)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(url: &str) -> Result<ServerAddress, String> {
        let environment = |name: &str| {
            [("PGUSER", "ann"), ("PGPASSWORD", "of env")]
                .iter()
                .find(|pair| pair.0 == name)
                .map(|pair| pair.1.to_owned())
        };
        ServerAddress::parse(url, Path::new("/"), environment)
    }

    #[test]
    fn the_url_wins_over_the_environment() {
        let parts = |url| {
            parse(url)
                .map(|a| format!("{} {} {} {} {}", a.host, a.port, a.user, a.password, a.database))
                .unwrap()
        };
        assert_eq!(parts("postgres://db"), "db 5432 ann of env ann");
        assert_eq!(parts("postgresql://b%40x:p%2F+@[::1]:6/shop"), "::1 6 b@x p/+ shop");
        assert_eq!(parts("postgres://bo@/shop?host=/run/pg&password=a+b"), "/run/pg 5432 bo a+b shop");
    }

    #[test]
    fn a_url_whose_password_is_not_encoded_is_refused_without_being_quoted() {
        for url in [
            "postgres://a:12#secret@db/x",
            "postgres://a:12/secret@db/x",
            "postgres://a:12?secret@db/x",
            "postgres://a:secret/@db",
        ] {
            assert!(
                parse(url)
                    .err()
                    .is_some_and(|error| error.contains("Percent-encode") && !error.contains("secret")),
                "{url}"
            );
        }
    }

    #[test]
    fn the_first_fitting_line_of_a_password_file_counts() {
        let lines =
            "# db:*:*:*:no\r\nother:*:*:*:no\r\ndb:5432:shop\r\ndb:*:shop:ann:a\\:b\\\\\r\n*:*:*:*:later\r\n";
        assert_eq!(parse("postgres://db/shop").unwrap().password_in(lines).unwrap(), "a:b\\");
    }
}
