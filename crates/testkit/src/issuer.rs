//! An OIDC issuer: discovery, keys, and the client-credentials grant.

use std::sync::Arc;

use aws_lc_rs::{encoding::AsDer, rsa, signature};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use parking_lot::Mutex;
use serde_json::{Value, json};
use signature::KeyPair;

use crate::Mock;

pub struct Issuer {
    pub mock: Mock,
    key: Arc<Mutex<Key>>,
}

struct Key {
    id: String,
    pair: rsa::KeyPair,
}

impl Key {
    fn generate() -> Self {
        let pair = rsa::KeyPair::generate(rsa::KeySize::Rsa2048).unwrap();
        let public = pair.public_key().as_der().unwrap();
        Self { id: BASE64.encode(&public.as_ref()[40..48]), pair }
    }

    fn jwk(&self) -> Value {
        let public = self.pair.public_key();
        let n = BASE64.encode(public.modulus().big_endian_without_leading_zero());
        let e = BASE64.encode(public.exponent().big_endian_without_leading_zero());
        json!({"kty": "RSA", "kid": self.id, "use": "sig", "n": n, "e": e})
    }
}

impl Issuer {
    /// What the client-credentials grant hands out.
    pub const ACCESS_TOKEN: &str = "granted-to-firstlight";

    pub fn start() -> Self {
        let key = Arc::new(Mutex::new(Key::generate()));
        let shared = key.clone();
        let mock = Mock::start(move |seen| {
            let url = format!("http://{}", seen.headers["host"].to_str().unwrap());
            let body = match seen.target.as_str() {
                "/.well-known/openid-configuration" => json!({
                    "issuer": url, "token_endpoint": format!("{url}/token"),
                    "jwks_uri": format!("{url}/keys"),
                }),
                // Real sets hold keys of kinds that a verifier does not know.
                "/keys" => json!({"keys": [{"kty": "AKP", "kid": "new"}, shared.lock().jwk()]}),
                "/token" => json!({"access_token": Self::ACCESS_TOKEN, "expires_in": 3600}),
                _ => return (404, String::new()),
            };
            (200, body.to_string())
        });
        Self { mock, key }
    }

    /// Replaces the signing key.
    pub fn rotate(&self) {
        *self.key.lock() = Key::generate();
    }

    /// An RS256 token with these claims, and `iss` unless they have it.
    pub fn sign(&self, mut claims: Value) -> String {
        claims.as_object_mut().unwrap().entry("iss").or_insert(self.mock.url.clone().into());
        let key = self.key.lock();
        let header = json!({"alg": "RS256", "kid": key.id});
        let signed = [header, claims].map(|part| BASE64.encode(part.to_string())).join(".");
        let mut tag = vec![0; key.pair.public_modulus_len()];
        let random = aws_lc_rs::rand::SystemRandom::new();
        key.pair.sign(&signature::RSA_PKCS1_SHA256, &random, signed.as_bytes(), &mut tag).unwrap();
        format!("{signed}.{}", BASE64.encode(tag))
    }
}
