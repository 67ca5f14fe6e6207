//! Requests that we make of other servers.

use std::error::Error;

use reqwest::{Client, ClientBuilder, Response, redirect::Policy};
use serde::de::DeserializeOwned;

/// Far more than any key set, discovery document or token.
const MAX_JSON_SIZE: usize = 1 << 20;

/// A host without CA certificates can still reach plain HTTP servers.
pub fn client(builder: impl Fn() -> ClientBuilder) -> reqwest::Result<Client> {
    builder().build().or_else(|_| builder().tls_certs_only([]).build())
}

/// For a client that sends credentials. reqwest 0.13 drops them at a redirect to another origin,
/// but sends them after all if that origin then redirects to itself. So that step is refused.
pub fn redirects_without_leak() -> Policy {
    Policy::custom(|attempt| {
        let origin = attempt.url().origin();
        let is_at = |url: Option<&url::Url>| url.is_some_and(|url| url.origin() == origin);
        if is_at(attempt.previous().last()) && !is_at(attempt.previous().first()) {
            return attempt
                .error("it redirects to another server, which redirects again; use the final URL");
        }
        Policy::default().redirect(attempt)
    })
}

/// The whole chain of causes, without the URL, which may hold a password.
pub fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

pub(crate) async fn read(mut response: Response, limit: usize) -> Result<Vec<u8>, String> {
    if response.status() != http::StatusCode::OK {
        return Err(format!("the status is {}", response.status()));
    }
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe)? {
        body.extend_from_slice(&chunk);
        if body.len() > limit {
            return Err(format!("the reply is over {limit} bytes"));
        }
    }
    Ok(body)
}

pub(crate) async fn read_json<T: DeserializeOwned>(
    response: reqwest::Result<Response>,
) -> Result<T, String> {
    let body = read(response.map_err(describe)?, MAX_JSON_SIZE).await?;
    // serde's own message may quote the reply, and so a token.
    serde_json::from_slice(&body).map_err(|_| "the reply is not the expected JSON".to_owned())
}
