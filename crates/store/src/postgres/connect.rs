//! Chooses among a URL's hosts, and logs in.

use std::{net::IpAddr, sync::atomic::Ordering::Relaxed, time::Duration};

use tokio::{net::lookup_host, time::timeout};
use tokio_postgres::{
    Client, Config, SimpleQueryMessage,
    config::{SslMode, SslNegotiation},
    error::SqlState,
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    defaults::find_password,
    url::{Host, SOCKET_DIRECTORIES, Settings},
};
use crate::Error;

/// For each address of each host, unless the URL has a `connect_timeout`.
const TCP_TIMEOUT: Duration = Duration::from_secs(3);
const LOGIN_TIMEOUT: Duration = Duration::from_secs(6);

/// The kind of server that is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
    /// For the store: the server that takes writes, or else a primary that is read-only for now,
    /// as managed ones are when their disk is full. Never a standby, whose lag would void the lease.
    Store,
}

pub(super) struct Session {
    pub client: Client,
    /// The place of its host among the URL's.
    pub host: usize,
    /// Its server is not the kind that was preferred.
    pub is_fallback: bool,
}

/// What a server says of itself.
#[derive(Clone, Copy, Default)]
struct Role {
    is_standby: bool,
    is_read_only: bool,
}

enum Fit {
    Wanted,
    Fallback,
    Unfit(&'static str),
}

struct Failure {
    cause: String,
    /// Nothing is known of the server, not even that it is down.
    is_silent: bool,
}

impl Target {
    /// The values of `target_session_attrs`.
    pub const NAMES: [(&str, Self); 6] = [
        ("any", Self::Any),
        ("read-write", Self::ReadWrite),
        ("read-only", Self::ReadOnly),
        ("primary", Self::Primary),
        ("standby", Self::Standby),
        ("prefer-standby", Self::PreferStandby),
    ];

    fn fit(self, role: Role) -> Fit {
        match self {
            Self::Store | Self::Primary if role.is_standby => {
                Fit::Unfit("it is a standby, and the primary is needed")
            }
            Self::Store if role.is_read_only => Fit::Fallback,
            Self::ReadWrite if role.is_read_only => Fit::Unfit("it is read-only"),
            Self::ReadOnly if !role.is_read_only => Fit::Unfit("it is not read-only"),
            Self::Standby if !role.is_standby => Fit::Unfit("it is not a standby"),
            Self::PreferStandby if !role.is_standby => Fit::Fallback,
            _ => Fit::Wanted,
        }
    }
}

impl Failure {
    fn silent(cause: String) -> Self {
        Self { cause, is_silent: true }
    }

    fn refused(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), is_silent: false }
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        let source = std::error::Error::source(&error).and_then(|it| it.downcast_ref());
        let is_down =
            source.map(std::io::Error::kind) == Some(std::io::ErrorKind::ConnectionRefused);
        let is_silent = !is_down && error.code().is_none();
        Self { cause: super::connection::describe(&error), is_silent }
    }
}

impl Settings {
    /// Each connection's socket is served by a task on the current runtime.
    pub async fn connect(&self, target: Target) -> Result<Session, Error> {
        // Read anew each time, so that certificates can be renewed without a restart.
        let tls = MakeRustlsConnect::new(self.tls.config()?);
        let mut failures = Vec::new();
        let mut fallback = None;
        let first = self.current_host.load(Relaxed);
        for at in (first..self.hosts.len()).chain(0..first) {
            let host = &self.hosts[at];
            let addresses = self.resolve(host).await.unwrap_or_else(|failure| {
                failures.push((host, failure));
                Vec::new()
            });
            for address in addresses {
                let attempt = self.in_time(self.try_address(host, address, &tls, target));
                match attempt.await {
                    Ok((client, Fit::Wanted)) => return Ok(self.choose(at, client, false)),
                    Ok((client, Fit::Fallback)) => _ = fallback.get_or_insert((at, client)),
                    Ok((_, Fit::Unfit(cause))) => failures.push((host, Failure::refused(cause))),
                    Err(failure) => failures.push((host, failure)),
                }
            }
        }
        if let Some((at, client)) = fallback {
            // A failover may leave the old primary read-only. If a host is silent, it may be the
            // new one, and what the old one holds is then out of date.
            let may_be_replaced = failures.iter().any(|(_, failure)| failure.is_silent);
            if target != Target::Store || !may_be_replaced {
                return Ok(self.choose(at, client, true));
            }
            failures.push((&self.hosts[at], Failure::refused("it is read-only")));
        }
        let names_hosts = self.hosts.len() > 1 && !self.hides_hosts;
        let describe = |(host, Failure { cause, .. })| {
            if names_hosts { format!("{host}: {cause}") } else { cause }
        };
        let mut causes: Vec<_> = failures.into_iter().map(describe).collect();
        causes.dedup();
        Err(Error::Unavailable(causes.join("; ")))
    }

    fn choose(&self, host: usize, client: Client, is_fallback: bool) -> Session {
        self.current_host.store(host, Relaxed);
        Session { client, host, is_fallback }
    }

    async fn in_time<T>(
        &self,
        work: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let limit = self.connect_timeout.unwrap_or(LOGIN_TIMEOUT);
        timeout(limit, work)
            .await
            .map_err(|_| Failure::silent(format!("no answer in {limit:?}")))?
    }

    /// A socket has one, which is `None`.
    async fn resolve(&self, host: &Host) -> Result<Vec<Option<IpAddr>>, Failure> {
        if host.is_socket() || host.address.is_some() {
            return Ok(vec![host.address]);
        }
        self.in_time(async {
            match lookup_host((host.name.as_str(), host.port)).await {
                Ok(found) => Ok(found.map(|address| Some(address.ip())).collect()),
                Err(error) => Err(Failure::silent(error.to_string())),
            }
        })
        .await
    }

    async fn try_address(
        &self,
        host: &Host,
        address: Option<IpAddr>,
        tls: &MakeRustlsConnect,
        target: Target,
    ) -> Result<(Client, Fit), Failure> {
        let mut config = self.config.clone();
        config.host(&host.name).port(host.port);
        config.connect_timeout(self.connect_timeout.unwrap_or(TCP_TIMEOUT));
        match address {
            Some(address) => config.hostaddr(address).ssl_mode(self.tls.mode),
            // libpq ignores sslmode on a socket.
            None => config.ssl_mode(SslMode::Disable).ssl_negotiation(SslNegotiation::Postgres),
        };
        let password_note = self.add_password(host, &mut config).err();
        let client = log_in(config, tls).await.map_err(|mut failure| {
            failure.cause.extend(password_note.map(|note| format!(" ({note})")));
            failure
        })?;
        let role = if target == Target::Any { Role::default() } else { role(&client).await? };
        Ok((client, target.fit(role)))
    }

    fn add_password(&self, host: &Host, config: &mut Config) -> Result<(), String> {
        let (None, Some(path)) = (config.get_password(), &self.password_file) else {
            return Ok(());
        };
        let is_default_socket = SOCKET_DIRECTORIES.contains(&host.name.as_str());
        let name = if is_default_socket { "localhost" } else { &host.name };
        let database = self.config.get_dbname().unwrap_or_default();
        let user = self.config.get_user().unwrap_or_default();
        if let Some(password) = find_password(path, [name, &host.port.to_string(), database, user])?
        {
            config.password(password);
        }
        Ok(())
    }
}

/// With `sslmode=prefer`, tries again without TLS if TLS was what failed, as libpq does.
async fn log_in(mut config: Config, tls: &MakeRustlsConnect) -> Result<Client, Failure> {
    let error = match start(&config, tls).await {
        Ok(client) => return Ok(client),
        Err(error) => error,
    };
    let source = std::error::Error::source(&error).and_then(|it| it.downcast_ref());
    let is_handshake =
        source.and_then(std::io::Error::get_ref).is_some_and(|cause| cause.is::<rustls::Error>());
    // What pg_hba.conf refuses has this code. A wrong password has another.
    let is_hba = error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION);
    let mut failure = Failure::from(error);
    let may_retry = config.get_ssl_mode() == SslMode::Prefer && (is_handshake || is_hba);
    if !may_retry {
        return Err(failure);
    }
    match start(config.ssl_mode(SslMode::Disable), tls).await.map_err(Failure::from) {
        Ok(client) => {
            tracing::warn!(cause = failure.cause, "connected to the database without TLS");
            Ok(client)
        }
        Err(plain) => {
            if plain.cause != failure.cause {
                failure.cause += &format!("; without TLS: {}", plain.cause);
            }
            Err(failure)
        }
    }
}

async fn start(config: &Config, tls: &MakeRustlsConnect) -> Result<Client, tokio_postgres::Error> {
    let (client, socket) = config.connect(tls.clone()).await?;
    tokio::spawn(socket);
    Ok(client)
}

async fn role(client: &Client) -> Result<Role, tokio_postgres::Error> {
    let sql = "SELECT pg_catalog.pg_is_in_recovery(),
                      pg_catalog.current_setting('transaction_read_only')";
    let mut role = Role::default();
    for message in client.simple_query(sql).await? {
        if let SimpleQueryMessage::Row(row) = message {
            role.is_standby = row.try_get(0)? == Some("t");
            role.is_read_only = row.try_get(1)? == Some("on");
        }
    }
    Ok(role)
}

/// Whether a pooler, such as PgBouncer in transaction mode, passes sessions between connections.
///
/// A connection with a session of its own always has the same server process, which no other has.
/// A pooler hands out its sessions latest first or in turn, and either breaks this pattern.
pub(super) async fn share_sessions(
    first: &Client,
    second: &Client,
) -> Result<bool, tokio_postgres::Error> {
    let mut processes = Vec::new();
    for client in [first, first, second, second].repeat(2) {
        for message in client.simple_query("SELECT pg_catalog.pg_backend_pid()").await? {
            if let SimpleQueryMessage::Row(row) = message {
                processes.push(row.try_get(0)?.map(str::to_owned));
            }
        }
    }
    let [a, _, b, ..] = processes.as_slice() else { return Ok(true) };
    Ok(a == b || !processes.iter().eq([a, a, b, b].repeat(2)))
}
