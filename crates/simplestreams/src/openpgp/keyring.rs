//! Public keys, and the check of a signature against them.
//!
//! As with `gpgv`, a key is trusted because it is in the keyring. Its self-signatures only say when
//! it may sign, so one made with SHA-1, like that of Canonical's image key, is no obstacle.

use std::sync::Arc;

use jiff::Timestamp;
use pgp::{
    composed::{Deserializable, SignedPublicKey, SignedPublicSubKey},
    crypto::hash::HashAlgorithm,
    packet::{Signature, SignatureType},
    types::{KeyDetails, Tag, VerifyingKey},
};

use super::{Cleartext, KeyError, SignatureError, cleartext::issuer, key_packets};

#[derive(Clone, Debug, Default)]
pub struct Keyring {
    keys: Vec<Arc<SignedPublicKey>>,
}

impl Keyring {
    /// Reads a binary keyring, or any number of armored ones.
    pub fn parse(file: &[u8]) -> Result<Self, KeyError> {
        let packets = key_packets(file)?.into_iter().map(Ok).peekable();
        let keys: Vec<_> = SignedPublicKey::from_packets(packets).flatten().map(Arc::new).collect();
        if keys.is_empty() { Err(KeyError::NoPublicKey) } else { Ok(Self { keys }) }
    }

    pub fn extend(&mut self, other: Self) {
        self.keys.extend(other.keys);
    }

    /// The key with this fingerprint alone, if it is here.
    pub fn only(mut self, fingerprint: &str) -> Option<Self> {
        self.keys.retain(|key| hex::encode(key.fingerprint()).eq_ignore_ascii_case(fingerprint));
        (!self.keys.is_empty()).then_some(self)
    }

    /// Succeeds if any signature is good and by a key that could sign when it did.
    pub fn verify(&self, message: &Cleartext, now: Timestamp) -> Result<(), SignatureError> {
        let mut failure = SignatureError::UnknownKey { key: message.issuers().join(", ") };
        for signature in &message.signatures {
            match self.check(signature, &message.text, now) {
                Some(Ok(())) => return Ok(()),
                Some(Err(error)) => failure = error,
                None => {}
            }
        }
        Err(failure)
    }

    /// `None` if the signature's key is not here.
    fn check(
        &self,
        signature: &Signature,
        text: &str,
        now: Timestamp,
    ) -> Option<Result<(), SignatureError>> {
        let made = created(signature);
        self.keys.iter().find_map(|key| {
            if is_issuer(&key.primary_key, signature) {
                let standing = primary_standing(key, made, true);
                return Some(check_with(&key.primary_key, standing, signature, text, now));
            }
            let subkey = key.public_subkeys.iter().find(|sub| is_issuer(&sub.key, signature))?;
            Some(check_with(&subkey.key, subkey_standing(key, subkey, made), signature, text, now))
        })
    }
}

fn is_issuer(key: &impl KeyDetails, signature: &Signature) -> bool {
    signature.issuer_fingerprint().contains(&&key.fingerprint())
        || signature.issuer_key_id().contains(&&key.legacy_key_id())
}

fn check_with(
    key: &impl VerifyingKey,
    standing: Standing,
    signature: &Signature,
    text: &str,
    now: Timestamp,
) -> Result<(), SignatureError> {
    let unusable = |reason| SignatureError::Unusable { key: issuer(signature), reason };
    signature
        .verify(key, text.as_bytes())
        .map_err(|_| SignatureError::Forged { key: issuer(signature) })?;
    standing.map_err(unusable)?;
    if signature.hash_alg() == Some(HashAlgorithm::Md5) {
        return Err(unusable("signed with MD5, which is broken"));
    }
    if has_lapsed(created(signature), signature.signature_expiration_time(), now.as_second()) {
        return Err(unusable("made a signature that has expired"));
    }
    Ok(())
}

/// Why a key may not sign at some moment.
type Standing = Result<(), &'static str>;

/// `signs` is false when a subkey signs, and the primary key need only be alive.
pub(super) fn primary_standing(key: &SignedPublicKey, at: i64, signs: bool) -> Standing {
    let primary = &key.primary_key;
    let is_own = |signature: &&Signature| signature.verify_key(primary).is_ok();
    if key.details.revocation_signatures.iter().any(|signature| is_own(&signature)) {
        return Err("is revoked");
    }
    let certifications = key.details.users.iter().flat_map(|user| {
        user.signatures.iter().filter(|signature| {
            signature.typ() != Some(SignatureType::CertRevocation)
                && signature.verify_certification(primary, Tag::UserId, &user.id).is_ok()
        })
    });
    let direct = key.details.direct_signatures.iter().filter(is_own);
    let newest = direct.chain(certifications).max_by_key(|signature| created(signature));
    binding_standing(primary, newest.ok_or("has no valid self-signature")?, at, signs)
}

pub(super) fn subkey_standing(
    key: &SignedPublicKey,
    sub: &SignedPublicSubKey,
    at: i64,
) -> Standing {
    primary_standing(key, at, false)?;
    let primary = &key.primary_key;
    let is_own =
        |signature: &&Signature| signature.verify_subkey_binding(primary, &sub.key).is_ok();
    let bindings: Vec<_> = sub.signatures.iter().filter(is_own).collect();
    if bindings.iter().any(|binding| binding.typ() == Some(SignatureType::SubkeyRevocation)) {
        return Err("is revoked");
    }
    // Anyone can append a subkey to a published key: both keys must vouch for each other.
    let is_mutual = |binding: &&Signature| {
        let back = binding.embedded_signature();
        back.is_some_and(|back| back.verify_primary_key_binding(&sub.key, primary).is_ok())
    };
    let newest = bindings.into_iter().max_by_key(|binding| created(binding)).filter(is_mutual);
    binding_standing(&sub.key, newest.ok_or("is not bound to its primary key")?, at, true)
}

fn binding_standing(key: &impl KeyDetails, binding: &Signature, at: i64, signs: bool) -> Standing {
    let flags = binding.key_flags();
    // Old keys state no uses, which allows them all.
    if signs && !flags.sign() && flags != Default::default() {
        return Err("is not meant for signing");
    }
    if has_lapsed(key.created_at().as_secs().into(), binding.key_expiration_time(), at) {
        return Err("had expired when it signed");
    }
    Ok(())
}

fn has_lapsed(start: i64, lifetime: Option<pgp::types::Duration>, at: i64) -> bool {
    let seconds = lifetime.map_or(0, |lifetime| i64::from(lifetime.as_secs()));
    seconds > 0 && at >= start + seconds
}

fn created(signature: &Signature) -> i64 {
    signature.created().map_or(0, |time| time.as_secs().into())
}
