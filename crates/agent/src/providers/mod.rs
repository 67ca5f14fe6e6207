//! The places where a machine's configuration may be. Each provider only reads, and returns a
//! [`Source`].

mod aws;
mod digitalocean;
mod disk;
mod documents;
mod equinix;
mod fallback;
mod file;
mod firstlight;
mod gcp;
mod hetzner;
mod metaldata;
mod mmds;
mod mmds_text;
mod openstack;
mod scaleway;
mod select;
mod vmware;
mod vultr;

use std::sync::Arc;

pub use select::{NAMES, select};

use crate::source::{Miss, Source};

pub trait Provider: Send + Sync {
    /// Reads everything. A value that fails to arrive fails the whole fetch, so that a passing
    /// fault never looks like a revoked key.
    fn fetch(&self) -> Result<Source, Miss>;

    /// Waits until the data's version is not `seen`, or a while has passed, and returns the
    /// version. `None` means that this provider can only be polled.
    fn wait_for_change(&self, _seen: Option<&str>) -> Result<Option<String>, Miss> {
        Ok(None)
    }

    /// Reports that the machine is up. False means that the platform takes no such report.
    fn phone_home(&self, _source: &Source) -> Result<bool, Miss> {
        Ok(false)
    }
}

/// A provider in the list of those to try.
#[derive(Clone)]
pub struct Candidate {
    pub name: String,
    /// The server that it asks; `None` for one that needs no network.
    pub server: Option<String>,
    pub provider: Arc<dyn Provider>,
}
