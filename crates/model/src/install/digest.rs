//! An image's digest, and the lists in which distributions publish theirs.

use std::{collections::BTreeSet, fmt, str::FromStr};

/// How many of a list's files an error names.
const MAX_NAMED: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum DigestAlgorithm {
    Sha256,
    Sha512,
}

/// It is written as `sha256:HEX` or `sha512:HEX`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ImageDigest {
    algorithm: DigestAlgorithm,
    hex: String,
}

impl DigestAlgorithm {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sha256 => "sha256",
            Self::Sha512 => "sha512",
        }
    }
}

impl ImageDigest {
    pub fn algorithm(&self) -> DigestAlgorithm {
        self.algorithm
    }

    /// In lower case.
    pub fn hex(&self) -> &str {
        &self.hex
    }

    /// The digest of `file_name` in what `sha256sum` or `sha512sum` has printed, with or without
    /// `--tag`. Other lines, such as a signature's, are passed over.
    pub fn from_list(list: &str, file_name: &str) -> Result<Self, String> {
        let entries: Vec<_> = list.lines().filter_map(entry).collect();
        let digests_of = |is_wanted: &dyn Fn(&str) -> bool| -> BTreeSet<&Self> {
            entries.iter().filter(|(name, _)| is_wanted(name)).map(|(_, digest)| digest).collect()
        };
        let mut found = digests_of(&|name| name.rsplit('/').next() == Some(file_name));
        // A file such as `image.qcow2.sha256` may hold the digest alone.
        if found.is_empty() && entries.len() == 1 {
            found = digests_of(&str::is_empty);
        }
        match (found.pop_last(), found.last()) {
            (Some(one), Some(other)) if one.algorithm == other.algorithm => {
                Err(format!("it has two different digests for {file_name}"))
            }
            (Some(strongest), _) => Ok(strongest.clone()),
            (None, _) if entries.is_empty() => Err("it holds no SHA-256 or SHA-512".to_owned()),
            (None, _) => {
                let names: Vec<_> = entries.iter().take(MAX_NAMED).map(|(name, _)| *name).collect();
                let more = if entries.len() > MAX_NAMED { " and more" } else { "" };
                Err(format!("it has no line for {file_name}; it lists {}{more}", names.join(", ")))
            }
        }
    }

    fn from_hex(hex: &str) -> Option<Self> {
        let algorithm = match hex.len() {
            64 => DigestAlgorithm::Sha256,
            128 => DigestAlgorithm::Sha512,
            _ => return None,
        };
        let is_hex = hex.bytes().all(|byte| byte.is_ascii_hexdigit());
        is_hex.then(|| Self { algorithm, hex: hex.to_ascii_lowercase() })
    }
}

/// `HEX  NAME`, `HEX *NAME`, or `SHA256 (NAME) = HEX`.
fn entry(line: &str) -> Option<(&str, ImageDigest)> {
    let line = line.trim();
    let (first, rest) = line.split_once([' ', '\t']).unwrap_or((line, ""));
    if let Some(digest) = ImageDigest::from_hex(first) {
        return Some((rest.trim_start().trim_start_matches('*'), digest));
    }
    let (algorithm, rest) = line.split_once('(')?;
    let (name, hex) = rest.rsplit_once(')')?;
    let digest = ImageDigest::from_hex(hex.trim_start_matches([' ', '=']))?;
    algorithm.trim().eq_ignore_ascii_case(digest.algorithm.name()).then_some((name, digest))
}

impl FromStr for ImageDigest {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, hex) =
            text.split_once(':').map_or((None, text), |(name, hex)| (Some(name), hex));
        let has_name =
            |it: &Self| name.is_none_or(|name| name.eq_ignore_ascii_case(it.algorithm.name()));
        Self::from_hex(hex.trim())
            .filter(has_name)
            .ok_or_else(|| "expected sha256: and 64 hex digits, or sha512: and 128".to_owned())
    }
}

impl fmt::Display for ImageDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.algorithm.name(), self.hex)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// In `list`, `A` and `B` stand for two SHA-256s, and `L` for a SHA-512.
    fn find(list: &str) -> Result<String, String> {
        let hex = [("<A>", "a".repeat(64)), ("<B>", "B".repeat(64)), ("<L>", "c".repeat(128))];
        let list = hex.iter().fold(list.to_owned(), |list, (mark, hex)| list.replace(mark, hex));
        ImageDigest::from_list(&list, "d.img").map(|digest| digest.to_string()[..8].to_owned())
    }

    #[test]
    fn each_publishers_form_is_read() {
        for (list, expected) in [
            ("<A>  d.img.xz\n<L>  d.img\n", "sha512:c"),
            ("<A> *old-d.img\r\n\r\n<B> *d.img\r\n", "sha256:b"),
            ("# d.img: 7 bytes\nSHA256 (d.img) = <A>\n", "sha256:a"),
            ("-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n<A>  ./out/d.img", "sha256:a"),
            ("SHA256 (d.img) = <A>\nSHA512 (d.img) = <L>", "sha512:c"),
            ("<A>  d.img\n<A>  d.img", "sha256:a"),
            ("<A>\n", "sha256:a"),
        ] {
            assert_eq!(find(list).as_deref(), Ok(expected), "{list}");
        }
    }

    #[test]
    fn a_list_that_does_not_vouch_for_the_file_says_why() {
        for (list, expected) in [
            ("<html>", "it holds no SHA-256 or SHA-512"),
            ("SHA3-256 (d.img) = <A>", "it holds no SHA-256 or SHA-512"),
            ("<A>  other.img", "it has no line for d.img; it lists other.img"),
            ("<A>  a/d.img\n<B>  b/d.img", "it has two different digests for d.img"),
        ] {
            assert_eq!(find(list), Err(expected.to_owned()));
        }
    }

    proptest! {
        #[test]
        fn a_files_line_is_found_among_any_others(
            noise in "[^a-f0-9]{0,60}", name in "[a-z][a-z0-9 ().-]{0,20}[a-z]", hex in "[a-f0-9]{64}",
        ) {
            for line in [format!("{hex}  {name}"), format!("SHA256 ({name}) = {hex}")] {
                let digest = ImageDigest::from_list(&format!("{noise}\n{line}\n{noise}"), &name);
                prop_assert_eq!(digest, format!("sha256:{hex}").parse());
            }
        }
    }
}
