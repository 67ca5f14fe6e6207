//! One step of one machine's boot.

use std::{fmt, net::IpAddr, str::FromStr};

use jiff::Timestamp;
use serde::{Serialize, Serializer};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::Mac;

/// In the order in which a boot takes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Step {
    Dhcp,
    Offer,
    Loader,
    Script,
    Kernel,
    Initrd,
    Metadata,
    Userdata,
    PhoneHome,
}

/// Holds no userdata, token, ticket or sealed URL.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
pub struct Event {
    /// Grows with each stored event. Zero until then.
    pub number: u64,
    #[schema(value_type = String, format = DateTime)]
    pub at: Timestamp,
    #[schema(value_type = String, example = "kernel")]
    pub step: Step,
    pub refused: bool,
    /// What was served, or why not.
    pub detail: String,
    /// Null for a machine that has no record.
    pub instance: Option<Uuid>,
    #[schema(value_type = Option<String>)]
    pub mac: Option<Mac>,
    #[schema(value_type = Option<String>)]
    pub address: Option<IpAddr>,
}

impl Step {
    pub const ALL: [Self; 9] = [
        Self::Dhcp,
        Self::Offer,
        Self::Loader,
        Self::Script,
        Self::Kernel,
        Self::Initrd,
        Self::Metadata,
        Self::Userdata,
        Self::PhoneHome,
    ];

    /// Stored in the database, so never to be changed.
    pub fn name(self) -> &'static str {
        match self {
            Self::Dhcp => "dhcp",
            Self::Offer => "offer",
            Self::Loader => "loader",
            Self::Script => "script",
            Self::Kernel => "kernel",
            Self::Initrd => "initrd",
            Self::Metadata => "metadata",
            Self::Userdata => "userdata",
            Self::PhoneHome => "phone-home",
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is no step of a boot")]
pub struct StepError(String);

impl FromStr for Step {
    type Err = StepError;

    fn from_str(text: &str) -> Result<Self, StepError> {
        Self::ALL.into_iter().find(|step| step.name() == text).ok_or_else(|| StepError(text.into()))
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Serialize for Step {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

impl Event {
    pub fn new(at: Timestamp, step: Step, detail: impl Into<String>) -> Self {
        let detail = detail.into();
        Self {
            number: 0,
            at,
            step,
            refused: false,
            detail,
            instance: None,
            mac: None,
            address: None,
        }
    }

    /// Whose timeline this belongs to: the instance's, or else the MAC's, or else the address's.
    pub fn subject(&self) -> String {
        let known = self.instance.map(|id| id.to_string()).or(self.mac.map(|mac| mac.to_string()));
        known.or(self.address.map(|ip| ip.to_string())).unwrap_or_default()
    }
}
