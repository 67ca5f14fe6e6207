//! Hollow's flags for OIDC and for upstream lookups, and those that mean nothing here.

use std::{num::NonZeroUsize, time::Duration};

use anyhow::{Context, bail};
use clap::Args;
use firstlight_server::{Credentials, Oidc, Upstream};

use crate::config::values::{
    HttpUrl, OrBlank, Switch, all_given, duration, given, positive_duration,
};

#[derive(Args)]
#[command(next_help_heading = "JWTs, beside the admin token")]
pub struct OidcFlags {
    /// Accept JWTs [default: if an issuer, audience or key set is named]
    #[arg(long, switch = false, default_value = None)]
    oidc: Option<bool>,
    /// The `iss` that a JWT must have
    #[arg(long, value_name = "URL")]
    oidc_issuer: Option<OrBlank<String>>,
    /// The `aud` that a JWT must have
    #[arg(long, value_name = "NAME")]
    oidc_aud: Option<OrBlank<String>>,
    /// Where the issuer publishes its keys
    #[arg(long, value_name = "URL")]
    oidc_jwksuri: Option<OrBlank<HttpUrl>>,
    /// The claim that holds the scopes. Empty means `scope`
    #[arg(long, value_name = "NAME", default_value = "claim")]
    oidc_roles_claim: String,
    /// The claim that names the caller in logs
    #[arg(long, value_name = "NAME", default_value = "sub")]
    oidc_username_claim: String,
}

#[derive(Args)]
#[command(next_help_heading = "Upstream lookup")]
pub struct LookupFlags {
    /// Ask an upstream about guests that the store does not know
    #[arg(long, switch = false)]
    lookup_enabled: bool,
    /// The upstream
    #[arg(long, visible_alias = "lookup-base-url", value_name = "URL")]
    lookup_service_url: Option<OrBlank<HttpUrl>>,
    /// The issuer that grants us tokens for the upstream. Without one, we send none
    #[arg(long, value_name = "URL")]
    lookup_oidc_issuer: Option<OrBlank<HttpUrl>>,
    /// Our name at that issuer
    #[arg(long, value_name = "ID")]
    lookup_oidc_client_id: Option<OrBlank<String>>,
    /// Our secret there. Other users can read a command line, so prefer its variable
    #[arg(long, value_name = "SECRET")]
    lookup_oidc_client_secret: Option<OrBlank<String>>,
    /// The audience to ask for
    #[arg(long, value_name = "NAME")]
    lookup_oidc_aud: Option<OrBlank<String>>,
    /// The scopes to ask for
    #[arg(
        long,
        value_name = "SCOPES",
        value_delimiter = ',',
        default_value = "metadata:read:metadata,metadata:read:userdata"
    )]
    lookup_oidc_scopes: Vec<OrBlank<String>>,
    /// Time for one lookup
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = positive_duration)]
    lookup_timeout: Duration,
    /// Ask again for a fetched document that is this old [default: never]
    #[arg(long, alias = "cache-ttl", value_name = "DURATION", value_parser = duration)]
    lookup_ttl: Option<Duration>,
    /// How long the upstream's 404 is remembered
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = duration)]
    lookup_negative_ttl: Duration,
    /// Lookups in flight
    #[arg(long, value_name = "N", default_value = "64")]
    max_lookups: NonZeroUsize,
    /// With false, store nothing, and pass every guest's read to the upstream
    #[arg(long, switch = true)]
    pub db_enabled: bool,
}

#[derive(Args)]
pub struct IgnoredFlags {
    #[arg(long, hide = true)]
    db_tx_max_retries: Option<String>,
    #[arg(long, hide = true)]
    db_retry_max_interval: Option<String>,
    #[arg(long, hide = true)]
    db_tx_timeout: Option<String>,
    #[arg(long, hide = true, switch = false)]
    tracing: bool,
    #[arg(long, hide = true)]
    tracing_provider: Option<String>,
    #[arg(long, hide = true)]
    tracing_environment: Option<String>,
}

impl OidcFlags {
    pub fn config(&self) -> anyhow::Result<Option<Oidc>> {
        let (issuer, audience, keys) =
            (given(&self.oidc_issuer), given(&self.oidc_aud), given(&self.oidc_jwksuri));
        if !self.oidc.unwrap_or(issuer.is_some() || audience.is_some() || keys.is_some()) {
            if self.oidc.is_some() {
                tracing::warn!("with --oidc=false, admin routes still need the admin token");
            }
            return Ok(None);
        }
        let missing =
            |flag| format!("JWTs cannot be checked without {flag}; set it, or pass --oidc=false");
        let roles_claim =
            if self.oidc_roles_claim.is_empty() { "scope" } else { &self.oidc_roles_claim };
        Ok(Some(Oidc {
            issuer: issuer.with_context(|| missing("--oidc-issuer"))?,
            audience: audience.with_context(|| missing("--oidc-aud"))?,
            jwks_url: keys.with_context(|| missing("--oidc-jwksuri"))?.0,
            roles_claim: roles_claim.to_owned(),
            username_claim: self.oidc_username_claim.clone(),
        }))
    }
}

impl LookupFlags {
    pub fn config(&self) -> anyhow::Result<Option<Upstream>> {
        let url = given(&self.lookup_service_url);
        if !self.lookup_enabled {
            if url.is_some() {
                tracing::warn!("the upstream is never asked without --lookup-enabled");
            }
            if !self.db_enabled {
                tracing::warn!(
                    "with neither a database nor --lookup-enabled, every guest gets 404"
                );
            }
            return Ok(None);
        }
        let client = given(&self.lookup_oidc_client_id).zip(given(&self.lookup_oidc_client_secret));
        let credentials = match (given(&self.lookup_oidc_issuer), client) {
            (None, None) => None,
            (Some(issuer), Some((client_id, client_secret))) => {
                let (audience, scopes) =
                    (given(&self.lookup_oidc_aud), all_given(&self.lookup_oidc_scopes));
                Some(Credentials { issuer: issuer.0, client_id, client_secret, audience, scopes })
            }
            _ => bail!(
                "--lookup-oidc-issuer, --lookup-oidc-client-id and --lookup-oidc-client-secret go together"
            ),
        };
        Ok(Some(Upstream {
            url: url.context("--lookup-enabled needs --lookup-service-url")?.0,
            credentials,
            timeout: self.lookup_timeout,
            ttl: self.lookup_ttl.filter(|ttl| !ttl.is_zero()),
            negative_ttl: self.lookup_negative_ttl,
            max_in_flight: self.max_lookups.get(),
        }))
    }
}

impl IgnoredFlags {
    pub fn warn(&self) {
        let flags = [
            ("--db-tx-max-retries", self.db_tx_max_retries.is_some()),
            ("--db-retry-max-interval", self.db_retry_max_interval.is_some()),
            ("--db-tx-timeout", self.db_tx_timeout.is_some()),
            ("--tracing", self.tracing),
            ("--tracing-provider", self.tracing_provider.is_some()),
            ("--tracing-environment", self.tracing_environment.is_some()),
        ];
        for (flag, _) in flags.iter().filter(|(_, is_given)| *is_given) {
            tracing::warn!("{flag} has no meaning here, and is ignored");
        }
    }
}
