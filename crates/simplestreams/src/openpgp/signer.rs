//! A private key that clearsigns.

use std::fmt;

use jiff::Timestamp;
use pgp::{
    composed::{ArmorOptions, Deserializable, DetachedSignature, SignedSecretKey},
    crypto::hash::HashAlgorithm,
    packet::{SignatureConfig, SignatureType, Subpacket, SubpacketData},
    types::{KeyDetails, KeyVersion, Password, SigningKey},
};

use super::{
    KeyError, cleartext, key_packets,
    keyring::{primary_standing, subkey_standing},
};

pub struct Signer {
    key: Box<dyn SigningKey + Send + Sync>,
}

impl Signer {
    /// Takes the first key of an armored or binary file. As GnuPG does, it signs with the newest
    /// signing subkey if there is one, so the primary key may be kept offline.
    pub fn parse(file: &[u8], passphrase: Option<&str>, now: Timestamp) -> Result<Self, KeyError> {
        let packets = key_packets(file)?.into_iter().map(Ok).peekable();
        let secret = SignedSecretKey::from_packets(packets).flatten().next();
        let secret = secret.ok_or(KeyError::NoPrivateKey)?;
        let public = secret.to_public_key();
        let password = Password::from(passphrase.unwrap_or_default());
        let locked =
            |_| passphrase.map_or(KeyError::NeedsPassphrase, |_| KeyError::WrongPassphrase);

        let subkey = (secret.secret_subkeys.into_iter())
            .filter(|sub| {
                subkey_standing(&public, &sub.signed_public_key(), now.as_second()).is_ok()
            })
            .max_by_key(|sub| sub.key.created_at().as_secs());
        if let Some(mut subkey) = subkey {
            subkey.key.remove_password(&password).map_err(locked)?;
            return Ok(Self { key: Box::new(subkey.key) });
        }
        primary_standing(&public, now.as_second(), true).map_err(|_| KeyError::CannotSign)?;
        let mut primary = secret.primary_key;
        primary.remove_password(&password).map_err(locked)?;
        Ok(Self { key: Box::new(primary) })
    }

    pub fn fingerprint(&self) -> String {
        hex::encode_upper(self.key.fingerprint())
    }

    pub fn clearsign(&self, text: &str, now: Timestamp) -> Result<String, KeyError> {
        let text = cleartext::canonical(text);
        let signature =
            self.signature(&text, now).map_err(|error| KeyError::Signing(error.into()))?;
        Ok(cleartext::frame(&text, &signature))
    }

    fn signature(&self, text: &str, now: Timestamp) -> pgp::errors::Result<String> {
        let key = Box::new(&*self.key as &dyn SigningKey);
        let (kind, hash) = (SignatureType::Text, HashAlgorithm::Sha512);
        let mut config = match key.version() {
            KeyVersion::V6 => SignatureConfig::v6(rand::thread_rng(), kind, key.algorithm(), hash)?,
            _ => {
                // Juju's OpenPGP library finds the key by its id alone.
                let mut config = SignatureConfig::v4(kind, key.algorithm(), hash);
                let issuer = SubpacketData::IssuerKeyId(key.legacy_key_id());
                config.hashed_subpackets.push(Subpacket::regular(issuer)?);
                config
            }
        };
        let made = pgp::types::Timestamp::from_secs(u32::try_from(now.as_second())?);
        config.hashed_subpackets.extend([
            Subpacket::regular(SubpacketData::SignatureCreationTime(made))?,
            Subpacket::regular(SubpacketData::IssuerFingerprint(key.fingerprint()))?,
        ]);
        let signature = config.sign(&key, &Password::empty(), text.as_bytes())?;
        DetachedSignature::new(signature).to_armored_string(ArmorOptions::default())
    }
}

impl fmt::Debug for Signer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Signer").field(&self.fingerprint()).finish()
    }
}
