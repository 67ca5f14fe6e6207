//! Who may use the admin routes: the holder of the admin token, or of a JWT with Hollow's scopes.

mod jwk;
mod jwt;
mod token;

use std::sync::Arc;

use aws_lc_rs::digest::{Digest, SHA256, digest};
use firstlight_model::{Kind, decode_base64};
use http::{HeaderMap, StatusCode, header};
use parking_lot::RwLock;

use crate::{config::Config, reply::HttpError};

/// How the holder of the admin token is named in logs.
const ADMIN: &str = "admin-token";

#[derive(Clone, Copy)]
pub(crate) enum Access {
    Read,
    Write,
    Delete,
    /// To let an installer write over a disk that holds something. No other scope implies it.
    Erase,
}

pub(crate) struct Auth {
    /// Digests are compared, so that timing tells nothing of the token or its length.
    admin_token: RwLock<Digest>,
    jwt: Option<Arc<jwt::Verifier>>,
}

impl Access {
    /// Any one of these is enough.
    fn is_granted_by(self, scope: &str, kind: Kind) -> bool {
        let (broad, verbs): (&[&str], &[&str]) = match self {
            Self::Read => (&["read"], &["read"]),
            Self::Write => (&["write", "create", "update"], &["create", "update"]),
            Self::Delete => (&["write", "delete"], &["delete"]),
            Self::Erase => (&["erase"], &[]),
        };
        let narrow = scope.strip_prefix("metadata:").and_then(|rest| rest.split_once(':'));
        broad.contains(&scope)
            || narrow.is_some_and(|(verb, noun)| verbs.contains(&verb) && noun == kind.name())
    }
}

impl Auth {
    pub async fn new(config: &Config) -> reqwest::Result<Self> {
        let jwt = match &config.oidc {
            Some(oidc) => Some(jwt::Verifier::start(oidc.clone()).await?),
            None => None,
        };
        Ok(Self { admin_token: digest(&SHA256, config.admin_token.as_bytes()).into(), jwt })
    }

    /// The caller's name, if it may do each of `accesses` to each of `kinds`.
    pub async fn allow(
        &self,
        headers: &HeaderMap,
        accesses: &[Access],
        kinds: &[Kind],
    ) -> Result<String, HttpError> {
        let token = bearer(headers)?;
        if self.is_admin_token(token.as_bytes()) {
            return Ok(ADMIN.to_owned());
        }
        let verifier = self.jwt.as_ref().ok_or_else(|| unauthorized("invalid auth token"))?;
        let holder = verifier.verify(token).await?;
        let has = |access: Access, kind| {
            holder.scopes.iter().any(|scope| access.is_granted_by(scope, kind))
        };
        if accesses.iter().all(|access| kinds.iter().all(|kind| has(*access, *kind))) {
            Ok(holder.name)
        } else {
            Err(HttpError::new(StatusCode::FORBIDDEN, "not authorized, missing required scope"))
        }
    }

    /// Like [`Self::allow`] for a whole record, but the admin token may also be the password of
    /// basic authentication. Browsers replay that, so it is only for a route that changes nothing.
    pub async fn allow_basic(
        &self,
        headers: &HeaderMap,
        accesses: &[Access],
    ) -> Result<String, HttpError> {
        if bearer(headers).is_ok() {
            return self.allow(headers, accesses, &Kind::ALL).await;
        }
        if basic_password(headers).is_some_and(|password| self.is_admin_token(&password)) {
            return Ok(ADMIN.to_owned());
        }
        let problem = "give the admin token as the password, as in http://admin:TOKEN@host/";
        Err(unauthorized(problem).header(header::WWW_AUTHENTICATE, "Basic realm=\"firstlight\""))
    }

    pub fn is_admin_token(&self, token: &[u8]) -> bool {
        digest(&SHA256, token).as_ref() == self.admin_token.read().as_ref()
    }

    pub fn set_admin_token(&self, token: &str) {
        *self.admin_token.write() = digest(&SHA256, token.as_bytes());
    }
}

fn bearer(headers: &HeaderMap) -> Result<&str, HttpError> {
    let refuse = |fault| {
        unauthorized(&format!("{fault} authorization header, expected format: \"Bearer token\""))
    };
    let value = headers.get(header::AUTHORIZATION).filter(|value| !value.is_empty());
    // Release 0.1.0 gave Hollow's very body for this on the admin routes too, and tested that.
    let value = value.ok_or_else(|| refuse("missing").without_code())?;
    let words = value.to_str().ok().and_then(|text| text.split_once(' '));
    let token = words.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    token.map(|(_, token)| token.trim()).ok_or_else(|| refuse("invalid"))
}

fn basic_password(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, encoded) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let pair = decode_base64(encoded.trim()).filter(|_| scheme.eq_ignore_ascii_case("basic"))?;
    pair.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from)
}

fn unauthorized(message: &str) -> HttpError {
    HttpError::new(StatusCode::UNAUTHORIZED, message).header(header::WWW_AUTHENTICATE, "Bearer")
}
