//! The flags by which `firstlight serve` boots machines from the inventory.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use clap::{Args, ValueEnum};
use firstlight_model::Address;
use firstlight_netboot::{DhcpMode, ListenOptions, Listeners, LocalFiles, Scope};
use firstlight_server::{NetbootConfig, Policy, Reservations, Subnet};
use ipnet::Ipv4Net;

use super::flags::Network;
use crate::{
    config::values::{OrBlank, all_given, given, positive_duration},
    netboot::SharedFlags,
};

#[derive(Args)]
#[command(next_help_heading = "Network boot")]
pub struct NetbootFlags {
    /// Answer DHCP and TFTP on these interfaces. Without it, only /_/ipxe and its files are served
    #[arg(long, value_name = "IFACES", value_delimiter = ',')]
    netboot: Vec<OrBlank<String>>,
    /// Whether another server leases addresses, or we do
    #[arg(long, value_name = "MODE", default_value = "proxy", ignore_case = true)]
    dhcp: Mode,
    /// What reserved leases say where the record does not, as CIDR,gateway=IP,dns=IP,dns=IP
    #[arg(long, value_name = "SUBNET", value_delimiter = ',')]
    dhcp_subnet: Vec<SubnetPart>,
    /// How long a reserved lease lasts
    #[arg(long, value_name = "DURATION", default_value = "12h", value_parser = positive_duration)]
    dhcp_lease_time: Duration,
    /// Boot machines that no instance claims into this profile
    #[arg(long, value_name = "PROFILE")]
    default_profile: Option<OrBlank<String>>,
    /// Where a machine may ask for its script and ticket, besides its own addresses
    /// [default: the subnets of --netboot]
    #[arg(long, value_name = "CIDRS", value_delimiter = ',')]
    boot_networks: Vec<OrBlank<Network>>,
    /// A directory from which profiles may take files. May be repeated
    #[arg(long, value_name = "DIR")]
    file_root: Vec<PathBuf>,
    #[command(flatten)]
    pub shared: SharedFlags,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Mode {
    /// Say only what to boot
    Proxy,
    /// Also lease each known MAC its recorded address
    Reserved,
}

/// Lists are split at commas, so a subnet's settings arrive one by one, after its CIDR.
#[derive(Clone)]
enum SubnetPart {
    Network(Ipv4Net),
    Gateway(Ipv4Addr),
    Dns(Ipv4Addr),
}

impl FromStr for SubnetPart {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let part = match text.trim().to_ascii_lowercase().split_once('=') {
            Some(("gateway", address)) => address.parse().ok().map(Self::Gateway),
            Some(("dns", address)) => address.parse().ok().map(Self::Dns),
            _ => text.trim().parse().ok().map(|network: Ipv4Net| Self::Network(network.trunc())),
        };
        part.ok_or("expected a subnet such as 192.0.2.0/24,gateway=192.0.2.1,dns=192.0.2.53")
    }
}

fn subnets(parts: &[SubnetPart]) -> anyhow::Result<Vec<Subnet>> {
    let mut subnets: Vec<Subnet> = Vec::new();
    for part in parts {
        match (part, subnets.last_mut()) {
            (&SubnetPart::Network(network), _) => {
                subnets.push(Subnet { network, gateway: None, dns: Vec::new() });
            }
            (&SubnetPart::Gateway(gateway), Some(Subnet { network, gateway: slot, .. })) => {
                ensure!(network.contains(&gateway), "--dhcp-subnet: {gateway} is not in {network}");
                ensure!(
                    slot.replace(gateway).is_none(),
                    "--dhcp-subnet: {network} has two gateways"
                );
            }
            (&SubnetPart::Dns(server), Some(subnet)) => subnet.dns.push(server),
            (_, None) => bail!("--dhcp-subnet must start with a CIDR"),
        }
    }
    Ok(subnets)
}

impl NetbootFlags {
    pub fn interfaces(&self) -> Vec<String> {
        all_given(&self.netboot)
    }

    pub fn default_profile(&self) -> Option<String> {
        given(&self.default_profile)
    }

    pub fn local_files(&self) -> anyhow::Result<LocalFiles> {
        LocalFiles::new(&self.file_root, &[]).context("cannot use --file-root")
    }

    /// Those of `--dhcp-subnet`, if the flags about DHCP agree with each other.
    pub fn subnets(&self, has_store: bool) -> anyhow::Result<Vec<Subnet>> {
        let (is_on, is_reserved) = (!self.interfaces().is_empty(), self.dhcp == Mode::Reserved);
        ensure!(has_store || !is_on, "--netboot needs a database");
        ensure!(is_on || !is_reserved, "--dhcp reserved needs --netboot IFACE");
        ensure!(is_reserved || self.dhcp_subnet.is_empty(), "--dhcp-subnet needs --dhcp reserved");
        subnets(&self.dhcp_subnet)
    }

    pub fn listen_options(
        &self,
        interface: &str,
        listen: SocketAddr,
    ) -> anyhow::Result<ListenOptions> {
        let whole = Scope::Interface(interface.to_owned());
        let addresses = whole.addresses().context("--netboot")?;
        let scope = match listen.ip() {
            address if address.is_unspecified() => whole,
            IpAddr::V4(address) if addresses.iter().any(|net| net.addr() == address) => {
                Scope::Address(address)
            }
            address => bail!(
                "machines on {interface} cannot reach --listen {address}; listen on 0.0.0.0, or on \
                 an IPv4 address of {interface}"
            ),
        };
        Ok(ListenOptions {
            scope,
            dhcp: if self.dhcp == Mode::Reserved { DhcpMode::Reserved } else { DhcpMode::Proxy },
            dhcp_no_bind: self.shared.dhcp_no_bind,
            http_port: listen.port(),
            max_tftp_transfers: self.shared.max_tftp_transfers.get(),
        })
    }

    /// Opens the ports. `listen` is where guests' HTTP is served.
    pub fn config(
        &self,
        listen: SocketAddr,
        data_dir: &Path,
        has_store: bool,
    ) -> anyhow::Result<NetbootConfig> {
        let mut subnets = self.subnets(has_store)?;
        let (local_files, loaders) = (self.local_files()?, self.shared.loaders()?);
        let (mut listeners, mut attached) = (Vec::new(), Vec::new());
        for interface in self.interfaces() {
            listeners.push(Listeners::bind(self.listen_options(&interface, listen)?)?);
            attached.extend(Scope::Interface(interface).addresses()?.iter().map(Ipv4Net::trunc));
        }
        if !listeners.is_empty() {
            loaders.missing().for_each(|gap| tracing::warn!("{gap}"));
        }
        let mut boot_networks: Vec<Address> =
            all_given(&self.boot_networks).iter().map(|network| network.0).collect();
        if self.boot_networks.is_empty() {
            boot_networks
                .extend(attached.iter().filter_map(|net| net.to_string().parse::<Address>().ok()));
        }
        subnets.extend(attached.into_iter().map(|network| Subnet {
            network,
            gateway: None,
            dns: Vec::new(),
        }));
        Ok(NetbootConfig {
            policy: Policy {
                default_profile: self.default_profile(),
                boot_networks,
                reservations: Reservations { subnets, lease_time: self.dhcp_lease_time },
            },
            loaders,
            local_files,
            cache_directory: data_dir.join("file-cache"),
            cache_size: self.shared.file_cache_size,
            url_lifetime: self.shared.url_lifetime,
            listeners,
        })
    }
}
