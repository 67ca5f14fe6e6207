//! Checks JWTs against an issuer's published keys, and follows their rotation.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use firstlight_model::json::{scalar_list, scalar_text};
use http::{StatusCode, header};
use jiff::Timestamp;
use parking_lot::RwLock;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::{
    jwk::Key,
    token::{ClaimError, Claims, Token},
    unauthorized,
};
use crate::{config::Oidc, outbound, reply::HttpError};

/// Anyone can send a token that no key fits, so those fetch the keys at most this often.
const THROTTLE: Duration = Duration::from_secs(5);
/// How long a key that the issuer has withdrawn may still be accepted.
const REFRESH: Duration = Duration::from_secs(600);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
/// The firewalls in front of some hosted issuers refuse a request that has none.
const USER_AGENT: &str = concat!("firstlight/", env!("CARGO_PKG_VERSION"));

pub(super) struct Verifier {
    config: Oidc,
    http: reqwest::Client,
    keys: RwLock<Vec<Key>>,
    /// When a token last caused a fetch.
    prompted: Mutex<Option<Instant>>,
}

pub(super) struct Holder {
    pub name: String,
    pub scopes: Vec<String>,
}

#[derive(Deserialize)]
struct KeySet {
    keys: Vec<Value>,
}

impl Verifier {
    /// An issuer that is down does not stop the start, since guests do not depend on it.
    pub async fn start(config: Oidc) -> reqwest::Result<Arc<Self>> {
        let builder = || reqwest::Client::builder().timeout(FETCH_TIMEOUT).user_agent(USER_AGENT);
        let http = outbound::client(builder)?;
        let verifier =
            Arc::new(Self { config, http, keys: RwLock::default(), prompted: Mutex::default() });
        verifier.fetch_keys().await;
        let weak = Arc::downgrade(&verifier);
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(REFRESH).await;
                let Some(verifier) = weak.upgrade() else { return };
                verifier.fetch_keys().await;
            }
        });
        Ok(verifier)
    }

    pub async fn verify(&self, text: &str) -> Result<Holder, HttpError> {
        let token = Token::parse(text).ok_or_else(|| unauthorized("unable to parse auth token"))?;
        let claims = self.verified_claims(&token).await?;
        let Oidc { issuer, audience, roles_claim, username_claim, .. } = &self.config;
        let now = Timestamp::now().as_duration().as_secs_f64();
        if let Err(error) = claims.check(issuer, audience, now) {
            if matches!(error, ClaimError::Issuer | ClaimError::Audience) {
                // The issuer has signed it, so this is likely a setting that lacks a slash.
                let [iss, aud] = ["iss", "aud"].map(|name| claims.get(name).to_string());
                tracing::warn!(iss, aud, "a JWT does not match --oidc-issuer and --oidc-aud");
            }
            let body = json!({"message": "invalid auth token", "error": error.to_string()});
            let refusal = HttpError::with_body(StatusCode::UNAUTHORIZED, &body);
            return Err(refusal.header(header::WWW_AUTHENTICATE, "Bearer"));
        }
        let roles = scalar_list(claims.get(roles_claim));
        let name =
            scalar_text(claims.get(username_claim)).or_else(|| scalar_text(claims.get("sub")));
        let scopes = roles.iter().flat_map(|role| role.split(' ')).map(str::to_owned).collect();
        Ok(Holder { name: name.unwrap_or_default(), scopes })
    }

    /// An issuer may replace a key and keep its id, so any bad signature is a reason to fetch.
    async fn verified_claims(&self, token: &Token<'_>) -> Result<Claims, HttpError> {
        if let Some(claims) = token.verified_claims(&self.keys.read()) {
            return Ok(claims);
        }
        let mut prompted = self.prompted.lock().await;
        if prompted.is_none_or(|at| at.elapsed() >= THROTTLE) {
            // Set before too, in case the caller hangs up and this future is dropped.
            *prompted = Some(Instant::now());
            self.fetch_keys().await;
            *prompted = Some(Instant::now());
        }
        drop(prompted);
        let keys = self.keys.read();
        token.verified_claims(&keys).ok_or_else(|| {
            if keys.iter().any(|key| token.may_be_of(key)) {
                unauthorized("unable to validate auth token")
            } else {
                unauthorized("invalid token signing key")
            }
        })
    }

    async fn fetch_keys(&self) {
        let response = self.http.get(self.config.jwks_url.clone()).send().await;
        match outbound::read_json::<KeySet>(response).await {
            Ok(set) => {
                let keys: Vec<_> = set.keys.iter().filter_map(Key::from_jwk).collect();
                if keys.is_empty() {
                    tracing::warn!("the issuer publishes no key for signatures (--oidc-jwksuri)");
                }
                *self.keys.write() = keys;
            }
            Err(cause) => tracing::warn!(cause, "cannot fetch the issuer's keys (--oidc-jwksuri)"),
        }
    }
}
