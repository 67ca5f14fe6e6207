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

    /// Takes the spellings of Unix (`:`), Windows (`-`), Cisco (`.`) and asset labels (none), and
    /// that of `ether_ntoa(3)` and BSD's `arp`, which leave out each octet's leading zero.
    fn from_str(text: &str) -> Result<Self, MacError> {
        let groups: Vec<&str> = text.splitn(7, [':', '-', '.']).collect();
        let width = 12 / groups.len();
        let may_be_short = groups.len() == 6 && !text.contains(['-', '.']);
        let is_group = |group: &&str| {
            let has_width = group.len() == width || may_be_short && group.len() == 1;
            has_width && group.bytes().all(|byte| byte.is_ascii_hexdigit())
        };
        let malformed = || MacError(text.to_owned());
        if !matches!(groups.len(), 1 | 2 | 3 | 6) || !groups.iter().all(is_group) {
            return Err(malformed());
        }
        let mut number = 0;
        for group in groups {
            let digits = u64::from_str_radix(group, 16).map_err(|_| malformed())?;
            number = number << (4 * width) | digits;
        }
        let [_, _, octets @ ..] = number.to_be_bytes();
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
    fn leading_zeros_may_be_left_out_between_colons() {
        assert_eq!("2:a:b0:0:0:7".parse(), Ok(Mac([2, 0xa, 0xb0, 0, 0, 7])));
        for text in ["2:a:b0::0:7", "1.3.6.1.4.1", "2:a:b0:0:0:7:1", "2:a:b0"] {
            assert!(text.parse::<Mac>().is_err(), "{text}");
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
