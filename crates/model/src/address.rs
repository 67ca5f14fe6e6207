//! The IP addresses and prefixes by which a caller is recognised.

use std::{fmt, net::IpAddr, str::FromStr};

use ipnet::{IpNet, Ipv4Net};
use serde::{Serialize, Serializer};

/// One address or a whole prefix, in the single form that makes equal networks compare equal:
/// no host bits, and IPv4 never wrapped in IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address(IpNet);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    #[error("{0:?} is not an IP address or a CIDR")]
    Malformed(String),
    #[error(
        "{given} has host bits, and would claim its whole subnet; write {host} for the one \
         address, or {network} for the subnet",
        host = given.addr(),
        network = given.trunc()
    )]
    HostBits { given: IpNet },
}

/// Bits that `::ffff:0:0/96` puts in front of an IPv4 address.
const V4_MAPPED_PREFIX: u8 = 96;

impl Address {
    /// Parses as Hollow does: `10.1.2.3/28` means `10.1.2.0/28`.
    pub fn parse_truncating(text: &str) -> Result<Self, AddressError> {
        parse_net(text).map(|net| Self(net.trunc()))
    }

    pub fn contains(&self, ip: IpAddr) -> bool {
        self.0.contains(&ip.to_canonical())
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.0.contains(&other.0) || other.0.contains(&self.0)
    }

    /// The address, unless this is a prefix of several.
    pub fn single(&self) -> Option<IpAddr> {
        (self.0.prefix_len() == self.0.max_prefix_len()).then(|| self.0.addr())
    }

    pub fn prefix_len(&self) -> u8 {
        self.0.prefix_len()
    }

    pub fn is_ipv4(&self) -> bool {
        self.0.addr().is_ipv4()
    }

    /// The prefix of that length which holds this one, if the length is not longer than its own.
    pub fn widened(&self, prefix_len: u8) -> Option<Self> {
        let net = IpNet::new(self.0.addr(), prefix_len).ok()?;
        (prefix_len <= self.prefix_len()).then(|| Self(net.trunc()))
    }
}

fn parse_net(text: &str) -> Result<IpNet, AddressError> {
    let malformed = || AddressError::Malformed(text.to_owned());
    // The standard parser refuses `010.0.0.1`, which some tools read as octal; ipnet's does not.
    let (ip, length) = text.split_once('/').map_or((text, None), |(ip, len)| (ip, Some(len)));
    let ip: IpAddr = ip.parse().map_err(|_| malformed())?;
    let net = match length {
        None => IpNet::from(ip),
        Some(digits) if digits.bytes().all(|byte| byte.is_ascii_digit()) => {
            IpNet::new(ip, digits.parse().map_err(|_| malformed())?).map_err(|_| malformed())?
        }
        Some(_) => return Err(malformed()),
    };
    match (ip, ip.to_canonical(), net.prefix_len().checked_sub(V4_MAPPED_PREFIX)) {
        (IpAddr::V6(_), IpAddr::V4(v4), Some(length)) => {
            Ipv4Net::new(v4, length).map(IpNet::V4).map_err(|_| malformed())
        }
        _ => Ok(net),
    }
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        let given = parse_net(text)?;
        if given == given.trunc() { Ok(Self(given)) } else { Err(AddressError::HostBits { given }) }
    }
}

impl From<IpAddr> for Address {
    fn from(ip: IpAddr) -> Self {
        Self(ip.to_canonical().into())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.single() {
            Some(ip) => ip.fmt(f),
            None => self.0.fmt(f),
        }
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn equal_networks_have_one_spelling() {
        for (given, canonical) in [
            ("10.1.2.3/32", "10.1.2.3"),
            ("10.1.2.3/28", "10.1.2.0/28"),
            ("2001:0DB8:8583:0000::9", "2001:db8:8583::9"),
            ("::ffff:10.1.2.3", "10.1.2.3"),
            ("::ffff:10.1.2.3/120", "10.1.2.0/24"),
            ("0.0.0.0/0", "0.0.0.0/0"),
        ] {
            assert_eq!(Address::parse_truncating(given).unwrap().to_string(), canonical);
        }
    }

    #[test]
    fn doubtful_spellings_are_refused() {
        for text in ["", "10.1", "010.0.0.1/8", "10.0.0.0/33", "10.0.0.0/+8", "fe80::1%eth0"] {
            assert_eq!(Address::parse_truncating(text), Err(AddressError::Malformed(text.into())));
        }
    }

    #[test]
    fn host_bits_are_refused_with_both_cures() {
        let message = "192.0.2.10/24".parse::<Address>().unwrap_err().to_string();
        assert!(message.contains("write 192.0.2.10 for") && message.contains("192.0.2.0/24"));
    }

    proptest! {
        #[test]
        fn any_prefix_holds_its_address_and_reads_back(ip: IpAddr, length in 0u8..=32) {
            let ip = ip.to_canonical();
            let address = Address::parse_truncating(&format!("{ip}/{length}")).unwrap();
            prop_assert!(address.contains(ip));
            prop_assert_eq!(address.to_string().parse(), Ok(address));
        }
    }
}
