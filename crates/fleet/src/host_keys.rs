//! The public SSH host keys that a guest has reported. They end up in `known_hosts`, so only what
//! is exactly one key is kept.

use std::{fmt, net::IpAddr};

use aws_lc_rs::digest::{SHA256, digest};
use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD},
};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The shortest and the longest length of each field after a key's type.
type Shape = &'static [(usize, usize)];

/// In the order in which OpenSSH prefers them. The formats are in RFC 8709, RFC 5656 and RFC 4253.
const TYPES: [(&str, Shape); 5] = [
    ("ssh-ed25519", &[(32, 32)]),
    ("ecdsa-sha2-nistp256", &[(8, 8), (65, 65)]),
    ("ecdsa-sha2-nistp384", &[(8, 8), (97, 97)]),
    ("ecdsa-sha2-nistp521", &[(8, 8), (133, 133)]),
    ("ssh-rsa", &[(1, 9), (128, 2049)]),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostKey {
    kind: &'static str,
    blob: Vec<u8>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct HostKeys {
    /// Each is a type, a space and base64.
    pub keys: Vec<String>,
    /// Where they were reported from.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub address: Option<IpAddr>,
}

impl HostKey {
    /// Reads a line of a `.pub` file, and drops its comment.
    pub fn parse(line: &str) -> Option<Self> {
        let mut words = line.split_ascii_whitespace();
        let named = words.next()?;
        let (kind, shape) = TYPES.into_iter().find(|(kind, _)| *kind == named)?;
        let blob = BASE64_STANDARD.decode(words.next()?).ok()?;
        let fields = fields(&blob)?;
        let (first, rest) = fields.split_first()?;
        let fits =
            |(field, (min, max)): (&&[u8], &(usize, usize))| (*min..=*max).contains(&field.len());
        let is_key = *first == kind.as_bytes()
            && rest.len() == shape.len()
            && rest.iter().zip(shape).all(fits);
        is_key.then_some(Self { kind, blob })
    }

    pub fn kind(&self) -> &'static str {
        self.kind
    }

    /// As `ssh-keygen -l` prints it.
    pub fn fingerprint(&self) -> String {
        format!("SHA256:{}", BASE64_STANDARD_NO_PAD.encode(digest(&SHA256, &self.blob)))
    }
}

/// Each has its length in front.
fn fields(mut blob: &[u8]) -> Option<Vec<&[u8]>> {
    let mut fields = Vec::new();
    while !blob.is_empty() {
        let (length, rest) = blob.split_first_chunk()?;
        let (field, rest) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
        fields.push(field);
        blob = rest;
    }
    Some(fields)
}

impl fmt::Display for HostKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind, BASE64_STANDARD.encode(&self.blob))
    }
}

impl HostKeys {
    /// Keeps the first key of each type among the lines of `text`.
    pub fn read(text: &str, address: Option<IpAddr>) -> Self {
        let found: Vec<_> = text.lines().filter_map(HostKey::parse).collect();
        let first_of = |(kind, _): (&str, Shape)| found.iter().find(|key| key.kind == kind);
        let keys: Vec<_> =
            TYPES.into_iter().filter_map(first_of).map(ToString::to_string).collect();
        Self { keys, address }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn key(named: &str, fields: &[&[u8]]) -> String {
        let framed = fields
            .iter()
            .map(|it| [&u32::try_from(it.len()).unwrap().to_be_bytes()[..], it].concat());
        format!("{named} {}", BASE64_STANDARD.encode(framed.collect::<Vec<_>>().concat()))
    }

    #[test]
    fn only_whole_keys_of_their_named_type_are_kept() {
        let good = key("ssh-ed25519", &[b"ssh-ed25519", &[7; 32]]);
        let lines = [
            "N/A".to_owned(),
            format!("@cert-authority * {good}"),
            key("ssh-rsa", &[b"ssh-ed25519", &[7; 32]]),
            key("ssh-ed25519", &[b"ssh-ed25519", &[7; 31]]),
            key("ssh-ed25519", &[b"ssh-ed25519", &[7; 32], b""]),
            format!("{good} root@web \x1b[2J"),
            key("ssh-ed25519", &[b"ssh-ed25519", &[8; 32]]),
        ];
        assert_eq!(HostKeys::read(&lines[..5].join("\n"), None), HostKeys::default());
        assert_eq!(HostKeys::read(&lines.join("\r\n"), None).keys, [good]);
    }

    proptest! {
        #[test]
        fn what_is_kept_reads_back(tail in prop::collection::vec(any::<u8>(), 30..35), comment in ".*") {
            let line = format!("{} {comment}", key("ssh-ed25519", &[b"ssh-ed25519", &tail]));
            let parsed = HostKey::parse(&line);
            prop_assert_eq!(parsed.is_some(), tail.len() == 32);
            prop_assert_eq!(parsed.as_ref().and_then(|key| HostKey::parse(&key.to_string())), parsed);
        }
    }
}
