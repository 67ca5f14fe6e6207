//! OAuth's client-credentials grant (RFC 6749, section 4.4), at an endpoint found by discovery.

use std::time::{Duration, Instant};

use firstlight_model::json::scalar_text;
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Mutex;
use url::form_urlencoded::byte_serialize;

use crate::{config::Credentials, outbound};

/// A token is replaced this long before it expires.
const MARGIN: Duration = Duration::from_secs(10);

pub(super) struct Tokens {
    http: reqwest::Client,
    credentials: Credentials,
    held: Mutex<Option<Token>>,
}

struct Token {
    text: String,
    granted: Instant,
    life: Duration,
}

#[derive(Deserialize)]
struct Discovery {
    token_endpoint: String,
}

#[derive(Deserialize)]
struct Grant {
    access_token: String,
    /// Some issuers write it as a string, or with a fraction.
    #[serde(default)]
    expires_in: Value,
}

impl Tokens {
    pub fn new(http: reqwest::Client, credentials: Credentials) -> Self {
        Self { http, credentials, held: Mutex::default() }
    }

    /// A token that has not expired, and is not the one that was just `refused`.
    pub async fn current(&self, refused: Option<&str>) -> Result<String, String> {
        let mut held = self.held.lock().await;
        let is_good = |token: &&Token| {
            token.granted.elapsed() + MARGIN < token.life && refused != Some(&token.text)
        };
        match held.as_ref().filter(is_good) {
            Some(token) => Ok(token.text.clone()),
            None => Ok(held.insert(self.grant().await?).text.clone()),
        }
    }

    async fn grant(&self) -> Result<Token, String> {
        let Credentials { issuer, client_id, client_secret, audience, scopes } = &self.credentials;
        let discovery =
            format!("{}/.well-known/openid-configuration", issuer.as_str().trim_end_matches('/'));
        let found = outbound::read_json(self.http.get(discovery).send().await).await;
        let Discovery { token_endpoint } =
            found.map_err(|cause| format!("OIDC discovery: {cause}"))?;

        let scope = scopes.join(" ");
        let mut form = vec![("grant_type", "client_credentials")];
        // An empty scope is no valid one (RFC 6749, section 3.3).
        if !scope.is_empty() {
            form.push(("scope", &scope));
        }
        form.extend(audience.as_deref().map(|audience| ("audience", audience)));
        let [user, password] = [client_id, client_secret]
            .map(|text| byte_serialize(text.as_bytes()).collect::<String>());
        let granted = Instant::now();
        let request = self.http.post(&token_endpoint).basic_auth(user, Some(password));
        let mut response = request.form(&form).send().await;
        // Issuers take the credentials in either place, and few say which.
        if response.as_ref().is_ok_and(|response| response.status().is_client_error()) {
            form.extend([("client_id", client_id.as_str()), ("client_secret", client_secret)]);
            response = self.http.post(&token_endpoint).form(&form).send().await;
        }
        let grant = outbound::read_json::<Grant>(response).await;
        let grant = grant.map_err(|cause| format!("the token request: {cause}"))?;
        let seconds = scalar_text(&grant.expires_in).and_then(|text| text.parse().ok());
        let life = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        Ok(Token { text: grant.access_token, granted, life: life.unwrap_or(Duration::MAX) })
    }
}
