//! Whose signature a source needs, and where the keys of the public streams come from.

use std::{collections::HashMap, path::PathBuf, sync::Arc};

use jiff::Timestamp;
use tokio::sync::Mutex;
use url::Url;

use crate::{
    Fetcher, Location,
    openpgp::{Cleartext, Keyring, SignatureError},
};

/// Canonical's Ubuntu Cloud Image Builder, UEC Image Automatic Signing Key, and Juju Tools.
pub const CANONICAL_FINGERPRINTS: [&str; 3] = [
    "4A3CE3CD565D7EB5C810E2B97FF3F408476CF100",
    "D2EB44626FDDC30B513D5BB71A5D6C4C7DB87C81",
    "4286E8DA42CF6232F215EC37378F62AF6A157DB3",
];
pub const SYSTEM_KEYRING: &str = "/usr/share/keyrings/ubuntu-cloudimage-keyring.gpg";
pub const KEY_SERVER: &str = "https://keyserver.ubuntu.com";

/// Whatever the choice, a signature that is checked and fails is an error.
#[derive(Clone, Debug)]
pub enum Trust {
    /// Must be signed by one of these keys.
    Keyring(Keyring),
    /// Must be signed by one of these keys or by a pinned one.
    Public(Keyring, PinnedKeys),
    /// May be unsigned. If it is signed, then by a pinned key.
    IfSigned(PinnedKeys),
    /// Signatures are stripped and not checked.
    Unchecked,
}

impl Trust {
    pub fn needs_signature(&self) -> bool {
        matches!(self, Self::Keyring(_) | Self::Public(..))
    }

    /// The error for a file that lacks a signature and should have one.
    pub(crate) fn unsigned_error(&self) -> SignatureError {
        if self.needs_signature() { SignatureError::Unsigned } else { SignatureError::Missing }
    }

    pub(crate) async fn verify(
        &self,
        message: &Cleartext,
        fetcher: &Fetcher,
    ) -> Result<(), SignatureError> {
        let now = Timestamp::now();
        let pinned = match self {
            Self::Unchecked => return Ok(()),
            Self::Keyring(keyring) => return keyring.verify(message, now),
            Self::Public(keyring, pinned) => match keyring.verify(message, now) {
                Err(SignatureError::UnknownKey { .. }) => pinned,
                verdict => return verdict,
            },
            Self::IfSigned(pinned) => pinned,
        };
        pinned.keys_for(&message.issuers(), fetcher).await?.verify(message, now)
    }
}

/// Keys known by their fingerprints, and fetched when a signature first names one. Neither the
/// keyring nor the key server is trusted: a key counts only if it has a pinned fingerprint.
#[derive(Clone, Debug)]
pub struct PinnedKeys {
    fingerprints: Vec<String>,
    keyring: PathBuf,
    key_server: Option<Url>,
    found: Arc<Mutex<HashMap<String, Keyring>>>,
}

impl PinnedKeys {
    pub fn new(fingerprints: &[&str], keyring: PathBuf, key_server: Option<Url>) -> Self {
        let fingerprints = fingerprints.iter().map(|pin| pin.to_ascii_uppercase()).collect();
        Self { fingerprints, keyring, key_server, found: Arc::default() }
    }

    async fn keys_for(
        &self,
        issuers: &[String],
        fetcher: &Fetcher,
    ) -> Result<Keyring, SignatureError> {
        // A key id is the end of a fingerprint.
        let is_named = |pin: &&String| issuers.iter().any(|issuer| pin.ends_with(issuer));
        let Some(pin) = self.fingerprints.iter().find(is_named) else {
            return Ok(Keyring::default());
        };
        let mut found = self.found.lock().await;
        if let Some(key) = found.get(pin) {
            return Ok(key.clone());
        }
        let mut tried = Vec::new();
        for place in self.places(pin) {
            match fetcher.read(&place).await {
                Ok(file) => match Keyring::parse(&file).ok().and_then(|keys| keys.only(pin)) {
                    Some(key) => return Ok(found.entry(pin.clone()).or_insert(key).clone()),
                    None => tried.push(format!("{place}: no key with that fingerprint")),
                },
                Err(error) => tried.push(error.to_string()),
            }
        }
        Err(SignatureError::KeyUnavailable { key: pin.clone(), tried: tried.join("; ") })
    }

    fn places(&self, pin: &str) -> Vec<Location> {
        let lookup = self.key_server.clone().map(|mut url| {
            url.set_path(&format!("{}/pks/lookup", url.path().trim_end_matches('/')));
            url.set_query(Some(&format!("op=get&options=mr&search=0x{pin}")));
            Location::Web(url)
        });
        [Location::Directory(self.keyring.clone())].into_iter().chain(lookup).collect()
    }
}
