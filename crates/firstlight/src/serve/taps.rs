//! The flags for instances that are served on their taps.

use std::{fs, num::NonZeroU8};

use clap::Args;

#[derive(Args)]
#[command(next_help_heading = "Taps")]
pub struct TapFlags {
    /// Serve each instance whose tap names this node at 169.254.169.254 on that tap [default: the
    /// host name]
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
    /// The IP hop limit of replies on taps. Containers routed inside a guest need 2
    #[arg(long, value_name = "HOPS", default_value = "1")]
    pub tap_hop_limit: NonZeroU8,
}

impl TapFlags {
    /// In lower case, as records have it.
    pub fn node(&self) -> String {
        let host_name = || fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        let given = self.node.clone().filter(|node| !node.trim().is_empty());
        given.unwrap_or_else(host_name).trim().to_ascii_lowercase()
    }
}
