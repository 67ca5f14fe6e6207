//! What a file must be, and the check of its bytes against that.

use std::{collections::BTreeMap, fmt};

use aws_lc_rs::digest::{self, Context};
use md5::{Digest, Md5};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Algorithm {
    Sha256,
    Sha512,
    Md5,
}

impl Algorithm {
    pub const ALL: [Self; 3] = [Self::Sha256, Self::Sha512, Self::Md5];

    /// The item field that holds this hash.
    pub fn key(self) -> &'static str {
        match self {
            Self::Sha256 => "sha256",
            Self::Sha512 => "sha512",
            Self::Md5 => "md5",
        }
    }

    pub(super) fn could_give(self, hash: &str) -> bool {
        let digits = match self {
            Self::Sha256 => 64,
            Self::Sha512 => 128,
            Self::Md5 => 32,
        };
        hash.len() == digits && hash.bytes().all(|byte| byte.is_ascii_hexdigit())
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.key())
    }
}

/// The size and hashes that an item lists for its file.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Expected {
    pub size: Option<u64>,
    /// In lower-case hex.
    pub hashes: BTreeMap<Algorithm, String>,
}

impl Expected {
    pub fn sha256(&self) -> Option<&str> {
        self.hashes.get(&Algorithm::Sha256).map(String::as_str)
    }

    /// Whether no file could satisfy both.
    pub(crate) fn contradicts(&self, other: &Self) -> bool {
        let differs =
            |(algorithm, hash)| other.hashes.get(algorithm).is_some_and(|own| own != hash);
        self.size.zip(other.size).is_some_and(|(a, b)| a != b) || self.hashes.iter().any(differs)
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Mismatch {
    #[error("truncated: its size is {found} bytes, and {listed} are listed")]
    Truncated { listed: u64, found: u64 },
    #[error("oversized: its size is more than the {listed} bytes listed")]
    Oversized { listed: u64 },
    #[error("wrong hash: its {algorithm} is {found}, and {listed} is listed")]
    Hash { algorithm: Algorithm, listed: String, found: String },
}

enum Hasher {
    Sha(Context),
    Md5(Md5),
}

/// Follows a file's bytes as they arrive.
pub(crate) struct Check<'e> {
    expected: &'e Expected,
    hashers: Vec<Hasher>,
    size: u64,
}

impl<'e> Check<'e> {
    pub fn new(expected: &'e Expected) -> Self {
        let hashers = expected.hashes.keys().map(|algorithm| match algorithm {
            Algorithm::Sha256 => Hasher::Sha(Context::new(&digest::SHA256)),
            Algorithm::Sha512 => Hasher::Sha(Context::new(&digest::SHA512)),
            Algorithm::Md5 => Hasher::Md5(Md5::new()),
        });
        Self { expected, hashers: hashers.collect(), size: 0 }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Fails as soon as the file is too long, so that an endless one fills no disk.
    pub fn update(&mut self, bytes: &[u8]) -> Result<(), Mismatch> {
        self.size += bytes.len() as u64;
        if let Some(listed) = self.expected.size.filter(|listed| self.size > *listed) {
            return Err(Mismatch::Oversized { listed });
        }
        for hasher in &mut self.hashers {
            match hasher {
                Hasher::Sha(context) => context.update(bytes),
                Hasher::Md5(context) => context.update(bytes),
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Result<(), Mismatch> {
        if let Some(listed) = self.expected.size.filter(|listed| self.size < *listed) {
            return Err(Mismatch::Truncated { listed, found: self.size });
        }
        for ((&algorithm, listed), hasher) in self.expected.hashes.iter().zip(self.hashers) {
            let found = match hasher {
                Hasher::Sha(context) => hex::encode(context.finish()),
                Hasher::Md5(context) => hex::encode(context.finalize()),
            };
            if found != *listed {
                return Err(Mismatch::Hash { algorithm, listed: listed.clone(), found });
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(algorithm: Algorithm, hash: &str, bytes: &[u8]) -> Result<(), Mismatch> {
        let expected = Expected { size: Some(3), hashes: [(algorithm, hash.to_owned())].into() };
        let mut check = Check::new(&expected);
        bytes.chunks(2).try_for_each(|chunk| check.update(chunk))?;
        check.finish()
    }

    #[test]
    fn each_algorithm_tells_its_test_vector_from_other_bytes() {
        let sha512 = "ddaf35a193617abacc417349ae20413112e6fa4e89a97ea20a9eeee64b55d39a\
                      2192992a274fc1a836ba3c23a3feebbd454d4423643ce80e2a9ac94fa54ca49f";
        for (algorithm, hash) in [
            (Algorithm::Sha256, "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"),
            (Algorithm::Sha512, sha512),
            (Algorithm::Md5, "900150983cd24fb0d6963f7d28e17f72"),
        ] {
            assert!(algorithm.could_give(hash));
            assert_eq!(check(algorithm, hash, b"abc"), Ok(()));
            assert!(matches!(check(algorithm, hash, b"abd"), Err(Mismatch::Hash { .. })));
            assert!(matches!(check(algorithm, hash, b"ab"), Err(Mismatch::Truncated { .. })));
            assert!(matches!(check(algorithm, hash, b"abcd"), Err(Mismatch::Oversized { .. })));
        }
    }
}
