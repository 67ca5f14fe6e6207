//! A signed JWT (RFC 7515 and RFC 7519): its parts, and what its claims say.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::jwk::Key;

/// For clocks that differ, in seconds.
const LEEWAY: f64 = 60.0;

pub(super) struct Token<'a> {
    header: Header,
    signed: &'a str,
    payload: &'a str,
    signature: Vec<u8>,
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    /// Extensions that a reader must understand. We understand none.
    crit: Option<Vec<String>>,
}

/// Of a token whose signature is good.
pub(super) struct Claims(Map<String, Value>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum ClaimError {
    #[error("token is expired (exp)")]
    Expired,
    #[error("token not valid yet (nbf)")]
    Early,
    #[error("invalid issuer claim (iss)")]
    Issuer,
    #[error("invalid audience claim (aud)")]
    Audience,
    #[error("missing or malformed claim ({0})")]
    Malformed(&'static str),
}

impl<'a> Token<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (signed, signature) = text.rsplit_once('.')?;
        let (header, payload) = signed.split_once('.')?;
        let header: Header = serde_json::from_slice(&decode(header)?).ok()?;
        if header.crit.is_some() {
            return None;
        }
        Some(Self { header, signed, payload, signature: decode(signature)? })
    }

    /// A key id is optional on both sides, and two keys may share one (RFC 7517, section 4.5).
    pub fn may_be_of(&self, key: &Key) -> bool {
        self.header.kid.is_none() || key.id.is_none() || key.id == self.header.kid
    }

    /// The claims, if one of the keys has signed them.
    pub fn verified_claims(&self, keys: &[Key]) -> Option<Claims> {
        keys.iter().find(|key| {
            self.may_be_of(key)
                && key.verifies(&self.header.alg, self.signed.as_bytes(), &self.signature)
        })?;
        serde_json::from_slice(&decode(self.payload)?).ok().map(Claims)
    }
}

fn decode(part: &str) -> Option<Vec<u8>> {
    BASE64_URL_SAFE_NO_PAD.decode(part).ok()
}

impl Claims {
    /// `now` is in seconds since 1970, as the claims' times are.
    pub fn check(&self, issuer: &str, audience: &str, now: f64) -> Result<(), ClaimError> {
        if self.time("exp")?.is_some_and(|expiry| expiry + LEEWAY < now) {
            return Err(ClaimError::Expired);
        }
        if self.time("nbf")?.is_some_and(|start| start - LEEWAY > now) {
            return Err(ClaimError::Early);
        }
        if !self.lists("iss", issuer)? {
            return Err(ClaimError::Issuer);
        }
        if self.lists("aud", audience)? { Ok(()) } else { Err(ClaimError::Audience) }
    }

    /// The claim of that very name, such as Auth0's `https://example.com/roles`, or else the one
    /// at that path, such as Keycloak's `realm_access.roles`. Null if there is neither.
    pub fn get(&self, name: &str) -> &Value {
        find(&self.0, name).unwrap_or(&Value::Null)
    }

    /// A time may have a fraction (RFC 7519, section 2).
    fn time(&self, name: &'static str) -> Result<Option<f64>, ClaimError> {
        match self.get(name) {
            Value::Null => Ok(None),
            value => value.as_f64().map(Some).ok_or(ClaimError::Malformed(name)),
        }
    }

    fn lists(&self, name: &'static str, wanted: &str) -> Result<bool, ClaimError> {
        match self.get(name) {
            Value::String(only) => Ok(only == wanted),
            Value::Array(all) => Ok(all.iter().any(|item| item == wanted)),
            _ => Err(ClaimError::Malformed(name)),
        }
    }
}

/// Each dot may end a step of the path or be part of a name, as in a client called `api.example`.
fn find<'a>(members: &'a Map<String, Value>, path: &str) -> Option<&'a Value> {
    members.get(path).or_else(|| {
        path.match_indices('.')
            .find_map(|(at, _)| find(members.get(&path[..at])?.as_object()?, &path[at + 1..]))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn claims(text: &str) -> Claims {
        Claims(serde_json::from_str(text).unwrap())
    }

    #[test]
    fn a_time_is_any_number_and_has_a_minutes_leeway() {
        for (times, verdict) in [
            (r#""exp": 940.5"#, Ok(())),
            (r#""exp": 939.5"#, Err(ClaimError::Expired)),
            (r#""exp": 1.7e9, "nbf": 1059.9"#, Ok(())),
            (r#""nbf": 1061"#, Err(ClaimError::Early)),
            (r#""exp": -1"#, Err(ClaimError::Expired)),
            (r#""exp": "2000""#, Err(ClaimError::Malformed("exp"))),
            (r#""exp": 1e999"#, Err(ClaimError::Malformed("exp"))),
        ] {
            let claims = claims(&format!(r#"{{"iss": "i", "aud": ["x", "a"], {times}}}"#));
            assert_eq!(claims.check("i", "a", 1000.0), verdict, "{times}");
        }
    }

    #[test]
    fn a_claim_is_found_by_its_name_or_its_path() {
        let claims = claims(
            r#"{"a.b": 1, "a": {"b": 2, "c": 3, "api.example": {"roles": 4}}, "https://x.y/r": 5}"#,
        );
        let names = ["a.b", "a.c", "a.api.example.roles", "https://x.y/r", "a.c.d"];
        assert_eq!(json!(names.map(|name| claims.get(name))), json!([1, 3, 4, 5, null]));
    }
}
