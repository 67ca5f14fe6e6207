//! Brings up the interface that booted, and gives it an address.

mod dhcp;
mod kernel;
mod packet;

use std::{
    fs, io, thread,
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use firstlight_model::Mac;

use self::{dhcp::Client, packet::Lease};
use crate::{
    drivers,
    hardware::{Nic, Sysfs},
    log::Log,
};

/// A driver may load firmware, a 10GBASE-T link trains, and a switch that runs the spanning tree
/// protocol then forwards nothing for up to 50 s.
const TIMEOUT: Duration = Duration::from_mins(3);
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// A wait is mentioned once it has lasted this long.
const QUIET_WAIT: Duration = Duration::from_secs(5);

/// Without `boot_mac`, it takes the first interface that gets a lease.
pub fn connect(sysfs: &Sysfs, boot_mac: Option<Mac>, log: &Log) -> anyhow::Result<()> {
    let started = Instant::now();
    let mut last_obstacle = String::new();
    loop {
        let mut failure = None;
        for nic in sysfs.nics().iter().filter(|nic| is_wanted(nic, boot_mac)) {
            match try_nic(nic) {
                Ok(Some((client, lease))) => return adopt(nic, client, lease, log),
                Ok(None) => {}
                Err(error) => {
                    let cure = "if the kernel says that it lacks firmware, add that with \
                        `firstlight ramdisk build --firmware DIR`";
                    failure = Some(format!("cannot use {}: {error}; {cure}", nic.name));
                }
            }
        }
        let obstacle = failure.unwrap_or_else(|| obstacle(sysfs, boot_mac));
        if started.elapsed() >= TIMEOUT {
            bail!("{obstacle}");
        }
        if started.elapsed() >= QUIET_WAIT && obstacle != last_obstacle {
            log.line(format!("waiting for the network: {obstacle}"));
            last_obstacle = obstacle;
        }
        thread::sleep(POLL_INTERVAL);
    }
}

fn is_wanted(nic: &Nic, boot_mac: Option<Mac>) -> bool {
    boot_mac.is_none_or(|mac| mac == nic.mac)
}

fn try_nic(nic: &Nic) -> io::Result<Option<(Client, Lease)>> {
    kernel::set_up(nic.index)?;
    if !nic.has_link {
        return Ok(None);
    }
    let client = Client::open(nic)?;
    Ok(client.acquire()?.map(|lease| (client, lease)))
}

fn adopt(nic: &Nic, client: Client, lease: Lease, log: &Log) -> anyhow::Result<()> {
    let address = format!("{}/{}", lease.address, lease.prefix_length);
    kernel::add_address(nic.index, lease.address, lease.prefix_length).with_context(|| {
        format!("cannot give {} the address {address}; check the DHCP server's range", nic.name)
    })?;
    log.line(format!("{} ({}) has the address {address}", nic.name, nic.mac));
    // The server is usually on the same segment, and named by its address, so it needs neither.
    if let Some(router) = lease.router
        && let Err(error) = kernel::add_default_route(nic.index, router)
    {
        log.warn(format!("cannot route through {router}: {error}"));
    }
    let resolvers: String =
        lease.dns.iter().map(|server| format!("nameserver {server}\n")).collect();
    if let Err(error) = fs::write("/etc/resolv.conf", resolvers) {
        log.warn(format!("cannot write /etc/resolv.conf: {error}"));
    }
    let log = log.clone();
    thread::Builder::new().spawn(move || client.keep(&lease, &log))?;
    Ok(())
}

/// Why there is no lease yet, and the cure.
fn obstacle(sysfs: &Sysfs, boot_mac: Option<Mac>) -> String {
    let (wanted, others): (Vec<_>, Vec<_>) =
        sysfs.nics().into_iter().partition(|nic| is_wanted(nic, boot_mac));
    if let Some(Nic { name, mac, .. }) = wanted.iter().find(|nic| nic.has_link) {
        return format!(
            "no DHCP server gives {name} ({mac}) an address; check that one serves more than PXE clients there"
        );
    }
    if let Some(Nic { name, mac, .. }) = wanted.first() {
        return format!("{name} ({mac}) has no link; check the cable and the switch's port");
    }
    let mut text = match boot_mac {
        Some(mac) => format!("no interface has the address {mac}, which booted"),
        None => "there is no network interface".to_owned(),
    };
    for nic in others {
        text += &format!("; {} has {}", nic.name, nic.mac);
    }
    for device in sysfs.devices_without_driver().iter().filter(|device| device.is_network) {
        text += &format!("; {device} has no driver");
    }
    format!("{text}; {}", drivers::CURE)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::Tree;

    #[test]
    fn the_obstacle_is_that_of_the_interface_that_booted() {
        let tree = Tree::new();
        let obstacle = || obstacle(&tree.sysfs(), Some(Mac([2, 0, 0, 0, 0, 1])));
        let nic = |name: &str, mac, carrier| {
            let files =
                [("ifindex", "2"), ("address", mac), ("carrier", carrier), ("device/x", "")];
            tree.put(&format!("sys/class/net/{name}"), &files);
        };
        nic("eth0", "02:00:00:00:00:09", "1");
        let files = [("class", "0x020000"), ("vendor", "0x8086"), ("device", "0x125c")];
        tree.put("sys/bus/pci/devices/0000:00:02.0", &files);
        let expected = "no interface has the address 02:00:00:00:00:01, which booted; eth0 has \
            02:00:00:00:00:09; the network device 8086:125c at PCI 0000:00:02.0 has no driver; build";
        assert!(obstacle().starts_with(expected), "{}", obstacle());

        nic("eth1", "02:00:00:00:00:01", "0");
        assert!(obstacle().starts_with("eth1 (02:00:00:00:00:01) has no link"), "{}", obstacle());
        nic("eth1", "02:00:00:00:00:01", "1");
        assert!(obstacle().starts_with("no DHCP server gives eth1"), "{}", obstacle());
    }
}
