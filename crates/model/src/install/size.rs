//! A disk's size, as an operator types it.

use std::{fmt, str::FromStr};

use serde::{Serialize, Serializer};

/// Each unit is a factor of 1000 above the one before, or with an `i`, of 1024.
const PREFIXES: [char; 5] = ['k', 'm', 'g', 't', 'p'];

/// Such as `100GB` or `1.5TiB`. It keeps its spelling.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct DiskSize {
    text: String,
    bytes: u64,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a size such as 100GB or 1.5TiB; the units are B, kB to PB, and KiB to PiB")]
pub struct DiskSizeError(String);

impl DiskSize {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

impl FromStr for DiskSize {
    type Err = DiskSizeError;

    fn from_str(text: &str) -> Result<Self, DiskSizeError> {
        let bytes = parse(text).ok_or_else(|| DiskSizeError(text.to_owned()))?;
        Ok(Self { text: text.to_owned(), bytes })
    }
}

fn parse(text: &str) -> Option<u64> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    (digits.checked_mul(factor(unit)?)? / divisor).try_into().ok()
}

/// There is no `G`, and no bare number: Ironic reads `100` as GiB, `lsblk` prints `G` for GiB, and
/// a disk's label means GB.
fn factor(unit: &str) -> Option<u128> {
    let unit = unit.trim_start().to_ascii_lowercase();
    if unit == "b" {
        return Some(1);
    }
    let (power, rest) = (1..)
        .zip(PREFIXES)
        .find_map(|(power, prefix)| Some((power, unit.strip_prefix(prefix)?)))?;
    match rest {
        "b" => Some(1000u128.pow(power)),
        "ib" => Some(1024u128.pow(power)),
        _ => None,
    }
}

impl fmt::Display for DiskSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Serialize for DiskSize {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn decimal_and_binary_units_differ() {
        for (text, bytes) in [
            ("100GB", 100_000_000_000),
            ("1.5TiB", 3 << 39),
            ("1.92 tb", 1_920_000_000_000),
            ("512B", 512),
        ] {
            assert_eq!(text.parse::<DiskSize>().unwrap().bytes(), bytes);
        }
    }

    #[test]
    fn an_unclear_or_impossible_size_is_refused() {
        for text in ["", "100", "100G", "GB", ".GB", "1.2.3GB", "-1GB", "1,5TB", "99999PiB"] {
            assert!(text.parse::<DiskSize>().is_err(), "{text}");
        }
    }

    proptest! {
        #[test]
        fn what_is_accepted_keeps_its_spelling(text in "[0-9.]{0,45} ?[kMGTPé]?i?B?") {
            if let Ok(size) = text.parse::<DiskSize>() {
                prop_assert_eq!(size.to_string(), text);
            }
        }
    }
}
