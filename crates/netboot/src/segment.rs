//! Where a machine asks for its address, and why it may get none there.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use crate::Refusal;

/// What a request tells of the segment that its machine is on (RFC 2131, section 4.3.1).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Segment {
    /// One of our own. These are our addresses on it, each with the prefix length of its subnet.
    Attached(Vec<Ipv4Net>),
    /// Behind a relay, which has or names this address on it.
    Relayed(Ipv4Addr),
    /// One beyond a router. The machine asks from this address, as it does to renew.
    Routed(Ipv4Addr),
}

impl Segment {
    /// One address on the segment.
    pub fn link(&self) -> Ipv4Addr {
        match self {
            Self::Attached(ours) => ours.first().map_or(Ipv4Addr::UNSPECIFIED, Ipv4Net::addr),
            Self::Relayed(address) | Self::Routed(address) => *address,
        }
    }
}

/// Why a machine is leased nothing.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NoLease {
    /// Its address is not ours to give, so it gets no answer: another server may know it.
    #[error(transparent)]
    Unknown(#[from] Refusal),
    /// Its address would not work there. If it asks to keep one, it is told to give it up.
    #[error(transparent)]
    Unusable(Refusal),
}
