//! Entries of the change log.

use std::{fmt, str::FromStr};

use firstlight_model::{
    Address, AddressError, Instance, Kind, Mac, Object, ResourceKind, Revision, Tap,
};
use jiff::Timestamp;
use uuid::Uuid;

/// Something that only one instance can have at a time.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Claim {
    Address(Address),
    Mac(Mac),
    Tap(Box<Tap>),
}

impl Claim {
    pub(crate) fn all_of(instance: &Instance) -> Vec<Self> {
        let addresses = instance.addresses.iter().copied().map(Self::Address);
        let tap = instance.tap.clone().map(|tap| Self::Tap(tap.into()));
        addresses.chain(instance.macs.iter().copied().map(Self::Mac)).chain(tap).collect()
    }
}

impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Mac(mac) => mac.fmt(f),
            Self::Tap(tap) => tap.fmt(f),
        }
    }
}

impl FromStr for Claim {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        if let Some((name, node)) = text.split_once('@') {
            return Ok(Self::Tap(Tap { node: node.into(), name: name.into() }.into()));
        }
        text.parse().map(Self::Address).or_else(|error| text.parse().map(Self::Mac).or(Err(error)))
    }
}

/// The parts of a record that a write spoke for, whether or not their values differed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Parts(pub u8);

impl Parts {
    pub const NONE: Self = Self(0);
    pub const CLAIMS: Self = Self(4);
    pub const ALL: Self = Self(7);

    /// Without the parts that only a later release knows.
    pub fn from_stored(bits: u64) -> Self {
        Self(bits.to_le_bytes()[0] & Self::ALL.0)
    }

    pub fn document(kind: Kind) -> Self {
        match kind {
            Kind::Metadata => Self(1),
            Kind::Userdata => Self(2),
        }
    }

    pub fn and(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn includes(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

/// What one write to an instance spoke for.
#[derive(Debug)]
pub(crate) struct Change {
    pub instance: Uuid,
    pub parts: Parts,
    /// What the instance claimed before or after, if `parts` includes its claims.
    pub claims: Vec<Claim>,
    pub asked_at: Option<Timestamp>,
}

/// What the index must learn from one change.
pub(crate) enum IndexUpdate {
    Instance {
        revision: Revision,
        id: Uuid,
        deleted: bool,
        gained: Vec<Claim>,
        released: Vec<Claim>,
    },
    /// Without an object, it was deleted.
    Object { revision: Revision, kind: &'static ResourceKind, name: String, object: Option<Object> },
    /// A later release's kind of change, which only moves the log on.
    Unknown { revision: Revision },
}
