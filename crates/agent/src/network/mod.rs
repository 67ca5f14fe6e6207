//! Joins a bare-metal machine's NICs in the bonds that its switch expects.

mod kernel;

use std::net::{IpAddr, Ipv4Addr};

use anyhow::Context;
use firstlight_model::network::{Assignment, Bond, Network};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use kernel::{Kernel, Link};

/// Builds each bond, and gives the first the addresses. What is right already is not touched.
/// No NIC loses its address unless every NIC and the bonding driver are there.
pub fn apply(network: &Network) -> anyhow::Result<()> {
    let mut kernel = Kernel::open().context("cannot open a netlink socket")?;
    let links = kernel.links().context("cannot list the interfaces")?;
    let mut members = Vec::new();
    for bond in &network.bonds {
        let nics = network.interfaces.iter().filter(|nic| bond.members.contains(&nic.name));
        let found = nics.map(|nic| {
            let link = links.iter().find(|link| link.mac == Some(nic.mac));
            let missing = || format!("no NIC has the MAC {}; is its driver loaded?", nic.mac);
            Ok((link.with_context(missing)?, nic.name.as_str()))
        });
        members.push(found.collect::<anyhow::Result<Vec<_>>>()?);
    }

    let (mut masters, mut joining) = (Vec::new(), Vec::new());
    for (bond, nics) in network.bonds.iter().zip(members) {
        let master = make_bond(&mut kernel, bond).context(format!("cannot make {}", bond.name))?;
        masters.push(master);
        let outside = nics.into_iter().filter(|(link, _)| link.master != Some(master));
        joining.extend(outside.map(|(link, name)| (link, name, master)));
    }
    // A NIC that cannot have its name still joins, so that the machine stays reachable.
    let mut renamed = Ok(());
    for (link, ..) in &joining {
        release(&mut kernel, link).context(format!("cannot take {} down", link.name))?;
    }
    for (link, name, master) in joining {
        let result = kernel
            .rename(link.index, name)
            .or_else(|error| kernel.rename(link.index, &link.name).and(Err(error)));
        renamed = renamed.and(result.context(format!("cannot rename {} to {name}", link.name)));
        kernel.set_master(link.index, master).context(format!("cannot bond {name}"))?;
    }

    for (assignment, master) in network.addresses.iter().zip(masters.iter().take(1).cycle()) {
        let net = assignment.net;
        kernel.add_address(*master, net).context(format!("cannot add the address {net}"))?;
        if let Some((to, gateway)) = reach(assignment).zip(assignment.gateway) {
            let added = kernel.add_route(*master, to, gateway);
            added.context(format!("cannot add a route to {to} by {gateway}"))?;
        }
    }
    renamed
}

/// Returns the bond's index.
fn make_bond(kernel: &mut Kernel, bond: &Bond) -> anyhow::Result<i32> {
    kernel.add_bond(&bond.name).context("has the kernel the bonding driver?")?;
    let link = kernel.links()?.into_iter().find(|link| link.name == bond.name);
    let link = link.filter(|link| link.bond_mode.is_some()).context("its name is taken")?;
    if link.bond_mode != Some(bond.mode_number()) {
        kernel.set_up(link.index, false)?;
        let changed = kernel.set_bond_mode(link.index, bond.mode_number());
        kernel.set_up(link.index, true)?;
        changed.context(format!("cannot change its mode to {}", bond.mode))?;
    }
    kernel.set_up(link.index, true)?;
    Ok(link.index)
}

/// Frees the NIC's name too, since two NICs may have to swap theirs.
fn release(kernel: &mut Kernel, link: &Link) -> std::io::Result<()> {
    kernel.clear_addresses(link.index)?;
    kernel.set_up(link.index, false)?;
    kernel.rename(link.index, &format!("joining{}", link.index))
}

/// Where an address's gateway leads: everywhere, or to the class A, B or C of a private one.
fn reach(assignment: &Assignment) -> Option<IpNet> {
    let class = |ip: Ipv4Addr| 8 + 8 * ip.octets()[0].leading_ones().min(2);
    match (assignment.net.addr(), assignment.is_public) {
        (IpAddr::V4(_), true) => Some(Ipv4Net::default().into()),
        (IpAddr::V6(_), true) => Some(Ipv6Net::default().into()),
        (IpAddr::V4(ip), false) => {
            Some(Ipv4Net::new(ip, class(ip).try_into().ok()?).ok()?.trunc().into())
        }
        (IpAddr::V6(_), false) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_private_address_reaches_only_its_class() {
        for (net, is_public, expected) in [
            ("198.51.100.43/29", true, Some("0.0.0.0/0")),
            ("2001:db8::3/127", true, Some("::/0")),
            ("10.66.4.130/31", false, Some("10.0.0.0/8")),
            ("172.20.1.2/30", false, Some("172.20.0.0/16")),
            ("192.168.7.2/30", false, Some("192.168.7.0/24")),
            ("fd00::2/64", false, None),
        ] {
            let assignment = Assignment { net: net.parse().unwrap(), gateway: None, is_public };
            assert_eq!(reach(&assignment).map(|net| net.to_string()).as_deref(), expected);
        }
    }
}
