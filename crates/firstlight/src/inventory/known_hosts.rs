//! `firstlight known-hosts`. The format is in sshd(8), under "SSH_KNOWN_HOSTS FILE FORMAT".

use std::net::IpAddr;

use firstlight_fleet::{HostKey, HostKeys};
use serde::Deserialize;

use crate::{
    client::Connection,
    terminal::{note, print_line},
};

#[derive(clap::Args)]
pub struct KnownHosts {
    /// Only the machines of this group
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    #[command(flatten)]
    connection: Connection,
}

/// What `ssh` needs to know of an instance.
#[derive(Deserialize)]
pub struct Host {
    name: Option<String>,
    hostname: Option<String>,
    addresses: Vec<String>,
    status: Status,
}

#[derive(Deserialize)]
struct Status {
    #[serde(default)]
    host_keys: HostKeys,
}

impl Host {
    pub fn keys(&self) -> Vec<HostKey> {
        self.status.host_keys.keys.iter().filter_map(|line| HostKey::parse(line)).collect()
    }

    /// The one that it called from comes first. That one counts by itself only if the record has
    /// none, since a guest behind NAT would otherwise vouch for its router.
    pub fn addresses(&self) -> Vec<IpAddr> {
        let caller = self.status.host_keys.address;
        let mut addresses: Vec<IpAddr> =
            self.addresses.iter().filter_map(|it| it.parse().ok()).collect();
        addresses.sort_by_key(|address| Some(*address) != caller);
        addresses.extend(caller.filter(|_| addresses.is_empty()));
        addresses
    }

    /// One for each key.
    pub fn known_hosts_lines(&self) -> Vec<String> {
        // Anything else could be a pattern, and so speak for other hosts.
        let is_plain = |name: &&String| {
            name.starts_with(|c: char| c.is_ascii_alphanumeric())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
        };
        let names = [&self.name, &self.hostname].into_iter().flatten().filter(is_plain);
        let mut names: Vec<_> = names.map(|name| name.to_ascii_lowercase()).collect();
        names.dedup();
        names.extend(self.addresses().iter().map(IpAddr::to_string));
        let keys = self.keys().into_iter().filter(|_| !names.is_empty());
        keys.map(|key| format!("{} {key}", names.join(","))).collect()
    }
}

impl KnownHosts {
    pub async fn run(&self) -> anyhow::Result<()> {
        let hosts: Vec<Host> =
            self.connection.open()?.brief_instances(self.group.as_deref()).await?;
        let lines: Vec<_> = hosts.iter().flat_map(Host::known_hosts_lines).collect();
        if lines.is_empty() {
            note(
                "no machine has reported a host key; each does so at its first boot after `install`",
            );
        }
        lines.iter().try_for_each(print_line)
    }
}
