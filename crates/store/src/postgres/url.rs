//! A `postgres://` URL, read as libpq reads it.

use std::{fmt, str::FromStr, time::Duration};

use percent_encoding::percent_decode_str;
use tokio_postgres::{
    Config,
    config::{Host, SslMode, TargetSessionAttrs},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    connection::CONNECT_TIMEOUT,
    tls::{Check, Tls},
};
use crate::Error;

/// Keeps an idle connection known to firewalls.
const KEEPALIVE: Duration = Duration::from_secs(30);

/// Prints without its password.
#[derive(Clone)]
pub struct PostgresUrl {
    config: Box<Config>,
    tls: Tls,
}

impl PostgresUrl {
    pub fn is_one(text: &str) -> bool {
        text.starts_with("postgres://") || text.starts_with("postgresql://")
    }

    /// Of several hosts, picks the primary. A standby's lag would void the lease.
    pub(super) fn for_writing(&self) -> Self {
        let mut url = self.clone();
        url.config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        url
    }

    /// Reads the certificate files anew, so that they can be renewed without a restart.
    pub(super) fn settings(&self) -> Result<(&Config, MakeRustlsConnect), Error> {
        Ok((&self.config, MakeRustlsConnect::new(self.tls.config()?)))
    }
}

impl FromStr for PostgresUrl {
    /// Never quotes the URL.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !Self::is_one(text) {
            return Err("expected postgres://USER:PASSWORD@HOST:PORT/DATABASE".into());
        }
        // The driver knows neither the modes that verify nor the files that they use.
        let after_password = text.find('@').unwrap_or(0);
        let start = text[after_password..].find('?').map_or(text.len(), |at| after_password + at);
        let (base, query) = text.split_at(start);
        let (mut tls, mut mode, mut others) = (Tls::default(), "prefer".to_owned(), Vec::new());
        for pair in query.trim_start_matches('?').split('&').filter(|pair| !pair.is_empty()) {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            let value = percent_decode_str(value).decode_utf8_lossy().into_owned();
            match key {
                "sslmode" => mode = value,
                "sslrootcert" => tls.roots = Some(value.into()),
                "sslcert" => tls.certificate = Some(value.into()),
                "sslkey" => tls.key = Some(value.into()),
                _ => others.push(pair),
            }
        }
        let mut config =
            format!("{base}?{}", others.join("&")).parse::<Config>().map_err(|error| {
                let cause = std::error::Error::source(&error).map(ToString::to_string);
                format!("bad database URL: {}", cause.unwrap_or_else(|| error.to_string()))
            })?;
        let unless_given_roots = if tls.roots.is_some() { Check::Issuer } else { Check::Nothing };
        let (ssl_mode, check) = match mode.as_str() {
            "disable" => (SslMode::Disable, Check::Nothing),
            "allow" | "prefer" => (SslMode::Prefer, unless_given_roots),
            "require" => (SslMode::Require, unless_given_roots),
            "verify-ca" => (SslMode::Require, Check::Issuer),
            "verify-full" => (SslMode::Require, Check::IssuerAndName),
            _ => return Err("sslmode is disable, prefer, require, verify-ca or verify-full".into()),
        };
        tls.check = check;
        if tls.roots.take_if(|path| path.as_os_str() == "system").is_some() || tls.roots.is_none() {
            // Anyone can get some certificate from a public authority.
            if tls.check == Check::Issuer {
                return Err("the system's authorities need sslmode=verify-full; \
                            or name your own with sslrootcert=FILE"
                    .into());
            }
        }
        if tls.certificate.is_some() != tls.key.is_some() {
            return Err("sslcert and sslkey go together".into());
        }
        if config.get_hosts().is_empty() {
            return Err("the database URL names no host; for a socket, add ?host=DIRECTORY".into());
        }
        let keepalive = config.get_keepalives_idle().min(KEEPALIVE);
        config.ssl_mode(ssl_mode).keepalives_idle(keepalive);
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        if config.get_application_name().is_none() {
            config.application_name("firstlight");
        }
        Ok(Self { config: config.into(), tls })
    }
}

impl fmt::Display for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ports = self.config.get_ports();
        let hosts = self.config.get_hosts().iter().enumerate().map(|(at, host)| {
            let port = ports.get(at).or(ports.first()).unwrap_or(&5432);
            match host {
                Host::Tcp(name) if name.contains(':') => format!("[{name}]:{port}"),
                Host::Tcp(name) => format!("{name}:{port}"),
                Host::Unix(directory) => format!("{}:{port}", directory.display()),
            }
        });
        let user = self.config.get_user().map(|user| format!("{user}@")).unwrap_or_default();
        let database = self.config.get_dbname().unwrap_or_default();
        write!(f, "postgres://{user}{}/{database}", hosts.collect::<Vec<_>>().join(","))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_password_is_never_printed() {
        for (text, printed) in [
            ("postgresql://u:hunter2@a,[::1]:6/d?sslmode=require", "postgres://u@a:5432,[::1]:6/d"),
            ("postgres://u:hun?ter2@a/d", "postgres://u@a:5432/d"),
            ("postgres://a/d?password=hunter2", "postgres://a:5432/d"),
        ] {
            assert_eq!(text.parse::<PostgresUrl>().unwrap().to_string(), printed);
        }
    }

    #[test]
    fn a_bad_url_is_refused_with_its_cause() {
        for (query, cause) in [
            ("sslmode=on", "verify-full"),
            ("sslmode=verify-ca", "sslrootcert"),
            ("sslcert=a", "sslkey"),
            ("pool=3", "pool"),
        ] {
            let url = format!("postgres://u:hunter2@a/d?{query}");
            let message = url.parse::<PostgresUrl>().err().unwrap();
            assert!(message.contains(cause) && !message.contains("hunter2"), "{message}");
        }
    }

    proptest! {
        #[test]
        fn any_text_is_read_or_refused_with_a_reason(rest in "[a-z0-9@:/?&=%,\\[\\]é]{0,24}") {
            let parsed = format!("postgres://{rest}").parse::<PostgresUrl>();
            prop_assert!(!parsed.map_or_else(|error| error, |url| url.to_string()).is_empty());
        }
    }
}
