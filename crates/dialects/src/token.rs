//! Session tokens and tickets. Both carry their own expiry, so a server keeps no list of them.

use std::fmt;

use aws_lc_rs::{
    aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    rand,
};
use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use jiff::Timestamp;

/// The longest life of a session token, as AWS and Firecracker have it.
pub const MAX_TTL_SECONDS: u32 = 21_600;

/// Room for the longest text that is worth decoding.
const MAX_SEALED_SIZE: usize = 96;
const EXPIRY_SIZE: usize = size_of::<i64>();

/// The size of what [`Sealer::labelled_ticket`] shows openly, and protects from change.
pub const LABEL_SIZE: usize = NONCE_LEN;

/// What a ticket is good for. One that is sealed for one use does not open for another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TicketUse {
    Everything,
    PhoneHome,
}

impl TicketUse {
    fn binding(self) -> &'static [u8] {
        match self {
            Self::Everything => b"ticket",
            Self::PhoneHome => b"phone-home",
        }
    }
}

/// What a genuine ticket holds. It may have expired.
#[non_exhaustive]
pub struct OpenTicket<const N: usize> {
    pub subject: [u8; N],
    /// Random, unless the ticket was given one.
    pub label: [u8; LABEL_SIZE],
    pub expires: Timestamp,
}

#[derive(Debug, thiserror::Error)]
#[error("the system's cryptography failed")]
pub struct CryptoError;

/// Uses AES-GCM-SIV, since guests decide how many tokens one key makes, and a repeated random
/// nonce would give plain GCM's key away.
pub struct Sealer(LessSafeKey);

impl Sealer {
    pub fn new(key: &[u8]) -> Result<Self, CryptoError> {
        let key = UnboundKey::new(&AES_256_GCM_SIV, key).map_err(|_| CryptoError)?;
        Ok(Self(LessSafeKey::new(key)))
    }

    pub fn random_key() -> Result<[u8; 32], CryptoError> {
        random()
    }

    /// A token of 48 characters, good only with the same `binding`.
    pub fn token(&self, binding: &[u8], expires: Timestamp) -> Result<String, CryptoError> {
        self.seal(binding, random()?, expires, &[]).map(|sealed| BASE64_STANDARD.encode(sealed))
    }

    pub fn accepts(&self, token: &[u8], binding: &[u8], now: Timestamp) -> bool {
        self.open::<0>(&BASE64_STANDARD, token, binding).is_some_and(|opened| now < opened.expires)
    }

    /// A path segment that stands for `subject` until it expires.
    pub fn ticket(&self, subject: &[u8], expires: Timestamp) -> Result<String, CryptoError> {
        self.labelled_ticket(TicketUse::Everything, subject, random()?, expires)
    }

    /// The label is the nonce. GCM-SIV survives a repeated one (RFC 8452), so equal arguments give
    /// equal tickets, and nothing else is lost.
    pub fn labelled_ticket(
        &self,
        purpose: TicketUse,
        subject: &[u8],
        label: [u8; LABEL_SIZE],
        expires: Timestamp,
    ) -> Result<String, CryptoError> {
        Ok(BASE64_URL_SAFE_NO_PAD.encode(self.seal(purpose.binding(), label, expires, subject)?))
    }

    pub fn ticket_subject<const N: usize>(&self, ticket: &str, now: Timestamp) -> Option<[u8; N]> {
        let opened = self.open_ticket(TicketUse::Everything, ticket)?;
        (now < opened.expires).then_some(opened.subject)
    }

    pub fn open_ticket<const N: usize>(
        &self,
        purpose: TicketUse,
        ticket: &str,
    ) -> Option<OpenTicket<N>> {
        self.open(&BASE64_URL_SAFE_NO_PAD, ticket.as_bytes(), purpose.binding())
    }

    fn seal(
        &self,
        binding: &[u8],
        nonce: [u8; NONCE_LEN],
        expires: Timestamp,
        content: &[u8],
    ) -> Result<Vec<u8>, CryptoError> {
        let mut text = [&expires.as_millisecond().to_le_bytes(), content].concat();
        let unique = Nonce::assume_unique_for_key(nonce);
        let sealed = self.0.seal_in_place_append_tag(unique, Aad::from(binding), &mut text);
        sealed.map(|()| [&nonce[..], &text].concat()).map_err(|_| CryptoError)
    }

    fn open<const N: usize>(
        &self,
        alphabet: &impl Engine,
        text: &[u8],
        binding: &[u8],
    ) -> Option<OpenTicket<N>> {
        let mut buffer = [0; MAX_SEALED_SIZE];
        let size = alphabet.decode_slice(text, &mut buffer).ok()?;
        let (&mut label, sealed) = buffer[..size].split_first_chunk_mut()?;
        let nonce = Nonce::assume_unique_for_key(label);
        let plain = self.0.open_in_place(nonce, Aad::from(binding), sealed).ok()?;
        let (expires, content) = plain.split_first_chunk::<EXPIRY_SIZE>()?;
        // The last second that jiff has does not read back from milliseconds.
        let expires = Timestamp::from_millisecond(i64::from_le_bytes(*expires));
        let expires = expires.unwrap_or(Timestamp::MAX);
        Some(OpenTicket { subject: content.try_into().ok()?, label, expires })
    }
}

impl fmt::Debug for Sealer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Sealer").finish_non_exhaustive()
    }
}

fn random<const N: usize>() -> Result<[u8; N], CryptoError> {
    let mut bytes = [0; N];
    rand::fill(&mut bytes).map(|()| bytes).map_err(|_| CryptoError)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    #[test]
    fn a_token_needs_its_key_its_binding_and_its_time() {
        let [ours, theirs] = [1, 2].map(|byte| Sealer::new(&[byte; 32]).unwrap());
        let token = ours.token(b"a", at(10)).unwrap().into_bytes();
        assert_eq!(token.len(), 48);
        assert!(ours.accepts(&token, b"a", at(9)));
        assert!(!ours.accepts(&token, b"a", at(10)));
        assert!(!ours.accepts(&token, b"b", at(9)));
        assert!(!theirs.accepts(&token, b"a", at(9)));
    }

    proptest! {
        #[test]
        fn only_the_very_ticket_opens(subject: [u8; 24], place in 0usize..80, other in "\\PC{0,2}") {
            let sealer = Sealer::new(&[1; 32]).unwrap();
            let ticket = sealer.ticket(&subject, at(10)).unwrap();
            prop_assert_eq!(sealer.ticket_subject(&ticket, at(9)), Some(subject));
            prop_assert_eq!(sealer.ticket_subject::<24>(&ticket, at(10)), None);
            let mut altered = ticket.clone();
            altered.replace_range(place..=place, &other);
            let opened = sealer.ticket_subject::<24>(&altered, at(9));
            prop_assert_eq!(opened.is_some(), altered == ticket);
        }
    }
}
