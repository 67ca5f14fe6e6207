//! One request to the upstream.

use std::time::Duration;

use firstlight_fleet::{Question, Who};
use firstlight_model::{ByteSize, Limits};
use firstlight_store::Push;
use http::StatusCode;
use url::Url;

use super::oauth::Tokens;
use crate::{
    config::{Config, Upstream},
    hollow_payload, outbound,
};

/// Starts with Hollow's name, for upstreams that filter on it.
const USER_AGENT: &str =
    concat!("go-hollow-metadataservice-lookup-client (firstlight ", env!("CARGO_PKG_VERSION"), ")");

pub(super) struct Client {
    http: reqwest::Client,
    base: Url,
    tokens: Option<Tokens>,
    timeout: Duration,
    limits: Limits,
    body_size: ByteSize,
}

impl Client {
    pub fn new(upstream: &Upstream, config: &Config) -> reqwest::Result<Self> {
        let url = &upstream.url;
        let has_credentials = upstream.credentials.is_some()
            || !url.username().is_empty()
            || url.password().is_some();
        let builder = || {
            let builder =
                reqwest::Client::builder().user_agent(USER_AGENT).timeout(upstream.timeout);
            if has_credentials {
                builder.redirect(outbound::redirects_without_leak())
            } else {
                builder
            }
        };
        let http = outbound::client(builder)?;
        let tokens =
            upstream.credentials.clone().map(|credentials| Tokens::new(http.clone(), credentials));
        let (limits, body_size) = (config.limits, config.http.body_size);
        Ok(Self {
            http,
            base: upstream.url.clone(),
            tokens,
            timeout: upstream.timeout,
            limits,
            body_size,
        })
    }

    /// Warns at start, rather than at the first miss. Stored records can be served regardless.
    pub async fn check_credentials(&self) {
        if let Some(tokens) = &self.tokens
            && let Err(cause) = tokens.current(None).await
        {
            tracing::warn!(cause, "upstream lookups will fail until the issuer grants a token");
        }
    }

    pub async fn fetch(&self, question: Question) -> Result<Option<Push>, String> {
        let late = |_| format!("no reply within {:?} (--lookup-timeout)", self.timeout);
        let body = tokio::time::timeout(self.timeout, self.get(question)).await.map_err(late)??;
        let Some(body) = body else { return Ok(None) };
        let push = hollow_payload::from_upstream(question.kind, &body, &self.limits)
            .map_err(|error| format!("its reply is not valid: {error}"))?;
        match question.about {
            Who::Id(id) if id != push.id => Err(format!("its reply is about {}", push.id)),
            Who::Address(ip) if !push.addresses.iter().any(|address| address.contains(ip)) => {
                tracing::warn!(caller = %ip, id = %push.id, "the upstream's reply does not cover the caller");
                Ok(None)
            }
            _ => Ok(Some(push)),
        }
    }

    async fn get(&self, question: Question) -> Result<Option<Vec<u8>>, String> {
        let mut url = self.base.clone();
        let collection =
            format!("{}/device-{}", url.path().trim_end_matches('/'), question.kind.name());
        match question.about {
            Who::Id(id) => url.set_path(&format!("{collection}/{id}")),
            Who::Address(ip) => {
                url.set_path(&collection);
                url.query_pairs_mut().append_pair("ip_address", &ip.to_string());
            }
        }
        let (mut response, token) = self.send(&url, None).await?;
        // A token can be revoked before its time.
        if response.status() == StatusCode::UNAUTHORIZED && token.is_some() {
            response = self.send(&url, token.as_deref()).await?.0;
        }
        if response.status() == StatusCode::NOT_FOUND {
            return Ok(None);
        }
        outbound::read(response, self.body_size.0).await.map(Some)
    }

    async fn send(
        &self,
        url: &Url,
        refused: Option<&str>,
    ) -> Result<(reqwest::Response, Option<String>), String> {
        let (mut request, mut token) = (self.http.get(url.clone()), None);
        if let Some(tokens) = &self.tokens {
            request = request.bearer_auth(token.insert(tokens.current(refused).await?));
        }
        Ok((request.send().await.map_err(outbound::describe)?, token))
    }
}
