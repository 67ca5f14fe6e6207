//! One try at a one-time boot, and how it moves. `docs/netboot.md` has the same table.
//!
//! | From       | Script  | `progress` | `installed` | `failed` | Phone-home | `--disk`  |
//! |------------|---------|------------|-------------|----------|------------|-----------|
//! | armed      | booting | installing | installed   | failed   | up         | cancelled |
//! | booting    |         | installing | installed   | failed   | up         | cancelled |
//! | installing |         |            | installed   | failed   | up         | cancelled |
//! | installed  |         |            |             | failed   | up         |           |
//!
//! Nothing leads out of up, failed or cancelled. Arming again makes a new attempt.

use std::{fmt, ops::Not};

use firstlight_model::install::DiskIdentity;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::disk_permit::{DiskClaim, DiskPermit};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum AttemptState {
    /// The machine will netboot when it next starts.
    #[default]
    Armed,
    /// It has fetched its boot script.
    Booting,
    /// Its installer has reported progress.
    Installing,
    /// Its installer is done, so it netboots no more. It has yet to phone home.
    Installed,
    Up,
    Failed,
    Cancelled,
}

/// What an installer may say.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reported {
    Progress,
    Installed,
    Failed,
}

/// What a report may hold besides its state and its message.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ReportDetails {
    pub bytes_done: Option<u64>,
    pub bytes_total: Option<u64>,
    /// The disk that the installer is about to write.
    pub disk: Option<DiskIdentity>,
    /// That of the plan by which it chose the disk.
    pub target: Option<String>,
    /// The disk holds something.
    pub erases: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Attempt {
    /// Its tickets carry this. One that a group has armed has none until its machine first asks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<u64>,
    pub profile: String,
    pub state: AttemptState,
    /// When its state or its message last changed.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub changed_at: Option<Timestamp>,
    /// When the machine first fetched its boot script.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub netbooted_at: Option<Timestamp>,
    /// The installer's last words. They are the guest's, and may hold anything.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    /// How far the step in `message` has come.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_done: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_total: Option<u64>,
    /// How many reports have been stored, not counting those that only said how far it had come.
    #[serde(default)]
    pub reports: u32,
    /// How often the machine has started our installer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub starts: Option<u32>,
    /// That of the installer that it started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub arch: Option<String>,
    /// Set by `install --erase`, and by nothing else. It is spent when the write begins.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(inline)]
    pub erase: Option<DiskPermit>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(inline)]
    pub claim: Option<DiskClaim>,
    /// `firstlight boot` armed it, and no manifest or group.
    #[serde(default, skip_serializing_if = "Not::not")]
    #[schema(required = false)]
    pub by_command: bool,
    /// It was cancelled only because its `boot` setting went away, so that setting arms anew.
    #[serde(default, skip_serializing_if = "Not::not")]
    #[schema(required = false)]
    pub superseded: bool,
}

impl AttemptState {
    /// Whether firmware that asks now is given the profile.
    pub fn netboots(self) -> bool {
        matches!(self, Self::Armed | Self::Booting | Self::Installing)
    }

    pub fn awaits_phone_home(self) -> bool {
        self.netboots() || self == Self::Installed
    }

    pub fn has_succeeded(self) -> bool {
        matches!(self, Self::Installed | Self::Up)
    }

    /// `None` if the attempt has ended. An installer that got no reply may repeat itself.
    pub(crate) fn after(self, reported: Reported) -> Option<Self> {
        match (self, reported) {
            (Self::Up, Reported::Installed) | (Self::Failed, Reported::Failed) => Some(self),
            (Self::Up | Self::Failed | Self::Cancelled, _) => None,
            (_, Reported::Failed) => Some(Self::Failed),
            (_, Reported::Installed) | (Self::Installed, _) => Some(Self::Installed),
            (_, Reported::Progress) => Some(Self::Installing),
        }
    }
}

impl fmt::Display for AttemptState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Armed => "armed",
            Self::Booting => "booting",
            Self::Installing => "installing",
            Self::Installed => "installed",
            Self::Up => "up",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        })
    }
}

impl fmt::Display for Reported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Progress => "progress",
            Self::Installed => "installed",
            Self::Failed => "failed",
        })
    }
}

impl Attempt {
    pub(crate) fn new(profile: &str, state: AttemptState) -> Self {
        Self { profile: profile.to_owned(), state, ..Self::default() }
    }

    pub(crate) fn set_state(&mut self, state: AttemptState) {
        self.state = state;
        if !state.netboots() {
            self.erase = None;
            self.claim = None;
        }
    }

    /// Whether naming its profile again must leave the machine to its disk.
    pub(crate) fn is_spent(&self) -> bool {
        !self.state.netboots() && !self.superseded
    }
}
