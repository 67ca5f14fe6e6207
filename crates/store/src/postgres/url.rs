//! What a connection string's parameters mean.
//!
//! <https://www.postgresql.org/docs/current/libpq-connect.html#LIBPQ-PARAMKEYWORDS>

use std::{
    fmt,
    net::IpAddr,
    path::{Path, PathBuf},
    str::FromStr,
    sync::{Arc, OnceLock, atomic::AtomicUsize},
    time::Duration,
};

use tokio_postgres::{
    Config,
    config::{ChannelBinding, SslNegotiation},
};
use uuid::Uuid;

use super::{connect::Target, conninfo::Conninfo, defaults, tls::Tls};

const DEFAULT_PORT: u16 = 5432;
/// Where the distributions' builds of PostgreSQL have their socket, and where its own does.
pub(super) const SOCKET_DIRECTORIES: [&str; 2] = ["/var/run/postgresql", "/tmp"];
/// Keeps an idle connection known to firewalls.
const KEEPALIVE: Duration = Duration::from_secs(30);

/// How to reach a PostgreSQL database: a URL or `key=value` pairs, read as libpq reads them, with
/// the defaults of its `PG*` variables and service file. Prints without its password.
#[derive(Clone)]
pub struct PostgresUrl(pub(super) Arc<Settings>);

pub(super) struct Settings {
    pub hosts: Vec<Host>,
    /// The place in `hosts` of the one that was chosen last, which is tried first.
    pub current_host: AtomicUsize,
    /// What is the same for every host.
    pub config: Config,
    pub connect_timeout: Option<Duration>,
    pub password_file: Option<PathBuf>,
    pub target: Target,
    pub tls: Tls,
    /// See [`Conninfo::is_ambiguous`].
    pub hides_hosts: bool,
}

pub(super) struct Host {
    /// A name, an address, or the directory of a socket.
    pub name: String,
    /// Where to connect, without looking the name up.
    pub address: Option<IpAddr>,
    pub port: u16,
    /// Whether a pooler there gives each transaction another session, once that has been tried.
    pub shares_sessions: OnceLock<bool>,
}

impl PostgresUrl {
    /// Whether the text is meant as one, valid or not.
    pub fn is_one(text: &str) -> bool {
        Conninfo::is_one(text)
    }
}

impl FromStr for PostgresUrl {
    /// Never quotes the text.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !Self::is_one(text) {
            return Err("expected postgres://USER:PASSWORD@HOST:PORT/DATABASE".into());
        }
        let read = Conninfo::parse(text).and_then(|mut conninfo| {
            defaults::fill_in(&mut conninfo)?;
            Settings::new(&conninfo)
        });
        read.map(|settings| Self(settings.into())).map_err(|it| format!("bad database URL: {it}"))
    }
}

impl Settings {
    fn new(conninfo: &Conninfo) -> Result<Self, String> {
        refuse_unsupported(conninfo)?;
        let mut hosts = hosts(conninfo)?;
        let balancing = [("disable", false), ("random", true)];
        if conninfo.choice("load_balance_hosts", &balancing)? == Some(true) {
            hosts.sort_by_cached_key(|_| Uuid::new_v4());
        }
        let password_file = conninfo.get("passfile").map(PathBuf::from);
        Ok(Self {
            hosts,
            current_host: AtomicUsize::new(0),
            config: config(conninfo)?,
            connect_timeout: conninfo.positive("connect_timeout")?.map(seconds),
            password_file: password_file.or_else(|| defaults::in_home(".pgpass")),
            target: conninfo.choice("target_session_attrs", &Target::NAMES)?.unwrap_or(Target::Any),
            tls: Tls::new(conninfo)?,
            hides_hosts: conninfo.is_ambiguous,
        })
    }
}

/// Each of these asks for a protection, which it would be wrong to go without in silence.
fn refuse_unsupported(conninfo: &Conninfo) -> Result<(), String> {
    for (key, harmless, advice) in [
        ("gssencmode", &["disable", "prefer"][..], "use sslmode=verify-full"),
        ("require_auth", &[], "use channel_binding=require, which allows only SCRAM"),
        ("requirepeer", &[], "keep the socket in a directory that only the server can write"),
        ("replication", &["0", "false", "off", "no"], "leave it out"),
        ("min_protocol_version", &["3.0"], "leave it out"),
    ] {
        if conninfo.get(key).is_some_and(|value| !harmless.contains(&value.as_str())) {
            return Err(format!("that setting of {key} is not supported; {advice}"));
        }
    }
    Ok(())
}

fn hosts(conninfo: &Conninfo) -> Result<Vec<Host>, String> {
    let list = |key| -> Vec<String> {
        conninfo
            .get(key)
            .iter()
            .flat_map(|list| list.split(','))
            .map(|it| it.trim().into())
            .collect()
    };
    let [names, addresses, ports] = ["host", "hostaddr", "port"].map(list);
    let count = names.len().max(addresses.len()).max(1);
    if !names.is_empty() && !addresses.is_empty() && names.len() != addresses.len() {
        return Err("give one hostaddr for each host".into());
    }
    if ports.len() > 1 && ports.len() != count {
        return Err("give one port, or one for each host".into());
    }
    let is_given = |text: &&String| !text.is_empty();
    let mut hosts = Vec::new();
    for at in 0..count {
        let port = ports.get(at).or(ports.first()).filter(is_given);
        let port = port.map_or(Ok(DEFAULT_PORT), |port| port.parse());
        let port = port.map_err(|_| "a port must be a number up to 65535")?;
        let address = addresses.get(at).filter(is_given).map(|address| address.parse::<IpAddr>());
        let address = address.transpose().map_err(|_| "a hostaddr must be an IP address")?;
        let name = names.get(at).filter(is_given).cloned();
        let name = name.or(address.map(|address| address.to_string()));
        let name = name.unwrap_or_else(|| socket_directory(port).to_owned());
        hosts.push(Host { name, address, port, shares_sessions: OnceLock::new() });
    }
    Ok(hosts)
}

fn socket_directory(port: u16) -> &'static str {
    // Anyone can make a socket in /tmp, so that is only for a host that has no better place.
    let [packaged, fallback] = SOCKET_DIRECTORIES;
    let has_socket = Path::new(fallback).join(format!(".s.PGSQL.{port}")).exists();
    if has_socket && !Path::new(packaged).exists() { fallback } else { packaged }
}

fn config(conninfo: &Conninfo) -> Result<Config, String> {
    let mut config = Config::new();
    let user = conninfo.get("user").or_else(|| whoami::username().ok());
    let user = user.ok_or("it names no user, and this process's user has no name")?;
    config.dbname(conninfo.get("dbname").unwrap_or_else(|| user.clone())).user(user);
    if let Some(password) = conninfo.bytes("password") {
        config.password(password);
    }
    if let Some(options) = conninfo.get("options") {
        config.options(options);
    }
    let name = conninfo.get("application_name").or(conninfo.get("fallback_application_name"));
    config.application_name(name.as_deref().unwrap_or("firstlight"));

    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    if let Some(binding) = conninfo.choice("channel_binding", &bindings)? {
        config.channel_binding(binding);
    }
    let negotiations = [("postgres", SslNegotiation::Postgres), ("direct", SslNegotiation::Direct)];
    if let Some(negotiation) = conninfo.choice("sslnegotiation", &negotiations)? {
        config.ssl_negotiation(negotiation);
    }

    config.keepalives(conninfo.integer("keepalives")? != Some(0));
    config.keepalives_idle(conninfo.positive("keepalives_idle")?.map_or(KEEPALIVE, seconds));
    if let Some(interval) = conninfo.positive("keepalives_interval")? {
        config.keepalives_interval(seconds(interval));
    }
    if let Some(count) = conninfo.positive("keepalives_count")? {
        config.keepalives_retries(count);
    }
    if let Some(milliseconds) = conninfo.positive("tcp_user_timeout")? {
        config.tcp_user_timeout(Duration::from_millis(milliseconds.into()));
    }
    Ok(config)
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

impl Host {
    pub fn is_socket(&self) -> bool {
        self.address.is_none() && self.name.starts_with('/')
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, port, .. } = self;
        if name.contains(':') { write!(f, "[{name}]:{port}") } else { write!(f, "{name}:{port}") }
    }
}

impl fmt::Display for PostgresUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings { hosts, config, hides_hosts, .. } = &*self.0;
        let user = config.get_user().unwrap_or_default();
        if *hides_hosts {
            return write!(f, "postgres://{user}@… (if the password has an @, write that as %40)");
        }
        let hosts: Vec<_> = hosts.iter().map(Host::to_string).collect();
        let database = config.get_dbname().unwrap_or_default();
        write!(f, "postgres://{user}@{}/{database}", hosts.join(","))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// What is printed for the text, whatever the variables of whoever runs the tests.
    fn printed(text: &str) -> String {
        let settings = Conninfo::parse(text).and_then(|conninfo| Settings::new(&conninfo));
        settings.map_or_else(|error| error, |settings| PostgresUrl(settings.into()).to_string())
    }

    #[test]
    fn the_password_is_never_printed() {
        for (text, expected) in [
            ("postgresql://u:hunter2@a,[::1]:6/d?sslmode=require", "postgres://u@a:5432,[::1]:6/d"),
            ("postgres://u:hun?ter2@a/d", "postgres://u@a:5432/d"),
            ("postgres://a/d?user=u@srv&password=hunter2", "postgres://u@srv@a:5432/d"),
            ("user=u password=hunter2 hostaddr=::1", "postgres://u@[::1]:5432/u"),
        ] {
            assert_eq!(printed(text), expected);
        }
    }

    #[test]
    fn a_bad_url_is_refused_with_its_cause() {
        for (rest, cause) in [
            ("?sslmode=on", "verify-full"),
            ("?sslmode=verify-ca&sslrootcert=system", "sslrootcert"),
            ("?pool=3", "pool"),
            ("?port=1,2", "one for each host"),
            ("?connect_timeout=2s", "connect_timeout must be a whole number"),
            ("?gssencmode=require", "gssencmode is not supported"),
            ("&password=hunter2", "inside the value of dbname"),
            ("?user=u;password=hunter2", "inside the value of user"),
        ] {
            let message = printed(&format!("postgres://u:hunter2@a/d{rest}"));
            assert!(message.contains(cause) && !message.contains("hunter2"), "{message}");
        }
    }

    proptest! {
        #[test]
        fn any_text_is_read_or_refused_with_a_reason(text in "(postgres://|host=)[a-z0-9@:/?&=%,' \\\\\\[\\]é]{0,24}") {
            prop_assert!(!printed(&text).is_empty());
        }

        #[test]
        fn no_part_of_an_unescaped_password_is_printed(password in "[ZQ@:/?&=%,#' \\[\\]]{1,10}") {
            for text in [
                format!("postgres://u:{password}@h/d"),
                format!("postgres://u:{password}@h:1/d?sslmode=require"),
                format!("postgres://h/d?user=u@srv&password={password}"),
                format!("host=h password={password} user=u"),
            ] {
                let printed = printed(&text);
                prop_assert!(!printed.contains(['Z', 'Q']), "{text} gives {printed}");
            }
        }
    }
}
