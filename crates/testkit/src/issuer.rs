//! An OIDC issuer: discovery, keys, and the client-credentials grant.

use std::sync::Arc;

use aws_lc_rs::{
    rand::SystemRandom,
    rsa,
    signature::{self, EcdsaKeyPair, Ed25519KeyPair, KeyPair},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::Mock;

pub struct Issuer {
    pub mock: Mock,
    key: Arc<Mutex<Key>>,
}

struct Key {
    pair: Pair,
    /// The header of its tokens.
    header: Value,
    jwk: Value,
}

enum Pair {
    Rsa(rsa::KeyPair),
    Ecdsa(EcdsaKeyPair),
    Ed25519(Ed25519KeyPair),
}

impl Key {
    fn generate(algorithm: &str) -> Self {
        let (pair, mut jwk) = match algorithm {
            "ES256" => ecdsa("P-256", &signature::ECDSA_P256_SHA256_FIXED_SIGNING),
            "ES384" => ecdsa("P-384", &signature::ECDSA_P384_SHA384_FIXED_SIGNING),
            "ES512" => ecdsa("P-521", &signature::ECDSA_P521_SHA512_FIXED_SIGNING),
            "EdDSA" | "Ed25519" => {
                let pair = Ed25519KeyPair::generate().unwrap();
                let x = BASE64.encode(pair.public_key());
                (Pair::Ed25519(pair), json!({"kty": "OKP", "crv": "Ed25519", "x": x}))
            }
            _ => {
                let pair = rsa::KeyPair::generate(rsa::KeySize::Rsa2048).unwrap();
                let public = pair.public_key();
                let n = BASE64.encode(public.modulus().big_endian_without_leading_zero());
                let e = BASE64.encode(public.exponent().big_endian_without_leading_zero());
                (Pair::Rsa(pair), json!({"kty": "RSA", "n": n, "e": e}))
            }
        };
        let mut id = [0; 8];
        aws_lc_rs::rand::fill(&mut id).unwrap();
        jwk["kid"] = BASE64.encode(id).into();
        jwk["use"] = "sig".into();
        Self { pair, header: json!({"alg": algorithm, "kid": jwk["kid"]}), jwk }
    }

    fn sign(&self, message: &[u8]) -> Vec<u8> {
        match &self.pair {
            Pair::Ecdsa(pair) => pair.sign(&SystemRandom::new(), message).unwrap().as_ref().into(),
            Pair::Ed25519(pair) => pair.sign(message).as_ref().into(),
            Pair::Rsa(pair) => {
                let padding: &dyn signature::RsaEncoding = match self.header["alg"].as_str() {
                    Some("RS384") => &signature::RSA_PKCS1_SHA384,
                    Some("RS512") => &signature::RSA_PKCS1_SHA512,
                    Some("PS256") => &signature::RSA_PSS_SHA256,
                    Some("PS384") => &signature::RSA_PSS_SHA384,
                    Some("PS512") => &signature::RSA_PSS_SHA512,
                    _ => &signature::RSA_PKCS1_SHA256,
                };
                let mut tag = vec![0; pair.public_modulus_len()];
                pair.sign(padding, &SystemRandom::new(), message, &mut tag).unwrap();
                tag
            }
        }
    }
}

fn ecdsa(curve: &str, algorithm: &'static signature::EcdsaSigningAlgorithm) -> (Pair, Value) {
    let pair = EcdsaKeyPair::generate(algorithm).unwrap();
    let point = &pair.public_key().as_ref()[1..];
    let (x, y) = point.split_at(point.len() / 2);
    let jwk = json!({"kty": "EC", "crv": curve, "x": BASE64.encode(x), "y": BASE64.encode(y)});
    (Pair::Ecdsa(pair), jwk)
}

impl Issuer {
    /// What the client-credentials grant hands out.
    pub const ACCESS_TOKEN: &str = "granted-to-firstlight";

    /// With an RS256 key.
    pub fn start() -> Self {
        Self::signing_with("RS256")
    }

    pub fn signing_with(algorithm: &str) -> Self {
        let key = Arc::new(Mutex::new(Key::generate(algorithm)));
        let shared = key.clone();
        let mock = Mock::start(move |seen| {
            let url = format!("http://{}", seen.headers["host"].to_str().unwrap());
            let body = match seen.target.as_str() {
                "/.well-known/openid-configuration" => json!({
                    "issuer": url, "token_endpoint": format!("{url}/token"),
                    "jwks_uri": format!("{url}/keys"),
                }),
                // Real sets hold keys of kinds that a verifier does not know.
                "/keys" => json!({"keys": [{"kty": "AKP", "kid": "new"}, shared.lock().jwk]}),
                "/token" => json!({"access_token": Self::ACCESS_TOKEN, "expires_in": 3600}),
                _ => return (404, String::new()),
            };
            (200, body.to_string())
        });
        Self { mock, key }
    }

    /// Replaces the signing key.
    pub fn rotate(&self) {
        let mut key = self.key.lock();
        *key = Key::generate(key.header["alg"].as_str().unwrap());
    }

    /// Changes the header of its tokens, and its published key.
    pub fn edit(&self, edit: impl FnOnce(&mut Value, &mut Value)) {
        let key = &mut *self.key.lock();
        edit(&mut key.header, &mut key.jwk);
    }

    /// Whether the `jsonwebtoken` crate finds a token to be signed by the published key. That
    /// shows that this issuer and the server do not merely share a mistake.
    pub fn passes_a_second_verifier(&self, token: &str) -> bool {
        let jwk = serde_json::from_value(self.key.lock().jwk.clone()).unwrap();
        let key = jsonwebtoken::DecodingKey::from_jwk(&jwk).unwrap();
        let algorithm = jsonwebtoken::decode_header(token).unwrap().alg;
        let (signed, signature) = token.rsplit_once('.').unwrap();
        jsonwebtoken::crypto::verify(signature, signed.as_bytes(), &key, algorithm).unwrap()
    }

    /// A token with these claims, and `iss` unless they have it.
    pub fn sign(&self, mut claims: Value) -> String {
        claims.as_object_mut().unwrap().entry("iss").or_insert(self.mock.url.clone().into());
        let key = self.key.lock();
        let signed = [&key.header, &claims].map(|part| BASE64.encode(part.to_string())).join(".");
        format!("{signed}.{}", BASE64.encode(key.sign(signed.as_bytes())))
    }
}
