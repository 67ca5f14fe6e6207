//! The names in `/_/file?name=`: encrypted, since a URL may hold credentials, and expiring.

use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    time::{Duration, SystemTime},
};

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use firstlight_model::Mac;

use crate::{BootFile, Role, Source};

/// Keeps these names apart from anything else made with the key, and from other layouts.
const CONTEXT: &[u8] = b"firstlight file 1";

/// The expiry, the MAC, the role and the flags.
const HEADER_LENGTH: usize = 8 + 6 + 1 + 1;

const IS_URL: u8 = 1;
const HAS_SHA256: u8 = 2;

pub struct Sealer {
    key: LessSafeKey,
    lifetime: Duration,
}

/// For whom, and as what, a file was named.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub mac: Mac,
    pub role: Role,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SealError {
    #[error("this file URL was altered, or was made by another server or before a restart")]
    Forged,
    #[error("this file URL has expired (--url-lifetime)")]
    Expired(Grant),
}

impl Sealer {
    pub fn new(key: &[u8; 32], lifetime: Duration) -> Self {
        let key = UnboundKey::new(&AES_256_GCM_SIV, key).expect("the key has the cipher's length");
        Self { key: LessSafeKey::new(key), lifetime }
    }

    pub(crate) fn seal(&self, out: &mut String, grant: Grant, file: &BootFile, now: SystemTime) {
        let (kind, location) = kind_and_location(&file.source);
        let flags = kind | file.sha256.map_or(0, |_| HAS_SHA256);
        let mut data = Vec::with_capacity(location.len() + 80);
        data.extend(seconds(now).saturating_add(self.lifetime.as_secs()).to_be_bytes());
        data.extend(grant.mac.0);
        data.extend([grant.role as u8, flags]);
        data.extend(file.sha256.iter().flatten());
        data.extend(location);
        self.key
            .seal_in_place_append_tag(nonce(), Aad::from(CONTEXT), &mut data)
            .expect("a name is far below the cipher's limit");
        URL_SAFE_NO_PAD.encode_string(data, out);
    }

    pub(crate) fn open(&self, name: &str, now: SystemTime) -> Result<(Grant, BootFile), SealError> {
        let mut data = URL_SAFE_NO_PAD.decode(name).map_err(|_| SealError::Forged)?;
        let data = self.key.open_in_place(nonce(), Aad::from(CONTEXT), &mut data).ok();
        let (expiry, grant, file) = data.and_then(|data| read(data)).ok_or(SealError::Forged)?;
        if seconds(now) > expiry { Err(SealError::Expired(grant)) } else { Ok((grant, file)) }
    }
}

/// The length of the name that [`Sealer::seal`] gives `file`.
pub fn sealed_length(file: &BootFile) -> usize {
    let (_, location) = kind_and_location(&file.source);
    let digest = file.sha256.map_or(0, |digest| digest.len());
    let bytes = HEADER_LENGTH + digest + location.len() + AES_256_GCM_SIV.tag_len();
    base64::encoded_len(bytes, false).unwrap_or(usize::MAX)
}

fn kind_and_location(source: &Source) -> (u8, &[u8]) {
    match source {
        Source::Path(path) => (0, path.as_os_str().as_bytes()),
        Source::Url(url) => (IS_URL, url.as_str().as_bytes()),
    }
}

/// GCM-SIV is made to survive a repeated nonce (RFC 8452): it then shows only that two names are
/// equal. That keeps names short, for a kernel's cmdline, and needs no state between replicas.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; NONCE_LEN])
}

fn seconds(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
}

fn read(data: &[u8]) -> Option<(u64, Grant, BootFile)> {
    let (expiry, data) = data.split_first_chunk()?;
    let (mac, data) = data.split_first_chunk()?;
    let (&[role, flags], data) = data.split_first_chunk()?;
    let (sha256, location) = match flags & HAS_SHA256 {
        0 => (None, data),
        _ => data.split_first_chunk().map(|(sha256, rest)| (Some(*sha256), rest))?,
    };
    let source = match flags & IS_URL {
        0 => Source::Path(OsStr::from_bytes(location).into()),
        _ => Source::Url(str::from_utf8(location).ok()?.parse().ok()?),
    };
    let grant = Grant { mac: Mac(*mac), role: *Role::ALL.get(usize::from(role))? };
    Some((u64::from_be_bytes(*expiry), grant, BootFile { source, sha256 }))
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, sample::Index};

    use super::*;

    const NOW: SystemTime = SystemTime::UNIX_EPOCH;
    const HOUR: Duration = Duration::from_secs(3600);
    const GRANT: Grant = Grant { mac: Mac([2; 6]), role: Role::Initrd };

    fn sealed(file: &BootFile) -> String {
        let mut name = String::new();
        Sealer::new(&[7; 32], HOUR).seal(&mut name, GRANT, file, NOW);
        name
    }

    #[test]
    fn a_name_hides_its_url_and_needs_its_key_and_expires() {
        let name = sealed(&Source::parse("https://ops:hunter2@h/k").unwrap().into());
        let bytes = URL_SAFE_NO_PAD.decode(&name).unwrap();
        assert!(!String::from_utf8_lossy(&bytes).contains("hunter2"));
        assert_eq!(Sealer::new(&[8; 32], HOUR).open(&name, NOW), Err(SealError::Forged));
        let sealer = Sealer::new(&[7; 32], HOUR);
        assert!(sealer.open(&name, NOW + HOUR).is_ok());
        let late = NOW + HOUR + Duration::from_secs(1);
        assert_eq!(sealer.open(&name, late), Err(SealError::Expired(GRANT)));
    }

    proptest! {
        #[test]
        fn a_name_opens_only_as_it_was_made(
            text in "(https://h)?/[a-zé %]{0,40}",
            sha256: Option<[u8; 32]>,
            place: Index,
        ) {
            let file = BootFile { source: Source::parse(&text).unwrap(), sha256 };
            let (sealer, mut name) = (Sealer::new(&[7; 32], HOUR), sealed(&file));
            prop_assert_eq!(name.len(), sealed_length(&file));
            prop_assert_eq!(sealer.open(&name, NOW), Ok((GRANT, file)));
            let place = place.index(name.len());
            prop_assert_eq!(sealer.open(&name[..place], NOW), Err(SealError::Forged));
            let other = if name.remove(place) == 'A' { 'B' } else { 'A' };
            name.insert(place, other);
            prop_assert_eq!(sealer.open(&name, NOW), Err(SealError::Forged));
        }
    }
}
