//! Checks JWTs against an issuer's published keys, and follows their rotation.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use firstlight_model::json::{scalar_list, scalar_text};
use http::{StatusCode, header};
use jsonwebtoken::{DecodingKey, Validation, errors::ErrorKind};
use parking_lot::RwLock;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Mutex;

use super::unauthorized;
use crate::{Oidc, outbound, reply::Refusal};

/// Anyone can send an unknown key id, so those fetch the keys at most this often.
const THROTTLE: Duration = Duration::from_secs(5);
/// How long a key that the issuer has withdrawn may still be accepted.
const REFRESH: Duration = Duration::from_secs(600);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Verifier {
    config: Oidc,
    http: reqwest::Client,
    keys: RwLock<HashMap<String, Arc<DecodingKey>>>,
    /// When an unknown key id last caused a fetch.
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
        let http = outbound::client(|| reqwest::Client::builder().timeout(FETCH_TIMEOUT))?;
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

    pub async fn verify(&self, token: &str) -> Result<Holder, Refusal> {
        let head = jsonwebtoken::decode_header(token)
            .map_err(|_| unauthorized("unable to parse auth token"))?;
        let id = head.kid.ok_or_else(|| unauthorized("unable to parse auth token header"))?;
        let key = self.key(&id).await.ok_or_else(|| unauthorized("invalid token signing key"))?;
        let mut validation = Validation::new(head.alg);
        validation.set_issuer(&[&self.config.issuer]);
        validation.set_audience(&[&self.config.audience]);
        validation.set_required_spec_claims(&["iss", "aud"]);
        validation.validate_nbf = true;
        let decoded = jsonwebtoken::decode::<Value>(token, &key, &validation);
        let claims = decoded.map_err(|error| refusal_for(error.kind()))?.claims;
        let roles = scalar_list(&claims[&self.config.roles_claim]);
        let name = scalar_text(&claims[&self.config.username_claim])
            .or_else(|| scalar_text(&claims["sub"]));
        let scopes = roles.iter().flat_map(|role| role.split(' ')).map(str::to_owned).collect();
        Ok(Holder { name: name.unwrap_or_default(), scopes })
    }

    async fn key(&self, id: &str) -> Option<Arc<DecodingKey>> {
        let known = || self.keys.read().get(id).cloned();
        if known().is_none() {
            let mut prompted = self.prompted.lock().await;
            if known().is_none() && prompted.is_none_or(|at| at.elapsed() >= THROTTLE) {
                // Set before too, in case the caller hangs up and this future is dropped.
                *prompted = Some(Instant::now());
                self.fetch_keys().await;
                *prompted = Some(Instant::now());
            }
        }
        known()
    }

    async fn fetch_keys(&self) {
        match outbound::read_json::<KeySet>(
            self.http.get(self.config.jwks_url.clone()).send().await,
        )
        .await
        {
            Ok(set) => *self.keys.write() = set.keys.into_iter().filter_map(signing_key).collect(),
            Err(cause) => tracing::warn!(cause, "cannot fetch the issuer's keys (--oidc-jwksuri)"),
        }
    }
}

/// Skips kinds of key that we do not know, and shared secrets: a published one proves nothing.
fn signing_key(jwk: Value) -> Option<(String, Arc<DecodingKey>)> {
    let id = jwk["kid"].as_str().filter(|_| jwk["kty"] != "oct" && jwk["use"] != "enc")?.to_owned();
    Some((id, DecodingKey::from_jwk(&serde_json::from_value(jwk).ok()?).ok()?.into()))
}

fn refusal_for(error: &ErrorKind) -> Refusal {
    let fault = match error {
        ErrorKind::ExpiredSignature => "token is expired (exp)".to_owned(),
        ErrorKind::ImmatureSignature => "token not valid yet (nbf)".to_owned(),
        ErrorKind::InvalidIssuer => "invalid issuer claim (iss)".to_owned(),
        ErrorKind::InvalidAudience => "invalid audience claim (aud)".to_owned(),
        ErrorKind::MissingRequiredClaim(name) | ErrorKind::InvalidClaimFormat(name) => {
            format!("missing or malformed claim ({name})")
        }
        _ => return unauthorized("unable to validate auth token"),
    };
    let body = json!({"message": "invalid auth token", "error": fault});
    Refusal::with_body(StatusCode::UNAUTHORIZED, &body).header(header::WWW_AUTHENTICATE, "Bearer")
}
