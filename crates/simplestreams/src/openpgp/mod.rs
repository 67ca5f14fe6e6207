//! OpenPGP cleartext signatures, the form of a `.sjson` file. No `gpg` is run.

mod cleartext;
mod keyring;
mod signer;

use std::io::{BufReader, Read};

pub use cleartext::Cleartext;
pub use keyring::Keyring;
use pgp::{
    armor::Dearmor,
    packet::{Packet, PacketParser},
};
pub use signer::Signer;

use crate::format::text;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SignatureError {
    #[error("has no signature, and this source must be signed")]
    Unsigned,
    /// No key was asked for, but the tree presents this file as signed.
    #[error(
        "has no signature, though it is named .sjson or a signed index lists it; sign the tree \
         again, or read it unchecked with --no-verify"
    )]
    Missing,
    #[error("bad signature: {0}")]
    Malformed(&'static str),
    #[error("bad signature: the text is not what key {key} signed")]
    Forged { key: String },
    #[error("bad signature: key {key} {reason}")]
    Unusable { key: String, reason: &'static str },
    #[error("the signature is by key {key}, which is not trusted; give that key with --keyring")]
    UnknownKey { key: String },
    #[error("cannot check the signature without key {key} ({tried}); give that key with --keyring")]
    KeyUnavailable { key: String, tried: String },
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    #[error("holds no OpenPGP public key; write one with `gpg --export KEY`")]
    NoPublicKey,
    #[error("holds no OpenPGP private key; write one with `gpg --armor --export-secret-keys KEY`")]
    NoPrivateKey,
    #[error("holds no key that can sign: each is expired, revoked or for other uses")]
    CannotSign,
    #[error("the key is protected; give its passphrase")]
    NeedsPassphrase,
    #[error("wrong passphrase")]
    WrongPassphrase,
    #[error("the key's armor is damaged; export it again")]
    Armor,
    #[error("cannot sign: {0}")]
    Signing(Box<pgp::errors::Error>),
}

const ARMOR_START: &str = "-----BEGIN PGP ";

/// The packets of a binary key file, or of every armored block in a text.
fn key_packets(file: &[u8]) -> Result<Vec<Packet>, KeyError> {
    // A key pasted from YAML or a web page comes indented, or with other blanks than it had.
    let text = text::decode(file.to_vec()).unwrap_or_default().replace('\u{a0}', " ");
    if !text.contains(ARMOR_START) {
        return Ok(packets(file));
    }
    let text: String = text.split(['\n', '\r']).flat_map(armor_line).collect();
    let mut binary = Vec::new();
    for (start, _) in text.match_indices(ARMOR_START) {
        binary.extend(dearmor(&text[start..]).map_err(|_| KeyError::Armor)?);
    }
    Ok(packets(&binary))
}

/// Drops armor headers, which mean nothing here, and puts back the one blank line that is required.
fn armor_line(line: &str) -> [&str; 2] {
    match line.trim() {
        line if line.starts_with(ARMOR_START) => [line, "\n\n"],
        line if line.is_empty() || line.contains(':') => ["", ""],
        line => [line, "\n"],
    }
}

fn dearmor(block: &str) -> std::io::Result<Vec<u8>> {
    let mut binary = Vec::new();
    Dearmor::new(block.as_bytes()).read_to_end(&mut binary)?;
    Ok(binary)
}

/// Passes over GnuPG's trust packets and anything unsupported, so that one odd key in a system's
/// keyring does not hide the others.
fn packets(binary: &[u8]) -> Vec<Packet> {
    let packets = PacketParser::new(BufReader::new(binary)).take(binary.len()).flatten();
    packets.filter(|packet| !matches!(packet, Packet::Trust(_) | Packet::Marker(_))).collect()
}

#[cfg(test)]
mod tests;
