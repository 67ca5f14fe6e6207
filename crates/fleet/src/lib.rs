//! Every decision about a machine: who it is, what it reads, what it boots, how its install is
//! going, and what a change would do to it. It knows no HTTP, and opens no socket.
//!
//! This crate is internal: its interface may change in any release.
//!
//! [`Fleet`] holds the parts. [`Membership`] says what a machine's groups give it, and [`Machine`]
//! is the result, which dialects, cmdlines, leases and watchers all read.

mod attempt;
pub mod boot;
mod catalog;
pub mod changes;
mod disk_permit;
mod error;
pub mod explain;
mod fleet;
pub mod forms;
mod host_keys;
pub mod install;
mod installer_logs;
mod machines;
mod membership;
mod metrics;
mod progress;
mod records;
mod status;
mod tickets;
mod timeline;
mod update;
mod upstream;
mod view_cache;
mod views;

pub use attempt::{Attempt, AttemptState, ReportDetails, Reported};
pub use error::{Code, Error};
pub use fleet::{Fleet, FleetConfig};
pub use host_keys::{HostKey, HostKeys};
pub use machines::{Credential, Guest, Machine, Origin, TapOwner, Unidentified};
pub use membership::{Membership, Urls};
pub use metrics::FleetMetrics;
pub use timeline::ShownEvent;
pub use upstream::{Question, UpstreamClient, UpstreamPolicy, Who};
