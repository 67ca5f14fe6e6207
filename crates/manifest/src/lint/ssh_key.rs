//! Lines that sshd would not take in `authorized_keys`.

use firstlight_model::decode_base64;

/// Anything shorter is a placeholder in an example, and no piece of a real key.
const MIN_CHECKED_LENGTH: usize = 40;

/// Why the line is not one public key. Options may stand before a key, and a comment after it.
pub(crate) fn shape_flaw(line: &str) -> Option<&'static str> {
    let line = line.trim();
    if line.is_empty() || line.starts_with('#') {
        None
    } else if line.contains("PRIVATE KEY") || line.starts_with("PuTTY-User-Key-File") {
        Some("holds a private key; give the public one, from the .pub file")
    } else if line.contains("BEGIN SSH2 PUBLIC KEY") {
        Some("holds a key as PuTTY saves it; convert it with `ssh-keygen -i -f FILE`")
    } else if !line.contains(" AAAA") && !line.contains("\tAAAA") {
        Some("expected a public key such as `ssh-ed25519 AAAA… ops` on each line")
    } else if keys(line).count() > 1 {
        Some("one line holds several keys; give each its own line")
    } else {
        None
    }
}

/// Why sshd would not take the line: its shape, or a key that pasting has damaged.
pub fn flaw(line: &str) -> Option<&'static str> {
    if line.trim_start().starts_with('#') {
        return None;
    }
    let is_damaged = |(kind, key): (&str, &str)| {
        // A certificate has numbers among its fields.
        key.len() >= MIN_CHECKED_LENGTH && !kind.contains("-cert-") && !is_whole(key)
    };
    shape_flaw(line).or_else(|| {
        keys(line)
            .any(is_damaged)
            .then_some("a key is cut short, or has a space or line break in it")
    })
}

/// Each key's type and base64, which starts with AAAA since it starts with a small length.
fn keys(line: &str) -> impl Iterator<Item = (&str, &str)> {
    let words = || line.split([' ', '\t']).filter(|word| !word.is_empty());
    words().zip(words().skip(1)).filter(|(kind, key)| {
        (kind.contains("ssh-") || kind.contains("ecdsa-")) && key.starts_with("AAAA")
    })
}

/// A key is two or more fields, each with its length in front (RFC 4253, section 6.6).
fn is_whole(key: &str) -> bool {
    let bytes = decode_base64(key).unwrap_or_default();
    let mut rest = bytes.as_slice();
    let mut fields = 0;
    while let Some((length, after)) = rest.split_first_chunk() {
        let Some(next) = after.get(u32::from_be_bytes(*length) as usize..) else { return false };
        rest = next;
        fields += 1;
    }
    rest.is_empty() && fields >= 2
}
