//! What the server is told at start. The flags of `firstlight serve` describe each value.

use std::{net::SocketAddr, time::Duration};

use firstlight_dialects::Settings;
use firstlight_model::{Address, ByteSize, Limits};
use url::Url;

use crate::catalog::CatalogConfig;

pub struct Config {
    pub admin_token: String,
    pub oidc: Option<Oidc>,
    pub upstream: Option<Upstream>,
    pub guests: Guests,
    pub catalog: CatalogConfig,
    pub limits: Limits,
    pub http: HttpLimits,
    pub access_log: bool,
}

pub struct Guests {
    pub settings: Settings,
    pub trusted_proxies: Vec<Address>,
    pub require_token: bool,
    pub token_hop_limit: Option<u8>,
    pub ticket_ttl: Duration,
    /// The guest listener's, for URLs when there is no `public_url`.
    pub address: SocketAddr,
    pub public_url: Option<Url>,
    pub view_cache_size: ByteSize,
}

pub struct HttpLimits {
    pub body_size: ByteSize,
    pub apply_size: ByteSize,
    pub header_timeout: Duration,
    pub connections: usize,
    pub connections_per_address: usize,
    pub watchers: usize,
}

#[derive(Clone)]
pub struct Oidc {
    pub issuer: String,
    pub audience: String,
    pub jwks_url: Url,
    pub roles_claim: String,
    pub username_claim: String,
}

#[derive(Clone)]
pub struct Upstream {
    pub url: Url,
    pub credentials: Option<Credentials>,
    pub timeout: Duration,
    pub ttl: Option<Duration>,
    pub negative_ttl: Duration,
    pub max_in_flight: usize,
}

/// For OAuth's client-credentials grant.
#[derive(Clone)]
pub struct Credentials {
    pub issuer: Url,
    pub client_id: String,
    pub client_secret: String,
    pub audience: Option<String>,
    pub scopes: Vec<String>,
}
