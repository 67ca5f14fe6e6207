//! The checksum that an image's publisher gives for its file.

use std::fmt;

use aws_lc_rs::digest::{Algorithm, Context, SHA256, SHA512};

use crate::Error;

/// A digest of the source as it is stored, before any decompression.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Digest {
    name: &'static str,
    algorithm: &'static Algorithm,
    hex: String,
}

#[derive(Debug, thiserror::Error)]
#[error("a {name} digest is {digits} hexadecimal digits, as {name}sum prints them")]
pub struct InvalidDigest {
    name: &'static str,
    digits: usize,
}

impl Digest {
    pub fn sha256(hex: &str) -> Result<Self, InvalidDigest> {
        Self::parse("sha256", &SHA256, hex)
    }

    pub fn sha512(hex: &str) -> Result<Self, InvalidDigest> {
        Self::parse("sha512", &SHA512, hex)
    }

    fn parse(
        name: &'static str,
        algorithm: &'static Algorithm,
        hex: &str,
    ) -> Result<Self, InvalidDigest> {
        let digits = 2 * algorithm.output_len();
        if hex.len() != digits || !hex.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            return Err(InvalidDigest { name, digits });
        }
        Ok(Self { name, algorithm, hex: hex.to_ascii_lowercase() })
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.name, self.hex)
    }
}

/// Hashes bytes as they pass, to compare them with a digest.
pub(crate) struct Verifier {
    expected: Digest,
    context: Context,
}

impl Verifier {
    pub fn new(expected: &Digest) -> Self {
        Self { expected: expected.clone(), context: Context::new(expected.algorithm) }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.context.update(bytes);
    }

    pub fn finish(self) -> Result<(), Error> {
        let Self { expected, context } = self;
        let hex = context.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        let actual = Digest { hex, ..expected };
        if actual == expected { Ok(()) } else { Err(Error::WrongDigest { expected, actual }) }
    }
}
