//! An issuer's public keys (RFC 7517), and the signatures that they make (RFC 7518, section 3).

use aws_lc_rs::signature::{
    self, RsaParameters, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm,
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use serde_json::Value;

/// SEC 1's mark of a point that has both of its coordinates.
const UNCOMPRESSED_POINT: u8 = 4;

pub(super) struct Key {
    pub id: Option<String>,
    /// The one algorithm that the key is for, if its issuer says.
    algorithm: Option<String>,
    material: Material,
}

enum Material {
    Rsa(RsaPublicKeyComponents<Vec<u8>>),
    /// A curve has one algorithm, which goes by these names.
    Curve {
        names: &'static [&'static str],
        key: UnparsedPublicKey<Vec<u8>>,
    },
}

impl Key {
    /// `None` for a key that is not for signatures or of no known kind, and for a shared secret:
    /// a published one proves nothing.
    pub fn from_jwk(jwk: &Value) -> Option<Self> {
        let operations = jwk["key_ops"].as_array();
        let signs = |operation: &Value| operation == "verify" || operation == "sign";
        if jwk["use"] == "enc" || operations.is_some_and(|all| !all.iter().any(signs)) {
            return None;
        }
        let material = match (jwk["kty"].as_str()?, jwk["crv"].as_str().unwrap_or_default()) {
            ("RSA", _) => Material::Rsa(RsaPublicKeyComponents {
                n: integer(&jwk["n"])?,
                e: integer(&jwk["e"])?,
            }),
            ("EC", "P-256") => ecdsa(jwk, 32, &["ES256"], &signature::ECDSA_P256_SHA256_FIXED)?,
            ("EC", "P-384") => ecdsa(jwk, 48, &["ES384"], &signature::ECDSA_P384_SHA384_FIXED)?,
            ("EC", "P-521") => ecdsa(jwk, 66, &["ES512"], &signature::ECDSA_P521_SHA512_FIXED)?,
            // RFC 8037 gives the first name, and RFC 9864 the second.
            ("OKP", "Ed25519") => Material::Curve {
                names: &["EdDSA", "Ed25519"],
                key: UnparsedPublicKey::new(&signature::ED25519, bytes(&jwk["x"])?),
            },
            _ => return None,
        };
        let text = |name: &str| jwk[name].as_str().filter(|it| !it.is_empty()).map(str::to_owned);
        Some(Self { id: text("kid"), algorithm: text("alg"), material })
    }

    /// `algorithm` is the token's own claim, so it counts only if it fits the key (RFC 8725, 3.1).
    pub fn verifies(&self, algorithm: &str, message: &[u8], signature: &[u8]) -> bool {
        match &self.material {
            Material::Rsa(key) => {
                self.algorithm.as_deref().is_none_or(|only| only == algorithm)
                    && rsa_parameters(algorithm).is_some_and(|parameters| {
                        key.verify(parameters, message, signature).is_ok()
                    })
            }
            Material::Curve { names, key } => {
                names.contains(&algorithm) && key.verify(message, signature).is_ok()
            }
        }
    }
}

fn rsa_parameters(algorithm: &str) -> Option<&'static RsaParameters> {
    Some(match algorithm {
        "RS256" => &signature::RSA_PKCS1_2048_8192_SHA256,
        "RS384" => &signature::RSA_PKCS1_2048_8192_SHA384,
        "RS512" => &signature::RSA_PKCS1_2048_8192_SHA512,
        "PS256" => &signature::RSA_PSS_2048_8192_SHA256,
        "PS384" => &signature::RSA_PSS_2048_8192_SHA384,
        "PS512" => &signature::RSA_PSS_2048_8192_SHA512,
        _ => return None,
    })
}

/// `size` is how many bytes a coordinate has on that curve.
fn ecdsa(
    jwk: &Value,
    size: usize,
    names: &'static [&'static str],
    algorithm: &'static dyn VerificationAlgorithm,
) -> Option<Material> {
    let mut point = vec![UNCOMPRESSED_POINT];
    for name in ["x", "y"] {
        let coordinate = integer(&jwk[name])?;
        point.extend(std::iter::repeat_n(0, size.checked_sub(coordinate.len())?));
        point.extend(coordinate);
    }
    Some(Material::Curve { names, key: UnparsedPublicKey::new(algorithm, point) })
}

/// Without leading zeros. Java's issuers add one for the sign, and Go's drop those that belong.
fn integer(value: &Value) -> Option<Vec<u8>> {
    Some(bytes(value)?.into_iter().skip_while(|byte| *byte == 0).collect())
}

/// Some issuers pad a key's numbers, or write them in base64's other alphabet.
fn bytes(value: &Value) -> Option<Vec<u8>> {
    let text = value.as_str()?.trim_end_matches('=').replace('+', "-").replace('/', "_");
    BASE64_URL_SAFE_NO_PAD.decode(text).ok()
}
