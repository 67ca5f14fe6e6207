//! Bounds on what one record may hold. Each refusal names the flag that raises its limit.

use std::{fmt, str::FromStr};

use crate::{FieldError, json};

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub document_size: ByteSize,
    pub json_depth: usize,
    /// Addresses of one instance, and likewise its MACs.
    pub addresses: usize,
}

impl Limits {
    /// The most that any server accepts. A client checks against this, and leaves the rest to the
    /// server. The depth leaves room for an envelope within serde_json's own limit of 128.
    pub const WIDEST: Self =
        Self { document_size: ByteSize(usize::MAX), json_depth: 120, addresses: usize::MAX };

    pub fn check_size(&self, field: &str, document: &[u8]) -> Result<(), FieldError> {
        if document.len() <= self.document_size.0 {
            return Ok(());
        }
        let problem = format!(
            "{} bytes is over the limit of {} for one document (--max-document-size)",
            document.len(),
            self.document_size
        );
        Err(FieldError { too_large: true, ..FieldError::new(field, problem) })
    }

    /// `envelope` is the number of levels that `text` has around the documents in it.
    pub fn check_depth(&self, field: &str, text: &[u8], envelope: usize) -> Result<(), FieldError> {
        if json::depth(text) <= self.json_depth + envelope {
            Ok(())
        } else {
            Err(self.too_deep(field))
        }
    }

    pub fn too_deep(&self, field: &str) -> FieldError {
        let limit = self.json_depth;
        FieldError::new(field, format!("nested over the depth limit of {limit} (--max-json-depth)"))
    }

    pub fn check_count(&self, field: &str, count: usize) -> Result<(), FieldError> {
        if count <= self.addresses {
            return Ok(());
        }
        let limit = self.addresses;
        Err(FieldError::new(
            field,
            format!("{count} addresses is over the limit of {limit} (--max-addresses)"),
        ))
    }
}

impl Default for Limits {
    fn default() -> Self {
        Self { document_size: ByteSize(4 << 20), json_depth: 64, addresses: 1024 }
    }
}

/// A number of bytes, written as `4096`, `512KiB`, `4 MiB` or `2GB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteSize(pub usize);

const BINARY_UNITS: [(&str, usize); 3] = [("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];

impl FromStr for ByteSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digits = text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len());
        let (number, unit) = text.split_at(digits);
        let factor = match unit.trim().to_ascii_lowercase().as_str() {
            "" | "b" => Some(1),
            "k" | "kib" => Some(1 << 10),
            "m" | "mib" => Some(1 << 20),
            "g" | "gib" => Some(1 << 30),
            "kb" => Some(1_000),
            "mb" => Some(1_000_000),
            "gb" => Some(1_000_000_000),
            _ => None,
        };
        factor
            .and_then(|factor| number.parse::<usize>().ok()?.checked_mul(factor))
            .map(Self)
            .ok_or_else(|| "expected a size such as 4096, 512KiB or 16MiB".to_owned())
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match BINARY_UNITS.iter().find(|(_, size)| self.0 > 0 && self.0.is_multiple_of(*size)) {
            Some((unit, size)) => write!(f, "{} {unit}", self.0 / size),
            None => write!(f, "{} B", self.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn sizes_take_units() {
        assert_eq!("16MiB".parse(), Ok(ByteSize(16 << 20)));
        assert_eq!("2 kb".parse(), Ok(ByteSize(2000)));
        for text in ["", "MiB", "1.5MiB", "-1", "99999999999999999GiB"] {
            assert!(text.parse::<ByteSize>().is_err(), "{text}");
        }
    }

    proptest! {
        #[test]
        fn sizes_read_back(number in 0usize..5000, shift in 0..32) {
            let size = ByteSize(number << shift);
            prop_assert_eq!(size.to_string().parse(), Ok(size));
        }
    }
}
