//! The flags of `firstlight serve`. Each is also a variable, and a key in the configuration file.

use std::{
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    num::NonZeroUsize,
    path::PathBuf,
    time::Duration,
};

use clap::{Args, ValueEnum, builder::RangedU64ValueParser, value_parser};
use firstlight_dialects::{Ec2At2009, Settings, Template, Templates};
use firstlight_model::{Address, ByteSize, Limits};
use firstlight_server::{Guests, HttpLimits};

use super::hollow_flags::{IgnoredFlags, LookupFlags, OidcFlags};
use crate::{
    config::values::{HttpUrl, OrBlank, Switch, all_given, duration, given, positive_duration},
    data_dir::Storage,
};

#[derive(Args)]
#[command(
    after_help = "Every flag is also a variable (FIRSTLIGHT_DATA_DIR) and a key in --config (data-dir)."
)]
pub struct Flags {
    /// The address to serve on. 0.0.0.0 takes IPv6 too
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:8000", value_parser = listen_address)]
    pub listen: SocketAddr,
    /// Serve admin routes, metrics and the version only on this address
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    pub admin_listen: Option<SocketAddr>,
    #[command(flatten)]
    pub storage: Storage,
    /// On PostgreSQL: keep answering from memory for this long when cut off from it. An address
    /// that changes owner meanwhile gets its old owner's data
    #[arg(long, value_name = "DURATION", default_value = "0", value_parser = duration)]
    pub stale_reads: Duration,
    /// Apply this manifest at start
    #[arg(long, value_name = "FILE")]
    pub apply: Vec<PathBuf>,
    /// Log every request
    #[arg(long, switch = false)]
    pub access_log: bool,
    /// How long requests in progress get to finish at shutdown
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration)]
    pub shutdown_grace_period: Duration,
    #[command(flatten)]
    pub guests: GuestFlags,
    #[command(flatten)]
    pub taps: super::taps::TapFlags,
    #[command(flatten)]
    pub netboot: super::netboot::NetbootFlags,
    #[command(flatten)]
    pub install: super::install::InstallFlags,
    #[command(flatten)]
    pub catalog: super::catalog::CatalogFlags,
    #[command(flatten)]
    pub tls: super::tls::TlsFlags,
    #[command(flatten)]
    pub oidc: OidcFlags,
    #[command(flatten)]
    pub lookup: LookupFlags,
    #[command(flatten)]
    pub limits: LimitFlags,
    #[command(flatten)]
    pub ignored: IgnoredFlags,
}

#[derive(Args)]
#[command(next_help_heading = "Guests")]
pub struct GuestFlags {
    /// Believe X-Forwarded-For and X-Real-IP from these addresses and CIDRs
    #[arg(long, alias = "gin-trusted-proxies", value_name = "CIDRS", value_delimiter = ',')]
    trusted_proxies: Vec<OrBlank<Network>>,
    /// Refuse guests that bring neither a session token nor a ticket
    #[arg(long, switch = false)]
    require_token: bool,
    /// The IP hop limit of token replies. 1 keeps them from containers in a guest on our own link
    #[arg(long, value_name = "HOPS", value_parser = value_parser!(u8).range(1..))]
    token_hop_limit: Option<u8>,
    /// How long a ticket is good for
    #[arg(long, value_name = "DURATION", default_value = "6h", value_parser = positive_duration)]
    ticket_ttl: Duration,
    /// The URL at which guests reach this server, for the URLs that we hand out
    #[arg(long, value_name = "URL")]
    public_url: Option<HttpUrl>,
    /// DNS servers for derived network configs, where a record names none
    #[arg(long, value_name = "IPS", value_delimiter = ',')]
    nameservers: Vec<IpAddr>,
    /// Whose tree to serve at /2009-04-04
    #[arg(long, value_name = "SHAPE", value_enum, default_value = "hollow", ignore_case = true)]
    ec2_2009: Ec2Shape,
    /// Add `api_url` to each document, from a template such as http://x.{{.facility}}
    #[arg(long, value_name = "TEMPLATE")]
    api_url: Option<OrBlank<Template>>,
    /// Likewise `phone_home_url`
    #[arg(long, value_name = "TEMPLATE")]
    phone_home_url: Option<OrBlank<Template>>,
    /// Likewise `user_state_url`
    #[arg(long, value_name = "TEMPLATE")]
    user_state_url: Option<OrBlank<Template>>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Ec2Shape {
    /// Hollow's, for scripts that were written against it
    Hollow,
    /// The same as at /latest, for CirrOS, ec2metadata and cloudbase-init
    Aws,
}

#[derive(Args)]
#[command(next_help_heading = "Limits")]
pub struct LimitFlags {
    /// Memory for records and rendered replies
    #[arg(long, value_name = "SIZE", default_value = "96MiB")]
    cache_size: ByteSize,
    /// The body of an admin request or of an upstream's reply
    #[arg(long, value_name = "SIZE", default_value = "16MiB")]
    max_body_size: ByteSize,
    /// One `apply`, as JSON
    #[arg(long, value_name = "SIZE", default_value = "256MiB")]
    max_apply_size: ByteSize,
    /// One document, such as the metadata or the userdata
    #[arg(long, value_name = "SIZE", default_value_t = Limits::default().document_size)]
    max_document_size: ByteSize,
    /// Nesting in one document
    #[arg(long, value_name = "N", default_value_t = Limits::default().json_depth,
          value_parser = RangedU64ValueParser::<usize>::new().range(2..=Limits::WIDEST.json_depth as u64))]
    max_json_depth: usize,
    /// Addresses of one instance
    #[arg(long, value_name = "N", default_value_t = Limits::default().addresses)]
    max_addresses: usize,
    /// Time for a request's headers to arrive, and so also for an idle connection
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = positive_duration)]
    header_timeout: Duration,
    /// Open connections on one listener
    #[arg(long, value_name = "N", default_value = "16384")]
    max_connections: NonZeroUsize,
    /// Open connections from one address, unless it is a trusted proxy's
    #[arg(long, value_name = "N", default_value = "1024")]
    max_connections_per_address: NonZeroUsize,
    /// Requests that wait for a change
    #[arg(long, value_name = "N", default_value_t = 12288)]
    max_watchers: usize,
}

/// As Hollow reads a proxy: host bits are dropped.
#[derive(Clone)]
pub struct Network(pub Address);

impl std::str::FromStr for Network {
    type Err = firstlight_model::AddressError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Address::parse_truncating(text).map(Self)
    }
}

/// Also takes Go's `:8000`, and a host name.
pub fn listen_address(text: &str) -> Result<SocketAddr, String> {
    let full = if text.starts_with(':') { format!("0.0.0.0{text}") } else { text.to_owned() };
    let found = full.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    found.ok_or_else(|| "expected an address and a port, such as 0.0.0.0:8000".to_owned())
}

impl GuestFlags {
    pub fn ec2_2009(&self) -> Ec2At2009 {
        match self.ec2_2009 {
            Ec2Shape::Hollow => Ec2At2009::Hollow,
            Ec2Shape::Aws => Ec2At2009::Aws,
        }
    }

    pub fn config(&self, address: SocketAddr, view_cache_size: ByteSize) -> Guests {
        let templates = [
            ("api_url", &self.api_url),
            ("phone_home_url", &self.phone_home_url),
            ("user_state_url", &self.user_state_url),
        ];
        let templates = templates.into_iter().filter_map(|(name, flag)| Some((name, given(flag)?)));
        Guests {
            settings: Settings {
                nameservers: self.nameservers.clone(),
                templates: Templates(templates.collect()),
            },
            trusted_proxies: all_given(&self.trusted_proxies)
                .iter()
                .map(|network| network.0)
                .collect(),
            require_token: self.require_token,
            token_hop_limit: self.token_hop_limit,
            ticket_ttl: self.ticket_ttl,
            address,
            public_url: self.public_url.clone().map(|url| url.0),
            view_cache_size,
        }
    }
}

impl LimitFlags {
    pub fn records(&self) -> Limits {
        Limits {
            document_size: self.max_document_size,
            json_depth: self.max_json_depth,
            addresses: self.max_addresses,
        }
    }

    /// The cache's shares for records and for rendered replies.
    pub fn cache_sizes(&self) -> (usize, ByteSize) {
        let views = self.cache_size.0 / 3;
        (self.cache_size.0 - views, ByteSize(views))
    }

    /// Connections get at most `descriptors`, so that a flood cannot starve the database of them.
    pub fn http(&self, descriptors: usize) -> HttpLimits {
        let connections = self.max_connections.get().min(descriptors);
        if connections < self.max_connections.get() {
            tracing::warn!(
                connections,
                "the limit on open files lowers --max-connections; raise it with `ulimit -n`"
            );
        }
        let from_one = self.max_connections_per_address.get();
        let is_lowered = connections < self.max_connections.get();
        HttpLimits {
            body_size: self.max_body_size,
            apply_size: self.max_apply_size,
            header_timeout: self.header_timeout,
            connections,
            connections_per_address: if is_lowered {
                from_one.min(connections.div_ceil(2))
            } else {
                from_one
            },
            watchers: self.max_watchers,
        }
    }
}
