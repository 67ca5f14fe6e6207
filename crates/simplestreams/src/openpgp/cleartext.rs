//! The framing of a cleartext signature (RFC 9580, section 7).
//!
//! The `pgp` crate has its own, but that searches all it has read after every line, which takes
//! hours on a 20 MB file, and it signs trailing blanks that a verifier strips.

use pgp::packet::{Packet, Signature};

use super::{SignatureError, dearmor, packets};

const MESSAGE_START: &str = "-----BEGIN PGP SIGNED MESSAGE-----";
const SIGNATURE_START: &str = "-----BEGIN PGP SIGNATURE-----";
const SIGNATURE_END: &str = "-----END PGP SIGNATURE-----";

/// Each one costs a pass over the text, and no real file has more than two.
const MAX_SIGNATURES: usize = 8;

/// A signed message whose signatures have not been checked.
#[derive(Debug)]
pub struct Cleartext {
    /// Exactly what the signatures cover, with `\n` for each line break.
    pub text: String,
    pub(super) signatures: Vec<Signature>,
}

impl Cleartext {
    pub fn is_signed(file: &str) -> bool {
        file.trim_start().starts_with(MESSAGE_START)
    }

    pub fn parse(file: &str) -> Result<Self, SignatureError> {
        let malformed = SignatureError::Malformed;
        let mut lines = file.trim_start().lines().map(trim);
        if lines.next() != Some(MESSAGE_START) {
            return Err(match Self::is_signed(file) {
                true => malformed("its lines must end in LF or CRLF"),
                false => SignatureError::Unsigned,
            });
        }
        // Other headers are not signed, yet some readers would take them for content.
        if !lines.by_ref().take_while(|line| !line.is_empty()).all(|line| line.starts_with("Hash:"))
        {
            return Err(malformed("only Hash headers may come before the text"));
        }
        let mut text = String::with_capacity(file.len());
        for line in lines.by_ref().take_while(|line| *line != SIGNATURE_START) {
            text.push_str(line.strip_prefix("- ").unwrap_or(line));
            text.push('\n');
        }
        text.pop();

        let rest = lines.collect::<Vec<_>>().join("\n");
        let (block, after) =
            rest.split_once(SIGNATURE_END).ok_or(malformed("the file is truncated"))?;
        if !after.trim().is_empty() {
            return Err(malformed("unsigned text follows it"));
        }
        let binary = dearmor(&format!("{SIGNATURE_START}\n{block}{SIGNATURE_END}\n"));
        let signatures: Vec<_> = packets(&binary.unwrap_or_default())
            .into_iter()
            .filter_map(|packet| if let Packet::Signature(s) = packet { Some(s) } else { None })
            .take(MAX_SIGNATURES)
            .collect();
        if signatures.is_empty() {
            return Err(malformed("its armor is damaged"));
        }
        Ok(Self { text, signatures })
    }

    /// The fingerprint, or else the key id, that each signature claims, in upper-case hex.
    pub fn issuers(&self) -> Vec<String> {
        self.signatures.iter().map(issuer).collect()
    }
}

pub(super) fn issuer(signature: &Signature) -> String {
    let fingerprint = signature.issuer_fingerprint().first().map(hex::encode_upper);
    let key_id = || signature.issuer_key_id().first().map(hex::encode_upper);
    fingerprint.or_else(key_id).unwrap_or_else(|| "(unnamed)".into())
}

fn trim(line: &str) -> &str {
    line.trim_end_matches([' ', '\t', '\r'])
}

/// The form of `text` that is signed: no blanks at the end of a line, and no final line break.
pub(super) fn canonical(text: &str) -> String {
    text.lines().map(trim).collect::<Vec<_>>().join("\n")
}

/// `text` is canonical, and `signature` is armored and made with SHA-512.
pub(super) fn frame(text: &str, signature: &str) -> String {
    let mut file = format!("{MESSAGE_START}\nHash: SHA512\n\n");
    for line in text.split('\n') {
        file.extend([if line.starts_with('-') { "- " } else { "" }, line, "\n"]);
    }
    file + signature
}
