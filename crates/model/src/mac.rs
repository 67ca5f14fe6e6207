//! Ethernet addresses.

use std::{fmt, str::FromStr};

use serde::{Serialize, Serializer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mac(pub [u8; 6]);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a MAC address such as 52:54:00:12:34:56")]
pub struct MacError(String);

impl FromStr for Mac {
    type Err = MacError;

    /// Takes the spellings of Unix (`:`), Windows (`-`), Cisco (`.`) and asset labels (none).
    fn from_str(text: &str) -> Result<Self, MacError> {
        let groups: Vec<&str> = text.split([':', '-', '.']).collect();
        let well_formed = matches!(groups.len(), 1 | 2 | 3 | 6)
            && groups.iter().all(|group| {
                group.len() == 12 / groups.len() && group.bytes().all(|b| b.is_ascii_hexdigit())
            });
        let number = u64::from_str_radix(&groups.concat(), 16).ok().filter(|_| well_formed);
        let [_, _, octets @ ..] = number.ok_or_else(|| MacError(text.to_owned()))?.to_be_bytes();
        Ok(Self(octets))
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl Serialize for Mac {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn every_common_spelling_is_the_same_mac() {
        for text in ["52:54:00:AB:cd:01", "52-54-00-AB-CD-01", "5254.00ab.cd01", "525400abcd01"] {
            assert_eq!(text.parse::<Mac>().unwrap().to_string(), "52:54:00:ab:cd:01");
        }
    }

    #[test]
    fn near_misses_are_refused() {
        for text in ["", "52:54:00:12:34", "525:4:00:12:34:56", "+25400123456", "192.168.100.100"] {
            assert!(text.parse::<Mac>().is_err(), "{text}");
        }
    }

    proptest! {
        #[test]
        fn reads_back(octets: [u8; 6]) {
            prop_assert_eq!(Mac(octets).to_string().parse(), Ok(Mac(octets)));
        }
    }
}
